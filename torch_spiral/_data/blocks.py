"""The batch of each block, from a loader or a list."""

import dataclasses
import functools
import zlib
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence, Sized
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only
from torch.utils.data import (
    DataLoader,
    Dataset,
    Subset,
    TensorDataset,
    default_collate,
    get_worker_info,
)

from .draws import freeze
from .randomness import Use, base_seed, seeded_all

Frozen = tuple[list[Any], np.ndarray]  # the keys of each block, and its number of samples
RESIZED = "The data has changed its size, but blocks are fixed. Build a new optimizer for it."


class Blocks:
    """Blocks that are runs of consecutive samples, and have no batch to load."""

    source: "Data" = None  # what the user gave

    def __init__(self, counts: Sequence[int] | np.ndarray) -> None:
        self.counts = np.asarray(counts, dtype=np.int64)
        self.population = int(self.counts.sum())  # what a value per sample is indexed over
        self.use = Use()  # of random numbers, in loading

    def __len__(self) -> int:
        return len(self.counts)

    def load(self, block: int) -> Any:
        """The batch of `block`, the same each time."""
        return None

    def announce(self, order: Sequence[int]) -> None:
        """Take note of the coming calls of `load`."""

    def use_draw(self, draw: int) -> None:
        """Choose the random numbers of any augmentation."""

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

    def __init__(self, batches: Sequence[Any]) -> None:
        bare = [batch for batch in batches if isinstance(batch, Tensor)]
        if isinstance(batches, tuple) and len({batch.shape[1:] for batch in bare}) > 1:
            raise TypeError(
                "data looks like the tensors of one batch, but is read as a list of batches. Pass "
                "[(x, y)], or DataLoader(TensorDataset(x, y), batch_size=...)."
            )
        super().__init__([_size(batch) for batch in batches])
        self.source = self.batches = batches

    def load(self, block: int) -> Any:
        if len(self.batches) != len(self) or _size(self.batches[block]) != self.counts[block]:
            raise ValueError(RESIZED)
        return self.batches[block]


