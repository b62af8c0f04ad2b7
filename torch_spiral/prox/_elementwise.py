"""Convex regularizers that act on each coordinate alone. All are cases of one formula."""

import math
from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from .._basics.arrays import Array, backend
from .._basics.checks import nonnegative, number_or_tensor, on_host
from .._basics.scalars import Scalar, dots, like
from ._base import (
    Coefficient,
    Deferred,
    FaceHessian,
    Part,
    Regularizer,
    Stacking,
    Terms,
    keep_signs,
    long_sum,
    shrink,
)
from ._groups import GroupL1

_NEUTRAL = Terms()[:4]


class _Elementwise(Regularizer):
    """`Σ l1 |x| + l2/2 x²` subject to `low ≤ x ≤ high`."""

    convex = separable = _takes_arrays = True

    @abstractmethod
    def _terms(self) -> Terms: ...

    def value(self, x: Tensor) -> float:
        return dots(self._value(x, False))[0]

    def _value(self, x: Array, feasible: bool) -> Scalar:
        l1, l2, low, high = self._cast(x)
        if not feasible and (
            (low is not None and (x < low).any()) or (high is not None and (x > high).any())
        ):
            return math.inf
        result = 0.0 if l1 is None else _weighted(abs(x), l1)
        return result if l2 is None else result + _weighted(abs(x) ** 2, l2) / 2

    def _stacking(self, shape: torch.Size) -> Stacking:
        return self, ()

    def prox(self, x: Tensor, step: Coefficient) -> Tensor:
        l1, l2, low, high = self._cast(x)
        x = x if l1 is None else shrink(x, step * l1)
        x = x if l2 is None else x / (1 + step * l2)
        return _clamp(x, low, high)

    def face_gradient(self, x: Tensor, subgradient: Deferred) -> tuple[Tensor, Tensor]:
        (l1, l2, low, high), xp = self._cast(x), backend(x)
        free = x == x if l1 is None else xp.mask(x)
        if not (l1 is None or type(l1) is float):
            free |= l1 == 0
        # A step below the rounding of a bound leaves `x` on it; the sign tells if it is held there.
        pull = None if low is None and high is None else subgradient()
        if low is not None:
            free &= (x > low) | (pull > 0)  # type: ignore[operator]
        if high is not None:
            free &= (x < high) | (pull < 0)  # type: ignore[operator]
        slope = xp.sign(x)
        slope *= 0.0 if l1 is None else l1
        if l2 is not None:
            slope += l2 * x
        return free, slope

    def face_hessian(self, x: Tensor, subgradient: Deferred) -> FaceHessian:
        return FaceHessian(like(self._terms().l2, x))

    def clip_to_face(self, y: Tensor, x: Tensor) -> None:
        l1, _, low, high = self._cast(x)
        if l1 is not None:
            keep_signs(y, x, l1 > 0)
        if low is not None or high is not None:
            y[...] = _clamp(y, low, high)

    @property
    def _confines(self) -> bool:  # type: ignore[override]
        low, high = self._terms()[2:4]
        return not (type(low) is type(high) is float and high == -low == math.inf)

    def _project(self, x: Tensor) -> Tensor:
        return _clamp(x, *self._cast(x)[2:])

    def _on_pairs(self, x: Tensor) -> Regularizer | None:
        l1, l2, *_ = self._cast(x)
        if l1 is None:
            return SquaredL2(l2 or 0.0)
        return GroupL1(l1) if l2 is None else None

    def _parts(self) -> list[Part]:
        return [Part("entries", terms=self._terms())]

    def _cast(self, x: Array) -> list[Any]:
        """The four terms for `x`, with `None` for one that is known to have no effect."""
        return [
            like(term, x) if type(term) is not float else None if term == neutral else term
            for term, neutral in zip(self._terms(), _NEUTRAL, strict=False)
        ]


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
        if any(1 != a != b != 1 for a, b in zip(least.shape[::-1], most.shape[::-1], strict=False)):
            raise ValueError(
                f"Box's low has shape {tuple(least.shape)} and its high {tuple(most.shape)}. Give "
                "each the shape of the parameter, or a number."
            )
        if ((least > most) | (least == math.inf) | (most == -math.inf)).any():
            raise ValueError(f"Box is empty: low={low} must not exceed high={high}.")

    def _terms(self) -> Terms:
        return Terms(low=self.low, high=self.high)


class NonNegative(_Elementwise):
    """The constraint `x ≥ 0`."""

    homogeneous = True

    def _terms(self) -> Terms:
        return Terms(low=0.0)


class Entrywise(_Elementwise):
    """Any `terms`, as a sum of regularizers has them."""

    def __init__(self, terms: Terms) -> None:
        self.l1, self.l2, self.low, self.high = terms[:4]

    def _terms(self) -> Terms:
        return Terms(self.l1, self.l2, self.low, self.high)


_weights = nonnegative  # L1 has an argument of that name


def _weighted(x: Array, weights: Array) -> Scalar:
    if type(weights) is float:
        return long_sum(x) * weights
    x *= weights
    return long_sum(x)


def _clamp(x: Array, low: Array, high: Array) -> Array:
    x = x if low is None else backend(x).clamp(x, min=low)
    return x if high is None else backend(x).clamp(x, max=high)
