"""Randomness that repeats for each block, and leaves the user's streams alone."""

import functools
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from .._basics.scalars import equal

CPU = torch.device("cpu")
Stream = tuple[Callable[[], Any], Callable[[Any], object]]  # gets its state, and sets it


@dataclass
class Use:
    """Whether the code within a context has consumed random numbers; known at its end."""

    drew: bool = False


@functools.lru_cache(maxsize=16)
def base_seed(seed: int, rank: int, purpose: str, draw: int = 0) -> int:
    """The seed of block 0; block `b` adds `b`."""
    entropy = [seed, rank, *purpose.encode(), *[draw] * bool(draw)]
    return int(np.random.SeedSequence(entropy).generate_state(1)[0]) // 2


def shuffled(blocks: int, seed: int, draw: int) -> np.ndarray:
    """The order of the blocks in one sweep."""
    return np.random.default_rng([seed, draw]).permutation(blocks)


class SeededTorch:
    """A context that seeds torch's generators for the CPU and `device`, and puts them back."""

    def __init__(self, seed: int, device: torch.device = CPU, use: Use | None = None) -> None:
        self._seed, self._device, self._use = seed, device, use
        self._streams = _torch_streams(device)

    def __enter__(self) -> None:
        self._saved = self._states()
        torch.default_generator.manual_seed(self._seed)  # many times faster than torch.manual_seed
        for _, put in self._streams[1:]:
            put(_seeded_state(self._seed, self._device))
        self._seeded = self._states() if self._use and not self._use.drew else None

    def __exit__(self, *exception: object) -> None:
        if self._use and self._seeded:
            self._use.drew |= not all(map(equal, self._states(), self._seeded))
        for (_, put), state in zip(self._streams, self._saved, strict=True):
            put(state)

    def _states(self) -> list[torch.Tensor]:
        return [get() for get, _ in self._streams]


@contextmanager
def seeded_all(seed: int, use: Use | None = None) -> Iterator[None]:
    """As `SeededTorch`, and also for NumPy and Python, whose generators data sets use."""
    saved = np.random.get_state(legacy=False), random.getstate()
    np.random.seed(seed)
    random.seed(seed)
    try:
        with SeededTorch(seed, CPU, use):
            yield
    finally:
        if use is not None and not use.drew:  # the first draw renews the words that a seed has set
            words = np.random.get_state(legacy=False)["state"].get("key", [seed])
            use.drew = int(words[0]) != seed or random.getstate()[1][0] != 1 << 31
        np.random.set_state(saved[0])
        random.setstate(saved[1])


class Replay:
    """Has each evaluation draw from the user's own streams what the first one drew."""

    def __init__(self, device: torch.device) -> None:
        numpy = functools.partial(np.random.get_state, legacy=False), np.random.set_state
        streams: list[Stream] = [*_torch_streams(device), numpy, (random.getstate, random.setstate)]
        self._starts = [(stream, stream[0]()) for stream in streams]
        self._is_first = True

    @contextmanager
    def __call__(self) -> Iterator[None]:
        if not self._is_first:
            for (_, put), state in self._starts:
                put(state)
        yield
        if self._is_first:  # the streams that it left alone need no more care
            self._starts = [(s, old) for s, old in self._starts if not _same(s[0](), old)]
            self._is_first = False


def _torch_streams(device: torch.device) -> list[Stream]:
    generator = torch.default_generator
    streams: list[Stream] = [(generator.get_state, generator.set_state)]
    backend = None if device == CPU else getattr(torch, device.type, None)
    if backend is not None and hasattr(backend, "get_rng_state"):
        streams.append(
            (lambda: backend.get_rng_state(device), lambda s: backend.set_rng_state(s, device))
        )
    return streams


def _seeded_state(seed: int, device: torch.device) -> torch.Tensor:
    try:
        generator = torch.Generator(device)
    except RuntimeError:  # a backend without generators of its own keeps the state of a CPU's
        generator = torch.Generator(CPU)
    return generator.manual_seed(seed).get_state()


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, dict):
        return all(_same(a[key], b[key]) for key in a)
    if isinstance(a, torch.Tensor):
        a, b = a.numpy(), b.numpy()
    return a.tobytes() == b.tobytes() if isinstance(a, np.ndarray) else a == b
