"""Fixed blocks of indices."""

import copy
from collections.abc import Iterator, Sized
from typing import Any

import numpy as np
import torch
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, IterableDataset, Sampler

from .._core.checks import integer
from .randomness import base_seed, seeded_all


class BlockSampler(Sampler[list[int]]):
    """A batch sampler whose batches never change. Each epoch visits all of them once.

    Pass it as a `DataLoader`'s `batch_sampler`. The optimizer does not need one: it freezes any
    loader in the same way.

    Args:
        source: A `DataLoader`, whose batches are drawn once and kept; or a data set or a number of
            samples, which is cut into runs of `batch_size`.
        batch_size: The size of those runs.
        shuffle: Whether each epoch has a new order of the blocks.
        seed: Fixes the loader's draw and the orders.

    Attributes:
        blocks: The indices of each block.
    """

    def __init__(
        self,
        source: DataLoader[Any] | Sized | int,
        batch_size: int | None = None,
        *,
        shuffle: bool = True,
        seed: int = 0,
    ) -> None:
        self.shuffle, self.seed, self._epoch = shuffle, integer("seed", seed, 0), 0
        if isinstance(source, DataLoader):
            if batch_size is not None:
                raise ValueError("A DataLoader has its own batch_size; leave this one out.")
            self.blocks = [np.atleast_1d(key).tolist() for key in freeze(source, self.seed)]
        else:
            count = len(source) if isinstance(source, Sized) else integer("source", source, 1)
            size = integer("batch_size", batch_size, 1)
            self.blocks = [list(range(i, min(i + size, count))) for i in range(0, count, size)]

    def __len__(self) -> int:
        return len(self.blocks)

    def __iter__(self) -> Iterator[list[int]]:
        order = np.arange(len(self))
        if self.shuffle:
            np.random.default_rng([self.seed, self._epoch]).shuffle(order)
        self._epoch += 1
        for block in order:
            yield list(self.blocks[block])

    def set_epoch(self, epoch: int) -> None:
        """Choose the order of the next epoch. Otherwise epochs count up from 0."""
        self._epoch = epoch


def sample_source(loader: DataLoader[Any]) -> Any:
    """The sampler that draws the loader's single indices."""
    outer = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    return getattr(outer, "sampler", outer)


def freeze(loader: DataLoader[Any], seed: int) -> list[Any]:
    """Draw the loader's keys once: an index list for each batch, unless `batch_size=None`."""
    if isinstance(loader.dataset, IterableDataset):
        raise TypeError(
            "An IterableDataset cannot be cut into fixed blocks. Use a map-style data set, or pass "
            "list(loader) if it fits in memory."
        )
    outer: Any = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    if isinstance(outer, BlockSampler) and type(outer).__iter__ is BlockSampler.__iter__:
        return list(outer.blocks)
    with seeded_all(base_seed(seed, 0, "blocks")):
        if type(outer) is not BatchSampler:
            return list(_draw(outer))
        indices, size = _draw(outer.sampler), outer.batch_size
    blocks = [indices[i : i + size] for i in range(0, len(indices), size)]
    # Frozen, `drop_last` would drop the same samples for ever. It is there to avoid a small batch.
    if outer.drop_last and len(blocks) > 1 and len(blocks[-1]) < size:
        blocks[-2:] = [blocks[-2] + blocks[-1]]
    return blocks


def _draw(sampler: Any) -> list[Any]:
    if getattr(sampler, "replacement", False):
        raise ValueError(
            f"{type(sampler).__name__} draws with replacement, and fixed blocks would keep one "
            "draw for ever. Use a plain sampler, and put any sample weights into the loss."
        )
    sampler = copy.copy(sampler)
    if isinstance(getattr(sampler, "generator", None), torch.Generator):
        sampler.generator = torch.Generator().manual_seed(sampler.generator.initial_seed())
    if not isinstance(sampler, DistributedSampler):
        return list(sampler)
    # Every sample once: neither dropped nor repeated to even out the ranks.
    count, ranks = len(sampler.dataset), sampler.num_replicas  # type: ignore[arg-type]
    sampler.drop_last, sampler.epoch, sampler.num_samples = False, 0, -(-count // ranks)
    sampler.total_size = sampler.num_samples * ranks
    return list(sampler)[: len(range(sampler.rank, count, ranks))]
