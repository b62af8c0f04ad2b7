"""The global random streams of torch, NumPy and Python, which every thread shares.

This file alone writes to them. It counts the times that a stream is seen to have moved by itself,
so one thread's seed is never taken for another's draw.
"""

import functools
import os
import random
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

CPU = torch.device("cpu")


class Stream:
    """One generator, given by the functions that get its state, set it, and seed it."""

    def __init__(
        self, get: Callable[[], Any], put: Callable[[Any], object], seed: Callable[[int], object]
    ) -> None:
        self._get, self._put, self._seed = get, put, seed
        self._lock, self._state, self._moves = threading.RLock(), get(), 0
        # For each borrower, oldest first, the state that the stream had when it was lent.
        self._owed: dict[object, Any] = {}

    def look(self) -> tuple[int, Any]:
        """The number of moves so far, and the state."""
        with self._lock:
            if not _same(now := self._get(), self._state):
                self._state, self._moves = now, self._moves + 1
            return self._moves, self._state

    def put(self, state: Any) -> None:
        """Set the state, which counts as no move."""
        with self._lock:
            self.look()
            self._put(state)
            self._state = state

    def lend(self, borrower: object, seed: int) -> None:
        """Seed the stream, until `borrower` gives it back."""
        with self._lock:
            self._owed[borrower] = self.look()[1]
            self._seed(seed)
            self._state = self._get()

    def give_back(self, borrower: object, *, restore: bool) -> None:
        """End a loan. If a later one is still open, that will restore the state in its stead."""
        with self._lock:
            borrowers = list(self._owed)
            later, state = borrowers[borrowers.index(borrower) + 1 :], self._owed.pop(borrower)
            if later:
                self._owed[later[0]] = state
            elif restore:
                self.put(state)


class Loan:
    """A context that finds out which streams move within it. With a `seed` it also seeds them,
    and puts them back at its end."""

    def __init__(self, streams: Sequence[Stream], seed: int | None = None) -> None:
        self._streams, self.seed = streams, seed
        self.moved: list[tuple[Stream, Any]] = []  # each with its state at the start

    def __enter__(self) -> None:
        if self.seed is not None:
            for stream in self._streams:
                stream.lend(self, self.seed)
        self._starts = [stream.look() for stream in self._streams]

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        pairs = zip(self._streams, self._starts, strict=True)
        self.moved = [(own, state) for own, (moves, state) in pairs if own.look()[0] != moves]
        if self.seed is not None:
            # A loop's iterator may be closed long after the loop, when the user has set a new seed.
            is_reseeded = kind is GeneratorExit and torch.initial_seed() != self.seed
            for stream in self._streams:
                stream.give_back(self, restore=not is_reseeded)

    def rewind(self) -> None:
        """Take back the draws of a context that had no seed."""
        for stream, state in self.moved if self.seed is None else ():
            stream.put(state)


def streams_of(device: torch.device = CPU, *, all_libraries: bool) -> list[Stream]:
    """Torch's streams for the CPU and `device`, and with `all_libraries` NumPy's and Python's."""
    return _streams(os.getpid(), device, all_libraries)


@functools.cache
def _streams(process: int, device: torch.device, all_libraries: bool) -> list[Stream]:
    names: list[Any] = [CPU, "numpy", "python"] if all_libraries else [CPU]
    if device != CPU and hasattr(getattr(torch, device.type, None), "get_rng_state"):
        names.append(device)
    return [_STREAMS.setdefault((process, name), _stream(name)) for name in names]


_STREAMS: dict[tuple[int, object], Stream] = {}  # by process, since a lock may not survive a fork


def _stream(name: Any) -> Stream:
    if name == "numpy":
        get = functools.partial(np.random.get_state, legacy=False)
        return Stream(get, np.random.set_state, np.random.seed)
    if name == "python":
        return Stream(random.getstate, random.setstate, random.seed)
    if name == CPU:  # its `manual_seed` is many times faster than `torch.manual_seed`
        own = torch.default_generator
        return Stream(own.get_state, own.set_state, own.manual_seed)
    backend = getattr(torch, name.type)
    return Stream(
        lambda: backend.get_rng_state(name),
        lambda state: backend.set_rng_state(state, name),
        lambda seed: backend.set_rng_state(_seeded_state(seed, name), name),
    )


def _seeded_state(seed: int, device: torch.device) -> torch.Tensor:
    try:
        generator = torch.Generator(device)
    except RuntimeError:  # a backend without generators of its own keeps the state of a CPU's
        generator = torch.Generator(CPU)
    return generator.manual_seed(seed).get_state()


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, torch.Tensor):
        return a.numpy().tobytes() == b.numpy().tobytes()
    if isinstance(a, dict):
        return all(_same(a[key], b[key]) for key in a)
    return a.tobytes() == b.tobytes() if isinstance(a, np.ndarray) else a == b
