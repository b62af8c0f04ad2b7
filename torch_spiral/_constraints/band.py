"""Solves `(diag + Σ a aᵀ) x = b` for sparse rows `a`, in time linear in the unknowns.

The unknowns are ordered so that those which share a row lie close together. The matrix is then
block tridiagonal, and cyclic reduction halves it again and again, in a few batched calls each time.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .blocks import Sparse

NARROW = 8  # the least size of a block; the calls for smaller ones cost more than their arithmetic
MOST_ENTRIES = 1 << 22  # in the blocks on the diagonal, and in the terms that they sum
SHIFT = 1e-14  # of the diagonal, which keeps rounding from making the matrix indefinite


class Ordering:
    """A place for each unknown, and the `width` of the band that results."""

    def __init__(self, patterns: Sequence[Tensor], size: int) -> None:
        self._patterns, self.places = patterns, torch.arange(size, device=patterns[0].device)
        self.width = self._width(self.places)
        if self.width > 4 * NARROW:
            other = self.places.new_tensor(_breadth_first(patterns, size)).argsort()
            if (width := self._width(other)) < self.width:
                self.places, self.width = other, width
        terms = sum(columns.numel() * columns.shape[1] for columns in patterns)
        self.fits = not self.width or max(size * self.width, terms) <= MOST_ENTRIES

    def is_for(self, patterns: Sequence[Tensor]) -> bool:
        """Whether it was made for these columns."""
        same = len(patterns) == len(self._patterns)
        return same and all(map(torch.equal, patterns, self._patterns))

    def _width(self, places: Tensor) -> int:
        ranges = (places[columns].aminmax(dim=1) for columns in self._patterns)
        return max(int((last - first).max()) for first, last in ranges)


class Band:
    """The factors of such a matrix."""

    def __init__(self, diagonal: Tensor, rows: Sequence[Sparse], ordering: Ordering | None) -> None:
        self._levels: list[tuple[Tensor, Tensor, Tensor]] = []
        self._ordering = ordering if ordering and ordering.width and ordering.fits else None
        if self._ordering is None:  # only rows of one entry count
            single = (block for block in rows if block.entries.shape[1] == 1)
            self._diagonal = sum(
                (block.transposed(block.entries[:, 0]) for block in single), diagonal
            )
            return
        blocks, below = _assembled(diagonal, rows, self._ordering)
        self._shape = blocks.shape[:2]
        while len(blocks) > 1:
            if len(blocks) % 2:
                blocks = torch.cat([blocks, torch.ones_like(blocks[:1, 0]).diag_embed()])
                below = torch.cat([below, torch.zeros_like(below[:1])])
            root = _inverse_root(blocks[1::2])
            left, right = root @ below[::2], root @ below[1::2].mT
            blocks, below = blocks[::2] - left.mT @ left, -(right.mT @ left)
            blocks[1:] -= right[:-1].mT @ right[:-1]
            self._levels.append((root, left, right))
        self._last = _inverse_root(blocks)

    def solve(self, right_sides: Tensor) -> Tensor:
        """The solution for each column."""
        if self._ordering is None:
            return right_sides / self._diagonal[:, None]
        places, kept = self._ordering.places, []
        x = right_sides.new_zeros(self._shape.numel(), right_sides.shape[1])
        x = x.index_copy_(0, places, right_sides).unflatten(0, self._shape)
        for root, left, right in self._levels:
            x = torch.cat([x, torch.zeros_like(x[:1])]) if len(x) % 2 else x
            kept.append(odd := root @ x[1::2])
            x = torch.baddbmm(x[::2], left.mT, odd, alpha=-1)
            x[1:] -= right[:-1].mT @ odd[:-1]
        x = self._last.mT @ (self._last @ x)
        for root, left, right in reversed(self._levels):
            odd = torch.baddbmm(kept.pop(), left, x := x[: len(root)], alpha=-1)
            odd[:-1] -= right[:-1] @ x[1:]
            x = torch.stack([x, root.mT @ odd], 1).flatten(0, 1)
        return x.flatten(0, 1)[places]


def _assembled(
    diagonal: Tensor, rows: Sequence[Sparse], ordering: Ordering
) -> tuple[Tensor, Tensor]:
    """The blocks on the diagonal, and the block below each."""
    width = max(ordering.width, NARROW)
    count = -(-len(diagonal) // width)
    strips = diagonal.new_zeros(count, 3 * width, width)  # a column of three blocks for each
    for block in rows:
        places = ordering.places[block.columns]
        down, across = places[:, :, None], places[:, None, :]
        indices = across // width, down - (across // width - 1) * width, across % width
        terms = block.entries[:, :, None] * block.entries[:, None, :]
        strips.index_put_(indices, terms, accumulate=True)
    blocks = strips[:, width : 2 * width]
    padded = diagonal.new_ones(count * width).index_copy_(0, ordering.places, diagonal)
    blocks.diagonal(0, 1, 2).mul_(1 + SHIFT).add_(padded.view(count, width))
    return blocks, strips[:, 2 * width :]


def _inverse_root(blocks: Tensor) -> Tensor:
    """`L⁻¹` for each block `L Lᵀ`."""
    identity = torch.ones_like(blocks[:, 0]).diag_embed()
    return torch.linalg.solve_triangular(torch.linalg.cholesky_ex(blocks).L, identity, upper=False)


def _breadth_first(patterns: Sequence[Tensor], size: int) -> list[int]:
    """The unknowns in the order of Cuthill and McKee: each is followed by its neighbours."""
    rows_of: list[list[list[int]]] = [[] for _ in range(size)]
    for row in (row for columns in patterns for row in columns.tolist()):
        for column in row:
            rows_of[column].append(row)
    order, seen, done = [], [False] * size, 0
    for start in sorted(range(size), key=lambda column: len(rows_of[column])):
        order += [start] * (not seen[start])
        seen[start] = True
        while done < len(order):
            for row in rows_of[order[done]]:
                while row:  # which empties it, so that no row is read twice
                    if not seen[column := row.pop()]:
                        seen[column] = True
                        order.append(column)
            done += 1
    return order
