"""The default direction for a convex `LinearModel`: proximal Newton steps on a working set."""

from collections.abc import Generator
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._point import Point
from .._scalars import dot, norm
from ..directions import SubspaceLBFGS
from ..directions._base import Context
from ..directions._pairs import has_curvature
from .oracle import LinearOracle
from .quadratic import Quadratic, submatrix

LARGEST = 1500  # working set; beyond it the Gram matrix costs more than it saves
SPARE = 64  # members beyond the support, at the least
SLOW = 0.2  # a step that leaves this share of the residual calls for a new model
ACCURACY = 1e-3  # to which a model is minimised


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
    _squares: Tensor | None = None  # of the columns, if it had no diagonal yet

    def __init__(self) -> None:
        super().__init__()

    def __setstate__(self, state: dict[str, Any]) -> None:
        state.pop("_fallback", None)  # older pickles hold the oracle there, with all of the data
        vars(self).update(state)

    def update(self, old: Point, new: Point) -> None:
        model, self._used = self._model_at(old), None
        squares, fell_back, self._squares, self._fell_back = (
            self._squares,
            self._fell_back,
            None,
            False,
        )
        if model is None:
            self._model = None
            # The columns say nothing of the curvature that a folded `g` adds to the pairs.
            if self._diagonal is None and new._penalty.has_faces and not new._penalty.folded:
                if not fell_back:
                    return None  # rather lose this pair than begin with a blind diagonal
                self._diagonal = None if squares is None else squares.clone()
            return super().update(old, new)
        s, y = (new.z - old.z)[model.members], (new.gradient - old.gradient)[model.members]
        hessian, image = model.hessian, model.hessian @ s
        exact = model.exact and norm(y - image) <= 0.1 * norm(y)  # the data may have been edited
        if not exact and has_curvature(s, y) and has_curvature(s, image):
            hessian = torch.addr(hessian, y, y / dot(s, y)).addr_(image, image / -dot(s, image))
        # Only the working set is the model's fault.
        left = norm(new._pull[model.members]) / (norm(old._pull[model.members]) or 1.0)
        self._model = replace(model, hessian=hessian, exact=exact, slow=left > SLOW)
        return None

    def reset(self) -> None:
        super().reset()
        self._model = self._used = self._squares = None
        self._fell_back = False

    def state_dict(self) -> dict[str, Any]:
        return {**super().state_dict(), "model": self._model and asdict(self._model)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._model = state["model"] and _Model(**state["model"])

    def _search(self, point: Point, context: Context) -> Generator[Any, Any, Tensor | None]:
        yield from ()
        oracle, self._used = context.oracle, None
        assert isinstance(oracle, LinearOracle)
        terms = point._penalty.terms(point.z) if oracle.offers_hessian() else None
        if terms is None or terms[1] or (model := self._choose(point, oracle, terms[0][0])) is None:
            penalty, self._fell_back = point._penalty, True
            if self._diagonal is None and penalty.has_faces and not penalty.folded:
                self._squares = oracle.column_squares
            return self.propose(point)
        z, (l1, l2, low, high) = point.z[model.members], terms[0][:, model.members]
        gradient = point.gradient[model.members].addcmul_(l2, z)
        hessian = model.hessian + l2.diag() if l2.any() else model.hessian
        quadratic = Quadratic(z, gradient, hessian, l1, low, high, model.damping)
        x = quadratic.minimise(ACCURACY)
        self._used = point.z, replace(model, damping=quadratic.damping)
        return None if x is None else torch.zeros_like(point.z).index_copy_(0, model.members, x - z)

    def _settle(self, x: Tensor, point: Point) -> Tensor:
        if self._model_at(point) is None:
            return super()._settle(x, point)
        return point._penalty.prox(x.clone(), 0.0)  # the step has chosen its own face

    def _gradient_changes(self, point: Point) -> Tensor | None:
        if (model := self._model) is None:
            return super()._gradient_changes(point)
        # Steps that mix all coordinates, in a pattern that no data is likely to share.
        waves = torch.outer(*(torch.arange(1, n + 1).to(point.z) for n in (8, len(model.members))))
        steps = waves.square_().sin_() / model.hessian.diagonal().sqrt()
        rows = steps @ model.hessian
        rows *= (rows * steps).sum(1, keepdim=True).abs_().rsqrt_().nan_to_num_(0, 0)
        return rows.new_zeros(8, len(point.z)).index_copy_(1, model.members, rows)

    def _identity(self) -> str:
        return "WorkingSetNewton"

    def _model_at(self, point: Point) -> _Model | None:
        return self._used[1] if self._used and self._used[0] is point.z else None

    def _choose(self, point: Point, oracle: LinearOracle, l1: Tensor) -> _Model | None:
        """The last model if it still serves, or else a new one."""
        last, pull = self._model, point._pull
        outside = norm(pull if last is None else pull.index_fill(0, last.members, 0))
        covers = last is not None and outside <= 0.3 * norm(pull)
        if last is not None and covers and (last.exact or not last.slow):
            return last
        support = (point.z != 0) | (l1 == 0)
        count = int(support.sum())
        if count > LARGEST:
            return None
        wanting = int(((pull != 0) & ~support).sum())
        size = min(count + min(3 * count // 4, wanting + count // 8) + SPARE, len(pull))
        urge = (point.gradient.abs() - l1).masked_fill_(support, torch.inf)
        members = urge.topk(size, sorted=False).indices.sort().values
        stride, known = _stride(oracle, size, last if covers else None), None
        if last is not None and last.exact:
            kept = torch.isin(last.members, members).nonzero().squeeze(1)
            fresh = members[~torch.isin(members, last.members)]
            if len(fresh) * stride <= 2 * size:  # extending it is about as cheap as sampling
                stride, known = 1, submatrix(last.hessian, kept)
                members = torch.cat([last.members[kept], fresh])
        hessian = oracle.hessian(point._evaluation, members, stride, known)
        exact = stride == 1 and oracle.model._loss.quadratic
        return _Model(members, hessian, stride, last.damping if last else 0.0, exact)


def _stride(oracle: LinearOracle, size: int, slow: _Model | None) -> int:
    """Enough samples for the cost of about one pass; more if too few made a model `slow`."""
    samples, entries = oracle.samples, oracle.matrix.entries
    affordable = 12 * entries.numel() // size**2 if entries.ndim == 2 else samples // 4
    stride = max(samples // min(max(affordable, 8 * size), 300 * size), 1)
    if slow is None:
        return stride
    scant = samples // slow.stride < 100 * size or oracle.model._loss.quadratic
    return min(stride, max(slow.stride // 3, 1) if scant else slow.stride)
