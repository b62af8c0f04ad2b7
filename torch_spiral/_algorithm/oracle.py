"""What the algorithm may ask about the loss."""

import math
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from .._core.point import Evaluation

if TYPE_CHECKING:
    from .table import Table

T = TypeVar("T")
# A computation that may pause for the loss. What it yields concerns only oracles and their drivers.
Task = Generator[Any, Any, T]


class BudgetSpentError(Exception):
    """The next evaluation would exceed `max_passes`."""


class Comparison(NamedTuple):
    """The mean loss `F` of one block at a point `x` and at an earlier point."""

    loss: float  # F(x)
    earlier_loss: float
    earlier_slope: float  # ⟨∇F(earlier), x − earlier⟩
    change: Tensor  # ∇F(x) − ∇F(earlier)


class Oracle(ABC):
    """Evaluates the loss on fixed blocks of samples, and counts what that costs."""

    # Whether a long sweep can be cheap enough, next to a full pass, to be worth trying.
    sweeps_pay = True

    def __init__(self, counts: np.ndarray) -> None:
        self.counts = counts  # samples in each block
        self.samples = int(counts.sum())
        self.weights = counts / self.samples
        self.spent = 0  # per-sample evaluations so far
        self.limit = math.inf

    @abstractmethod
    def evaluate(self, x: Tensor, *, gradient: bool = True, trial: bool = True) -> Task[Evaluation]:
        """Make a full pass. A `trial` may lie outside the loss's domain, and then it is NaN."""

    @abstractmethod
    def compare(self, block: int, x: Tensor, earlier: Tensor | Evaluation) -> Task[Comparison]:
        """Evaluate one block at two points. A full pass at `earlier` may have left a memo."""

    def evaluate_some(self, x: Tensor, blocks: np.ndarray) -> Task[Evaluation]:
        """The mean loss of some blocks at a trial point, with its gradient."""
        raise NotImplementedError

    def gradient_change(self, at: Evaluation, x: Tensor, *, exact: bool) -> Task[Tensor | None]:
        """`∇f(x) − ∇f(at)` if that is finite. Unless `exact`, some of the samples will do."""
        nearby = yield from self.evaluate(x)
        return nearby.gradient - at.gradient if nearby.finite else None

    @property
    def drew(self) -> bool:
        """Whether the loss has been seen to consume random numbers."""
        return False

    def use_draw(self, draw: int) -> None:  # noqa: B027
        """Choose those numbers for the evaluations to come."""

    def has_changed(self, *, whole: bool) -> bool:
        """Whether the loss is known to be another than at the last call. `whole` spares no cost."""
        return False

    def announce(self, order: np.ndarray) -> None:  # noqa: B027
        """Take note of the blocks that `compare` will be asked for, so as to load them ahead."""

    def sweep_at_once(self, table: "Table", order: np.ndarray) -> bool:
        """Do all of the paper's sweep on `table` and return true, or leave it to the caller."""
        return False

    @contextmanager
    def engaged(self) -> Iterator[None]:
        """Enclose all evaluations of one transaction, and undo their side effects at its end."""
        yield

    def accept(self, evaluation: Evaluation) -> None:  # noqa: B027
        """Keep the side effects of the pass that an iteration has settled on."""

    def affords_a_pass(self) -> bool:
        """Whether the budget has room for a full pass."""
        return self.spent + self.samples <= self.limit

    def charge(self, samples: int) -> None:
        """Count evaluations that are about to be made."""
        if self.spent + samples > self.limit:
            raise BudgetSpentError
        self.spent += samples