class Loaded(Blocks):
    """The batches of a `DataLoader`, frozen."""

    def __init__(
        self, loader: DataLoader[Any], seed: int, rank: int, frozen: Frozen | None = None
    ) -> None:
        self.source, (loader, self._device) = loader, _unwrapped(loader)
        if type(loader).__iter__ is not DataLoader.__iter__:
            raise TypeError(
                f"{type(loader).__name__} overrides __iter__, which fixed blocks would bypass. "
                "Move that code into collate_fn or the closure, or pass list(loader)."
            )
        self.loader, self.keys = loader, list(frozen[0]) if frozen else freeze(loader, seed)
        self._seeds = functools.partial(base_seed, seed, rank, "data")
        self.reader, self._seed = _Reader(loader, self.keys), self._seeds()
        super().__init__(frozen[1] if frozen else [*map(self._count, range(len(self.keys)))])
        self._indexed = all(np.ndim(key) == 1 for key in self.keys)
        self._sized = self._indexed and isinstance(loader.dataset, Sized)
        if self._sized:
            self.population = len(self.reader.dataset)
        self._rows = _plain_rows(loader, self.keys)
        self._coming: deque[int] = deque()
        self._order: list[tuple[int, int]] = []
        self._workers: DataLoader[Any] | None = None
        self._stream: Iterator[Any] | None = None

    def load(self, block: int) -> Any:
        batch = self._load(block)
        if self._device is None:
            return batch
        return tree_map_only(Tensor, lambda tensor: tensor.to(self._device), batch)

    def announce(self, order: Sequence[int]) -> None:
        if self._sized and len(self.reader.dataset) != self.population:
            raise ValueError(RESIZED)
        if self._rows is None and (self.loader.num_workers or self.loader.pin_memory):
            self._order[:] = [(block, self._seed) for block in order]
            self._coming, self._stream = deque(order), None

    def use_draw(self, draw: int) -> None:
        self._seed = self._seeds(draw)

    def release(self) -> None:
        if not self.loader.persistent_workers:
            self._workers, self._stream, self._coming = None, None, deque()

    def _load(self, block: int) -> Any:
        if self._rows is not None:
            # Copies, as from a DataLoader: a loss may write to its batch.
            source, rows = self._rows[0], self._rows[1][block]
            if isinstance(source, Tensor):
                return _select(source, rows)
            return [_select(tensor, rows) for tensor in source.tensors]
        if self._coming and self._coming[0] == block:
            self._coming.popleft()
            if self._stream is None:
                with torch.device("cpu"):  # for the seed that it draws
                    self._stream = iter(self._prefetcher())
            batch, drew = next(self._stream)
        else:
            batch, drew = self.reader[block, self._seed]
        self.use.drew |= drew
        return batch

    def resize(self, length: int) -> None:
        """Drop the blocks beyond `length`, or make up for missing ones by halving the last.

        A single sample cannot be halved; it is then repeated, and the repeat counts for nothing.
        """
        if len(self) < length and self._indexed and self.counts[-1] > 1:
            key, half = self.keys.pop(), self.counts[-1] // 2
            self.keys += [key[:half], key[half:]]
            self.counts = np.append(self.counts[:-1], [half, len(key) - half])
        extra = max(length - len(self), 0)
        self.keys[:] = self.keys[:length] + self.keys[:1] * extra
        self.counts = np.append(self.counts[:length], np.zeros(extra, np.int64))
        self._rows = _plain_rows(self.loader, self.keys)

    def members(self) -> np.ndarray:
        if self._sized and self.keys:
            members = np.concatenate(
                [key[:count] for key, count in zip(self.keys, self.counts, strict=True) if count]
            )
            if members.dtype.kind in "iu":
                return members
        return np.arange(self.counts.sum())

    def frozen(self) -> Frozen | None:
        return self.keys, self.counts

    def _count(self, block: int) -> int:
        if np.ndim(self.keys[block]) == 1:
            return len(self.keys[block])
        # With batch_size=None an item is a batch if its tensors share a first dimension.
        lengths = set(_lengths(self.reader[block, self._seed][0]))
        return (lengths.pop() or 1) if len(lengths) == 1 else 1

    def _prefetcher(self) -> DataLoader[Any]:
        if self._workers is None:
            shared = "num_workers pin_memory timeout prefetch_factor multiprocessing_context"
            self._workers = DataLoader(
                self.reader,
                batch_size=None,
                sampler=self._order,
                collate_fn=_unchanged,
                worker_init_fn=functools.partial(_start_worker, self.loader.worker_init_fn),
                persistent_workers=self.loader.num_workers > 0,  # until `release`
                generator=torch.Generator("cpu"),  # or each pass would draw from the user's stream
                **{name: getattr(self.loader, name) for name in shared.split()},
            )
        return self._workers


class _Reader(Dataset[Any]):
    """Maps a block and a seed to the batch, and to whether that took random numbers."""

    def __init__(self, loader: DataLoader[Any], keys: list[Any]) -> None:
        self.dataset: Any = loader.dataset
        self.collate, self.batched = loader.collate_fn, loader.batch_sampler is not None
        self.keys = keys

    def __getitem__(self, index: tuple[int, int]) -> tuple[Any, bool]:
        key, use = self.keys[index[0]], Use()
        with seeded_all(sum(index), use):
            if not self.batched:
                batch = self.collate(self.dataset[key])
            elif getattr(self.dataset, "__getitems__", None):
                batch = self.collate(self.dataset.__getitems__(key))
            else:
                batch = self.collate([self.dataset[item] for item in key])
        return batch, use.drew


def _start_worker(start: Callable[[int], None] | None, worker: int) -> None:
    """Show the user's own data set in `get_worker_info()`, which cannot be assigned to."""
    info: Any = get_worker_info()
    object.__setattr__(info, "dataset", info.dataset.dataset)
    if start is not None:
        start(worker)


