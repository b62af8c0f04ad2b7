"""The three forms that the Jacobian of some rows may take."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from .._solver.check.probes import scatter

PROBES = 8  # random products, from which the norms of rows that are not formed are estimated
LONG_SUM = 6.0  # the factor on such a norm that allows for the rounding of many terms


class Block(ABC):
    """The gradients of some rows, as a linear map."""

    precision = 0.0  # the relative error of a product, beyond that of float64

    @abstractmethod
    def times(self, step: Tensor) -> Tensor:
        """`J step`."""

    @abstractmethod
    def transposed(self, weights: Tensor) -> Tensor:
        """`Jᵀ weights`."""

    @abstractmethod
    def norms(self, units: Tensor) -> Tensor:
        """The norm of each row of `J diag(units)`."""

    @abstractmethod
    def terms(self, x: Tensor) -> Tensor:
        """The size by which the rounding of each sum in `J x` goes."""


class Dense(Block):
    """A matrix."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix

    def times(self, step: Tensor) -> Tensor:
        return self.matrix @ step

    def transposed(self, weights: Tensor) -> Tensor:
        return weights @ self.matrix

    def norms(self, units: Tensor) -> Tensor:
        return _norms(self.matrix * units)

    def terms(self, x: Tensor) -> Tensor:
        return _terms(self.matrix * x)


class Sparse(Block):
    """Row `i` has `entries[i]` at `columns[i]`. A short row repeats a column, with zeros."""

    def __init__(self, columns: Tensor, entries: Tensor, size: int) -> None:
        self.columns, self.entries, self._size = columns, entries, size

    @classmethod
    def of(cls, rows: Tensor, columns: Tensor, entries: Tensor, shape: tuple[int, int]) -> "Sparse":
        """From the row and the column of each entry."""
        rows, order = rows.sort(stable=True)
        counts = torch.bincount(rows, minlength=shape[0])
        starts = counts.cumsum(0) - counts
        places = torch.arange(len(rows), device=rows.device) - starts[rows]
        columns, width = columns[order], max(int(counts.max()), 1)
        first = torch.cat([columns, columns.new_zeros(1)])[starts]
        padded = first[:, None].repeat(1, width).index_put_((rows, places), columns)
        values = entries.new_zeros(shape[0], width).index_put_((rows, places), entries[order])
        return cls(padded, values, shape[1])

    def times(self, step: Tensor) -> Tensor:
        return (self.entries * step.take(self.columns)).sum(1)

    def transposed(self, weights: Tensor) -> Tensor:
        terms = self.entries * weights[:, None]
        return weights.new_zeros(self._size).index_put_((self.columns,), terms, accumulate=True)

    def norms(self, units: Tensor) -> Tensor:
        return _norms(self.entries * units.take(self.columns))

    def terms(self, x: Tensor) -> Tensor:
        return _terms(self.entries * x.take(self.columns))

    def with_entries(self, entries: Tensor) -> "Sparse":
        """Another matrix of the same pattern."""
        return Sparse(self.columns, entries, self._size)


class Products(Block):
    """A Jacobian that is never formed."""

    def __init__(
        self,
        forward: Callable[[Tensor], Tensor],
        backward: Callable[[Tensor], Tensor],
        precision: float,
    ) -> None:
        self._forward, self._backward, self.precision = forward, backward, precision

    def times(self, step: Tensor) -> Tensor:
        return _at_unit_size(self._forward, step)

    def transposed(self, weights: Tensor) -> Tensor:
        return _at_unit_size(self._backward, weights)

    def norms(self, units: Tensor) -> Tensor:
        changes = [self.times(units * scatter(units, seed)) for seed in range(PROBES)]
        return _norms(torch.stack(changes, 1)) / math.sqrt(PROBES)

    def terms(self, x: Tensor) -> Tensor:
        return LONG_SUM * self.norms(x)


def _norms(matrix: Tensor) -> Tensor:
    """The norm of each row, also where its square would leave the range of float64."""
    norms = matrix.norm(dim=1)
    if ((norms > 1e-140) & (norms < 1e140)).all():
        return norms
    most = matrix.abs().amax(1).clamp_(min=torch.finfo(matrix.dtype).tiny)
    return (matrix / most[:, None]).norm(dim=1) * most


def _terms(matrix: Tensor) -> Tensor:
    """The errors of a sum add up at random, but its partial sums grow too: a mean of two norms."""
    return _norms(matrix).sqrt_() * matrix.abs_().sum(1).sqrt_()


def _at_unit_size(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Apply a linear function, which may work in float32, without an overflow or underflow."""
    size = x.abs().max().item() or 1.0
    return function(x / size) * size
