"""The residual: the one figure by which a run reports its distance from stationarity.

It is the proximal gradient step in units of the gradient, over a scale that is measured where the
run starts. That is the greater of its own first value and the *sensitivity*: how far the gradient
moves, per unit, when every parameter is perturbed in proportion to its size. The first value alone
would fail a run that began at the solution.
"""

import math

from .._core.point import Iterate
from .state import State


def default_tolerance(eps: float) -> float:
    """The `tol` that float64, or else float32, can be expected to reach."""
    return 1e-8 if eps < 1e-10 else 3e-6


def tolerance(state: State, given: float | None) -> float:
    """The user's `tol`, or else the default for this loss."""
    return default_tolerance(state.measured.evaluation.eps) if given is None else given


def relative_residual(state: State) -> float:
    """The figure that `tol` bounds."""
    z = state.measured
    value, scale = z.optimality, max(state.scale, scale_at_zero(state, z))
    return value / scale if scale else math.inf if value else 0.0


def scale_at_zero(state: State, z: Iterate) -> float:
    """The scale `√(curvature |loss|)` for a run whose start and solution are zero; or else 0.

    There the first residual and the sensitivity both vanish.
    """
    here, curvature = z.evaluation, state.max_curvature
    # With a residual above rounding, the curvature may be that of a kink, and means nothing.
    if z.optimality > 8 * here.eps * abs(here.loss):
        return 0.0
    spread = math.sqrt(curvature * abs(here.loss))
    return spread if curvature * max(here.size, state.recent_norm) <= 8 * here.eps * spread else 0.0
