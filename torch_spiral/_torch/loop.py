"""Answers requests from inside somebody else's training loop."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from .blockwise import Answer, BlockOracle, Request
from .closure import Exchange, read_loss
from .modules import Buffers

LOOP_CONTRACT = (
    "For every batch of opt.batches(), compute the mean loss, call loss.backward(), and then "
    "opt.step(loss=loss) once."
)


class Visits:
    """Lends the model to a request for one batch only.

    The code around a batch (logging, validation, a checkpoint, a `break`) then sees accepted
    weights and buffers, never a trial's.
    """

    def __init__(self, oracle: BlockOracle) -> None:
        self.oracle = oracle
        self._home = oracle.layout.read()
        self._running: Buffers = {}  # the buffers so far of the pass under way

    @contextmanager
    def lend(self, request: Request) -> Iterator[None]:
        """Hold the request's weights."""
        if request.full and request.block:
            self.resume()
        try:
            with self.oracle.stage(request):
                yield
        finally:
            self._running = self.oracle.modules.read()
            self.oracle.modules.rewind()
            self.oracle.layout.write(self._home)

    def resume(self) -> None:
        """Put back the buffers of the pass under way, for the algorithm to go on."""
        self.oracle.modules.write(self._running)

    def answer(self, request: Request, loss: object, contract: str) -> Answer:
        """Read the loss, and the gradients that its backward pass left."""
        samples = self.oracle.blocks.counts.item(request.block)
        gradients = [p.grad for p in self.oracle.layout.parameters]
        # Copies, since the loop may zero them in place before the algorithm goes on.
        return Answer(
            *read_loss(loss, samples, contract), [g if g is None else g.clone() for g in gradients]
        )


class OpenLoop:
    """One run through `batches()`."""

    def __init__(self, visits: Visits) -> None:
        self._visits = visits
        self._lent = ExitStack()
        self._request: Request | None = None
        self._answer: Answer | None = None

    def batches(self, exchange: Exchange[None]) -> Iterator[Any]:
        """Yield the batch of each request, and expect `take` to be called in between."""
        try:
            while (request := exchange.request) is not None:
                batch = self._visits.oracle.blocks.load(request.block)
                self._request, self._answer = request, None
                with self._lent:
                    self._lent.enter_context(self._visits.lend(request))
                    yield batch
                if self._answer is None:
                    raise RuntimeError(f"A batch was skipped. {LOOP_CONTRACT}")
                self._visits.resume()
                exchange.reply(self._answer)
        finally:
            self._request = None
            exchange.abandon()

    def take(self, loss: object) -> None:
        """Record the loss of the current batch."""
        if self._request is None or self._answer is not None:
            raise RuntimeError(
                f"step(loss=...) was called with no batch to answer. {LOOP_CONTRACT}"
            )
        self._answer = self._visits.answer(self._request, loss, LOOP_CONTRACT)
        self._lent.close()
