"""The Jacobian of all rows at a point, with each constraint in the cheapest form that fits it."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._basics.scalars import like
from .._solver.check.probes import scatter
from .band import Ordering
from .blocks import Block, Dense, Products, Sparse
from .rows import Rows, widened
from .sparsity import COLOURS, WIDEST, recover

MOST_ENTRIES = 1 << 23  # of all dense blocks together, which is 64 MiB
LEAST_ROWS = 16  # that may be dense however long they are, since `B` takes more memory
FEW = 128  # rows or weights, up to which a block is dense without a look at its pattern
MOST_PASSES = 4096  # of autograd, to form one dense block
AGREEMENT = 1000  # times the error of a product: the most by which two ways to get it may differ


class Part(NamedTuple):
    """A block, and the rows that it holds."""

    rows: Tensor
    block: Block


class Jacobian:
    """`J`, whose parts hold each row once."""

    def __init__(self, parts: list[Part], ordering: Ordering | None) -> None:
        self.parts, self.ordering = parts, ordering
        self.precision = max((part.block.precision for part in parts), default=0.0)
        self.is_factored = not self.precision and (ordering is None or ordering.fits)
        self._places = torch.cat([part.rows for part in parts]).argsort()

    def times(self, step: Tensor) -> Tensor:
        """`J step`."""
        return self._joined([block.times(step) for _, block in self.parts])

    def transposed(self, weights: Tensor) -> Tensor:
        """`Jᵀ weights`."""
        first, *others = (block.transposed(weights[rows]) for rows, block in self.parts)
        return sum(others, first)

    def norms(self, units: Tensor) -> Tensor:
        """The norm of each row of `J diag(units)`."""
        return self._joined([block.norms(units) for _, block in self.parts])

    def terms(self, x: Tensor) -> Tensor:
        """The size by which the rounding of each sum in `J x` goes."""
        return self._joined([block.terms(x) for _, block in self.parts])

    def _joined(self, pieces: list[Tensor]) -> Tensor:
        return torch.cat(pieces)[self._places] if len(pieces) > 1 else pieces[0]


class Jacobians:
    """Forms the Jacobian at one point after another, and remembers what has worked."""

    def __init__(self, rows: Rows, size: int) -> None:
        self._rows, self._size = rows, size
        counts = [shape.numel() for shape in rows.shapes]
        self._numbers = [*torch.arange(sum(counts), device=rows.low.device).split(counts)]
        self._seeds = [part.flatten() for part in rows.split(scatter(rows.low, 0))]
        self._colours = [[p for p in COLOURS if p * size <= MOST_ENTRIES or p < 4] for _ in counts]
        self._is_forward: dict[int, bool] = {}  # whether autograd gives `J s`
        self._known: dict[int, tuple[Tensor, Tensor, list[Part]]] = {}  # weights, product, parts
        self._curved: set[int] = set()  # the constraints whose Jacobian has changed
        self._ordering: Ordering | None = None

    def at(self, z: Tensor) -> Jacobian | None:
        """The Jacobian, if it is finite."""
        parts, room = [], max(MOST_ENTRIES, LEAST_ROWS * self._size)
        for index in range(len(self._seeds)):
            if (own := self._unchanged(z, index) or self._form(z, index, room)) is None:
                return None
            room -= sum(block.matrix.numel() for _, block in own if isinstance(block, Dense))
            parts += own
        patterns = [block.columns for _, block in parts if isinstance(block, Sparse)]
        if not (self._ordering and self._ordering.is_for(patterns)):
            self._ordering = Ordering(patterns, self._size) if patterns else None
        return Jacobian(_merged(parts), self._ordering)

    def _unchanged(self, z: Tensor, index: int) -> list[Part] | None:
        """The last parts, if one product is the same bit for bit, as with linear rows."""
        if index not in self._known:
            return None
        weights, product, parts = self._known[index]
        if torch.equal(self._rows.backward(z, index, weights), product):
            return parts
        self._curved.add(index)
        del self._known[index]
        return None

    def _form(self, z: Tensor, index: int, room: int) -> list[Part] | None:
        numbers, seed, size = self._numbers[index], self._seeds[index], self._size
        sample, count = self._rows.backward(z, index, seed[None])[0], len(numbers)
        fits, is_small = count * size <= room or not count, min(count, size) <= FEW
        if not sample.isfinite().all():
            return None
        if fits and count <= 1:
            return [Part(numbers, Dense(sample / seed[:, None]))]
        if size > FEW and not (fits and is_small) and (block := self._sparse(z, index)):
            parts = [Part(numbers, block)]
        elif fits and (matrix := self._dense(z, index, sample)) is not None:
            parts = [Part(numbers, Dense(matrix))] if is_small else [*_parted(numbers, matrix)]
        else:
            return [Part(numbers, self._products(z, index, sample))]
        if max(count, size) > FEW and index not in self._curved:
            weights = _evened(Jacobian(parts, None).norms(torch.ones_like(sample)), seed)
            self._known[index] = weights, self._rows.backward(z, index, weights), parts
        return parts

    def _sparse(self, z: Tensor, index: int) -> Sparse | None:
        """Try ever more colours. A number that has failed once is not tried again."""
        backward, seed = partial(self._rows.backward, z, index), self._seeds[index]
        while colours := self._colours[index]:
            if block := recover(backward, seed, colours[0], self._size):
                weights = _evened(block.norms(seed.new_ones(self._size)), seed)
                terms = block.with_entries(block.entries.abs()).transposed(weights[0].abs())
                found, lost = backward(weights)
                error = (block.transposed(weights[0]) - found).abs()
                if (error <= AGREEMENT * self._rows.eps * terms).all() and not lost.any():
                    return block
            del colours[0]
        return None

    def _dense(self, z: Tensor, index: int, sample: Tensor) -> Tensor | None:
        """Row by row, or column by column if those are far fewer."""
        seed, rows = self._seeds[index], self._rows
        if max(4 * self._size, FEW) < len(seed) and self._has_forward(z, index, sample):
            return _images(partial(rows.forward, z, index), sample).T.contiguous()
        if len(seed) <= MOST_PASSES:
            return _images(partial(rows.backward, z, index), seed)
        return None

    def _products(self, z: Tensor, index: int, sample: Tensor) -> Products:
        rows = self._rows

        def backward(weights: Tensor) -> Tensor:
            return rows.backward(z, index, weights[None])[0]

        if self._has_forward(z, index, sample):
            return Products(lambda step: rows.forward(z, index, step[None])[0], backward, rows.eps)
        return Products(partial(self._difference, z, index), backward, rows.eps ** (2 / 3))

    def _has_forward(self, z: Tensor, index: int, sample: Tensor) -> bool:
        """Whether autograd's `J s` agrees with its `Jᵀ w`. A custom backward may hide a part."""
        if index not in self._is_forward:
            step = scatter(sample, 1)
            try:
                change = self._rows.forward(z, index, step[None])[0] * self._seeds[index]
            except Exception:
                change = sample.new_tensor(math.nan)
            error, terms = change.sum() - sample @ step, change.norm() + sample.norm()
            if not terms:
                return False  # all slopes are zero here, which tells nothing
            self._is_forward[index] = bool(error.abs() <= AGREEMENT * self._rows.eps * terms)
        return self._is_forward[index]

    def _difference(self, z: Tensor, index: int, step: Tensor) -> Tensor:
        """`J step` by a central difference, or a one-sided one at the edge of the domain."""
        rows, x = self._rows, widened(z)
        length = rows.eps ** (1 / 3) * (
            (x.abs() @ step.abs() / (step @ step)).nan_to_num().item() or 1.0
        )
        points = like(x + length * step, z), like(x - length * step, z)
        ahead, behind = (rows.split(rows.values(p, trial=True))[index].flatten() for p in points)
        if (change := (ahead - behind) / 2).isfinite().all():
            return change / length
        middle = rows.split(rows.values(z))[index].flatten()
        return torch.where(ahead.isfinite(), ahead - middle, middle - behind).nan_to_num() / length


