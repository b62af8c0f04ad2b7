"""Convex regularizers that act on each coordinate alone. All are cases of one formula."""

import math
from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from .._basics.checks import nonnegative, number_or_tensor, on_host
from .._basics.scalars import Scalar, dots, like
from ._base import (
    Coefficient,
    Deferred,
    FaceHessian,
    Regularizer,
    Stacking,
    Terms,
    differs,
    keep_signs,
    long_sum,
    shrink,
)


class _Elementwise(Regularizer):
    """`Σ l1 |x| + l2/2 x²` subject to `low ≤ x ≤ high`."""

    convex = separable = True

    @abstractmethod
    def _terms(self) -> Terms: ...

    def value(self, x: Tensor) -> float:
        return dots(self._value(x, False))[0]

    def _value(self, x: Tensor, feasible: bool) -> Scalar:
        l1, l2, low, high = self._cast(x)
        if not feasible and _bounded(low, high) and ((x < low) | (x > high)).any():
            return math.inf
        result = _weighted(x.abs(), l1) if differs(l1, 0) else 0.0
        return result + _weighted(x.abs().square_(), l2) / 2 if differs(l2, 0) else result

    def _stacking(self, shape: torch.Size) -> Stacking:
        return self, ()

    def prox(self, x: Tensor, step: Coefficient) -> Tensor:
        l1, l2, low, high = self._cast(x)
        if differs(l1, 0):
            x = shrink(x, step * l1)
        if differs(l2, 0):
            x = x / (1 + step * l2)
        return _clamp(x, low, high)

    def face_gradient(self, x: Tensor, subgradient: Deferred) -> tuple[Tensor, Tensor]:
        l1, l2, low, high = self._cast(x)
        free = x.bool() if differs(l1, 0) else torch.ones_like(x, dtype=torch.bool)
        if isinstance(l1, Tensor):
            free |= l1 == 0
        # A step below the rounding of a bound leaves `x` on it; the sign tells if it is held there.
        if differs(low, -math.inf):
            free &= (x > low) | (subgradient() > 0)
        if differs(high, math.inf):
            free &= (x < high) | (subgradient() < 0)
        slope = x.sign().mul_(l1)
        return free, slope.add_(l2 * x) if differs(l2, 0) else slope

    def face_hessian(self, x: Tensor, subgradient: Deferred) -> FaceHessian:
        return FaceHessian(self._cast(x)[1])

    def clip_to_face(self, y: Tensor, x: Tensor) -> None:
        l1, _, low, high = self._cast(x)
        keep_signs(y, x, l1 > 0)
        if _bounded(low, high):
            y.copy_(_clamp(y, low, high))

    @property
    def _confines(self) -> bool:  # type: ignore[override]
        return _bounded(*self._terms()[2:4])

    def _project(self, x: Tensor) -> Tensor:
        return _clamp(x, *self._cast(x)[2:])

    def _cast(self, x: Tensor) -> list[Any]:
        return [term if type(term) is float else like(term, x) for term in self._terms()[:4]]


class L1(_Elementwise):
    """`Σ strength |x|`, and `x ≥ 0` if `nonnegative`.

    `strength ≥ 0` is a number, or a tensor of per-coordinate weights that broadcasts to the
    parameter; a weight of zero leaves its coordinate unpenalised.
    """

    homogeneous = True

    def __init__(self, strength: Coefficient, *, nonnegative: bool = False) -> None:
        self.strength = _weights("strength", strength)
        self.nonnegative = nonnegative

    def _terms(self) -> Terms:
        return Terms(l1=self.strength, low=0.0 if self.nonnegative else -math.inf)

    @property
    def _takes_complex(self) -> bool:  # type: ignore[override]
        return not self.nonnegative


class ElasticNet(_Elementwise):
    """`Σ l1 |x| + l2/2 x²`, where `l1, l2 ≥ 0` are numbers or per-coordinate weights."""

    _takes_complex = True

    def __init__(self, l1: Coefficient, l2: Coefficient) -> None:
        self.l1 = _weights("l1", l1)
        self.l2 = _weights("l2", l2)

    def _terms(self) -> Terms:
        return Terms(self.l1, self.l2)


class SquaredL2(_Elementwise):
    """`Σ strength/2 x²`, the penalty of `weight_decay=strength`. Weights may be per coordinate."""

    _takes_complex = True

    def __init__(self, strength: Coefficient) -> None:
        self.strength = _weights("strength", strength)

    def _terms(self) -> Terms:
        return Terms(l2=self.strength)


class Box(_Elementwise):
    """The constraint `low ≤ x ≤ high`. A bound is a number, a tensor, or `None` for no bound."""

    def __init__(self, low: Coefficient | None, high: Coefficient | None) -> None:
        self.low = number_or_tensor("low", -math.inf if low is None else low)
        self.high = number_or_tensor("high", math.inf if high is None else high)
        least, most = on_host(self.low), on_host(self.high)
        if ((least > most) | (least == math.inf) | (most == -math.inf)).any():
            raise ValueError(f"Box is empty: low={low} must not exceed high={high}.")

    def _terms(self) -> Terms:
        return Terms(low=self.low, high=self.high)


class NonNegative(_Elementwise):
    """The constraint `x ≥ 0`."""

    homogeneous = True

    def _terms(self) -> Terms:
        return Terms(low=0.0)


_weights = nonnegative  # L1 has an argument of that name


def _weighted(x: Tensor, weights: Coefficient) -> Scalar:
    return long_sum(x.mul_(weights)) if isinstance(weights, Tensor) else long_sum(x) * weights


def _bounded(low: Coefficient, high: Coefficient) -> bool:
    return differs(low, -math.inf) or differs(high, math.inf)


def _clamp(x: Tensor, low: Any, high: Any) -> Tensor:
    if differs(low, -math.inf):
        x = x.clamp(min=low)
    return x.clamp(max=high) if differs(high, math.inf) else x
