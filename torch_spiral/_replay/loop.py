"""Answers requests from inside somebody else's training loop."""

from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor

from . import remarks
from .blockwise import BlockOracle
from .buffers import Values, write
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
        # the parameters' version counters, while they are lent
        self._versions: list[int] | None = None
        self._edits: tuple[list[tuple[Tensor, Tensor]], Values] | None = None
        self._stand_by()

    @contextmanager
    def lend(self, request: Request) -> Iterator[None]:
        """Hold the request's weights."""
        self.oracle.buffers.resume()
        try:
            with self.oracle.holding(request):
                self._versions = [p._version for p in self.oracle.layout.parameters]
                yield
        finally:
            self._versions = None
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

    def note_edits(self) -> None:
        """Copy the tensors that the user has set, as by loading a checkpoint, for `abandon`.

        A loop that is left while somebody holds its iterator may be closed at any later time.
        """
        if (request := self.exchange.request) is None:
            return
        layout, versions = self.oracle.layout, self._versions
        left = request.x if versions or self._home is None else self._home
        found = zip(layout.parameters, layout.views(left), strict=True)
        edits = [
            (p, p.detach().clone())
            for i, (p, old) in enumerate(found)
            if (versions and p._version != versions[i]) or not torch.equal(p, old.to(p))
        ]
        self._edits = (edits, self.oracle.buffers.read()) if edits else None

    def abandon(self) -> None:
        """Undo the iteration, but not an edit of the user's."""
        if self._edits is None:
            self.note_edits()
        self.exchange.abandon()
        (edits, buffers), self._home, self._edits = self._edits or ([], {}), None, None
        for p, value in edits:
            p.detach().copy_(value)
        write(buffers)
        if edits:
            torch.clear_autocast_cache()  # it holds casts of the old values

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
        self._is_refused = False  # our own error has ended the loop, and needs no warning beside it
        self.has_stepped = False  # whether the weights keep any step of this loop
        # whether `break` or an exception has left the loop after some batches
        self.was_left = False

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
                    try:
                        yield batch
                    except GeneratorExit:
                        visits.note_edits()
                        raise
                answered = True
                if self._answer is None:
                    self._reply(self._skipped())
                if request.live:
                    continue
                if (request.looks.at_gradients or request.x.is_cpu) and visits.edited() is not None:
                    if not self.has_stepped:
                        oracle.remarks.add(remarks.WEIGHTS_EDITED)
                    if yields_to_edits:
                        return self.has_stepped
                assert self._answer is not None
                visits.reply(self._answer)
        except GeneratorExit:
            self.was_left = (answered or self._answer is not None) and not self._is_refused
            raise
        finally:
            self._request = None
            visits.abandon()
        return True

    def take(self, loss: object, weight: object) -> None:
        """Record the loss of the current batch. In a live sweep, step at once."""
        if self._request is None or self._answer is not None:
            self._is_refused = True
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
