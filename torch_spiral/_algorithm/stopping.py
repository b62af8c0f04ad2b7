"""When a point is worth a check, and when a run has stalled.

The residual is the proximal gradient step in units of the gradient. It is judged against the
smaller of two scales. One is its first value. The other is the sensitivity: how far the gradient
moves, per unit, when every parameter is perturbed in proportion to its size. The first alone would
pass a run that began on a cliff long before it reached the valley, and fail one that began at the
solution. A residual below `tol` calls for the test in `check/`, which has the last word.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._basics.scalars import norm
from .._core.point import Iterate
from .state import State

SAVED = (  # the keys of a `Monitor` in Lightning's checkpoints
    *("objective", "residual", "idle", "stuck", "milestone", "shrinkage", "iterations", "slow"),
    *("level", "size", "highest", "stiffest", "drift", "wary", "badly_scaled", "wait", "pause"),
    *("rest", "decrement"),
)
STALL = 40  # iterations without a record
FIRST_WAIT = 100  # iterations without a tenfold fall of the residual, before a run counts as slow
RECORD = 0.9  # of the best residual; a smaller fall may be rounding
KINK = 1e4  # the shrinkage of the stepsize, at a steady residual, that suggests one
SURE_KINK = 1e6  # and that at which a creeping objective stops counting as progress
CREEP = 1e-4  # of the recent fall: what an iteration must then gain
DRIFT_GROWTH = 3e-3  # of ‖z‖; the last steps of a run that converges are far shorter
DRIFT_GAIN = 1e-5  # of what such a step would gain in the stiffest direction
TENFOLD = 0.1  # the fall of the residual that counts as a milestone
MOST_DRIFT = 8  # so that a run which has stopped drifting is soon cleared
LEVEL = 100  # times its rounding: a smaller fall leaves the objective level


def spacing(eps: float) -> float:
    """The relative length of a probe: far above rounding, yet short enough for a quadratic."""
    return eps ** (1 / 3) / 4


def default_tolerance(eps: float) -> float:
    """What float64, or else float32, can be expected to reach."""
    return 1e-8 if eps < 1e-10 else 3e-6


def relative_residual(state: State) -> float:
    """The figure that `tol` bounds."""
    assert state.point is not None
    here, value, scale = state.point.evaluation, state.point.optimality, state.scale
    # Both scales vanish if the start and the solution are zero; then only the loss offers one.
    spread = math.sqrt(state.max_curvature * abs(here.loss))
    at_zero = state.max_curvature * max(here.size, state.recent_norm) <= 8 * here.eps * spread
    if at_zero and value <= 8 * here.eps * abs(here.loss):  # a kink makes any curvature look right
        scale = max(scale, spread)
    return value / scale if scale else math.inf if value else 0.0


def is_settled(z: Iterate, state: State) -> bool:
    """Whether the zeros and active bounds of `z` are exact, or cannot be made so."""
    if state.trouble is not None:
        return True
    if not z.penalty.has_faces:
        return (state.started or not z.gap) and torch.equal(z.z == 0, z.v == 0)
    return z.free is None or torch.equal(torch.where(z.free, z.z, z.v), z.z)


def local_scale(z: Iterate, probe: tuple[Tensor, Tensor]) -> float:
    """The sensitivity, from the step and the gradient change of a relative perturbation."""
    eps = z.evaluation.eps
    # Where the gradient is balanced by that of `g`, their rounding sets a scale too.
    balanced = norm(z.gradient if z.free is None else z.gradient * z.free)
    return max(norm(probe[1]) / spacing(eps), min(32 * eps / default_tolerance(eps), 1) * balanced)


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
    wary: bool = False  # the residual cannot be trusted, so every check is thorough
    badly_scaled: bool = False  # the last one found an uneven diagonal or a soft direction
    wait: float = FIRST_WAIT  # the `slow` iterations that call for one
    pause: float = 0  # those before the residual may call for one
    rest: float = math.inf  # the `level` iterations that do
    decrement: float = math.inf  # the least fall that one has predicted

    def state_dict(self) -> dict[str, Any]:
        """For a checkpoint. It omits `concluded`: a resumed run may have other data or `tol`."""
        return {key: getattr(self, key) for key in SAVED}

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> "Monitor":
        """Keys that an older checkpoint lacks keep their defaults."""
        return cls(**{key: state[key] for key in SAVED if key in state})

    @property
    def is_exhausted(self) -> bool:
        """Whether the iteration has come to a standstill."""
        return self.stuck >= 2 or self.idle >= STALL

    @property
    def is_drifting(self) -> bool:
        """Whether the weights have lately grown, more than once, for next to no gain."""
        return self.drift > 2

    @property
    def is_creeping(self) -> bool:
        """Whether progress is so slow that a check may be the faster way."""
        wait = self.wait / (4 if self.shrinkage > SURE_KINK else 1)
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
        at_rounding = z.gap <= z.evaluation.eps * z.evaluation.size
        self.idle += 1 + state.backtracks // 3 + at_rounding
        least = 8 * z.evaluation.eps * (abs(z.loss) + abs(z.g))
        if self.shrinkage > SURE_KINK:  # along a kink the objective can creep down for ever
            least = max(least, CREEP * (self.milestone[1] - objective))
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

    def note_check(self, passes: float, decrement: float, *, gained: bool) -> bool:
        """Take note of a check that did not end the run, and return whether it made progress."""
        progress = gained or decrement < self.decrement / 4
        self.decrement, self.slow, self.level = min(self.decrement, decrement), 0, 0
        self.pause = passes
        if progress:
            self.idle = self.stuck = 0
            self.wait, self.rest = max(2 * passes, FIRST_WAIT / 4), 3
        else:
            self.wait, self.rest = 2 * self.wait, 2 * min(self.rest, STALL)
        return progress


def has_diverged(state: State) -> bool:
    """Whether the iterates have run off to where their squares are about to overflow."""
    if (here := state.here) is None:
        return False
    limit = 1e15 if here.z.dtype == torch.float32 else 1e50
    return here.size > limit or here.loss < -limit * limit
