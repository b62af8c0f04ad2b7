"""Draws a loader's batches of indices: once for the fixed blocks, and anew for each sweep."""

import copy
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    SubsetRandomSampler,
)

from ..._data.ranks import is_distributed
from ..._data.seeds import base_seed, shuffled
from ..streams import Loan, streams_of

# Draws are compared on so many indices. A shorter draw is repeated more often, since two may agree
# by chance.
COMPARED = 1000
MOST_DRAWS = 12
FOR_ANY_DATA = "Or train with SPIRALW, which takes any data."


class UnfixedError(TypeError, ValueError):
    """A loader whose batches cannot be frozen."""

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(f"SPIRAL cannot freeze the batches of {cause}. {remedy} {FOR_ANY_DATA}")
        self.cause = cause


def outer_sampler(loader: DataLoader[Any]) -> Any:
    """The loader's sampler whose items are the keys of whole batches."""
    return loader.sampler if loader.batch_sampler is None else loader.batch_sampler


def is_sharded(loader: DataLoader[Any]) -> bool:
    """Whether each rank gets its own part of the loader's data."""
    outer = outer_sampler(loader)
    if isinstance(sampler := getattr(outer, "sampler", outer), DistributedSampler):
        return sampler.num_replicas > 1 or is_distributed()
    return _is_accelerates(outer)


def freeze(loader: DataLoader[Any], seed: int, epoch: int = 0) -> list[Any]:
    """The keys of an epoch: an index list for each batch, unless `batch_size=None`."""
    if isinstance(loader.dataset, IterableDataset):
        raise UnfixedError(
            "an IterableDataset",
            "Use a map-style data set, or pass list(loader) if it fits in memory.",
        )
    outer = outer_sampler(loader)
    if not _is_accelerates(outer):
        return _freeze(outer, seed, epoch)
    # Its ranks share a generator only from their first epoch on, and pad their last batches.
    keys, rank, ranks = (
        _freeze(outer.batch_sampler, seed, epoch, 0),
        outer.process_index,
        outer.num_processes,
    )
    if outer.split_batches:
        return [key[rank::ranks] for key in keys if len(key) > rank]
    return keys[rank::ranks]


def _is_accelerates(sampler: object) -> bool:
    return type(sampler).__name__ == "BatchSamplerShard"


def _freeze(outer: Any, seed: int, epoch: int, own_seed: int | None = None) -> list[Any]:
    if type(outer).__iter__.__qualname__ == "BlockSampler.__iter__":
        if not isinstance(getattr(outer, "sampler", None), DistributedSampler):
            order = shuffled(len(outer), seed, epoch) if epoch and outer.shuffle else None
            return list(outer.blocks) if order is None else [outer.blocks[i] for i in order]
        outer = BatchSampler(outer.sampler, outer.batch_size, outer.drop_last)  # to undo padding
    inner = getattr(outer, "sampler", outer)
    if getattr(inner, "replacement", False):
        raise _varies(inner, "draws with replacement")
    keys = _draw(outer, seed, own_seed, epoch, whole=False)
    if epoch or isinstance(outer, Iterator) or isinstance(inner, Iterator):
        return keys  # it has been tested, or is spent
    # An epoch of Adam would see other samples next time, but a frozen one never would.
    divided = isinstance(inner, DistributedSampler)
    first = _tally(_draw(outer, seed, own_seed, 0, whole=True) if divided else keys)
    for attempt in range(1, min(COMPARED // (first.total() or 1) + 2, MOST_DRAWS)):
        if _tally(_draw(outer, seed, own_seed, attempt, whole=True)) != first:
            raise _varies(outer if inner is outer else inner, "draws other samples in each epoch")
    return keys


def _draw(outer: Any, seed: int, own_seed: int | None, attempt: int, *, whole: bool) -> list[Any]:
    """The keys of one epoch: with no sample dropped or repeated to even out batches or ranks."""
    has_inner = getattr(outer, "sampler", None) is not None
    sampler = copy.copy(outer.sampler if has_inner else outer)
    if isinstance(own := getattr(sampler, "generator", None), torch.Generator):
        start = own.initial_seed() if own_seed is None else own_seed
        sampler.generator = torch.Generator("cpu").manual_seed((start + attempt) % 2**64)
    base = base_seed(seed, 0, "blocks", attempt)
    is_local = (not has_inner or type(outer) is BatchSampler) and _keep_off_the_streams(
        sampler, base
    )
    if isinstance(sampler, DistributedSampler):
        if whole:
            sampler.rank, sampler.num_replicas = 0, 1
        sampler.drop_last, sampler.epoch = False, attempt
        sampler.total_size = len(sampler.dataset)  # type: ignore[arg-type]
        sampler.num_samples = len(range(sampler.rank, sampler.total_size, sampler.num_replicas))
    drops = has_inner and getattr(outer, "drop_last", False)
    if has_inner:
        sampler, inner = copy.copy(outer), sampler
        vars(sampler).update(sampler=inner, drop_last=False)
    # On the CPU, which a default device would otherwise deny the samplers of torch.
    with Loan(streams_of(all_libraries=True), None if is_local else base), torch.device("cpu"):
        keys = list(sampler)
    if drops and isinstance(outer, BatchSampler):
        join_short_last(keys)
    return keys


def _keep_off_the_streams(sampler: Any, seed: int) -> bool:
    """Give a sampler of torch's a generator, with the numbers that it would draw under `seed`.

    Return whether the sampler is known to need no global stream.
    """
    shuffles = type(sampler) in (RandomSampler, SubsetRandomSampler)
    if shuffles and sampler.generator is None:
        own = sampler.generator = torch.Generator("cpu").manual_seed(seed)
        if type(sampler) is RandomSampler:  # which draws only a seed from the stream
            own.manual_seed(
                int(torch.empty((), dtype=torch.int64, device="cpu").random_(generator=own))
            )
    return shuffles or type(sampler) in (SequentialSampler, DistributedSampler, list, tuple, range)


def join_short_last(keys: list[Any]) -> None:
    """Avoid a small batch, as `drop_last` is meant to, without dropping its samples."""
    if len(keys) > 1 and len(keys[-1]) < len(keys[0]):
        keys[-2:] = [[*keys[-2], *keys[-1]]]


def _tally(keys: list[Any]) -> Counter[object]:
    tally: Counter[object] = Counter()
    for key in keys:
        items = key.tolist() if isinstance(key, np.ndarray | torch.Tensor) else key
        items = items if isinstance(items, list) else [items]
        tally.update(item if type(item) is int else repr(item) for item in items)
    return tally


def _varies(sampler: object, fault: str) -> UnfixedError:
    return UnfixedError(
        f"a {type(sampler).__name__}, which {fault}",
        "They would keep one draw for ever. Use a sampler that visits every sample, and put any "
        "sample weights into the loss; or pass list(loader) to fit that one draw.",
    )