def _evened(norms: Tensor, seed: Tensor) -> Tensor:
    """Two rows of weights in which no row hides another: for those with a slope, and the rest."""
    least = norms.where(norms > 0, math.inf).min()
    return torch.stack([torch.where(norms > 0, seed * (least / norms), 0), seed * (norms == 0)])


def _merged(parts: list[Part]) -> list[Part]:
    """The same rows with one dense block, which saves calls."""
    dense = [(rows, block.matrix) for rows, block in parts if isinstance(block, Dense)]
    if len(dense) < 2:
        return parts
    rows, matrix = map(torch.cat, zip(*dense, strict=True))
    return [Part(rows, Dense(matrix)), *(p for p in parts if not isinstance(p.block, Dense))]


def _images(function: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """The images of all unit vectors of the size of `like`, a few at a time."""
    places = torch.arange(len(like), device=like.device)
    return torch.cat([function((own[:, None] == places).to(like)) for own in places.split(FEW)])


def _parted(numbers: Tensor, matrix: Tensor) -> Iterator[Part]:
    """A matrix as its sparse rows and its other ones."""
    is_sparse = matrix.count_nonzero(1) <= WIDEST
    if is_sparse.any():
        rows, columns = (own := matrix[is_sparse]).nonzero().T
        shape = len(own), matrix.shape[1]
        yield Part(numbers[is_sparse], Sparse.of(rows, columns, own[rows, columns], shape))
    if not is_sparse.all():
        yield Part(numbers[~is_sparse], Dense(matrix[~is_sparse]))
