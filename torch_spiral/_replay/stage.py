"""One evaluation of the user's loss: what it is given, and what is seen of what it does."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import NamedTuple

import torch
from torch import Tensor

from .._basics.scalars import Scalar, widest
from .backward import Gradients, OwnBackward, UsersBackward, listening
from .denominators import Denominators, Term
from .layers import Layers
from .layout import Layout
from .modules import Modules


class Looks(NamedTuple):
    """What to examine in one evaluation, for signs of the user's edits. Each look has a cost."""

    at_weights: bool = False
    at_gradients: bool = False
    at_graph: bool = False


class Request(NamedTuple):
    """Asks a driver for the mean loss of one block at `x`."""

    block: int
    x: Tensor
    gradient: bool = True
    full: bool = False  # it is part of a full pass or a sweep, which asks for the blocks in turn
    trial: bool = True  # `x` is the algorithm's choice, not the user's
    live: bool = False  # the model holds `x` already, and keeps the step that follows
    sweep: bool = False  # its gradient makes a step of a sweep, as it would one of Adam
    looks: Looks = Looks()


class Answer(NamedTuple):
    """A driver's reply to a `Request`: the batch's mean loss and its gradients."""

    loss: Scalar
    eps: float
    gradients: Gradients  # all `None` unless asked for
    weight: float | None = None  # if the user gave one; zero skips the batch
    terms: tuple[Term, ...] = ()
    edited: bool = False  # the gradients are not those of the loss

    @property
    def has_gradient(self) -> bool:
        """Whether the loss reached any parameter."""
        return bool(set(map(type, self.gradients)) - {type(None)})


class Stage:
    """Loads the weights, and reads the loss and its gradients."""

    def __init__(self, layout: Layout, modules: Modules, layers: Layers | None) -> None:
        self.layout, self._modules, self._layers = layout, modules, layers
        self.weighs = False  # whether to read the terms of each loss
        self.moved: Tensor | None = None  # where the last evaluation was seen to put the weights
        self._own, self.users = OwnBackward(layout.parameters), UsersBackward(layout)
        self._denominators, self._terms = Denominators(), tuple[Term, ...]()
        self._stale: list[tuple[Tensor, Tensor, int]] = []

    @contextmanager
    def holding(
        self, request: Request, randomness: AbstractContextManager[None], *, as_torch: bool
    ) -> Iterator[None]:
        """Enclose an evaluation. `as_torch` leaves `.grad` to the closure, as its LBFGS does."""
        layout, self.moved, self._terms = self.layout, None, ()
        if not request.live:
            layout.write(request.x)
        if as_torch:
            self._stale = [
                (p, g, g._version) for p in layout.parameters if (g := p.grad) is not None
            ]
        else:
            for p in layout.parameters:
                p.grad = None
        self.users.forget()
        with randomness, self._modules.evaluating(request.trial):
            yield
        if (request.looks.at_weights or as_torch) and (
            x := layout.read(request.x)
        ) is not request.x:
            self.moved = x

    def following(self, request: Request) -> AbstractContextManager[object]:
        """Enclose the user's own backward pass."""
        copies = request.looks.at_gradients or (self.users.is_touched and not request.sweep)
        is_new = self._layers is not None and self._layers.depth is None
        if not (copies or self.weighs or self._stale or is_new):
            return nullcontext()

        def listener(loss: Tensor | None, backward: Callable[[], None]) -> None:
            stale, self._stale = self._stale, []
            for p, gradient, version in stale:  # the closure has forgotten `zero_grad`
                if p.requires_grad and p.grad is gradient and gradient._version == version:
                    gradient.detach().zero_()
            self._terms = (
                () if loss is None else self._terms_of(request, loss.sum() if loss.ndim else loss)
            )
            backward()
            if copies:
                self.users.copy(None if loss is None else loss.detach().clone())

        return listening(listener)

    def read(self, request: Request, loss: tuple[Scalar, float], weight: float | None) -> Answer:
        """The answer of code that has called `backward` itself."""
        gradients, edited = self.users.read(loss[0], unclip=not request.sweep)
        return Answer(*loss, gradients, weight, self._terms, edited)

    def differentiate(self, request: Request, loss: Tensor) -> tuple[Gradients, tuple[Term, ...]]:
        """The gradients and the terms of a loss whose backward pass is ours to make."""
        terms = self._terms_of(request, loss)
        if not (request.gradient and loss.requires_grad):
            return [None] * len(self.layout.parameters), terms
        return self._own(loss.mean() if loss.ndim else loss, inspect=request.looks.at_graph), terms

    def skipped(self) -> Answer:
        """The answer for a batch that the user's code has left out."""
        return Answer(0.0, 0.0, [None] * len(self.layout.parameters), 0.0)

    def rejected(self) -> Answer:
        """The answer for a trial outside the loss's domain."""
        return Answer(math.nan, 0.0, [None] * len(self.layout.parameters))

    def _terms_of(self, request: Request, loss: Tensor) -> tuple[Term, ...]:
        if (layers := self._layers) and layers.depth is None and loss.grad_fn is not None:
            layers.read(loss)
        if not (self.weighs and loss.requires_grad):
            return ()
        return tuple(self._denominators.terms(loss, thorough=request.looks.at_graph))


def read_loss(
    loss: object, samples: int | None, contract: str, name: str = "loss"
) -> tuple[Scalar, float]:
    """The mean of a loss and the epsilon of its dtype. `samples` is the length it may have."""
    if not isinstance(loss, Tensor) or not loss.is_floating_point():
        got = loss.dtype if isinstance(loss, Tensor) else type(loss).__name__
        raise TypeError(f"The {name} must be a real floating-point tensor, got {got}. {contract}")
    eps = torch.finfo(loss.dtype).eps
    if loss.numel() == 1:
        # A copy, since the caller may write to its own. Only an accelerator has to be waited for.
        return loss.item() if loss.is_cpu else loss.detach().sum(), eps
    if name != "loss":
        raise ValueError(f"The {name} has shape {tuple(loss.shape)}. Take its sum. {contract}")
    if loss.shape not in ((samples,), (samples, 1)):
        batch = f" for a batch of {samples}" if samples else ""
        raise ValueError(
            f"The loss has shape {tuple(loss.shape)}{batch}. Take its mean, and check that "
            f"predictions and targets have one shape. {contract}"
        )
    return loss.detach().mean(dtype=widest(loss)), eps


def read_weight(weight: object) -> float | None:
    """A batch's `weight`, checked."""
    if weight is None:
        return None
    try:
        value = float(weight.detach() if isinstance(weight, Tensor) else weight)  # type: ignore[arg-type]
    except (TypeError, ValueError, RuntimeError):
        value = math.nan
    if not 0 <= value < math.inf:
        got = (
            f"shape {tuple(weight.shape)}"
            if getattr(weight, "ndim", 0) and hasattr(weight, "shape")
            else repr(weight)
        )
        raise ValueError(
            f"weight must be one finite number, zero or more, got {got}. Pass what the batch's "
            "mean loss was divided by, such as mask.sum()."
        )
    return value
