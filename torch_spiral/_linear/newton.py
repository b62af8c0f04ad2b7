"""The default direction for a convex `LinearModel`: proximal Newton steps on a working set."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import torch
from torch import Tensor

from .._basics.scalars import dot, has_curvature, norm
from .._core.evaluation import Evaluation
from .._core.point import Iterate, Point
from ..directions import SubspaceLBFGS
from .expansion import Expansion
from .problem import Problem
from .quadratic import Quadratic, submatrix

LARGEST = 1500  # working set; beyond it the Gram matrix costs more than it saves
SPARE = 64  # members beyond the support, at the least
SLOW = 0.2  # a step that leaves this share of the residual calls for a new model
MODEL_ACCURACY = 1e-3  # to which a model is minimised
ROUGH = 0.1  # or this times the share of the residual that the last working set left out
COVERED = 0.3  # the share of the residual that may lie outside the working set
MISFIT = 0.1  # of a gradient change, beyond which an exact model is taken to be for other data
# Rows for each member: fewer make a poor model, more add nothing, and below the middle one a slow
# model is blamed on them.
FEWEST_ROWS, SCANT_ROWS, MOST_ROWS = 8, 100, 300
GRAM_SPEED = 12  # products of a Gram matrix in the time that a pass takes for one entry
SAVED = ("members", "hessian", "stride", "damping", "exact", "slow")  # the checkpoint's keys
SAMPLED_ROWS = 8  # of the model, for the convergence check


class HessianOracle(Protocol):
    """What an oracle can do beyond passes, if the loss is that of a linear model."""

    problem: Problem
    samples: int
    expansion: Expansion | None  # while it has one, any Hessian is exact and free

    @property
    def column_squares(self) -> Tensor | None: ...

    def offers_hessian(self) -> bool: ...

    def hessian(
        self, at: Evaluation, members: Tensor, stride: int, known: Tensor | None
    ) -> Tensor: ...


@dataclass(frozen=True)
class _Model:
    """The loss's Hessian on some coordinates, estimated from every `stride`-th sample."""

    members: Tensor
    hessian: Tensor
    stride: int
    damping: float
    exact: bool  # the loss is quadratic, and all samples were used
    slow: bool = False  # its last step gained little


