"""The blocks of a `DataLoader`: its batches, frozen and loaded on demand."""

import copy
import functools
from collections import deque
from collections.abc import Callable, Iterator, Sequence, Sized
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.data import (
    DataLoader,
    Dataset,
    Subset,
    TensorDataset,
    default_collate,
    get_worker_info,
)

from ..._data.blocks import RESIZED, Blocks, Frozen, lengths_of, sizes_agree
from ..._data.seeds import base_seed, shuffled
from ..randomness import Seeder
from ..streams import Loan, streams_of
from .draws import UnfixedError, freeze

FIRST_BATCHES = 8  # a loader that repeats so many first batches does not shuffle


class Loaded(Blocks):
    """The batches of a `DataLoader`, frozen."""

    def __init__(
        self, loader: DataLoader[Any], seed: int, rank: int, frozen: Frozen | None = None
    ) -> None:
        self.source, (loader, self._device) = loader, _unwrapped(loader)
        if type(loader).__iter__ is not DataLoader.__iter__:
            raise UnfixedError(
                f"a {type(loader).__name__}, which overrides __iter__",
                "Move that code into collate_fn or the closure, or pass list(loader).",
            )
        self.loader, self.keys = loader, list(frozen[0]) if frozen else freeze(loader, seed)
        self._seeds = functools.partial(base_seed, seed, rank, "data")
        self.reader, self._seed, self._order_seed = (
            _Reader(loader, len(self.keys)),
            self._seeds(),
            seed,
        )
        self._rows = _plain_rows(loader, self.keys)
        self._coming: deque[int] = deque()
        self._order: list[tuple[Any, int]] = []
        self._workers: DataLoader[Any] | None = None
        self._stream: Iterator[Any] | None = None
        self._indexed = all(np.ndim(key) == 1 for key in self.keys)
        self._sized = self._indexed and isinstance(loader.dataset, Sized)
        super().__init__(np.ones(len(self.keys)))  # so that `_counts` can load the items
        super().__init__(frozen[1] if frozen else self._counts())
        if self._sized:
            self.population = len(self.reader.dataset)

    @property
    def drew(self) -> bool:  # type: ignore[override]
        return self.reader.seeder.drew

    def load(self, block: int) -> Any:
        batch = self._load(block)
        if self._device is None:
            return batch
        return tree_map_only(Tensor, lambda tensor: tensor.to(self._device), batch)

    def announce(self, order: Sequence[int]) -> None:
        if self._is_resized:
            raise ValueError(RESIZED)
        if self._prefetches:
            self._order[:] = [self._item(block) for block in order]
            self._coming, self._stream = deque(order), None

    def use_draw(self, draw: int) -> None:
        self._seed = self._seeds(draw)

    def dealt(self, draw: int, *, regroup: bool, shuffle: bool) -> Blocks:
        if self._prefetches:
            self._prefetcher()  # so that the copy shares its workers
        keys, dealt = freeze(self.loader, self._order_seed, draw), copy.copy(self)
        shuffles = any(
            repr(a) != repr(b) for a, b in zip(keys[:FIRST_BATCHES], self.keys, strict=False)
        )
        # A limit on the batches has chosen their samples for good.
        if shuffles and regroup and self._indexed and 0 < len(keys) <= len(self):
            vars(dealt).update(keys=keys, counts=np.array([*map(len, keys)]))
        elif shuffles or shuffle:
            order = shuffled(len(self), self._order_seed, draw)
            keys = [self.keys[block] for block in order]
            vars(dealt).update(keys=keys, counts=self.counts[order], order=order)
        else:
            return self
        dealt.resize(len(self))
        return dealt

    def release(self) -> None:
        if type(self.loader.dataset) is Subset and not self._is_resized:  # it may have new indices
            self._rows = _plain_rows(self.loader, self.keys)
        if not self.loader.persistent_workers:
            self._workers, self._stream, self._coming = None, None, deque()

    @property
    def _is_resized(self) -> bool:
        return self._sized and len(self.reader.dataset) != self.population

    @property
    def _prefetches(self) -> bool:
        return self._rows is None and bool(self.loader.num_workers or self.loader.pin_memory)

    def _item(self, block: int) -> tuple[Any, int]:
        return self.keys[block], self._seed + self.order.item(block)

    def _load(self, block: int) -> Any:
        if self._rows is not None:
            # Copies, as from a DataLoader: a loss may write to its batch.
            source, rows = self._rows[0], self._rows[1][block]
            if isinstance(source, Tensor):
                return _select(source, rows)
            return [_select(tensor, rows) for tensor in source.tensors]
        if self.loader.num_workers and not (self._coming and self._coming[0] == block):
            self.announce([block])  # the data set may work in a worker alone
        if self._coming and self._coming[0] == block:
            self._coming.popleft()
            if self._stream is None:
                with torch.device("cpu"):  # for the seed that it draws
                    self._stream = iter(self._prefetcher())
            batch, drew = next(self._stream)
        else:
            batch, drew = self.reader[self._item(block)]
        self.reader.seeder.drew |= drew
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
        if len(self.order) != length:
            self.order = np.arange(length)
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

    def _counts(self) -> list[int]:
        if self._indexed:
            return [*map(len, self.keys)]
        self.announce(range(len(self.keys)))
        # With batch_size=None an item is a batch if its tensors share a first dimension.
        found = [[*lengths_of(self._load(block))] for block in range(len(self.keys))]
        items = [*map(set, found)]
        self.is_sized = sizes_agree([] if None in own else own for own in found)
        self.release()
        return [(lengths.pop() or 1) if len(lengths) == 1 else 1 for lengths in items]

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
    """Maps a key and a seed to the batch, and to whether that took random numbers."""

    def __init__(self, loader: DataLoader[Any], blocks: int) -> None:
        self.seeder = Seeder(blocks, all_libraries=True)
        self.dataset: Any = loader.dataset
        self.collate, self.batched = loader.collate_fn, loader.batch_sampler is not None

    def __getitem__(self, index: tuple[Any, int]) -> tuple[Any, bool]:
        key, seed = index
        if get_worker_info() is not None:  # the streams of that process are ours alone
            batch = self._read(key, loan := Loan(streams_of(all_libraries=True), seed))
            return batch, bool(loan.moved)
        return self.seeder.run(seed, functools.partial(self._read, key), _varies), self.seeder.drew

    def _read(self, key: Any, randomness: AbstractContextManager[None]) -> Any:
        with randomness:
            if not self.batched:
                return self.collate(self.dataset[key])
            if getattr(self.dataset, "__getitems__", None):
                return self.collate(self.dataset.__getitems__(key))
            return self.collate([self.dataset[item] for item in key])


def _varies(batch: Any, again: Callable[[], Any]) -> bool:
    """Whether a second load gives another batch, or one that cannot be compared."""
    try:
        return not all(
            a == b if isinstance(a, str | None) else np.array_equal(a, b, equal_nan=True)
            for a, b in zip(tree_leaves(batch), tree_leaves(again()), strict=True)
        )
    except (TypeError, ValueError, RuntimeError):
        return True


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


def _unchanged(batch: Any) -> Any:
    return batch
