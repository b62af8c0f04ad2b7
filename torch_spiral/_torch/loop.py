"""Answers requests from inside somebody else's training loop."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import Tensor

from .blockwise import Answer, BlockOracle, Request
from .closure import Exchange, read_loss

LOOP_CONTRACT = (
    "For every batch of opt.batches(), compute the mean loss, call loss.backward(), and then "
    "opt.step(loss=loss) once."
)


class Visits:
    """Lends the model to a request for one batch only.

    The code around a batch (logging, validation, a checkpoint, a `break`) then sees accepted
    weights and buffers, never a trial's. A live request is no trial, so nothing is put back.
    """

    def __init__(self, oracle: BlockOracle) -> None:
        self.oracle = oracle
        self._home: Tensor | None = None

    @contextmanager
    def lend(self, request: Request) -> Iterator[None]:
        """Hold the request's weights."""
        if request.live:
            with self.oracle.stage(request):
                yield
            return
        if self._home is None:
            self._home = self.oracle.layout.read()
        self.resume()
        try:
            with self.oracle.stage(request):
                yield
        finally:
            self.oracle.buffers.suspend()
            self.oracle.layout.write(self._home)

    def resume(self) -> None:
        """Put back the buffers of the pass under way, for the algorithm to go on."""
        self.oracle.buffers.resume()

    def answer(self, request: Request, loss: object, contract: str) -> Answer:
        """Read the loss, and the gradients that its backward pass left."""
        samples = self.oracle.batches.counts.item(request.block)
        gradients = [p.grad for p in self.oracle.layout.parameters]
        if not request.live:  # the loop may zero them in place before the algorithm goes on
            gradients = [g if g is None else g.clone() for g in gradients]
        return Answer(*read_loss(loss, samples, contract), gradients)


class OpenLoop:
    """One run through `batches()`."""

    def __init__(self, visits: Visits, exchange: Exchange[None]) -> None:
        self._visits, self._exchange = visits, exchange
        self._lent = ExitStack()
        self._request: Request | None = None
        self._answer: Answer | None = None

    def batches(self) -> Iterator[Any]:
        """Yield the batch of each request, and expect `take` to be called in between."""
        exchange = self._exchange
        try:
            while (request := exchange.request) is not None:
                batch = self._visits.oracle.batches.load(request.block)
                self._request, self._answer = request, None
                with self._lent:
                    self._lent.enter_context(self._visits.lend(request))
                    yield batch
                if self._answer is None:
                    raise RuntimeError(f"A batch was skipped. {LOOP_CONTRACT}")
                if not request.live:
                    self._visits.resume()
                    exchange.reply(self._answer)
        finally:
            self._request = None
            exchange.abandon()

    def take(self, loss: object) -> None:
        """Record the loss of the current batch. In a live sweep, step at once."""
        if self._request is None or self._answer is not None:
            raise RuntimeError(
                f"step(loss=...) was called with no batch to answer. {LOOP_CONTRACT}"
            )
        self._answer = self._visits.answer(self._request, loss, LOOP_CONTRACT)
        self._lent.close()
        if self._request.live:
            self._exchange.reply(self._answer)
