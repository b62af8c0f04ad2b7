"""Convex constraints that couple the coordinates of a tensor."""

import math
from collections.abc import Callable, Sequence

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._basics.checks import number, number_or_tensor, on_host
from .._basics.scalars import epsilon, like, seen_to_be_zero, widest
from ._base import (
    Coefficient,
    Deferred,
    Dims,
    FaceHessian,
    Part,
    Regularizer,
    Terms,
    keep_signs,
    long_sum,
    spanned,
)


class _Set(Regularizer):
    convex = True
    _confines = True

    def _value(self, x: Tensor, feasible: bool) -> float:
        return 0.0 if feasible else float(self.value(x))


class _Ball(_Set):
    """A ball of some norm. A point within rounding of its surface counts as on it."""

    dim: Dims = None  # for pickles from before it had one

    def __init__(self, radius: float = 1.0, dim: Dims = None) -> None:
        self.radius = number("radius", radius, 0)
        if dim is not None:
            self.dim = tuple(dim) if isinstance(dim, Sequence) else dim

    def value(self, x: Tensor) -> float:
        return 0.0 if (self._norm(x) <= self.radius * (1 + _slack(x))).all() else math.inf

    def _sum(self, x: Tensor) -> Tensor:
        """The sum over each ball, in the widest dtype."""
        if self.dim is None:
            return long_sum(x)
        return x.sum(spanned(self.dim, x, self), keepdim=True, dtype=widest(x))

    def _norm(self, x: Tensor) -> Tensor:
        squared = self._sum(x.detach().abs().to(widest(x.real)).square_())
        if squared.is_cpu and self.dim is None:
            # Torch's root is not correctly rounded, and the paper's iterates are kept bit for bit.
            return squared.fill_(math.sqrt(squared))
        return squared.sqrt_()

    def _ties(self, x: Tensor) -> tuple[int, ...]:
        return spanned(self.dim, x, self)

    def _check(self, x: Tensor) -> None:
        spanned(self.dim, x, self)
        super()._check(x)

    def _binds(self, x: Tensor) -> Tensor:
        return self._norm(x) >= self.radius * (1 - _slack(x))

    def _pressure(self, x: Tensor, subgradient: Deferred) -> Tensor:
        """`⟨subgradient, x⟩ / radius`: the multiplier of the constraint, zero unless it binds."""
        pressure = (self._sum(subgradient() * x) / self.radius).clamp_(min=0).mul_(self._binds(x))
        return pressure if self.dim is None else pressure.to(x.dtype)

    def _surface(self, pressure: Tensor, curvature: Coefficient, normal: Tensor) -> FaceHessian:
        if seen_to_be_zero(pressure.any()):
            return FaceHessian()
        return FaceHessian(curvature, normal.mul_(pressure > 0), self._ties(normal), True)

    def retract_to_face(self, y: Tensor) -> Tensor:
        size = self._norm(y)
        if seen_to_be_zero((outside := size > self.radius).any()):
            return y
        factor = torch.where(outside, torch.full_like(size, self.radius) / size, 1)
        return y * (factor if self.dim is None else factor.to(y.dtype.to_real()))


class L2Ball(_Ball):
    """The constraint `‖x‖₂ ≤ radius`, over the whole tensor or on each slice along `dim`.

    As in `GroupL1`, `dim=1` bounds each row of a matrix, and `dim` may be a tuple.
    """

    _joins_loss = _takes_complex = True

    def prox(self, x: Tensor, step: Coefficient) -> Tensor:
        return self.retract_to_face(x)

    def face_gradient(self, x: Tensor, subgradient: Deferred) -> tuple[Tensor, Tensor]:
        free = torch.ones_like(x, dtype=torch.bool)
        return free, x * (self._pressure(x, subgradient) / self.radius)

    def face_hessian(self, x: Tensor, subgradient: Deferred) -> FaceHessian:
        pressure = self._pressure(x, subgradient)
        return self._surface(pressure, pressure / self.radius, x / self.radius)

    def _terms(self) -> Terms | None:
        return Terms(radius=self.radius) if self.dim is None else None

    def _on_pairs(self, x: Tensor) -> Regularizer:
        return L2Ball(self.radius, None if self.dim is None else (*self._ties(x), -1))

    def _parts(self) -> list[Part]:
        return [Part("radial", self)]


