"""Lays several tensors out in one matrix, so that a single operation serves them all."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor
from torch._utils import _unflatten_dense_tensors

from ..member import Member, real

WIDTH = 64  # of the matrix; each tensor is padded with zeros to whole lines of it


class Spans:
    """Where each member lies. A tensor that is alone is one line, with no padding."""

    def __init__(self, members: Sequence[Member]) -> None:
        device = members[0].weights.device
        shapes = [real(member.weights).shape for member in members]
        self.entries = [shape.numel() for shape in shapes]
        self.width = WIDTH if len(members) > 1 else max(self.entries[0], 1)
        self.lines = [-(-entries // self.width) for entries in self.entries]
        self.lengths = [lines * self.width for lines in self.lines]
        self.starts = [0, *itertools.accumulate(self.lengths)]
        self.owners = owners(self.lines, device)
        self._is_padded = self.lengths != self.entries
        zero = torch.zeros((), device=device)
        # In turn a stand-in for each tensor, and one for any padding that follows it.
        self._parts: list[Tensor] = []
        self._places: list[int] = []
        for shape, length in zip(shapes, self.lengths, strict=True):
            self._places.append(len(self._parts))
            self._parts.append(zero.expand(shape))
            if length > shape.numel():
                self._parts.append(zero.expand(length - shape.numel()))

    def fill(self, matrix: Tensor, tensors: Sequence[Tensor | None]) -> Tensor:
        """Copy these into the matrix, with zeros for `None`, and return it."""
        pairs = [(v, x) for v, x in zip(self.views(matrix), tensors, strict=True) if x is not None]
        if self._is_padded or len(pairs) < len(tensors):
            matrix.zero_()
        given = [real(x.to_dense() if x.is_sparse else x) for _, x in pairs]
        torch._foreach_copy_([view for view, _ in pairs], given)
        return matrix

    def views(self, matrix: Tensor) -> list[Tensor]:
        """Each tensor's part of the matrix, in its real shape."""
        parts = _unflatten_dense_tensors(matrix.view(-1), self._parts)
        if all(self.entries):
            return [parts[place] for place in self._places]
        return [parts[place].view(self._parts[place].shape) for place in self._places]  # a shard

    def spread(self, numbers: Tensor) -> Tensor:
        """Numbers of the tensors, in the last dimension, as columns with one for each line."""
        return numbers.index_select(-1, self.owners).unsqueeze(-1)

    def norms(self, matrix: Tensor) -> Tensor:
        """The norm of each tensor in the matrix."""
        return torch.stack(torch._foreach_norm(matrix.split_with_sizes(self.lines)))


def owners(lengths: Sequence[int], device: torch.device) -> Tensor:
    """For each entry of parts with these lengths, laid end to end, the index of its part."""
    return torch.repeat_interleave(torch.tensor(lengths, device="cpu")).to(device)


def sums(terms: Sequence[Tensor], lengths: Sequence[int]) -> Tensor:
    """A row for each vector of `terms`, with the sum over each of its parts."""
    return torch.stack(
        [part.sum(1) for part in torch.stack(list(terms)).split(list(lengths), 1)], 1
    )
