"""Blocks, and those of a list of batches."""

import copy
import dataclasses
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import DataLoader

from .seeds import shuffled

Frozen = tuple[list[Any], np.ndarray]  # the keys of each block, and its number of samples
RESIZED = "The data has changed its size, but blocks are fixed. Build a new optimizer for it."


class Blocks:
    """Blocks that are runs of consecutive samples, and have no batch to load."""

    source: "Data" = None  # what the user gave
    drew = False  # loading a batch has taken random numbers
    is_sized = True  # `counts` are surely the batches' sizes, or in proportion to them

    def __init__(self, counts: Sequence[int] | np.ndarray) -> None:
        self.counts = np.asarray(counts, dtype=np.int64)
        self.population = int(self.counts.sum())  # what a value per sample is indexed over
        self.order = np.arange(len(self))  # the fixed block in each place, which has its seed

    def __len__(self) -> int:
        return len(self.counts)

    def load(self, block: int) -> Any:
        """The batch of `block`, the same each time."""
        return None

    def announce(self, order: Sequence[int]) -> None:
        """Take note of the coming calls of `load`."""

    def use_draw(self, draw: int) -> None:
        """Choose the random numbers of any augmentation."""

    def dealt(self, draw: int, *, regroup: bool, shuffle: bool) -> "Blocks":
        """The batches of one sweep, as the source gives them; in any case shuffled if `shuffle`.

        Unless it may `regroup` the samples, they are these blocks, perhaps in another order.
        """
        raise NotImplementedError

    def release(self) -> None:
        """Drop what may hold an old copy of the data set."""

    def members(self) -> np.ndarray:
        """The index of each sample, block after block."""
        return np.arange(self.population)

    def frozen(self) -> Frozen | None:
        """The draw that made these blocks, if there was one."""
        return None

    def fingerprint(self) -> int:
        """A number that tells one division into blocks from another."""
        return zlib.crc32(np.concatenate([self.counts, self.members()]).astype("<i8").tobytes())


class Listed(Blocks):
    """Batches that the user holds in a list."""

    def __init__(self, batches: Sequence[Any], seed: int) -> None:
        bare = [batch for batch in batches if isinstance(batch, Tensor)]
        if isinstance(batches, tuple) and len({batch.shape[1:] for batch in bare}) > 1:
            raise TypeError(
                "data looks like the tensors of one batch, but is read as a list of batches. Pass "
                "[(x, y)], or DataLoader(TensorDataset(x, y), batch_size=...)."
            )
        super().__init__([_size(batch) for batch in batches])
        self.source = self.batches = batches
        self.is_sized = sizes_agree([lengths_of(batch) for batch in batches])
        self._seed = seed

    def load(self, block: int) -> Any:
        index = self.order.item(block)
        if (
            len(self.batches) != self.counts.size
            or _size(self.batches[index]) != self.counts[block]
        ):
            raise ValueError(RESIZED)
        return self.batches[index]

    def dealt(self, draw: int, *, regroup: bool, shuffle: bool) -> Blocks:
        if not shuffle:
            return self
        order, dealt = shuffled(len(self), self._seed, draw), copy.copy(self)
        vars(dealt).update(order=order, counts=self.counts[order])
        return dealt


Data = DataLoader[Any] | Sequence[Any] | Blocks | None


def sizes_agree(batches: Iterable[Iterable[int | None]]) -> bool:
    """Whether the batches compare alike by each of their lengths, so that any may be the size."""
    found = ([length for length in lengths if length] or [1] for lengths in batches)
    return len({frozenset(length / own[0] for length in own) for own in found}) <= 1


def _size(batch: Any) -> int:
    if type(batch) in (tuple, list) and batch and (shape := getattr(batch[0], "shape", None)):
        return shape[0]  # as below, but far sooner
    return next((length for length in lengths_of(batch) if length is not None), 1)


def lengths_of(batch: Any) -> Iterator[int | None]:
    """The first dimension of each array in a batch; `None` for a scalar."""
    if hasattr(batch, "shape"):
        yield batch.shape[0] if len(batch.shape) else None
    elif isinstance(batch, slice) and batch.stop is not None:
        yield len(range(batch.start or 0, batch.stop, batch.step or 1))
    elif isinstance(batch, Sequence) and all(isinstance(item, int) for item in batch):
        yield len(batch)
    elif isinstance(batch, Mapping | list | tuple):
        for item in batch.values() if isinstance(batch, Mapping) else batch:
            yield from lengths_of(item)
    elif dataclasses.is_dataclass(batch):
        for field in dataclasses.fields(batch):
            yield from lengths_of(getattr(batch, field.name))
    elif isinstance(batch, int | float):
        yield None
    else:
        yield from (
            len(v)
            for v in getattr(batch, "__dict__", {}).values()
            if isinstance(v, Tensor) and v.ndim
        )