class NonNegativeBall(L2Ball):
    """The constraints `x ≥ 0` and `‖x‖₂ ≤ radius`, with `dim` as in `L2Ball`."""

    _takes_complex = False

    def value(self, x: Tensor) -> float:
        return math.inf if (x < 0).any() else super().value(x)

    def prox(self, x: Tensor, step: Coefficient) -> Tensor:
        return self.retract_to_face(x.clamp(min=0))

    def face_gradient(self, x: Tensor, subgradient: Deferred) -> tuple[Tensor, Tensor]:
        return x > 0, super().face_gradient(x, subgradient)[1]

    def clip_to_face(self, y: Tensor, x: Tensor) -> None:
        y.clamp_(min=0)

    def _terms(self) -> Terms | None:
        return Terms(low=0.0, radius=self.radius) if self.dim is None else None

    def _parts(self) -> list[Part]:
        return [
            Part("entries", terms=Terms(low=0.0)),
            Part("radial", L2Ball(self.radius, self.dim)),
        ]


class L1Ball(_Ball):
    """The constraint `‖x‖₁ ≤ radius`, with `dim` as in `L2Ball`."""

    def prox(self, x: Tensor, step: Coefficient) -> Tensor:
        if seen_to_be_zero((outside := self._norm(x) > self.radius).any()):
            return x
        dims = self._ties(x)
        sizes = x.abs().movedim(dims, last := tuple(range(x.ndim - len(dims), x.ndim)))
        rows = sizes.reshape(*sizes.shape[: x.ndim - len(dims)], -1)
        onto = x.sign() * _onto_simplex(rows, self.radius).view(sizes.shape).movedim(last, dims)
        return torch.where(outside, onto, x)

    def _norm(self, x: Tensor) -> Tensor:
        return self._sum(x.abs())

    def _parts(self) -> list[Part]:
        return [Part("threshold", self)]

    def face_gradient(self, x: Tensor, subgradient: Deferred) -> tuple[Tensor, Tensor]:
        pressure = self._pressure(x, subgradient)
        return x.bool() | (pressure == 0), x.sign().mul_(pressure)

    def face_hessian(self, x: Tensor, subgradient: Deferred) -> FaceHessian:
        return self._surface(self._pressure(x, subgradient), 0.0, x.sign())

    def clip_to_face(self, y: Tensor, x: Tensor) -> None:
        keep_signs(y, x, self._binds(x))


