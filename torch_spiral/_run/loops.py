"""The user's loops over `batches()`, of which one at a time is open."""

import weakref
from collections.abc import Generator, Iterator
from typing import TYPE_CHECKING, Any

from .._replay.blockwise import BlockOracle
from .._replay.closure import Closure, Exchange
from .._replay.loop import OpenLoop, Visits
from .._replay.parameters import is_paused
from .._replay.remarks import LOOP_CONTRACT, NEVER_FINISHED

if TYPE_CHECKING:
    from .run import Run


class Loops:
    """Opens and closes the loops over `batches()`, each of which is one iteration."""

    def __init__(self) -> None:
        self._loop: OpenLoop | None = None
        self._batches: weakref.ref[Generator[Any, None, None]] | None = None
        self._is_dry_run = False  # the loop has a batch that takes no step
        self._undone_at = 0  # the iterations so far, when a loop was last left

    @property
    def is_open(self) -> bool:
        """Whether an iteration is under way."""
        return self._loop is not None

    def open(self, run: "Run") -> Iterator[Any]:
        """The batches of the next iteration."""
        batches = self._iterate(run)
        self._batches = weakref.ref(batches)  # weak, so that `break` closes it at once
        return batches

    def close(self) -> None:
        """End a loop that was left, but whose iterator somebody holds on to."""
        if self._batches is not None and (batches := self._batches()) is not None:
            batches.close()

    def take(self, loss: object, weight: object, closure: Closure | None) -> None:
        """Record the loss of the last batch."""
        if self._is_dry_run:
            return
        if closure is not None or self._loop is None:
            raise RuntimeError(
                f"step(loss=...) belongs in a loop over batches(), with no closure. {LOOP_CONTRACT}"
            )
        self._loop.take(loss, weight)

    def _dry_run(self, run: "Run", block: int) -> Iterator[Any]:
        try:
            self._is_dry_run = True
            if block < len(run.partition.blocks):  # another rank may have more
                yield run.partition.blocks.load(block)
        finally:
            self._is_dry_run = False
        run.rebuild()

    def _iterate(self, run: "Run") -> Generator[Any, None, None]:
        if run.needs_dry_run():  # so that lazy modules take shape
            yield from self._dry_run(run, 0)
        for block in range(len(run.partition.counts)):
            if not is_paused(run.groups):  # a warm-up may end the pause after any batch
                break
            yield from self._dry_run(run, block)
        else:
            return
        engine = run.engine
        assert isinstance(engine.oracle, BlockOracle)
        try:
            for first in (True, False):  # again, if the loop sets other weights within it
                exchange = Exchange(
                    engine.train(measured=run.options.measure), engine.layout.device
                )
                loop = self._loop = OpenLoop(Visits(engine.oracle, exchange))
                if (yield from loop.batches(yields_to_edits=first)):
                    break
        except GeneratorExit:
            if loop.was_left and not loop.has_stepped:
                # No iteration has been finished: at all, or since the last that was undone.
                if engine.state.iterations == self._undone_at:
                    run.notices.warn(NEVER_FINISHED, UserWarning)
                self._undone_at = engine.state.iterations
            raise
        finally:
            engine.rewind()
            self._batches = self._loop = None
        run.report()
