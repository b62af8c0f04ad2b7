"""`g` on the flat vector of all parameters, assembled from the regularizer of each tensor."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..prox._adapter import Adapter
from ..prox._base import Coefficient, Deferred, Terms, accurate_sum, differs, like
from .scalars import epsilon

SCRATCH = 1 << 17  # entries


class Slot(NamedTuple):
    """Where one tensor lies in the flat vector. A complex entry takes two places."""

    start: int
    stop: int
    shape: torch.Size
    strides: tuple[int, ...]
    is_complex: bool

    def view(self, flat: Tensor) -> Tensor:
        """The tensor's part of `flat`, in its own shape; writing to it writes to `flat`."""
        if self.is_complex:
            return torch.view_as_complex(flat[self.start : self.stop].view(*self.shape, 2))
        return flat.as_strided(self.shape, self.strides, flat.storage_offset() + self.start)


class Piece(NamedTuple):
    """`regularizer(x) + decay/2 ‖x‖²` on one tensor."""

    slot: Slot
    regularizer: Adapter | None
    decay: float


@dataclass
class Groups:
    """The rank-one parts of the curvature. A flat tensor's groups are numbered span by span."""

    rank_one: Tensor
    spans: list[tuple[Slot, tuple[int, ...], bool]]  # the dimensions of a group, and if it is rigid

    def denominators(self) -> Tensor:
        """Of each group: 0 if rigid, else 1."""
        sizes = ((math.prod(_reduced(slot, dims)), rigid) for slot, dims, rigid in self.spans)
        return torch.cat(
            [self.rank_one.new_full((size,), float(not rigid)) for size, rigid in sizes]
        )

    def sums(self, rows: Tensor, factor: Tensor) -> Tensor:
        """The sum of `rows * factor` over each group, with little scratch space."""
        columns = []
        for slot, dims, _ in self.spans:
            own, axes = slot.view(factor)[..., None], [*(d + 1 for d in dims), -1]
            parts = rows[:, slot.start : slot.stop].unflatten(1, own.shape)
            parts = parts.split(max(SCRATCH // own.numel(), 1))
            columns.append(
                torch.cat([(part * own).sum(axes).view(len(part), -1) for part in parts])
            )
        return torch.cat(columns, 1)

    def slacks(self, bent: Tensor) -> Tensor:
        """Sherman and Morrison's `1 / (δ − ⟨u, E⁻¹ u⟩)` of each group, given `bent = E⁻¹ u`."""
        denominators = self.denominators()
        rest = denominators - self.sums(bent[None], self.rank_one)[0]
        rest = torch.where(denominators > 0, rest.clamp(min=16 * epsilon(rest)), rest)
        return torch.where(rest != 0, 1 / rest, 0)

    def push(self, x: Tensor, loads: Tensor) -> None:
        """Add to `x` each group's `rank_one` times its load."""
        shapes = [_reduced(slot, dims) for slot, dims, _ in self.spans]
        parts = loads.split([math.prod(shape) for shape in shapes])
        for (slot, _, _), shape, load in zip(self.spans, shapes, parts, strict=True):
            slot.view(x).addcmul_(slot.view(self.rank_one), load.view(shape))


@dataclass
class Hessian:
    """The `FaceHessian` of all pieces, on the flat vector. A part that is zero is `None`."""

    diagonal: Tensor | None = None
    joint_curvature: Tensor | None = None  # the diagonal of pieces that join the loss
    groups: Groups | None = None


class Penalty:
    """The sum of the pieces."""

    def __init__(self, pieces: Sequence[Piece]) -> None:
        self.pieces = [piece for piece in pieces if piece.regularizer is not None or piece.decay]
        self.regularized = [(slot, rule) for slot, rule, _ in pieces if rule is not None]
        self.decayed = [(slot, decay) for slot, _, decay in pieces if decay]
        rules = [rule for _, rule in self.regularized]
        self.convex = all(rule.convex for rule in rules)
        self.separable = all(rule.separable for rule in rules)
        self.homogeneous = not self.decayed and all(rule.homogeneous for rule in rules)
        # With no face to solve on, weight decay is simplest as a part of the loss.
        self.joins_loss = (
            any(rule.structure.joins_loss for rule in rules) if rules else bool(self.decayed)
        )
        self.has_faces = all(r.has_faces and not slot.is_complex for slot, r in self.regularized)

    def __str__(self) -> str:
        names = [repr(rule) for _, rule in self.regularized]
        return " and ".join(dict.fromkeys(names + ["weight_decay"] * bool(self.decayed)))

    def settings(self) -> list[dict[str, object] | None] | None:
        """A snapshot that shows any edit to a regularizer, or `None` if one could go unseen."""
        snapshot = [rule.settings() for _, rule in self.regularized]
        return None if None in snapshot else snapshot

    def value(self, x: Tensor, *, feasible: bool = False) -> float:
        """`g(x)`. If `x` is known `feasible`, a constraint that says otherwise is rounding."""
        result = 0.0
        for slot, rule in self.regularized:
            value = float(rule.value(slot.view(x)))
            result += 0.0 if feasible and value == math.inf else value
        for slot, decay in self.decayed:
            result += decay / 2 * accurate_sum(x[slot.start : slot.stop].square())
        return result

    def prox(self, x: Tensor, step: Coefficient) -> Tensor:
        """The Euclidean prox, written over `x`. `step` may be a flat tensor if `separable`."""
        for slot, rule, decay in self.pieces:
            part, own = slot.view(x), step
            if isinstance(own, Tensor):
                own = slot.view(own).real
            if decay:
                part.div_(1 + own * decay)
                own = own / (1 + own * decay)
            if rule is not None:
                result = rule.prox(part, own)
                if not isinstance(result, Tensor) or result.shape != part.shape:
                    raise TypeError(
                        f"{rule!r}.prox must return a tensor of its input's shape "
                        f"{tuple(part.shape)}, got {getattr(result, 'shape', result)}."
                    )
                part.copy_(result.detach())
        return x

    @property
    def constrains(self) -> bool:
        """Whether `project` can change a point."""
        return any(rule.structure.confines() for _, rule in self.regularized)

    def project(self, x: Tensor) -> Tensor:
        """The nearest point within the convex constraints, written over `x`."""
        for slot, rule in self.regularized:
            if rule.structure.confines():
                part = slot.view(x)
                _assign(part, rule.structure.project(part))
        return x

    def refine(self, residual: Tensor, v: Tensor, gradient: Tensor) -> Tensor | None:
        """Recompute `residual` in place as `∇f + ∇g(v)` where `g` is smooth; return where that is.

        The two agree in exact arithmetic, but this form survives a step below the rounding of `v`.
        `None` stands for all coordinates.
        """
        free, end = None, 0
        for slot, rule in self.regularized:
            if end < slot.start:
                residual[end : slot.start] = gradient[end : slot.start]
            part, own = slot.view(residual), slot.view(gradient)
            subgradient = self._subgradient(slot, v, residual, gradient)
            inside, slope = rule.face_gradient(slot.view(v), subgradient)
            torch.where(inside, slope.add_(own), part, out=part)
            if free is None:
                free = torch.ones_like(v, dtype=torch.bool)
            slot.view(free).copy_(inside)
            end = slot.stop
        residual[end:] = gradient[end:]
        for (start, stop, *_), decay in self.decayed:
            moving = v[start:stop] if free is None else v[start:stop] * free[start:stop]
            residual[start:stop].add_(moving, alpha=decay)
        return free

    def hessian(self, v: Tensor, residual: Tensor, gradient: Tensor) -> Hessian:
        """The curvature of `g` on the face of `v`."""
        result = Hessian()
        for slot, rule in self.regularized:
            subgradient = self._subgradient(slot, v, residual, gradient)
            diagonal, rank_one, dims, rigid = rule.face_hessian(slot.view(v), subgradient)
            if differs(diagonal, 0):
                name = "joint_curvature" if rule.structure.joins_loss else "diagonal"
                slot.view(_allocated(result, name, v)).add_(diagonal)
            if rank_one is not None:
                result.groups = result.groups or Groups(torch.zeros_like(v), [])
                slot.view(result.groups.rank_one).copy_(rank_one)
                result.groups.spans.append((slot, dims, rigid))
        for slot, decay in self.decayed:
            name = "diagonal" if self.regularized else "joint_curvature"
            _allocated(result, name, v)[slot.start : slot.stop] += decay
        return result

    def clip(self, y: Tensor, v: Tensor) -> None:
        """Stop at its kink each coordinate that crosses one between `v` and `y`, in place."""
        for slot, rule in self.regularized:
            rule.clip_to_face(slot.view(y), slot.view(v))

    def settle(self, y: Tensor, v: Tensor, free: Tensor) -> Tensor:
        """A feasible point near `y` on the face of `v`, with exact zeros."""
        y = torch.where(free, y, v)
        self.clip(y, v)
        for slot, rule in self.regularized:
            part = slot.view(y)
            _assign(part, rule.retract_to_face(part))
        return y

    def terms(self, x: Tensor) -> tuple[Tensor, list[tuple[int, int, float]]] | None:
        """`g` as rows l1, l2, low and high, and balls (start, stop, radius), if it can be."""
        table = x.new_tensor(Terms()[:4]).unsqueeze(1).repeat(1, len(x))
        balls = []
        for slot, rule in self.regularized:
            terms = rule.structure.terms()
            if terms is None or slot.is_complex:
                return None
            for row, term in zip(table, terms, strict=False):
                slot.view(row)[...] = like(term, x)
            if terms.radius < math.inf:
                balls.append((slot.start, slot.stop, terms.radius))
        for slot, decay in self.decayed:
            table[1, slot.start : slot.stop] += decay
        return table, balls

    def priced(self) -> Iterator[tuple[Slot, float]]:
        """The tensors that pay per nonzero, with the price."""
        for slot, rule in self.regularized:
            if (price := rule.structure.price()) is not None:
                yield slot, price

    def _subgradient(self, slot: Slot, v: Tensor, residual: Tensor, gradient: Tensor) -> Deferred:
        """What the prox implies for a regularizer, without its piece's weight decay."""

        def compute() -> Tensor:
            whole = slot.view(residual) - slot.view(gradient)
            for other, decay in self.decayed:
                if other is slot:
                    whole.sub_(slot.view(v), alpha=decay)
            return whole

        return compute


def _reduced(slot: Slot, dims: tuple[int, ...]) -> list[int]:
    return [1 if d in dims else size for d, size in enumerate(slot.shape)]


def _assign(part: Tensor, value: Tensor) -> None:
    if value is not part:
        part.copy_(value)


def _allocated(hessian: Hessian, name: str, v: Tensor) -> Tensor:
    if getattr(hessian, name) is None:
        setattr(hessian, name, torch.zeros_like(v))
    return getattr(hessian, name)
