"""Answers requests by calling a closure, and holds the closure to its contract."""

import inspect
import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Generic, TypeVar

import torch
from torch import Tensor

from .._algorithm.oracle import Task
from .._core.scalars import widest
from .blockwise import Answer, BlockOracle, Request
from .domain import rejects_trial

T = TypeVar("T")
Closure = Callable[..., Tensor]
Responder = Callable[[Request], Answer]

BATCH_CONTRACT = (
    "With data=, the closure takes a batch, runs the forward pass, and returns the mean loss or "
    "one loss per sample as a tensor. It does not call backward."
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

    result: T  # once it has ended

    def __init__(self, task: Task[T], device: torch.device) -> None:
        self._task, self._kind = task, device.type
        self.request: Request | None = None  # None once the task has ended
        self.reply(None)

    def reply(self, answer: Answer | None) -> None:
        """Run the task up to its next request."""
        try:
            with without_autocast(self._kind):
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


def read_loss(loss: object, samples: int | None, contract: str) -> tuple[Tensor, float]:
    """The mean of a loss and the epsilon of its dtype. `samples` is the length it may have."""
    if not isinstance(loss, Tensor) or not loss.is_floating_point():
        got = loss.dtype if isinstance(loss, Tensor) else type(loss).__name__
        raise TypeError(f"The loss must be a real floating-point tensor, got {got}. {contract}")
    eps = torch.finfo(loss.dtype).eps
    if loss.numel() == 1:
        return loss.detach().sum(), eps  # a copy, since the caller may write to its own
    if loss.shape not in ((samples,), (samples, 1)):
        batch = f" for a batch of {samples}" if samples else ""
        raise ValueError(
            f"The loss has shape {tuple(loss.shape)}{batch}. Take its mean, and check that "
            f"predictions and targets have one shape. {contract}"
        )
    return loss.detach().mean(dtype=widest(loss)), eps


def responder(closure: Closure, oracle: BlockOracle) -> Responder:
    """Wrap either kind of closure."""
    parameters, has_batches = oracle.layout.parameters, oracle.has_batches
    contract = BATCH_CONTRACT if has_batches else PLAIN_CONTRACT

    def evaluate(request: Request, *batch: object) -> Answer:
        try:
            loss = closure(*batch)
        except Exception as error:
            return reject(request, error)
        if not has_batches:
            return Answer(*read_loss(loss, None, contract), [p.grad for p in parameters])
        value, eps = read_loss(loss, oracle.batches.counts.item(request.block), contract)
        if any(p.grad is not None for p in parameters):
            raise RuntimeError(f"The closure called backward. {contract}")
        if not (request.gradient and loss.requires_grad):
            return Answer(value, eps, [None] * len(parameters))
        mean = loss.mean() if loss.ndim else loss
        try:
            return Answer(value, eps, [*torch.autograd.grad(mean, parameters, allow_unused=True)])
        except Exception as error:
            return reject(request, error)

    def reject(request: Request, error: Exception) -> Answer:
        if not (request.trial and rejects_trial(error, oracle.domain_errors)):
            raise error
        return Answer(math.nan, 0.0, [None] * len(parameters))

    def respond(request: Request) -> Answer:
        batch = (oracle.batches.load(request.block),) if has_batches else ()
        try:
            # Even for a value alone: the loss itself may differentiate.
            with oracle.stage(request), torch.enable_grad():
                return evaluate(request, *batch)
        except TypeError as error:
            if not _accepts(closure, batch):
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


def _accepts(closure: Closure, arguments: tuple[object, ...]) -> bool:
    try:
        inspect.signature(closure).bind(*arguments)
    except TypeError:
        return False
    except ValueError:  # a builtin with no signature
        pass
    return True