class Simplex(_Set):
    """The constraints `x ≥ 0` and `x.sum(dim) = total`. `dim=None` sums the whole tensor.

    With `high`, a number or a tensor that broadcasts to `x`, also `x ≤ high`.
    """

    high: Coefficient | None = None  # for pickles from before it had one

    def __init__(
        self, total: float = 1.0, dim: int | None = None, high: ArrayLike | None = None
    ) -> None:
        self.total = number("total", total, 0)
        self.dim = dim
        if high is not None:
            self.high = number_or_tensor("high", high)
            if (on_host(self.high) < 0).any():
                raise ValueError(f"high must be at least 0, got {float(on_host(self.high).min())}.")

    def value(self, x: Tensor) -> float:
        off = (self._sum(x.to(widest(x))) - self.total).abs() > self.total * _slack(x)
        outside = x < 0 if self.high is None else (x < 0) | (x > self._caps(x))
        return math.inf if outside.any() or off.any() else 0.0

    def prox(self, x: Tensor, step: Coefficient) -> Tensor:
        if self.high is None:
            return self._along(_onto_simplex, x)
        return self._along(_onto_sum_in_box, x, torch.zeros_like(x), self._caps(x))

    def face_gradient(self, x: Tensor, subgradient: Deferred) -> tuple[Tensor, Tensor]:
        if self.high is None:
            return x > 0, (self._sum(subgradient() * x) / self.total).expand_as(x).clone()
        free = self._free(x)
        level = self._sum(subgradient() * free) / self._sum(free).clamp_(min=1)
        return free, level.expand_as(x).clone()

    def face_hessian(self, x: Tensor, subgradient: Deferred) -> FaceHessian:
        normal = x.sign() if self.high is None else self._free(x).to(x.dtype)
        return FaceHessian(0.0, normal, spanned(self.dim, x, self), rigid=True)

    def clip_to_face(self, y: Tensor, x: Tensor) -> None:
        y.clamp_(min=0)
        if self.high is not None:
            y.clamp_(max=self._caps(y))

    def retract_to_face(self, y: Tensor) -> Tensor:
        if self.high is None:
            sums = self._sum(y)
            even = self.total * sums.numel() / y.numel()
            return torch.where(sums > 0, y * (self.total / sums), even)
        # The entries at a bound stay there, if the others can make up the sum.
        caps = self._caps(y)
        low, high = caps * (y >= caps), caps * (y > 0)
        slack = self.total * _slack(y) / 2
        suffices = (self._sum(low) <= self.total + slack) & (self._sum(high) >= self.total - slack)
        return self._along(_onto_sum_in_box, y, low * suffices, high.where(suffices, caps))

    def _ties(self, x: Tensor) -> tuple[int, ...]:
        return spanned(self.dim, x, self)

    def _caps(self, x: Tensor) -> Tensor:
        assert self.high is not None
        if isinstance(self.high, Tensor):
            return like(self.high, x).clamp(max=self.total).expand_as(x)
        return torch.full_like(x, min(self.high, self.total))

    def _free(self, x: Tensor) -> Tensor:
        """An entry that holds the whole total is at no cap of the user's."""
        return (x > 0) & ((x < (caps := self._caps(x))) | (caps == self.total))

    def _along(self, project: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        """Apply a projection that works along the last dimension."""
        if self.dim is None:
            return project(*(x.reshape(-1) for x in tensors), self.total).view(tensors[0].shape)
        moved = (x.movedim(self.dim, -1) for x in tensors)
        return project(*moved, self.total).movedim(-1, self.dim)

    def _sum(self, x: Tensor) -> Tensor:
        return x.sum(spanned(self.dim, x, self), keepdim=True)

    def _check(self, x: Tensor) -> None:
        spanned(self.dim, x, self)
        super()._check(x)
        if self.high is not None:
            room = self._sum(self._caps(x).to(widest(x))).min().item()
            if room < self.total * (1 - _slack(x) / 2):
                raise ValueError(
                    f"{self!r} cannot hold on a parameter of shape {tuple(x.shape)}: the caps sum "
                    f"to {room:g}. Raise high, or lower total."
                )


def _slack(x: Tensor) -> float:
    return 16 * epsilon(x)


def _onto_simplex(x: Tensor, size: float) -> Tensor:
    """Project along the last dimension: subtract the one level that leaves a sum of `size`."""
    x = x - x.amax(-1, keepdim=True)  # or entries far above `size` would swallow it
    ranks = torch.arange(1, x.shape[-1] + 1, device=x.device)
    levels = (x.sort(-1, descending=True).values.cumsum(-1) - size) / ranks
    projected = (x - levels.amax(-1, keepdim=True)).clamp_(min=0)
    return projected * (size / projected.sum(-1, keepdim=True))


def _onto_sum_in_box(x: Tensor, low: Tensor, high: Tensor, size: float) -> Tensor:
    """Project along the last dimension: `clamp(x − level, low, high)` with a sum of `size`.

    As the level falls, the sum grows piecewise linearly. Each entry adds a slope of 1 from the
    level `x − low` down to `x − high`.
    """
    wanted, last = size - low.sum(-1, keepdim=True), x.shape[-1] - 1
    # The level is near the entry with which the largest ones have enough room. That becomes 0, or
    # else entries far above `size` would swallow the bounds.
    ranked, order = x.sort(-1, descending=True)
    pivot = ((high - low).gather(-1, order).cumsum(-1) < wanted).sum(-1, keepdim=True)
    x = (x - ranked.gather(-1, pivot.clamp_(max=last))).clamp_(-2 * size, 2 * size)
    kinks, order = torch.cat([x - low, x - high], -1).sort(dim=-1, descending=True, stable=True)
    slopes = (1 - 2 * (order > last)).cumsum(-1)
    sums = ((kinks[..., :-1] - kinks[..., 1:]) * slopes[..., :-1]).cumsum(-1)
    piece = (sums < wanted).sum(-1, keepdim=True).clamp_(max=2 * last)
    surplus = (sums.gather(-1, piece) - wanted) / slopes.gather(-1, piece).clamp_(min=1)
    x = (x - kinks.gather(-1, piece + 1) - surplus).clamp_(low, high)
    # What rounding has left goes to the entries between their bounds, or is taken from them.
    free = (x > low) & (x < high)
    missing = (size - x.to(widest(x)).sum(-1, keepdim=True)).to(x.dtype)
    return x.addcmul_(free, missing / free.sum(-1, keepdim=True).clamp_(min=1)).clamp_(low, high)
