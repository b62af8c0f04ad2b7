"""The settings of the method, and everything that one iteration hands to the next."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from torch import Tensor

from .._point import Evaluation, Point
from .._stepsizes import Stepsizes
from ..directions import Direction
from ..kernels import Kernel

Trouble = Literal["rounding", "lipschitz", "descent"]


class StuckError(Exception):
    """The iteration cannot move."""

    def __init__(self, trouble: Trouble) -> None:
        self.trouble = trouble


@dataclass(frozen=True)
class Method:
    """The options that the algorithm reads."""

    direction: Direction
    blank: Direction  # one that never learns; it stands in until a reset can be committed
    kernels: Sequence[Kernel]
    inverses: np.ndarray | None  # 1 / γ_b from the user's constants
    adaptive: bool
    guess: float | None  # of γ̂
    sweep: str
    sweep_length: int | None
    beta: float
    max_backtracks: int
    direction_bound: float
    seed: int


@dataclass
class State:
    """An iteration works on a shallow copy, and rebinds its fields but never writes into them."""

    here: Evaluation | None = None  # the weights that the model holds
    steps: Stepsizes | None = None
    point: Point | None = None  # a cache of the two above; not saved
    probe: tuple[Tensor, Tensor] | None = (
        None  # a step from `here` and its gradient change; not saved
    )

    iterations: int = 0
    spent: int = 0  # per-sample evaluations
    backtracks: int = 0  # of the last iteration
    trouble: Trouble | None = None  # why the last iteration did not move
    started: bool = False  # `here` came out of an iteration, not from the user
    forget: bool = False  # the direction's memory is void

    extent: float = 0.0  # a recent ‖z‖, which stays useful when the solution is zero
    peak: float = 0.0  # the greatest recent curvature; 0 before any was seen
    scale: float = 0.0  # what the residual is relative to
    sensitivity: None = None  # unused, but a part of the checkpoint's format

    volatile: bool = False  # the loss changed before the last iteration, and may again
    repeatable: bool | None = None  # whether two passes at one point agree, once tested

    sweep_due: int = 0  # the iteration of the next long sweep
    sweep_wait: int = 0
    sweep_reach: float = 0.0  # its stepsize as a multiple of γ̂
    gain: float = 0.0  # fall of the Lyapunov value per pass in the last linesearch
