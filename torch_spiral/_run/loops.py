"""The user's loops over `batches()`, of which one at a time is open."""

import weakref
from collections.abc import Generator, Iterator
from typing import Any

from .._replay.closure import Closure
from .._replay.loop import OpenLoop
from .._replay.remarks import LOOP_CONTRACT


class Loops:
    """Opens and closes the loops over `batches()`, each of which is one iteration."""

    def __init__(self) -> None:
        self.loop: OpenLoop | None = None
        self._batches: weakref.ref[Generator[Any, None, None]] | None = None
        self.is_dry_run = False  # the loop has a batch that takes no step
        self.undone_at = 0  # the iterations so far, when a loop was last left

    @property
    def is_open(self) -> bool:
        """Whether an iteration is under way."""
        return self.loop is not None

    def open(self, batches: Generator[Any, None, None]) -> Iterator[Any]:
        """Note the batches of the next iteration, and return them."""
        self._batches = weakref.ref(batches)  # weak, so that `break` closes it at once
        return batches

    def forget(self) -> None:
        """Note that the loop has ended."""
        self._batches = self.loop = None

    def close(self) -> None:
        """End a loop that was left, but whose iterator somebody holds on to."""
        if self._batches is not None and (batches := self._batches()) is not None:
            batches.close()

    def take(self, loss: object, weight: object, closure: Closure | None) -> None:
        """Record the loss of the last batch."""
        if self.is_dry_run:
            return
        if closure is not None or self.loop is None:
            raise RuntimeError(
                f"step(loss=...) belongs in a loop over batches(), with no closure. {LOOP_CONTRACT}"
            )
        self.loop.take(loss, weight)
