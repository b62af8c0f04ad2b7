"""Answers requests from inside somebody else's training loop."""

import dis
import inspect
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import Tensor

from . import remarks
from .blockwise import BlockOracle
from .closure import Exchange
from .remarks import LOOP_CONTRACT
from .stage import Answer, Request, read_loss, read_weight


class Visits:
    """Lends the model to a request for one batch only.

    The code around a batch (logging, validation, a checkpoint, a `break`) then sees accepted
    weights and buffers, never a trial's. A live request is no trial, so nothing is put back.
    """

    def __init__(self, oracle: BlockOracle, exchange: Exchange[None]) -> None:
        self.oracle, self.exchange = oracle, exchange
        self._home: Tensor | None = None
        self._stand_by()

    @contextmanager
    def lend(self, request: Request) -> Iterator[None]:
        """Hold the request's weights."""
        self.oracle.buffers.resume()
        try:
            with self.oracle.holding(request):
                yield
        finally:
            if not request.live:
                self._stand_by()

    def answer(self, request: Request, loss: object, weight: object, contract: str) -> Answer:
        """Read the loss, and the gradients that its backward pass left."""
        value = read_loss(loss, self.oracle.size_of(request, loss), contract)
        answer = self.oracle.stage.read(request, value, read_weight(weight))
        if not request.live:  # the loop may zero them in place before the algorithm goes on
            answer.gradients[:] = [g if g is None else g.clone() for g in answer.gradients]
        return answer

    def reply(self, answer: Answer) -> None:
        """Let the algorithm go on to its next request."""
        self.oracle.buffers.resume()
        self.exchange.reply(answer)
        self._stand_by()

    def edited(self) -> Tensor | None:
        """The weights, if the code around a batch has set them while an iteration waits."""
        if self._home is None or self.exchange.request is None:
            return None
        return None if (now := self.oracle.layout.read(self._home)) is self._home else now

    def abandon(self) -> None:
        """Undo the iteration, but not an edit of the user's."""
        edited = self.edited()
        self.exchange.abandon()
        self._home = None
        if edited is not None:
            self.oracle.layout.write(edited)

    def _stand_by(self) -> None:
        if (request := self.exchange.request) is None or request.live:
            return
        if self._home is None:
            self._home = self.oracle.layout.read()
        self.oracle.buffers.suspend()
        self.oracle.layout.write(self._home)


class OpenLoop:
    """One run through `batches()`."""

    def __init__(self, visits: Visits) -> None:
        self._visits, self._lent = visits, ExitStack()
        self._request: Request | None = None
        self._answer: Answer | None = None
        self.has_stepped = False  # the weights keep some step
        self.was_left = False  # on purpose, by `break` or the like, after some batches

    def batches(self, *, yields_to_edits: bool) -> Generator[Any, None, bool]:
        """Yield the batch of each request, and expect `take` to be called in between.

        It returns false if it has given up the iteration, since the loop has set other weights.
        """
        visits, oracle, answered = self._visits, self._visits.oracle, False
        try:
            while (request := visits.exchange.request) is not None:
                batch = oracle.batches.load(request.block)
                self._request, self._answer = request, None
                with self._lent:
                    self._lent.enter_context(visits.lend(request))
                    self._lent.enter_context(oracle.stage.following(request))
                    yield batch
                answered = True
                if self._answer is None:
                    self._reply(self._skipped())
                if request.live:
                    continue
                if (request.watched or request.x.is_cpu) and visits.edited() is not None:
                    if not self.has_stepped:
                        oracle.remarks.add(remarks.WEIGHTS_EDITED)
                    if yields_to_edits:
                        return self.has_stepped
                assert self._answer is not None
                visits.reply(self._answer)
        except GeneratorExit:
            self.was_left = (answered or self._answer is not None) and _is_left_on_purpose()
            raise
        finally:
            self._request = None
            visits.abandon()
        return True

    def take(self, loss: object, weight: object) -> None:
        """Record the loss of the current batch. In a live sweep, step at once."""
        if self._request is None or self._answer is not None:
            raise RuntimeError(
                f"step(loss=...) was called with no batch to answer. {LOOP_CONTRACT}"
            )
        answer = self._visits.answer(self._request, loss, weight, LOOP_CONTRACT)
        self._lent.close()
        self._reply(answer)

    def _reply(self, answer: Answer) -> None:
        self._answer = answer
        if self._request is not None and self._request.live:
            self.has_stepped = True
            self._visits.reply(answer)

    def _skipped(self) -> Answer:
        """A loop may pass over a batch, or over gradients that are not finite."""
        oracle = self._visits.oracle
        gradients = [p.grad for p in oracle.layout.parameters]
        if (
            any(g is not None for g in gradients)
            and oracle.layout.flatten(gradients).isfinite().all()
        ):
            raise RuntimeError(remarks.STEP_SKIPPED)
        return oracle.stage.skipped()


def _is_left_on_purpose() -> bool:
    """An exception closes the loop's iterator just as `break` does, but at another instruction."""
    frame = inspect.currentframe()
    while frame and (
        frame.f_code.co_flags & inspect.CO_GENERATOR or frame.f_globals.get("__name__") == __name__
    ):
        frame = frame.f_back
    if frame is None or frame.f_globals.get("__name__", "").startswith("torch_spiral."):
        return frame is not None  # somebody has kept the iterator, and the next loop closes it
    instruction = dis.opname[frame.f_code.co_code[frame.f_lasti]]
    return instruction.startswith(("POP_", "FOR_ITER", "END_FOR", "STORE_", "DELETE_"))
