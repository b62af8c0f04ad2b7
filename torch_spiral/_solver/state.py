"""The settings of the method, and everything that one iteration hands to the next."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
from torch import Tensor

from .._core.evaluation import Evaluation
from .._core.geometry import Geometry
from .._core.point import Iterate
from .._core.stepsizes import Stepsizes
from ..directions import Direction
from .sweep.progress import Progress

Trouble = Literal["rounding", "lipschitz", "descent"]
PAPERS_SWEEPS = ("shuffled", "cyclic", "random")


class StuckError(Exception):
    """The iteration cannot move."""

    def __init__(self, trouble: Trouble, direction_failed: bool = False) -> None:
        self.trouble, self.direction_failed = trouble, direction_failed


@dataclass(frozen=True)
class Outcome:
    """What an iteration did. The direction hears of it when the iteration is committed."""

    pairs: tuple[tuple[Iterate, Iterate], ...] = ()  # the two ends of each step
    direction_failed: bool = False  # the linesearch found nothing along it
    length: float = 0.0  # the norm of the whole step, if it was measured

    def report_to(self, direction: Direction) -> None:
        """Tell a direction of all this."""
        if self.direction_failed:
            direction.after_failure()
        for old, new in self.pairs:
            direction.update(old, new)


@dataclass(kw_only=True)
class Settings:
    """The optimizer's arguments that the algorithm reads as they are."""

    lr: float | None = None  # a guess of γ̂
    sweep: str = "auto"
    sweep_length: int | None = None
    beta: float = 0.5
    max_backtracks: int = 5
    direction_bound: float = 1e16
    seed: int = 0


@dataclass(kw_only=True)
class Method(Settings):
    """The `Settings`, with the arguments that are bound to the blocks and the parameters."""

    new_direction: Callable[[], Direction]
    kernels: Sequence[Geometry]
    inverses: np.ndarray | None  # 1 / γ_b from the user's constants
    adaptive: bool
    redraws: bool  # each iteration has random numbers of its own
    # Each sweep has random numbers of its own, and its own batches if the loader shuffles.
    redraws_sweeps: bool

    @property
    def is_papers(self) -> bool:
        """Whether this is the paper's method rather than the default."""
        return self.sweep in PAPERS_SWEEPS

    @property
    def may_sweep(self) -> bool:
        """Whether the options leave the step and its metric to the default's sweep."""
        euclidean = all(kernel.is_euclidean for kernel in self.kernels)
        return self.adaptive and euclidean and self.sweep == "auto"


class Rounds(NamedTuple):
    """What one round on samples hands to the next."""

    due: int = 0  # the first iteration in which a round may be tried
    damping: float = 0.0  # `μ` of `sampling.py`; 0 before the first round

    def ended(self) -> "Rounds":
        """The record after a round that has missed. A new start or `solve` tries them again."""
        return self._replace(due=sys.maxsize)


class Variability(NamedTuple):
    """Why two passes at one point have been seen to disagree. `changes.py` alone sets it."""

    volatile: bool = False  # the user changed the loss before the last iteration, and may again
    # Whether two passes in a row at one point agree; `None` until that has been tested.
    repeatable: bool | None = None
    stochastic: bool | None = None  # whether a new draw changes the loss, once it has drawn

    @property
    def is_noisy(self) -> bool:
        """Whether the loss has randomness that we cannot hold fixed, such as NumPy's."""
        return self.repeatable is False


@dataclass
class State:
    """An iteration works on a shallow copy, and rebinds its fields but never writes into them."""

    # The direction learns in place, and so only at the commit. To forget its pairs, bind a new one.
    direction: Direction
    here: Evaluation | None = None  # the last weights that a full pass has measured
    stepsizes: Stepsizes | None = None
    point: Iterate | None = None  # a cache of the two above; not saved

    iterations: int = 0
    spent: int = 0  # per-sample evaluations
    backtracks: int = 0  # the last iteration's
    trouble: Trouble | None = None  # why the last iteration did not move
    started: bool = False  # `here` came out of an iteration, not from the user

    recent_norm: float = 0.0  # a recent ‖z‖, which stays useful when the solution is zero
    max_curvature: float = 0.0  # the greatest recent curvature; 0 before any was seen
    noise: float = 0.0  # The noise in the loss's values, if a linesearch has lately run into any.
    scale: float = 0.0  # what the residual is relative to

    variability: Variability = field(default_factory=Variability)
    sweeps: Progress | None = None  # the averaged sweeps, for as long as they may pay
    # Whether proximal sweeps still pay. `None` until the loss has shown if it is a network's.
    proximal: bool | None = False
    rounds: Rounds = field(default_factory=Rounds)

    unused: dict[str, object] = field(default_factory=dict)  # see `_legacy/checkpoints.py`

    def copy(self) -> "State":
        """A shallow copy, for a transaction to work on."""
        return State(**self.__dict__)

    @property
    def measured(self) -> Iterate:
        """`point`, for a caller that knows it not to be `None`."""
        assert self.point is not None
        return self.point

    @property
    def is_sweeping(self) -> bool:
        """Whether sweeps do the work, and not the direction."""
        return self.sweeps is not None and self.sweeps.schedule.sweeping

    @property
    def is_ahead(self) -> bool:
        """Whether sweeps have moved the weights since the last full pass."""
        return self.sweeps is not None and self.sweeps.ahead

    @property
    def weights(self) -> Tensor | None:
        """The weights that the model was left with."""
        if self.sweeps is not None and self.sweeps.ahead and self.sweeps.steps is not None:
            return self.sweeps.steps.weights
        return self.here.z if self.here else None

    def forget_point(self) -> None:
        """The run will not come back to the last measured point."""
        self.here = self.stepsizes = self.point = None
