"""Makes the random numbers of the user's code repeat, and leaves code that draws none alone.

Code has drawn if a stream moves while it runs. But another thread may have moved the stream. So if
one ran meanwhile, the code is run once more on other numbers, to see if its result depends on them.
"""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any, TypeVar

import torch

from .streams import CPU, Loan, Stream, streams_of

T = TypeVar("T")
Evaluate = Callable[[AbstractContextManager[None]], T]  # runs the user's code within the context
# Takes a result and a function that evaluates again, and says whether that gives another result.
# `None` stands for code that must not be run again.
Varies = Callable[[T, Callable[[], T]], bool] | None
# So many doubts about who has moved a stream are each settled by a second run. After those, only
# the 16th, the 32nd and so on are.
FIRST_DOUBTS = 8


class _Randomness:
    """What is known of one piece of code."""

    def __init__(self, device: torch.device, all_libraries: bool) -> None:
        self._device, self._all_libraries = device, all_libraries
        self.drew, self._doubts = False, 0

    def _streams(self) -> list[Stream]:
        return streams_of(self._device, all_libraries=self._all_libraries)

    def _watch(self, evaluate: Evaluate[T], loan: Loan, varies: Varies[T]) -> T:
        """Evaluate within `loan`, and find out whether the code has drawn."""
        if self.drew:
            return evaluate(loan)
        before, result = _times_of_other_threads(), evaluate(loan)
        if not loan.moved:
            return result
        if varies is None or _times_of_other_threads() == before:
            self.drew = True
            return result
        self._doubts += 1
        if self._doubts <= FIRST_DOUBTS or self._doubts.bit_count() == 1:
            second = Loan(self._streams())
            self.drew = varies(result, lambda: evaluate(second))
            if self.drew:
                second.rewind()
        return result


class Seeder(_Randomness):
    """Seeds each evaluation, unless the code has gone through all its `blocks` without a draw.

    From then on it only watches the streams, in case the code begins to draw after all.
    """

    def __init__(
        self, blocks: int, device: torch.device = CPU, *, all_libraries: bool = False
    ) -> None:
        super().__init__(device, all_libraries)
        self._unseen = blocks

    def run(self, seed: int, evaluate: Evaluate[T], varies: Varies[T]) -> T:
        """Evaluate code that we call ourselves."""
        result = self._watch(evaluate, loan := self._loan(seed), varies)
        if self.drew and loan.seed is None:
            loan.rewind()
            return evaluate(self._loan(seed)) if varies else result
        return result

    @contextmanager
    def holding(self, seed: int) -> Iterator[None]:
        """Enclose code that the user's own loop runs, once."""
        with (loan := self._loan(seed)):
            yield
        self.drew |= bool(loan.moved)
        loan.rewind()

    def _loan(self, seed: int) -> Loan:
        self._unseen -= 1
        return Loan(self._streams(), seed if self.drew or self._unseen >= 0 else None)


class Replay(_Randomness):
    """Has each evaluation of a step draw from the user's own streams what the first one drew."""

    def __init__(self, device: torch.device) -> None:
        super().__init__(device, all_libraries=True)
        self._starts: list[tuple[Stream, Any]] | None = None

    def begin_step(self) -> None:
        """The next evaluation draws new numbers."""
        self._starts = None

    def run(self, seed: int, evaluate: Evaluate[T], varies: Varies[T]) -> T:
        """Evaluate the closure. It is called as `Seeder.run` is, but has no use for the seed."""
        if self._starts is not None:
            for stream, state in self._starts:
                stream.put(state)
            return evaluate(nullcontext())
        result = self._watch(evaluate, loan := Loan(self._streams()), varies)
        self._starts = loan.moved if self.drew else []
        return result


def _times_of_other_threads() -> list[object]:
    """A list that changes if another Python thread runs. That of tqdm draws nothing."""
    if threading.active_count() == 1:
        return []
    own = threading.get_ident()
    others = (t for t in threading.enumerate() if t.ident != own and type(t).__name__ != "TMonitor")
    return [*map(_cpu_time, others)]


def _cpu_time(thread: threading.Thread) -> object:
    """The time that it has run for, or else a value that equals no other."""
    if sys.platform == "linux" and thread.native_id:
        # The id of its clock, as `pthread_getcpuclockid` forms it. That call may crash on a thread
        # that has just ended.
        with suppress(OSError):
            return time.clock_gettime_ns(~thread.native_id << 3 | 6)
    return object()
