"""Fixed blocks of indices."""

from collections.abc import Iterator, Sized
from typing import Any

import numpy as np
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, Sampler

from ..._basics.checks import integer
from ..._data.seeds import shuffled
from .draws import freeze, join_short_last


class BlockSampler(Sampler[list[int]]):
    """A batch sampler whose batches never change. Each epoch visits all of them once.

    Pass it as a `DataLoader`'s `batch_sampler`. The optimizer does not need one: it freezes any
    loader in the same way.

    Args:
        source: A `DataLoader`, whose batches are drawn once and kept; or a data set, a number of
            samples or a `DistributedSampler`'s share, which is cut into runs of `batch_size`.
        batch_size: The size of those runs.
        shuffle: Whether each epoch has a new order of the blocks.
        seed: Fixes the loader's draw and the orders.
        drop_last: Whether a last run that is short joins the one before. No sample is dropped.

    Attributes:
        blocks: The indices of each block.
    """

    # Lightning builds a batch sampler anew from these two, around a sampler for its rank.
    drop_last = False

    @property
    def batch_size(self) -> int:
        """The size of the first block."""
        return len(self.blocks[0]) if self.blocks else 1

    def __init__(
        self,
        source: DataLoader[Any] | Sized | int,
        batch_size: int | None = None,
        *,
        shuffle: bool = True,
        seed: int = 0,
        drop_last: bool = False,
    ) -> None:
        self.shuffle, self.seed, self._epoch = shuffle, integer("seed", seed, 0), 0
        if isinstance(source, DataLoader):
            if batch_size is not None:
                raise ValueError("A DataLoader has its own batch_size; leave this one out.")
            self.blocks = [np.atleast_1d(key).tolist() for key in freeze(source, self.seed)]
            return
        size, self.drop_last = integer("batch_size", batch_size, 1), drop_last
        if isinstance(source, DistributedSampler):
            self.sampler = source
            indices = list(source)
        else:
            count = len(source) if isinstance(source, Sized) else integer("source", source, 1)
            indices = list(range(count))
        self.blocks = list(BatchSampler(indices, size, False))
        if drop_last:
            join_short_last(self.blocks)

    def __len__(self) -> int:
        return len(self.blocks)

    def __iter__(self) -> Iterator[list[int]]:
        order = shuffled(len(self), self.seed, self._epoch) if self.shuffle else range(len(self))
        self._epoch += 1
        for block in order:
            yield list(self.blocks[block])

    def set_epoch(self, epoch: int) -> None:
        """Choose the order of the next epoch. Otherwise epochs count up from 0."""
        self._epoch = epoch
