"""Convex constraints that couple the coordinates of a tensor."""

import math

import torch
from torch import Tensor

from .._core.checks import number
from .._core.scalars import epsilon, widest
from ._base import (
    Coefficient,
    Deferred,
    FaceHessian,
    Regularizer,
    Terms,
    accurate_sum,
    keep_signs,
    spanned,
)


class _Ball(Regularizer):
    """A ball of some norm. A point within rounding of its surface counts as on it."""

    convex = True
    _confines = True

    def __init__(self, radius: float = 1.0) -> None:
        self.radius = number("radius", radius, 0)

    def value(self, x: Tensor) -> float:
        return 0.0 if self._norm(x) <= self.radius * (1 + _slack(x)) else math.inf

    def _norm(self, x: Tensor) -> float:
        return math.sqrt(accurate_sum(x.abs().to(widest(x.real)).square_()))

    def _pressure(self, x: Tensor, subgradient: Deferred) -> float:
        """`⟨subgradient, x⟩ / radius`: the multiplier of the constraint, zero unless it binds."""
        if self._norm(x) < self.radius * (1 - _slack(x)):
            return 0.0
        return max(accurate_sum(subgradient() * x) / self.radius, 0.0)

    def retract_to_face(self, y: Tensor) -> Tensor:
        size = self._norm(y)
        return y * (self.radius / size) if size > self.radius else y


class L2Ball(_Ball):
    """The constraint `‖x‖₂ ≤ radius`, over the whole tensor."""

    _joins_loss = _takes_complex = True

    def prox(self, x: Tensor, step: Coefficient) -> Tensor:
        return self.retract_to_face(x)

    def face_gradient(self, x: Tensor, subgradient: Deferred) -> tuple[Tensor, Tensor]:
        free = torch.ones_like(x, dtype=torch.bool)
        return free, x * (self._pressure(x, subgradient) / self.radius)

    def face_hessian(self, x: Tensor, subgradient: Deferred) -> FaceHessian:
        joint_curvature = self._pressure(x, subgradient) / self.radius
        if not joint_curvature:
            return FaceHessian()
        return FaceHessian(joint_curvature, x / self.radius, spanned(None, x, self), rigid=True)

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
        if self._norm(x) <= self.radius:
            return x
        return x.sign() * _onto_simplex(x.abs().reshape(-1), self.radius).view(x.shape)

    def _norm(self, x: Tensor) -> float:
        return accurate_sum(x.abs())

    def face_gradient(self, x: Tensor, subgradient: Deferred) -> tuple[Tensor, Tensor]:
        pressure = self._pressure(x, subgradient)
        return x.bool() | (pressure == 0), x.sign().mul_(pressure)

    def face_hessian(self, x: Tensor, subgradient: Deferred) -> FaceHessian:
        if not self._pressure(x, subgradient):
            return FaceHessian()
        return FaceHessian(0.0, x.sign(), spanned(None, x, self), rigid=True)

    def clip_to_face(self, y: Tensor, x: Tensor) -> None:
        keep_signs(y, x, self._norm(x) >= self.radius * (1 - _slack(x)))


class Simplex(Regularizer):
    """The constraints `x ≥ 0` and `x.sum(dim) = total`. `dim=None` sums the whole tensor."""

    convex = True
    _confines = True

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
