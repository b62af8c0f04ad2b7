"""The data matrix, dense or CSR. It shares the user's memory if dtype and device allow."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

PIECE = 1 << 18  # entries at a time, where an operation needs scratch space for each


class Dense:
    """A strided matrix."""

    def __init__(self, entries: Tensor) -> None:
        self.entries = entries
        self.shape = tuple(entries.shape)

    def times(self, weight: Tensor, rows: slice) -> Tensor:
        """`A[rows] weightᵀ`."""
        part = self.entries[rows]
        return (part @ weight[0]).unsqueeze(1) if len(weight) == 1 else part @ weight.T

    def weighted_sum(self, factors: Tensor, rows: slice) -> Tensor:
        """`factorsᵀ A[rows]`."""
        return factors.T @ self.entries[rows]

    def row_squares(self) -> Tensor:
        """The squared norm of each row."""
        return torch.linalg.vector_norm(self.entries, dim=1).square_()

    def column_squares(self) -> Tensor:
        """The squared norm of each column."""
        result = self.entries.new_zeros(self.shape[1])
        for part in self.entries.split(max(PIECE // self.shape[1], 1)):
            result += part.square().sum(0)
        return result

    def tensors(self) -> tuple[Tensor, ...]:
        """The tensors that make up the matrix, for a pickle."""
        return (self.entries,)

    def select(self, rows: slice, columns: Tensor) -> Tensor:
        """A dense copy of `A[rows, columns]`."""
        part = self.entries[rows]
        return part.gather(1, columns.expand(len(part), -1))

    def arrays(self) -> tuple[Any, ...]:
        """The form that compiled code takes: dense entries, or else the three arrays of CSR."""
        entries = self.entries.numpy()
        return entries, np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0, entries.dtype)


class Sparse:
    """A matrix in compressed sparse rows."""

    def __init__(
        self, starts: Tensor, columns: Tensor, entries: Tensor, shape: tuple[int, ...]
    ) -> None:
        self.starts, self.columns, self.entries, self.shape = starts, columns, entries, shape

    def times(self, weight: Tensor, rows: slice) -> Tensor:
        """`A[rows] weightᵀ`."""
        result = weight.new_zeros(len(range(self.shape[0])[rows]), len(weight))
        for owners, columns, entries in self._pieces(rows):
            result.index_add_(0, owners, weight.T[columns] * entries.unsqueeze(1))
        return result

    def weighted_sum(self, factors: Tensor, rows: slice) -> Tensor:
        """`factorsᵀ A[rows]`. Torch's own product would first convert the whole matrix to CSC."""
        result = factors.new_zeros(factors.shape[1], self.shape[1])
        for owners, columns, entries in self._pieces(rows):
            result.index_add_(1, columns, factors.T[:, owners] * entries)
        return result

    def row_squares(self) -> Tensor:
        """The squared norm of each row."""
        result = self.entries.new_zeros(self.shape[0])
        for owners, _, entries in self._pieces(slice(None)):
            result.index_add_(0, owners, entries.square())
        return result

    def column_squares(self) -> Tensor:
        """The squared norm of each column."""
        result = self.entries.new_zeros(self.shape[1])
        for columns, part in zip(self.columns.split(PIECE), self.entries.split(PIECE), strict=True):
            result.index_add_(0, columns.long(), part.square())
        return result

    def tensors(self) -> tuple[Tensor, ...]:
        """The tensors that make up the matrix, for a pickle."""
        return self.starts, self.columns, self.entries

    def select(self, rows: slice, columns: Tensor) -> Tensor:
        """A dense copy of `A[rows, columns]`."""
        distinct, repeated = columns.unique(return_inverse=True)
        places = columns.new_full(self.shape[1:], -1)
        places[distinct] = torch.arange(len(distinct), device=places.device)
        result = self.entries.new_zeros(len(range(self.shape[0])[rows]), len(distinct))
        for owners, found, entries in self._pieces(slice(rows.start, rows.stop)):
            kept = ((owners % rows.step == 0) & (places[found] >= 0)).nonzero().squeeze(1)
            result[owners[kept] // rows.step, places[found[kept]]] = entries[kept]
        return result[:, repeated]

    def arrays(self) -> tuple[Any, ...]:
        """As `Dense.arrays`."""
        entries = self.entries.numpy()
        return np.zeros((0, 0), entries.dtype), self.starts.numpy(), self.columns.numpy(), entries

    def _pieces(self, rows: slice) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """The row (counted from the first of `rows`), the column and the value of each entry."""
        first, last, _ = rows.indices(self.shape[0])
        stride = max(PIECE * self.shape[0] // max(len(self.entries), 1), 1)
        for start in range(first, last, stride):
            starts = self.starts[start : min(start + stride, last) + 1].long()
            part = slice(*starts[[0, -1]].tolist())
            owners = torch.repeat_interleave(starts.diff()).add_(start - first)
            yield owners, self.columns[part].long(), self.entries[part]


def from_tensors(tensors: tuple[Tensor, ...], shape: tuple[int, ...]) -> Dense | Sparse:
    """Undo `tensors`."""
    return (
        Dense(tensors[0])
        if len(tensors) == 1
        else Sparse(tensors[0], tensors[1], tensors[2], shape)
    )
