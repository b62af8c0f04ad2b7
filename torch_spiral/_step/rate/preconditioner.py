"""Whitens the gradient `G` of each tensor:

    D ⊙ L (D ⊙ G) R

`L` and `R`, in `blocks.py`, take out the correlations among a matrix's rows and among its columns.
`D²` is diagonal. For a vector it is RMSprop's, and there are no blocks. For a matrix it comes from
the mean squares of the rows and of the columns, as Adafactor's does, and does all the work on a
side that has no blocks. On the others it only lifts what is too faint for the damped roots, such
as an input in small units. `D` is zero where `G` is, so that an entry which the user has masked
gets no step from its neighbours.
"""

import itertools
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from ..cadence import adds_covariances, renews_roots
from ..member import Member, real
from ..sharded.layout import local
from . import cadence
from .blocks import FAINT, Blocks
from .spans import Spans, owners
from .state import SIDES, gather, sides

SQUARES_WEIGHT = 0.01  # of a new gradient in the mean squares, in the long run


class Side:
    """The rows, or the columns, of all matrices, laid end to end."""

    def __init__(self, matrices: Sequence[Member], side: str, stacks: Sequence[slice]) -> None:
        self._squares, self._faint = (gather(matrices, f"{side}_{k}") for k in ("squares", "faint"))
        lengths = [len(member.state[f"{side}_squares"]) for member in matrices]
        starts = [0, *itertools.accumulate(lengths)]
        self._owners = owners(lengths, self._squares.device)
        has_blocks = self._squares.new_tensor([f"{side}_root" in m.state for m in matrices])
        self._has_blocks = has_blocks.index_select(0, self._owners)
        self._sums, self._lifts = torch.zeros_like(self._squares), torch.zeros_like(self._squares)

        def by_stack(x: Tensor) -> list[Tensor]:
            return [
                x[starts[s.start] : starts[s.stop]].view(s.stop - s.start, 1, -1) for s in stacks
            ]

        self.sums, self.lifts = by_stack(self._sums), by_stack(self._lifts)
        self._means = [*zip(stacks, by_stack(self._squares), by_stack(self._faint), strict=True)]

    def lift(self, weights: Tensor, live: Tensor | None) -> None:
        """Take in `sums` of squared gradients, and set `lifts` to this side's factor of `D⁴`.

        That is `faint / squares`, plus 1 if there are blocks. `faint` is renewed where `live`.
        """
        self._squares.lerp_(self._sums, weights.index_select(0, self._owners))
        if live is not None:
            for stack, squares, faint in self._means:
                faint.lerp_(squares.mean(2, keepdim=True).mul_(FAINT), live[stack].view(-1, 1, 1))
        tiny = torch.finfo(weights.dtype).tiny
        squares = torch.add(self._squares, self._faint, alpha=tiny**0.5).add_(tiny)
        torch.addcdiv(self._has_blocks, self._faint, squares, out=self._lifts)

    def take_roots(self) -> None:
        """Make `lifts` this side's factor of `D`."""
        self._lifts.sqrt_().sqrt_()


class Preconditioner:
    """Whitens a pack's members: first its matrices, with equal shapes adjacent, then vectors."""

    def __init__(self, members: Sequence[Member], spans: Spans) -> None:
        matrices = [member for member in members if "row_squares" in member.state]
        self._stacks: list[slice] = []
        self._strides = []
        for shape, alike in itertools.groupby(real(member.weights).shape for member in matrices):
            start = self._stacks[-1].stop if self._stacks else 0
            count, (rows, columns) = len([*alike]), sides(shape)
            self._stacks.append(slice(start, start + count))
            stride = spans.lengths[start], columns, 1
            self._strides.append(((count, rows, columns), stride, spans.starts[start]))
        self._blocks = [Blocks(matrices[stack]) for stack in self._stacks]
        self._sides = [Side(matrices, side, self._stacks) for side in SIDES if matrices]
        self._row_lifts = [lifts.mT for lifts in self._sides[0].lifts] if matrices else []
        first = len(matrices)
        self._first_line, self._squares = spans.starts[first] // spans.width, None
        if members[first:]:
            self._squares = gather(members[first:], "squares", spans.lengths[first:])
            self._squares = self._squares.view(-1, spans.width)
            self._owners = spans.owners[self._first_line :]

    def whiten(
        self,
        gradients: Tensor,
        scratch: Sequence[Tensor],
        count: int,
        weights: Tensor,
        live: Tensor,
    ) -> None:
        """Learn from the matrix of `gradients`, and whiten it in place, with two of `scratch`.

        `count` is the number of the step, and `weights` are those of the new mean squares.
        """
        diagonal = torch.mul(gradients, gradients, out=scratch[0])
        learns = adds_covariances(count)
        if self._squares is not None:
            part, weight = diagonal[self._first_line :], weights.index_select(0, self._owners)
            self._squares.lerp_(part, weight.unsqueeze(1))
            torch.add(self._squares, torch.finfo(part.dtype).tiny, out=part).sqrt_().rsqrt_()
        if self._sides:
            parts = [_view(diagonal, *strides) for strides in self._strides]
            self._lift(parts, weights, live if learns else None)
            diagonal.mul_(torch.ne(gradients, 0, out=scratch[1]))
        gradients.mul_(diagonal)
        for blocks, stack, strides in zip(self._blocks, self._stacks, self._strides, strict=True):
            part, spare = _view(gradients, *strides), _view(scratch[1], *strides)
            if learns:
                blocks.add(part, spare, live[stack], count)
            if renews_roots(count, cadence.LONGEST_ROOT_PERIOD):
                blocks.renew(live[stack], count)
            blocks.whiten(part, spare)
        gradients.mul_(diagonal)

    def _lift(self, squares: Sequence[Tensor], weights: Tensor, live: Tensor | None) -> None:
        """Write `D` over each stack of squared gradients."""
        rows, columns = self._sides
        for part, sums in zip(squares, rows.sums, strict=True):
            torch.sum(part.mT, 1, keepdim=True, out=sums)
        rows.lift(weights, live)
        # After the rows' lift, or an entry whose row and column are both faint is lifted twice.
        for part, lifts, sums in zip(squares, rows.lifts, columns.sums, strict=True):
            torch.bmm(lifts, part, out=sums)
        columns.lift(weights, live)
        rows.take_roots()
        columns.take_roots()
        for part, *factors in zip(squares, self._row_lifts, columns.lifts, strict=True):
            torch.mul(*factors, out=part)


def _view(matrix: Tensor, shape: Sequence[int], strides: Sequence[int], start: int) -> Tensor:
    return matrix.as_strided(shape, strides, matrix.storage_offset() + start)


def gradient_sums(state: Mapping[str, Tensor]) -> Tensor:
    """This rank's terms of the three sums that `typical_gradient` takes."""
    keys = ["squares"] * 2 if "squares" in state else [f"{side}_squares" for side in SIDES]
    roots = [local(state[key]).sqrt().sum() / state[key].numel() for key in keys]
    return torch.stack([*roots, local(state[keys[1]]).sum()])


def typical_gradient(state: Mapping[str, Tensor], sums: Tensor) -> Tensor:
    """The mean over one tensor's entries of their gradient's recent root mean square."""
    rows, columns, square = sums.unbind()
    if "squares" in state:
        return rows
    return rows * (columns / square.sqrt().add_(torch.finfo(sums.dtype).tiny))
