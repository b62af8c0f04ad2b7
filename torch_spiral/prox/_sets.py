"""Convex constraints that couple the coordinates of a tensor."""

import math

import torch
from torch import Tensor

from .._basics.checks import number
from .._basics.scalars import epsilon, seen_to_be_zero, widest
from ._base import (
    Coefficient,
    Deferred,
    FaceHessian,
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

    def __init__(self, radius: float = 1.0) -> None:
        self.radius = number("radius", radius, 0)

    def value(self, x: Tensor) -> float:
        return 0.0 if self._norm(x) <= self.radius * (1 + _slack(x)) else math.inf

    def _norm(self, x: Tensor) -> Tensor:
        squared = long_sum(x.detach().abs().to(widest(x.real)).square_())
        # Torch's root is not correctly rounded, and the paper's iterates are kept bit for bit.
        return squared.fill_(math.sqrt(squared)) if squared.is_cpu else squared.sqrt_()

    def _binds(self, x: Tensor) -> Tensor:
        return self._norm(x) >= self.radius * (1 - _slack(x))

    def _pressure(self, x: Tensor, subgradient: Deferred) -> Tensor:
        """`⟨subgradient, x⟩ / radius`: the multiplier of the constraint, zero unless it binds."""
        return (long_sum(subgradient() * x) / self.radius).clamp_(min=0).mul_(self._binds(x))

    def _surface(self, pressure: Tensor, curvature: Coefficient, normal: Tensor) -> FaceHessian:
        if seen_to_be_zero(pressure):
            return FaceHessian()
        return FaceHessian(curvature, normal.mul_(pressure > 0), spanned(None, normal, self), True)

    def retract_to_face(self, y: Tensor) -> Tensor:
        size = self._norm(y)
        if seen_to_be_zero(outside := size > self.radius):
            return y
        return y * torch.where(outside, torch.full_like(size, self.radius) / size, 1)


class L2Ball(_Ball):
    """The constraint `‖x‖₂ ≤ radius`, over the whole tensor."""

    _joins_loss = _takes_complex = True

    def prox(self, x: Tensor, step: Coefficient) -> Tensor:
        return self.retract_to_face(x)

    def face_gradient(self, x: Tensor, subgradient: Deferred) -> tuple[Tensor, Tensor]:
        free = torch.ones_like(x, dtype=torch.bool)
        return free, x * (self._pressure(x, subgradient) / self.radius)

    def face_hessian(self, x: Tensor, subgradient: Deferred) -> FaceHessian:
        pressure = self._pressure(x, subgradient)
        return self._surface(pressure, pressure / self.radius, x / self.radius)

    def _terms(self) -> Terms:
        return Terms(radius=self.radius)


class NonNegativeBall(L2Ball):
    """The constraints `x ≥ 0` and `‖x‖₂ ≤ radius`, over the whole tensor."""

    _takes_complex = False

    def value(self, x: Tensor) -> float:
        return math.inf if (x < 0).any() else super().value(x)

    def prox(self, x: Tensor, step: Coefficient) -> Tensor:
        return self.retract_to_face(x.clamp(min=0))

    def face_gradient(self, x: Tensor, subgradient: Deferred) -> tuple[Tensor, Tensor]:
        return x > 0, super().face_gradient(x, subgradient)[1]

    def clip_to_face(self, y: Tensor, x: Tensor) -> None:
        y.clamp_(min=0)

    def _terms(self) -> Terms:
        return Terms(low=0.0, radius=self.radius)


class L1Ball(_Ball):
    """The constraint `‖x‖₁ ≤ radius`, over the whole tensor."""

    def prox(self, x: Tensor, step: Coefficient) -> Tensor:
        if seen_to_be_zero(outside := self._norm(x) > self.radius):
            return x
        onto = x.sign() * _onto_simplex(x.abs().reshape(-1), self.radius).view(x.shape)
        return torch.where(outside, onto, x)

    def _norm(self, x: Tensor) -> Tensor:
        return long_sum(x.abs())

    def face_gradient(self, x: Tensor, subgradient: Deferred) -> tuple[Tensor, Tensor]:
        pressure = self._pressure(x, subgradient)
        return x.bool() | (pressure == 0), x.sign().mul_(pressure)

    def face_hessian(self, x: Tensor, subgradient: Deferred) -> FaceHessian:
        return self._surface(self._pressure(x, subgradient), 0.0, x.sign())

    def clip_to_face(self, y: Tensor, x: Tensor) -> None:
        keep_signs(y, x, self._binds(x))


class Simplex(_Set):
    """The constraints `x ≥ 0` and `x.sum(dim) = total`. `dim=None` sums the whole tensor."""

    def __init__(self, total: float = 1.0, dim: int | None = None) -> None:
        self.total = number("total", total, 0)
        self.dim = dim

    def value(self, x: Tensor) -> float:
        off = (self._sum(x.to(widest(x))) - self.total).abs() > self.total * _slack(x)
        return math.inf if (x < 0).any() or off.any() else 0.0

    def prox(self, x: Tensor, step: Coefficient) -> Tensor:
        if self.dim is None:
            return _onto_simplex(x.reshape(-1), self.total).view(x.shape)
        return _onto_simplex(x.movedim(self.dim, -1), self.total).movedim(-1, self.dim)

    def face_gradient(self, x: Tensor, subgradient: Deferred) -> tuple[Tensor, Tensor]:
        return x > 0, (self._sum(subgradient() * x) / self.total).expand_as(x).clone()

    def face_hessian(self, x: Tensor, subgradient: Deferred) -> FaceHessian:
        return FaceHessian(0.0, x.sign(), spanned(self.dim, x, self), rigid=True)

    def clip_to_face(self, y: Tensor, x: Tensor) -> None:
        y.clamp_(min=0)

    def retract_to_face(self, y: Tensor) -> Tensor:
        sums = self._sum(y)
        return torch.where(sums > 0, y * (self.total / sums), self.total * sums.numel() / y.numel())

    def _sum(self, x: Tensor) -> Tensor:
        return x.sum(spanned(self.dim, x, self), keepdim=True)

    def _check(self, x: Tensor) -> None:
        spanned(self.dim, x, self)
        super()._check(x)


def _slack(x: Tensor) -> float:
    return 16 * epsilon(x)


def _onto_simplex(x: Tensor, size: float) -> Tensor:
    """Project along the last dimension: subtract the one level that leaves a sum of `size`."""
    x = x - x.amax(-1, keepdim=True)  # or entries far above `size` would swallow it
    ranks = torch.arange(1, x.shape[-1] + 1, device=x.device)
    levels = (x.sort(-1, descending=True).values.cumsum(-1) - size) / ranks
    projected = (x - levels.amax(-1, keepdim=True)).clamp_(min=0)
    return projected * (size / projected.sum(-1, keepdim=True))
