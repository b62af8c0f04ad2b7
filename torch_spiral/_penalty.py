"""`g` on the flat vector of all parameters, assembled from the regularizer of each tensor."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .prox._base import Coefficient, Regularizer, Terms, differs, like, total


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
    regularizer: Regularizer | None
    decay: float


@dataclass
class Hessian:
    """The `Curvature` of all pieces, on the flat vector. A part that is zero is `None`."""

    diagonal: Tensor | None = None
    tension: Tensor | None = None  # the diagonal of folded pieces
    bend: Tensor | None = None
    group: Tensor | None = None  # of each coordinate; group 0 holds those with no bend
    give: Tensor | None = None  # of each group: 0 if rigid, else 1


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
        self.folded = any(rule._folded for rule in rules)
        self.has_faces = all(r._has_faces and not slot.is_complex for slot, r in self.regularized)

    def __str__(self) -> str:
        names = [repr(rule) for _, rule in self.regularized]
        return " and ".join(dict.fromkeys(names + ["weight_decay"] * bool(self.decayed)))

    def value(self, x: Tensor, *, feasible: bool = False) -> float:
        """`g(x)`. If `x` is known `feasible`, a constraint that says otherwise is rounding."""
        result = 0.0
        for slot, rule in self.regularized:
            value = float(rule.value(slot.view(x)))
            result += 0.0 if feasible and value == math.inf else value
        for slot, decay in self.decayed:
            result += decay / 2 * total(x[slot.start : slot.stop].square())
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
            inside, slope = rule._slope(slot.view(v), self._subgradient(slot, part - own, v))
            torch.where(inside, own + slope, part, out=part)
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
        result, give = Hessian(), [v.new_ones(1)]
        for slot, rule in self.regularized:
            x = slot.view(v)
            subgradient = self._subgradient(slot, slot.view(residual) - slot.view(gradient), v)
            diagonal, bend, dims, rigid = rule._curvature(x, subgradient)
            if differs(diagonal, 0):
                name = "tension" if rule._folded else "diagonal"
                slot.view(_allocated(result, name, v)).add_(diagonal)
            if bend is not None:
                slot.view(_allocated(result, "bend", v)).copy_(bend)
                shape = [1 if d in dims else size for d, size in enumerate(x.shape)]
                labels = torch.arange(math.prod(shape), device=v.device) + sum(map(len, give))
                slot.view(_allocated(result, "group", v, torch.long)).copy_(labels.view(shape))
                give.append(v.new_full(labels.shape, 0.0 if rigid else 1.0))
                result.give = torch.cat(give)
        for slot, decay in self.decayed:
            _allocated(result, "diagonal", v)[slot.start : slot.stop] += decay
        return result

    def clip(self, y: Tensor, v: Tensor, free: Tensor | None) -> Tensor:
        """A copy of `y` that leaves the pinned coordinates of `v` alone and crosses no kink."""
        if free is None:
            return y
        y = torch.where(free, y, v)
        for slot, rule in self.regularized:
            part = slot.view(y)
            _assign(part, rule._clip(part, slot.view(v)))
        return y

    def settle(self, y: Tensor, v: Tensor, free: Tensor | None) -> Tensor:
        """A feasible point near `y` on the face of `v`, with exact zeros."""
        y = self.clip(y, v, free)
        for slot, rule in self.regularized:
            part = slot.view(y)
            _assign(part, rule._retract(part))
        return y

    def terms(self, x: Tensor) -> tuple[Tensor, list[tuple[int, int, float]]] | None:
        """`g` as rows l1, l2, low and high, and balls (start, stop, radius), if it can be."""
        table = x.new_tensor(Terms()[:4]).unsqueeze(1).repeat(1, len(x))
        balls = []
        for slot, rule in self.regularized:
            terms = rule._terms()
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
            if (price := rule._price()) is not None:
                yield slot, price

    def _subgradient(self, slot: Slot, whole: Tensor, v: Tensor) -> Tensor:
        """Take weight decay out of a piece's subgradient, which leaves the regularizer's."""
        for other, decay in self.decayed:
            if other is slot:
                whole.sub_(slot.view(v), alpha=decay)
        return whole


def _assign(part: Tensor, value: Tensor) -> None:
    if value is not part:
        part.copy_(value)


def _allocated(hessian: Hessian, name: str, v: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    if getattr(hessian, name) is None:
        setattr(hessian, name, torch.zeros_like(v, dtype=dtype))
    return getattr(hessian, name)