class WorkingSetNewton(SubspaceLBFGS):
    """Builds a Gram matrix of the columns that matter, and keeps it up to date by BFGS.

    Where that does not apply (several outputs, ranks, a regularizer that couples
    coordinates, a large support) it is `SubspaceLBFGS`, whose diagonal starts from the norms of
    the columns.
    """

    _model: _Model | None = None
    _used: tuple[Tensor, _Model] | None = None  # by the last proposal, made at that point
    _fell_back = False  # that proposal was L-BFGS's

    def __init__(self, oracle: HessianOracle, *, papers: bool) -> None:
        super().__init__()
        self._oracle, self._needs_faces = oracle, papers

    def update(self, old: Point, new: Point) -> None:
        model, self._used = self._model_at(old), None
        old, new = Iterate.of(old), Iterate.of(new)
        fell_back, self._fell_back = self._fell_back, False
        if model is None:
            self._model = None
            # The columns say nothing of the curvature that `g` adds to the pairs.
            if (
                self._limited.diagonal is None
                and new.penalty.has_faces
                and not new.penalty.joins_loss
            ):
                if not fell_back:
                    return None  # rather lose this pair than begin with a blind diagonal
                squares = self._oracle.column_squares
                self._limited.diagonal = None if squares is None else squares.clone()
            return super().update(old, new)
        s, y = (new.z - old.z)[model.members], (new.gradient - old.gradient)[model.members]
        hessian, image = model.hessian, model.hessian @ s
        exact = model.exact and norm(y - image) <= MISFIT * norm(y)  # the data may have been edited
        if not exact and has_curvature(s, y) and has_curvature(s, image):
            scaled = torch.stack([y / dot(s, y), image / -dot(s, image)])
            hessian = torch.addmm(hessian, torch.stack([y, image], 1), scaled)
        # Only the working set is the model's fault.
        before, after = (norm(point.gradient_map[model.members]) for point in (old, new))
        left = after / (before or 1.0)
        self._model = replace(model, hessian=hessian, exact=exact, slow=left > SLOW)
        return None

    def reset(self) -> None:
        super().reset()
        self._model = self._used = None
        self._fell_back = False

    def state_dict(self) -> dict[str, Any]:
        model = self._model and {key: getattr(self._model, key) for key in SAVED}
        return {**super().state_dict(), "model": model}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._model = state["model"] and _Model(*(state["model"][key] for key in SAVED))

    def propose(self, point: Point) -> Tensor | None:
        point, oracle, self._used = Iterate.of(point), self._oracle, None
        terms = point.penalty.terms(point.z) if oracle.offers_hessian() else None
        if terms is None or terms[1] or (model := self._choose(point, oracle, terms[0][0])) is None:
            self._fell_back = True
            return super().propose(point)
        z, (l1, l2, low, high) = point.z[model.members], terms[0][:, model.members]
        gradient = point.gradient[model.members].addcmul_(l2, z)
        hessian = model.hessian + l2.diag() if l2.any() else model.hessian
        quadratic = Quadratic(z, gradient, hessian, l1, low, high, model.damping)
        moving = self._uncovered(point) if len(z) < len(point.z) else 0.0
        x = quadratic.minimise(max(MODEL_ACCURACY, ROUGH * moving))
        self._used = point.z, replace(model, damping=quadratic.damping)
        return None if x is None else torch.zeros_like(point.z).index_copy_(0, model.members, x - z)

    def stays_on_face(self, point: Point) -> bool:
        # A Newton step has chosen its own.
        return self._model_at(point) is None and super().stays_on_face(point)

    def gradient_changes(self, point: Point) -> Tensor | None:
        if (model := self._model) is None:
            return super().gradient_changes(point)
        # Steps that mix all coordinates, in a pattern that no data is likely to share.
        waves = torch.outer(
            *(
                torch.arange(1, n + 1, device=point.z.device).to(point.z)
                for n in (SAMPLED_ROWS, len(model.members))
            )
        )
        steps = waves.square_().sin_() / model.hessian.diagonal().sqrt()
        rows = steps @ model.hessian
        rows *= (rows * steps).sum(1, keepdim=True).abs_().rsqrt_().nan_to_num_(0, 0)
        return rows.new_zeros(SAMPLED_ROWS, len(point.z)).index_copy_(1, model.members, rows)

    def state_label(self) -> str:
        return "WorkingSetNewton"

    def _model_at(self, point: Point) -> _Model | None:
        return self._used[1] if self._used and self._used[0] is point.z else None

    def _uncovered(self, point: Iterate) -> float:
        """The share of the residual that lies outside the last working set."""
        if (last := self._model) is None:
            return 1.0
        mapping = point.gradient_map
        return norm(mapping.index_fill(0, last.members, 0)) / (norm(mapping) or 1.0)

    def _choose(self, point: Iterate, oracle: HessianOracle, l1: Tensor) -> _Model | None:
        """The last model if it still serves, or else a new one."""
        last, mapping = self._model, point.gradient_map
        covers = last is not None and self._uncovered(point) <= COVERED
        if last is not None and covers and (last.exact or not last.slow):
            return last
        support = (point.z != 0) | (l1 == 0)
        count = int(support.sum())
        if count > LARGEST:
            return None
        wanting = int(((mapping != 0) & ~support).sum())
        size = min(count + min(3 * count // 4, wanting + count // 8) + SPARE, len(mapping))
        violation = (point.gradient.abs() - l1).masked_fill_(support, torch.inf)
        members = violation.topk(size, sorted=False).indices.sort().values
        stride, known = _stride(oracle, size, last if covers else None), None
        if last is not None and last.exact and not oracle.expansion:
            kept = torch.isin(last.members, members).nonzero().squeeze(1)
            fresh = members[~torch.isin(members, last.members)]
            if len(fresh) * stride <= 2 * size:  # extending it is about as cheap as sampling
                stride, known = 1, submatrix(last.hessian, kept)
                members = torch.cat([last.members[kept], fresh])
        hessian = oracle.hessian(point.evaluation, members, stride, known)
        exact = stride == 1 and oracle.problem.loss.quadratic
        return _Model(members, hessian, stride, last.damping if last else 0.0, exact)


def _stride(oracle: HessianOracle, size: int, slow: _Model | None) -> int:
    """Enough samples for the cost of about one pass; more if too few made a model `slow`."""
    if oracle.expansion:
        return 1
    samples, entries = oracle.samples, oracle.problem.matrix.entries
    affordable = GRAM_SPEED * entries.numel() // size**2 if entries.ndim == 2 else samples // 4
    stride = max(samples // min(max(affordable, FEWEST_ROWS * size), MOST_ROWS * size), 1)
    if slow is None:
        return stride
    scant = samples // slow.stride < SCANT_ROWS * size or oracle.problem.loss.quadratic
    return min(stride, max(slow.stride // 3, 1) if scant else slow.stride)
