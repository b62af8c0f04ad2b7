"""Keeps `1 / γ̂` near the greatest recent curvature.

Each change costs a prox, and the memory of directions on the residual. So it changes rarely.
"""

import math

from torch import Tensor

from ..position import Position
from ..rounding import Secant

# `1 / γ̂` is set this far above the curvature seen, so that the next step need not change it.
MARGIN = 1.05
FADE = 0.7  # The factor on `max_curvature` after a plain step, which sees the stiffest direction.
SLOW_FADE = 0.99  # that after a quasi-Newton step, which may long miss that direction
BAND = 8  # the stepsize grows once it is this many times too short
# The most that the stepsize grows for each trial, since one flat step proves little.
MOST_GROWTH = 10
LEAST_SHRINKAGE = 1.25
# The factors by which a failed plain step shrinks the stepsize: the least, that after a NaN, and
# the most.
SHRINKAGE = (2.0, 10.0, 1e3)


def adapt(position: Position, secant: Secant, *, plain: bool) -> None:
    """Set the stepsize for the next iteration, from the step that has just arrived at `z`."""
    state, now, seen = position.state, position.z.stepsizes.inverse_stepsize, secant.curvature()
    if not position.method.adaptive or seen is None or not math.isfinite(seen):
        return
    fade = FADE if plain else SLOW_FADE if position.z.z.shape[0] > 1 else 0.0
    first, state.max_curvature = not state.max_curvature, max(seen, fade * state.max_curvature)
    if state.max_curvature > now:
        position.rescale(max(MARGIN * state.max_curvature, LEAST_SHRINKAGE * now))
    elif first or BAND * state.max_curvature < now:
        position.rescale(
            max(MARGIN * state.max_curvature, now / MOST_GROWTH ** max(position.trials, 1))
        )


def fit(position: Position, secant: Secant) -> None:
    """Shorten a stepsize that a rejected trial shows to be too long."""
    seen, now = secant.curvature() or 0.0, position.z.stepsizes.inverse_stepsize
    if position.method.adaptive and now < seen < math.inf:
        position.rescale(MARGIN * seen)


def release(position: Position, diagonal: Tensor) -> None:
    """Lengthen a stepsize from a steeper place. No curvature exceeds the sum of the `diagonal`."""
    z, most = position.z, diagonal.sum().item()
    if position.method.adaptive and position.penalty.convex and 0 < BAND * most < z.stiffness:
        position.rescale(z.stepsizes.inverse_stepsize * 4 * most / z.stiffness)  # it is an estimate
        position.state.max_curvature = position.z.stepsizes.inverse_stepsize


def shorten(position: Position, secant: Secant | None) -> None:
    """Shorten the stepsize by as much as a plain step has exceeded the descent lemma."""
    z, (least, blind, most) = position.z, SHRINKAGE
    needed = (secant.change - secant.slope) / z.distance if secant and z.distance else blind
    position.rescale(z.stepsizes.inverse_stepsize * min(max(needed, least), most))
