"""What the algorithm may ask about the loss."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from .._basics.scalars import Scalar
from .._basics.slots import Slot
from .._core.evaluation import Evaluation

T = TypeVar("T")
# A computation that may pause for the loss. What it yields concerns only oracles and their drivers.
Task = Generator[Any, Any, T]


class BudgetSpentError(Exception):
    """The next evaluation would exceed `max_passes`."""


class TimeSpentError(BudgetSpentError):
    """`max_seconds` are over."""


class Comparison(NamedTuple):
    """The mean loss `F` of one block at a point `x` and at an earlier point."""

    loss: float  # F(x)
    earlier_loss: float
    earlier_slope: float  # ⟨∇F(earlier), x − earlier⟩
    change: Tensor  # ∇F(x) − ∇F(earlier)


class Visit(NamedTuple):
    """The mean loss of one batch of the default's sweep."""

    loss: Scalar
    gradient: Tensor | None  # `None` if the loss has none
    samples: int
    weight: float  # what the mean was divided by; zero if the batch was skipped
    moved: Tensor | None = None  # the weights, if the user's code has set others
    # The user's code has set the weights, or has edited the gradient or other weights of the loss.
    edited: bool = False


class Block(NamedTuple):
    """The mean loss of one block at `x`."""

    number: int
    x: Tensor
    loss: Scalar
    gradient: Tensor
    weight: float  # what the mean was divided by; zero if the batch was skipped


class Oracle(ABC):
    """Evaluates the loss on fixed blocks of samples, and counts what that costs."""

    # Whether steps on a few blocks can be cheap enough, next to a full pass, to be worth trying.
    samples_pay = True
    # Whether the oracle has the methods for sweeps, and the `slots` of the parameters.
    can_sweep = False
    slots: Sequence[Slot]
    size: int  # the number of weights
    is_convex = False  # whether the loss is known to be convex
    draw = 0  # the number of the random draw that the loss gets

    def __init__(self, counts: np.ndarray) -> None:
        self.counts = counts  # samples in each block
        self.samples = int(counts.sum())
        self.shares = counts / self.samples  # each block's weight in the mean loss
        self.spent = 0  # per-sample evaluations so far
        self.limit = math.inf
        self._watch_passes: Callable[[], None] | None = None

    @abstractmethod
    def evaluate(self, x: Tensor, *, gradient: bool = True, trial: bool = True) -> Task[Evaluation]:
        """Make a full pass. A `trial` may lie outside the loss's domain, and then it is NaN."""

    @abstractmethod
    def compare(self, block: int, x: Tensor, earlier: Tensor | Evaluation) -> Task[Comparison]:
        """Evaluate one block at two points. A full pass at `earlier` may have left a memo."""

    def evaluate_some(self, x: Tensor, blocks: np.ndarray) -> Task[Evaluation]:
        """The mean loss of some blocks at a trial point, with its gradient."""
        raise NotImplementedError

    def evaluate_block(self, block: int, x: Tensor, *, trial: bool) -> Task[Block]:
        """Evaluate one of the fixed blocks."""
        raise NotImplementedError

    def announce_blocks(self, order: list[int]) -> None:
        """Take note of the coming calls of `evaluate_block`, so as to load their blocks ahead."""
        raise NotImplementedError

    def tabulating(self, wanted: bool) -> AbstractContextManager[None]:
        """If `wanted`, full passes within keep each block's gradient in their `table`."""
        raise NotImplementedError

    def sweeping(self, draw: int, *, afresh: bool, live: bool) -> AbstractContextManager[None]:
        """Enclose a sweep. `draw` fixes its order, and if `afresh` its batches and random numbers.

        A `live` one is somebody's training loop, whose model keeps each step.
        """
        raise NotImplementedError

    def visit(self, turn: int, x: Tensor, trial: bool) -> Task[Visit]:
        """Evaluate the sweep's batch number `turn`."""
        raise NotImplementedError

    def gradient_change(self, at: Evaluation, x: Tensor, *, exact: bool) -> Task[Tensor | None]:
        """`∇f(x) − ∇f(at)` if that is finite. Unless `exact`, some of the samples will do."""
        nearby = yield from self.evaluate(x)
        return nearby.gradient - at.gradient if nearby.finite else None

    @property
    def drew(self) -> bool:
        """Whether the loss has been seen to consume random numbers."""
        return False

    @property
    def is_network(self) -> bool | None:
        """Whether the loss is a network's, or edits its weights as one may; `None` until seen."""
        return None

    @property
    def has_running_state(self) -> bool:
        """Whether accepting a pass changes buffers that the loss may read."""
        return False

    @property
    def has_foreign_weights(self) -> bool:
        """Whether the loss uses parameters that somebody else may be training."""
        return False

    def use_draw(self, draw: int) -> None:  # noqa: B027
        """Choose the loss's random numbers for the evaluations to come."""

    def has_changed(self, *, whole: bool) -> bool:
        """Whether the loss is known to differ from that of the last call.

        With `whole` all the data is compared, and otherwise only what is cheap to compare.
        """
        return False

    def announce(self, order: np.ndarray) -> None:  # noqa: B027
        """Take note of the blocks that `compare` will be asked for, so as to load them ahead."""

    def __enter__(self) -> None:  # noqa: B027
        """Begin the evaluations of one transaction."""

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:  # noqa: B027
        """End the transaction, and undo the side effects of its evaluations."""

    def accept(self, evaluation: Evaluation | None) -> None:  # noqa: B027
        """Keep the side effects of the pass that an iteration has settled on, or of its sweep."""

    def affords(self, passes: float) -> bool:
        """Whether the budget has room for so many full passes."""
        return self.spent + passes * self.samples <= self.limit

    def charge(self, samples: int) -> None:
        """Count evaluations that are about to be made. Long work that makes none charges zero."""
        if self.spent + samples > self.limit:
            raise BudgetSpentError
        if self._watch_passes is not None and samples in (0, self.samples):
            self._watch_passes()
        self.spent += samples
