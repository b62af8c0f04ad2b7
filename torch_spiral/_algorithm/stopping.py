"""When a point is worth a check, and when a run has stalled."""

import math
from dataclasses import dataclass, field, fields
from typing import Any

import torch

from .._core.point import Iterate
from .check import History, Report
from .state import State

STALL = 40  # iterations without a record
FIRST_WAIT = 100  # iterations without a tenfold fall of the residual, before a run counts as slow
RECORD = 0.9  # of the best residual; a smaller fall may be rounding
KINK = 1e4  # the shrinkage of the stepsize, at a steady residual, that suggests one
DRIFT_GROWTH = 3e-3  # of ‖z‖; the last steps of a run that converges are far shorter
DRIFT_GAIN = 1e-5  # of what such a step would gain in the stiffest direction
TENFOLD = 0.1  # the fall of the residual that counts as a milestone
MOST_DRIFT = 8  # so that a run which has stopped drifting is soon cleared
LEVEL = 100  # times its rounding: a smaller fall leaves the objective level


@dataclass
class Monitor:
    """Tells a stall from slow progress."""

    objective: float = math.inf
    residual: float = math.inf
    idle: int = 0  # iterations in which neither of the two set a record
    stuck: int = 0  # iterations in a row that did not move
    # Of the last tenfold fall of the residual: it, the objective and the stepsize.
    milestone: tuple[float, float, float] = (math.inf, math.inf, math.inf)
    shrinkage: float = 1.0  # the most that the stepsize has shrunk since
    iterations: int = 0
    slow: int = 0  # iterations since that fall, or since the last check
    level: int = 0  # iterations in a row that left the objective as it was
    size: float = math.inf  # the last ‖z‖
    highest: float = 0.0  # the greatest size of the objective
    stiffest: float = 0.0  # the greatest curvature that a stepsize has assumed
    drift: int = 0  # up by two if the weights grow for next to no gain, and else down with a gain
    # What checks have found:
    concluded: bool = False  # the run is over, and any further iterations need no check
    distrusts: bool = False  # the residual, so every check is thorough
    badly_scaled: bool = False  # the last one found an uneven diagonal or a soft direction
    wait: float = FIRST_WAIT  # the `slow` iterations that call for one
    goal: float = math.inf  # the `optimality` that the residual must reach to call for one
    pause: float = 0  # those before the residual may call for one
    rest: float = math.inf  # the `level` iterations that do
    decrement: float = math.inf  # the least fall that one has predicted

    unused: dict[str, Any] = field(default_factory=dict)  # keys of older checkpoints

    def state_dict(self) -> dict[str, Any]:
        """For a checkpoint. It omits `concluded`: a resumed run may have other data or `tol`."""
        return self.unused | {key: getattr(self, key) for key in SAVED}

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> "Monitor":
        """Keys that an older checkpoint lacks keep their defaults."""
        unused = {key: value for key, value in state.items() if key not in SAVED}
        return cls(**{key: state[key] for key in SAVED if key in state}, unused=unused)

    def history(self) -> History:
        """What a check may know of the run."""
        exhausted, creeping = self.is_exhausted, self.is_creeping
        return History(
            iterations=self.iterations,
            highest=self.highest,
            decrement=self.decrement,
            is_doubted=self.distrusts or exhausted or creeping,
            is_drifting=self.drift > 2,
            is_slow=self.slow >= self.wait and not (self.distrusts or exhausted),
            is_at_rest=exhausted or (creeping and self.level > 0),
            is_halted=exhausted or self.suspects_a_kink,
            is_exhausted=exhausted,
        )

    def expects_convergence(self, z: Iterate) -> bool:
        """Whether the run has come as far as the last check asked for."""
        return z.optimality <= self.goal and self.slow >= self.pause

    @property
    def is_exhausted(self) -> bool:
        """Whether the iteration has come to a standstill."""
        return self.stuck >= 2 or self.idle >= STALL

    @property
    def is_creeping(self) -> bool:
        """Whether progress is so slow that a check may be the faster way."""
        wait = self.wait / (4 if self.suspects_a_kink else 1)
        return self.slow >= wait or self.level >= self.rest

    @property
    def suspects_a_kink(self) -> bool:
        """Whether the gradient seems to jump: steps shrink and shrink, but the residual stays."""
        return self.shrinkage > KINK

    def note_start(self, state: State) -> None:
        """Take note of where a run begins."""
        assert state.point is not None
        self.highest = max(self.highest, abs(state.point.loss + state.point.g))

    def note_iteration(self, state: State) -> None:
        """Take note of one more iteration. Sweeps have their own test of progress."""
        if state.sweeps is not None and math.isfinite(start := state.sweeps.schedule.start):
            self.highest = max(self.highest, abs(start))
        if state.is_sweeping:
            return
        z = state.point
        assert z is not None
        objective, residual = z.loss + z.g, z.optimality
        if residual < TENFOLD * self.milestone[0]:
            self.milestone, self.shrinkage = (residual, objective, z.stepsize), 1.0
            self.slow, self.pause = 0, max(self.pause - self.slow, 0)
        self.iterations, self.slow = self.iterations + 1, self.slow + 1
        self.shrinkage = max(self.shrinkage, self.milestone[2] / z.stepsize)
        self.stuck = self.stuck + 1 if state.trouble else 0
        self.idle += 1
        least = 8 * z.evaluation.eps * (abs(z.loss) + abs(z.g))
        growth, self.size = z.evaluation.size - self.size, z.evaluation.size
        self.highest = max(self.highest, abs(objective))
        self.stiffest = max(self.stiffest, z.stiffness)
        idly = self.objective - objective < DRIFT_GAIN * self.stiffest * growth**2
        gains = objective < self.objective - least  # at the limit of the precision nothing drifts
        drifts = idly and growth > DRIFT_GROWTH * self.size
        self.drift = min(self.drift + 2, MOST_DRIFT) if drifts else max(self.drift - gains, 0)
        self.level = self.level + 1 if objective >= self.objective - LEVEL * least else 0
        if gains:
            self.objective, self.idle = objective, 0
        if residual < RECORD * self.residual:
            self.residual, self.idle = residual, 0

    def note_check(self, report: Report) -> None:
        """Take note of what a check has found, and set when the next is due."""
        self.goal, self.distrusts = min(self.goal, report.goal), self.distrusts or report.distrusts
        self.badly_scaled = (
            self.badly_scaled if report.badly_scaled is None else report.badly_scaled
        )
        if report.progress is None:
            return
        self.decrement, self.slow, self.level = min(self.decrement, report.decrement), 0, 0
        self.pause = report.passes
        if report.progress:
            self.idle = self.stuck = 0
            self.wait, self.rest = max(2 * report.passes, FIRST_WAIT / 4), 3
        else:
            self.wait, self.rest = 2 * self.wait, 2 * min(self.rest, STALL)


# The fields that Lightning's checkpoints hold.
SAVED = [own.name for own in fields(Monitor) if own.name not in ("concluded", "unused")]


def has_diverged(state: State) -> bool:
    """Whether the iterates have run off to where their squares are about to overflow."""
    if (here := state.here) is None:
        return False
    limit = 1e15 if here.z.dtype == torch.float32 else 1e50
    return here.size > limit or here.loss < -limit * limit
