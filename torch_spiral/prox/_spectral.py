"""Regularizers of the singular values."""

import math
from abc import abstractmethod

import torch
from torch import Tensor

from .._basics.checks import integer, number
from .._basics.scalars import epsilon
from ._base import Coefficient, EasedProx, Regularizer, accurate_sum


class _Spectral(Regularizer):
    """Reads a tensor as the matrix `x.flatten(1)`, as `spectral_norm` does."""

    homogeneous = True
    _takes_complex = True
    _affordable = 25  # each is an SVD

    @abstractmethod
    def _filter(self, values: Tensor, step: Coefficient) -> Tensor:
        """The prox on singular values in descending order."""

    def prox(self, x: Tensor, step: Coefficient) -> Tensor:
        if not x.isfinite().all():  # the SVD would raise, where the caller rejects a trial
            return x
        left, values, right = torch.linalg.svd(x.flatten(1), full_matrices=False)
        return ((left * self._filter(values, step)) @ right).view(x.shape)

    def _check(self, x: Tensor) -> None:
        if x.ndim < 2:
            raise ValueError(
                f"{self!r} needs a matrix, got a parameter of shape {tuple(x.shape)}. "
                f"Give that parameter a group of its own."
            )


class Nuclear(_Spectral):
    """`strength` times the sum of the singular values of `x.flatten(1)`, `strength ≥ 0`."""

    convex = True

    def __init__(self, strength: float) -> None:
        self.strength = number("strength", strength, 0, closed=True)

    def value(self, x: Tensor) -> float:
        if not x.isfinite().all():
            return math.inf
        return self.strength * accurate_sum(torch.linalg.svdvals(x.flatten(1)))

    def _filter(self, values: Tensor, step: Coefficient) -> Tensor:
        return (values - step * self.strength).clamp_(min=0)


class Rank(_Spectral):
    """The constraint that `x.flatten(1)` has rank at most `r ≥ 0`."""

    def __init__(self, r: int) -> None:
        self.r = integer("r", r, 0)

    def value(self, x: Tensor) -> float:
        if not (matrix := x.flatten(1)).isfinite().all():
            return math.inf
        rank = torch.linalg.matrix_rank(matrix, rtol=epsilon(x) * max(16, *matrix.shape))
        return 0.0 if rank <= self.r else math.inf

    def _filter(self, values: Tensor, step: Coefficient) -> Tensor:
        values[self.r :] = 0
        return values

    def _easing(self) -> EasedProx:
        def eased(x: Tensor, step: Coefficient, slack: float) -> Tensor:
            spare = max(min(x.flatten(1).shape) - self.r, 0)
            return Rank(self.r + round(slack * spare)).prox(x, step)

        return eased
