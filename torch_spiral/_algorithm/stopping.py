"""When to stop.

The residual is the proximal gradient step in units of the gradient. It is judged against the
smaller of two scales. One is its first value. The other is the sensitivity: how far the gradient
moves, per unit, when every parameter is perturbed in proportion to its size. The first alone would
pass a run that began on a cliff long before it reached the valley, and fail one that began at the
solution.
"""

import math
from dataclasses import dataclass

import torch

from .._point import Point
from .._scalars import norm
from .oracle import Ask
from .position import Position
from .state import State


def default_tolerance(eps: float) -> float:
    """What float64, or else float32, can be expected to reach."""
    return 1e-8 if eps < 1e-10 else 3e-6


def relative_residual(state: State) -> float:
    """The figure that `tol` bounds."""
    assert state.point is not None
    here, value, scale = state.point._evaluation, state.point._optimality, state.scale
    # Both scales vanish if the start and the solution are zero; then only the loss offers one.
    spread = math.sqrt(state.peak * abs(here.loss))
    at_zero = state.peak * max(here.size, state.extent) <= 8 * here.eps * spread
    if at_zero and value <= 8 * here.eps * abs(here.loss):  # a kink makes any `peak` look right
        scale = max(scale, spread)
    return value / scale if scale else math.inf if value else 0.0


def calibrate(position: Position) -> Ask[None]:
    """Set the scale for a run that starts at `position`."""
    local = (yield from _local_scale(position)) if position.z._optimality else 0.0
    position.state.scale = max(position.z._optimality, local or 0.0)


def has_converged(position: Position, tol: float) -> Ask[bool]:
    """Whether the residual is below `tol`. Confirming a yes costs a pass."""
    state, z = position.state, position.z
    if (
        not relative_residual(state) <= tol
        or state.repeatable is False
        or not _is_settled(z, state)
    ):
        return False
    if z._optimality and (local := (yield from _local_scale(position))) is not None:
        state.scale = min(state.scale, local)
    return relative_residual(state) <= tol


def _is_settled(z: Point, state: State) -> bool:
    """Whether the zeros and active bounds of `z` are exact, or cannot be made so."""
    if state.trouble is not None:
        return True
    if not z._penalty.has_faces:
        return (state.started or not z._gap) and torch.equal(z.z == 0, z.v == 0)
    return z._free is None or torch.equal(torch.where(z._free, z.z, z.v), z.z)


def _local_scale(position: Position) -> Ask[float | None]:
    state, z = position.state, position.z
    here = z._evaluation
    if state.sensitivity is None:
        sizes, floor = z.z.abs(), 0.01 * state.extent
        if here.size < floor:
            sizes += floor / math.sqrt(len(sizes))
        if here.size or floor:
            generator = torch.Generator().manual_seed(0)
            noise = torch.rand(len(sizes), generator=generator, dtype=sizes.dtype).sub_(0.5)
            sizes *= noise.add_(noise.sign(), alpha=0.75).to(sizes.device)
            spacing = here.eps ** (1 / 3) / 4
            change = yield from position.oracle.gradient_change(
                here, torch.add(z.z, sizes, alpha=spacing)
            )
            if not math.isfinite(change):
                return None
            state.sensitivity = change / spacing
        else:
            state.sensitivity = 0.0
    # Where the gradient is balanced by that of `g`, their rounding sets a scale too.
    balanced = norm(z.gradient if z._free is None else z.gradient * z._free)
    return max(state.sensitivity, min(32 * here.eps / default_tolerance(here.eps), 1) * balanced)


@dataclass
class Patience:
    """Tells a stall from slow progress."""

    objective: float = math.inf
    residual: float = math.inf
    idle: int = 0  # iterations in which neither of the two set a record
    stuck: int = 0  # iterations in a row that did not move
    # Of the last tenfold fall of the residual: it, the objective and the stepsize.
    milestone: tuple[float, float, float] = (math.inf, math.inf, math.inf)
    shrinkage: float = 1.0  # the most that the stepsize has shrunk since

    @property
    def suspects_a_kink(self) -> bool:
        """Whether the gradient seems to jump: steps shrink and shrink, but the residual stays."""
        return self.shrinkage > 1e4

    def is_exhausted(self, state: State) -> bool:
        """Take note of one more iteration, and return whether to give up."""
        z = state.point
        assert z is not None
        objective, residual = z.loss + z._g, z._optimality
        if residual < 0.1 * self.milestone[0]:
            self.milestone, self.shrinkage = (residual, objective, z.stepsize), 1.0
        self.shrinkage = max(self.shrinkage, self.milestone[2] / z.stepsize)
        self.stuck = self.stuck + 1 if state.trouble else 0
        self.idle += 1 + state.backtracks // 3
        least = 8 * z._evaluation.eps * (abs(z.loss) + abs(z._g))
        if self.shrinkage > 1e6:  # along a kink the objective can creep down for ever
            least = max(least, 1e-4 * (self.milestone[1] - objective))
        if objective < self.objective - least:
            self.objective, self.idle = objective, 0
        if residual < 0.9 * self.residual:
            self.residual, self.idle = residual, 0
        return self.stuck >= 2 or self.idle >= 40 or has_diverged(state)


def has_diverged(state: State) -> bool:
    """Whether the iterates have run off to where their squares are about to overflow."""
    here = state.here
    assert here is not None
    limit = 1e15 if here.z.dtype == torch.float32 else 1e50
    return here.size > limit or here.loss < -limit * limit