def _unwrapped(loader: Any) -> tuple[DataLoader[Any], torch.device | None]:
    """The loader within a wrapper of Accelerate or Fabric, and the device that it moves to."""
    own = vars(loader)
    if type(loader).__name__ == "DataLoaderShard":
        return own["base_dataloader"], own["device"]
    if type(loader).__name__ == "_FabricDataLoader":
        return own["_dataloader"], own["_device"]
    return loader, None


def as_loader(data: object) -> DataLoader[Any] | None:
    """`data`, or what it wraps, if that is a `DataLoader`."""
    inner = _unwrapped(data)[0] if hasattr(data, "__dict__") else data
    return inner if isinstance(inner, DataLoader) else None


Data = DataLoader[Any] | Sequence[Any] | Blocks | None


def as_blocks(data: Data, seed: int, rank: int, frozen: Frozen | None = None) -> Blocks:
    """Read the optimizer's `data` argument."""
    if data is None:
        return Blocks([1])
    if isinstance(data, Blocks):
        return data
    if as_loader(data) is not None:
        return Loaded(cast(DataLoader[Any], data), seed, rank, frozen)
    if isinstance(data, list | tuple):
        return Listed(data)
    raise TypeError(
        "data must be a DataLoader, a list of batches or a LinearModel, got "
        f"{type(data).__name__}. Wrap a data set in a DataLoader, and an iterator in list(). "
        "For the arguments of torch.optim.LBFGS, such as lr=, use torch_spiral.compat.LBFGS."
    )


def _plain_rows(loader: DataLoader[Any], keys: list[Any]) -> tuple[Any, list[Tensor]] | None:
    """The tensors behind the loader and each block's rows, if collation would only stack those."""
    if loader.batch_sampler is None or loader.collate_fn is not default_collate:
        return None
    source: Any = loader.dataset
    subsets = []
    while type(source) is Subset:
        subsets.append(torch.as_tensor(source.indices, device="cpu"))
        source = source.dataset
    if type(source) is not TensorDataset and not isinstance(source, Tensor):
        return None
    rows = [torch.as_tensor(key, dtype=torch.long, device="cpu") for key in keys]
    for indices in subsets:
        rows = [indices[block].long() for block in _within(rows, len(indices))]
    return source, _within(rows, len(source))


def _within(rows: list[Tensor], length: int) -> list[Tensor]:
    """The same indices, with those that count from the end made positive."""
    indices = torch.cat([*rows, torch.zeros(0, dtype=torch.long, device="cpu")])
    if len(wrong := indices[(indices < -length) | (indices >= length)]):
        raise IndexError(
            f"Index {int(wrong[0])} is out of range for a data set of {length} samples. Check the "
            "indices of the Subset or of the sampler."
        )
    return [block % length for block in rows]


def _select(tensor: Tensor, rows: Tensor) -> Tensor:
    return tensor.index_select(0, rows.to(tensor.device))


def _size(batch: Any) -> int:
    return next((length for length in _lengths(batch) if length is not None), 1)


def _lengths(batch: Any) -> Iterator[int | None]:
    """The first dimension of each array in a batch; `None` for a scalar."""
    if hasattr(batch, "shape"):
        yield batch.shape[0] if len(batch.shape) else None
    elif isinstance(batch, slice) and batch.stop is not None:
        yield len(range(batch.start or 0, batch.stop, batch.step or 1))
    elif isinstance(batch, Sequence) and all(isinstance(item, int) for item in batch):
        yield len(batch)
    elif isinstance(batch, Mapping | list | tuple):
        for item in batch.values() if isinstance(batch, Mapping) else batch:
            yield from _lengths(item)
    elif dataclasses.is_dataclass(batch):
        for field in dataclasses.fields(batch):
            yield from _lengths(getattr(batch, field.name))
    elif isinstance(batch, int | float):
        yield None
    else:
        yield from (
            len(v)
            for v in getattr(batch, "__dict__", {}).values()
            if isinstance(v, Tensor) and v.ndim
        )


def _unchanged(batch: Any) -> Any:
    return batch
