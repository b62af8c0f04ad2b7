"""Answers requests by calling a closure, and holds the closure to its contract."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._solver.oracle import Task
from .blockwise import BlockOracle
from .domain import may_be_numerical, rejects_trial
from .stage import Answer, Request, read_loss, read_weight

T = TypeVar("T")
Closure = Callable[..., Any]
Responder = Callable[[Request], Answer]

BATCH_CONTRACT = (
    "With data=, the closure takes a batch, runs the forward pass, and returns the mean loss or "
    "one loss per sample as a tensor, or the pair (mean loss, weight). It does not call backward."
)
PLAIN_CONTRACT = (
    "Without data=, the closure takes no argument, runs the forward pass, calls loss.backward() "
    "and returns the loss as a tensor, as for torch.optim.LBFGS."
)


def without_autocast(device_type: str) -> AbstractContextManager[object]:
    """Autocast is meant for the loss, not for the optimizer's own arithmetic."""
    active = torch.is_autocast_enabled(device_type)
    return torch.autocast(device_type, enabled=False) if active else nullcontext()


class Exchange(Generic[T]):
    """A running task, and the request at which it has paused."""

    result: T  # what the task has returned, once it has ended

    def __init__(self, task: Task[T], device: torch.device) -> None:
        self._task, self._kind = task, device.type
        self.request: Request | None = None  # None once the task has ended
        self.reply(None)

    def reply(self, answer: Answer | None) -> None:
        """Run the task up to its next request."""
        try:
            if torch.is_autocast_enabled(self._kind):
                with without_autocast(self._kind):
                    return self.reply(answer)
            with np.errstate(all="ignore"):  # the algorithm expects NaN and inf, as torch does
                self.request = self._task.send(answer)
        except StopIteration as stop:
            self.request, self.result = None, stop.value

    def finish(self, respond: Responder) -> T:
        """Answer all remaining requests. If that fails, the task undoes its work."""
        try:
            while self.request is not None:
                self.reply(respond(self.request))
        finally:
            self.abandon()
        return self.result

    def abandon(self) -> None:
        """Have the task undo its work, unless it has ended."""
        self._task.close()


def split(output: object) -> tuple[object, float | None]:
    """The loss and the weight, of a closure or a `training_step` that may return both."""
    if type(output) is Tensor:
        return output, None
    if isinstance(output, Mapping) and "loss" in output:
        return output["loss"], read_weight(output.get("weight"))
    if isinstance(output, tuple) and len(output) == 2:
        return output[0], read_weight(output[1])
    return output, None


def responder(closure: Closure, oracle: BlockOracle, *, calls_backward: bool = False) -> Responder:
    """Wrap either kind of closure. One that takes no batch always `calls_backward`."""
    stage, has_batches = oracle.stage, oracle.has_batches
    calls_backward |= not has_batches
    contract = BATCH_CONTRACT if has_batches else PLAIN_CONTRACT

    def evaluate(request: Request, *batch: object) -> Answer:
        try:
            if calls_backward:
                with stage.following(request):
                    output = closure(*batch)
            else:
                output = closure(*batch)
        except Exception as error:
            return reject(request, error)
        loss, weight = split(output)
        if weight == 0:
            return stage.skipped()
        value = read_loss(loss, oracle.size_of(request, loss), contract)
        if calls_backward:
            return stage.read(request, value, weight)
        for p in oracle.layout.parameters:
            if p.grad is not None:
                raise RuntimeError(f"The closure called backward. {contract}")
        try:
            gradients, terms = stage.differentiate(request, loss)  # type: ignore[arg-type]
        except Exception as error:
            return reject(request, error)
        return Answer(*value, gradients, weight, terms)

    def reject(request: Request, error: Exception) -> Answer:
        if not (request.trial and rejects_trial(error, oracle.domain_errors)):
            raise error
        return stage.rejected()

    def respond(request: Request) -> Answer:
        batch = (oracle.batches.load(request.block),) if has_batches else ()
        try:
            # Gradients are enabled even if only the value is asked for, since the loss may
            # differentiate.
            enabled = evaluate if torch.is_grad_enabled() else torch.enable_grad()(evaluate)
            return oracle.call(request, lambda: enabled(request, *batch))
        except TypeError as error:
            if not accepts(closure, batch):
                raise TypeError(
                    f"The closure cannot be called with {len(batch)} argument(s). {contract}"
                ) from error
            raise
        except RuntimeError as error:
            if "graph a second time" in str(error):
                raise RuntimeError(
                    "The loss reuses a graph: is part of the forward pass outside the closure? "
                    f"{contract}"
                ) from error
            raise

    return respond


def forgiving(respond: Responder, oracle: BlockOracle, accepted: Tensor) -> Responder:
    """Also reject a trial at which a library raises an error of its own, if the weights cause it.

    They do if the closure still works at the `accepted` ones, and raises at the trial again.
    """

    def forgive(request: Request) -> Answer:
        try:
            return respond(request)
        except Exception as error:
            if not (request.trial and may_be_numerical(error)):
                raise
            respond(request._replace(x=accepted, trial=False))
            try:
                respond(request)
            except type(error):
                oracle.forgiven.append(type(error).__name__)
                return oracle.stage.rejected()
            raise

    return forgive


def accepts(closure: Closure, arguments: tuple[object, ...]) -> bool:
    """Whether it is a function that can be called with these arguments."""
    try:
        inspect.signature(closure).bind(*arguments)
    except TypeError:
        return False
    except ValueError:  # a builtin with no signature
        pass
    return True
