"""Regularizers of the singular values."""

import math
from abc import abstractmethod

import torch
from torch import Tensor

from .._basics.checks import integer, number
from .._basics.scalars import epsilon
from ._base import Coefficient, EasedProx, Iterative, Part, Regularizer, WarmStart, accurate_sum

SPARE_VECTORS = 4  # beyond the rank, which let it grow and hasten the subspace iteration
LOW_RANK = 0.3  # the share of the full rank up to which that pays
LEAST_SIDE = 24  # of a matrix; a smaller SVD costs less than the calls that would replace it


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

    def _warm_prox(self, x: Tensor, step: Coefficient, start: WarmStart) -> Tensor:
        """The prox by the eigenvectors of the Gram matrix, in a third of the time of an SVD.

        For a low rank, one step of subspace iteration from the last call's takes far less still.
        """
        matrix, guess, start.basis = x.flatten(1), start.basis, None
        tall = matrix if len(matrix) >= matrix.shape[1] else matrix.mH
        if tall.shape[1] < LEAST_SIDE:
            return self.prox(x, step)
        basis = None if guess is None else torch.linalg.qr(tall.mH @ (tall @ guess)).Q
        seen = tall if basis is None else tall @ basis
        if not math.isfinite((gram := seen.mH @ seen).trace().real.item()):
            return self.prox(x, step)
        squares, right = torch.linalg.eigh(gram)
        values, right = squares.flip(0).clamp_(min=0).sqrt_(), right.flip(1)
        kept, right = self._filter(values.clone(), step), right if basis is None else basis @ right
        rank = int(kept.count_nonzero())
        largest, least = values[[0, rank - 1]].tolist()
        if not 0 < rank < len(values):
            return self.prox(x, step)
        if rank + SPARE_VECTORS <= LOW_RANK * tall.shape[1]:
            start.basis = right[:, : rank + SPARE_VECTORS]
        right = right[:, :rank]
        result = torch.linalg.multi_dot([tall, right * (kept[:rank] / values[:rank]), right.mH])
        result = (result if tall is matrix else result.mH).reshape(x.shape)
        # The Gram matrix errs by eps times its norm, which must not blur the least value kept.
        if epsilon(x) * largest**2 < start.allowance(result) * least:
            return result
        start.basis = None
        return self.prox(x, step)

    def _iterative(self) -> Iterative:
        return Iterative(self._warm_prox, lambda v: self.prox, 0.0)

    def _parts(self) -> list[Part]:
        return [Part("spectral", self)]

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

    def _value(self, x: Tensor, feasible: bool) -> float:
        return 0.0 if feasible else self.value(x)

    def _filter(self, values: Tensor, step: Coefficient) -> Tensor:
        values[self.r :] = 0
        return values

    def _easing(self) -> EasedProx:
        def eased(x: Tensor, step: Coefficient, slack: float) -> Tensor:
            spare = max(min(x.flatten(1).shape) - self.r, 0)
            return Rank(self.r + round(slack * spare)).prox(x, step)

        return eased
