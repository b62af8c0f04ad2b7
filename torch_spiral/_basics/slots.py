"""Where tensors, and the groups of a regularizer, lie in the flat vector."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .arrays import Array
from .scalars import epsilon

SCRATCH = 1 << 17  # entries


class Slot(NamedTuple):
    """The place of one tensor. A complex entry takes two places."""

    start: int
    stop: int
    shape: torch.Size
    strides: tuple[int, ...]
    is_complex: bool

    @classmethod
    def at(cls, start: int, shape: tuple[int, ...], is_complex: bool = False) -> "Slot":
        """The slot of a contiguous tensor that begins at `start`."""
        strides = tuple(math.prod(shape[d + 1 :]) for d in range(len(shape)))
        stop = start + math.prod(shape) * (1 + is_complex)
        return cls(start, stop, torch.Size(shape), strides, is_complex)

    def view(self, flat: Array) -> Array:
        """The tensor's part of `flat`, in its own shape; writing to it writes to `flat`."""
        if self.is_complex:
            return torch.view_as_complex(flat[self.start : self.stop].view(*self.shape, 2))
        if flat.shape == self.shape:
            return flat
        if type(flat) is np.ndarray:
            return flat[self.start : self.stop].reshape(self.shape)
        return flat.as_strided(self.shape, self.strides, flat.storage_offset() + self.start)


class Span(NamedTuple):
    """The groups of one tensor."""

    slot: Slot
    dims: tuple[int, ...]  # of a group
    rigid: bool

    @property
    def shape(self) -> list[int]:
        """The shape of a tensor with one value for each group."""
        return [1 if d in self.dims else size for d, size in enumerate(self.slot.shape)]


@dataclass
class Groups:
    """The rank-one parts of the curvature. A flat tensor's groups are numbered span by span."""

    rank_one: Tensor
    spans: list[Span]

    def denominators(self) -> Tensor:
        """A number for each group: 0 if it is rigid, or else 1."""
        new = self.rank_one.new_full
        return _joined([new((math.prod(s.shape),), float(not s.rigid)) for s in self.spans])

    def sums(self, rows: Tensor, factor: Tensor) -> Tensor:
        """The sum of `rows * factor` over each group, with little scratch space."""
        columns = []
        for slot, dims, _ in self.spans:
            own, part = slot.view(factor), rows[:, slot.start : slot.stop]
            if len(rows) > 1 and dims == (1,) and own.ndim == 2:  # a batch of products
                batches = part.unflatten(1, own.shape).permute(1, 2, 0)
                columns.append(torch.bmm(own[:, None], batches)[:, 0].T)
                continue
            own, axes = own[..., None], [*(d + 1 for d in dims), -1]
            parts = part.unflatten(1, own.shape).split(max(SCRATCH // own.numel(), 1))
            columns.append(_joined([(x * own).sum(axes).view(len(x), -1) for x in parts]))
        return _joined(columns, 1)

    def rows(self) -> Tensor:
        """The `rank_one` of each group as a flat vector of its own."""
        identity = torch.ones_like(self.denominators()).diag()
        rows = identity.new_zeros(len(identity), len(self.rank_one))
        for span, own in zip(self.spans, self._split(identity), strict=True):
            spread = own.view(-1, *span.shape) * span.slot.view(self.rank_one)
            rows[:, span.slot.start : span.slot.stop] = spread.view(len(rows), -1)
        return rows

    def slacks(self, bent: Tensor) -> Tensor:
        """Sherman and Morrison's `1 / (δ − ⟨u, E⁻¹ u⟩)` of each group, given `bent = E⁻¹ u`."""
        denominators = self.denominators()
        rest = denominators - self.sums(bent[None], self.rank_one)[0]
        rest = torch.where(denominators > 0, rest.clamp(min=16 * epsilon(rest)), rest)
        return torch.where(rest != 0, 1 / rest, 0)

    def push(self, x: Tensor, loads: Tensor) -> None:
        """Add to `x` each group's `rank_one` times its load."""
        for span, load in zip(self.spans, self._split(loads), strict=True):
            span.slot.view(x).addcmul_(span.slot.view(self.rank_one), load.view(span.shape))

    def _split(self, values: Tensor) -> tuple[Tensor, ...]:
        return values.split_with_sizes([math.prod(span.shape) for span in self.spans], -1)


def _joined(parts: list[Tensor], dim: int = 0) -> Tensor:
    return torch.cat(parts, dim) if len(parts) > 1 else parts[0]
