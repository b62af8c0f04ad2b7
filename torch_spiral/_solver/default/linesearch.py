"""The search along a direction, and the plain step for when that fails."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._basics.arrays import Array
from ..._basics.scalars import dots, equal
from ..._core.point import Iterate
from .. import trials
from ..oracle import Task
from ..position import Position
from ..rounding import Secant, lyapunov_change, model_noise, rises_in_any_units
from ..state import StuckError
from ..table import MAX_SHRINKS
from . import stepsize

SUFFICIENT = 1e-4  # the share of the plain step's promise that the objective must fall by
# It must also fall by this share of what the step's own slope predicts. A step that gains less has
# gone far beyond where that slope holds, and may have landed on a plateau.
ARMIJO = 0.1
# The factor on the step after a trial that told nothing, such as one outside the domain.
BLIND_CUT = 0.2
# The least factor on the step. An interpolation that asks for less is not to be trusted.
DEEPEST_CUT = 0.05
STEEPEST_POWER = 4.0  # the greatest power of the step that an interpolation may fit
WOLFE = 0.9  # A step is too short if the slope at its end exceeds this share of that at its start.
# Such a step is lengthened by a factor in this range, at most so many times.
STRETCH, MOST_STRETCHES = (2.0, 4.0), 6
NOISE_MARGIN = 4  # The loss's noise is taken to be so many times what one trial has shown.


@dataclass(frozen=True)
class Step:
    """A step that has been accepted."""

    end: Iterate
    secant: Secant  # to `end`
    plain: bool = False  # it ends with a proximal gradient step
    via: Iterate | None = None  # where that proximal gradient step began, if not at `z`


def search(
    position: Position, target: Array, *, has_own_face: bool, may_lengthen: bool = True
) -> Task[Step | None]:
    """Try `target = z + d`, and then shorter or longer steps. Most are put on the face of `v`."""
    if not position.penalty.has_faces:
        return (yield from _search_without_faces(position, target, has_own_face))
    method, z, tau = position.method, position.z, 1.0
    # `v` lies uphill if an adaptive stepsize has grown too long, so then backtrack to `z`.
    base = z.arrays.z if method.adaptive else z.arrays.v
    for _ in range(method.max_backtracks + 1):
        x = target if tau == 1 else z.xp.lerp(base, target, tau)
        trial = yield from _trial(position, x, has_own_face)
        if trial and (step := _judge(position, *trial)):
            if tau == 1 and may_lengthen:
                return (yield from _lengthen(position, step, target, has_own_face))
            return step
        if trial and tau < 1 and trial[0].shows_noise() and not trial[0].is_in_noise:
            # Shorter steps would gain still less beside the noise, so try the long one again.
            position.state.noise, tau = NOISE_MARGIN * trial[0].error, 1.0
            continue
        tau *= _shortening(position, *trial) if trial else min(method.beta, BLIND_CUT)
    return None


def _search_without_faces(position: Position, target: Tensor, is_prox: bool) -> Task[Step | None]:
    """Backtrack to `v`, as the paper does. Only the target itself can be a prox output."""
    method, tau = position.method, 1.0
    for _ in range(method.max_backtracks + 1):
        z = position.z
        x, trial = target if tau == 1 else torch.lerp(z.v, target, tau), None
        if not equal(x, z.z):
            trial = yield from trials.trial(position, position.penalty.project(x.clone()))
        if trial:
            final = is_prox and tau == 1
            if step := _judge(position, *trial) if final else (yield from _go_on(position, *trial)):
                return step
            stepsize.fit(position, trial[0])  # or every trial would head for a `v` that is uphill
        tau *= method.beta if trial else min(method.beta, BLIND_CUT)
    return None


def _lengthen(position: Position, step: Step, target: Array, has_own_face: bool) -> Task[Step]:
    """Go beyond an accepted `target` until Wolfe's curvature condition holds."""
    z, tau, (least, most) = position.z, 1.0, STRETCH
    for _ in range(MOST_STRETCHES):
        secant, u = step.secant, step.end
        fall = z.g - u.g - secant.slope  # in the linear model
        if not (secant.slope_change < (1 - WOLFE) * fall and fall > secant.noise):
            break
        # That left out the curvature of `g`, and the coordinates that have come to a kink.
        s = u.arrays.z - z.arrays.z
        before, after = dots((z.arrays.gradient_map, s), (u.arrays.gradient_map, s))
        if not after < WOLFE * before < 0:
            break
        if not position.oracle.affords(1):
            break
        tau *= max(min(before / (before - after), most), least) if after > before else most
        trial = yield from _trial(position, z.xp.lerp(z.arrays.z, target, tau), has_own_face)
        longer = trial and _judge(position, *trial)
        if not longer or not longer.secant.change + longer.end.g < secant.change + u.g:
            break
        step = longer
    return step


def plain_step(position: Position, *, failed: bool) -> Task[Step]:
    """Go to `v`, with a stepsize short enough to descend. `failed` is for the error to pass on."""
    for _ in range(MAX_SHRINKS):
        z = position.z
        if torch.equal(z.v, z.z):
            raise StuckError("rounding", failed)
        secant, u = (yield from trials.trial(position, z.v)) or (None, None)
        if secant and u and _descends(z, secant, u):
            return Step(u, secant, plain=True)
        if not position.method.adaptive:
            fits = secant and not secant.exceeds(z.distance)
            raise StuckError("rounding" if fits else "lipschitz", failed)
        stepsize.shorten(position, secant)
    raise StuckError("descent", failed)


def _judge(position: Position, secant: Secant, u: Iterate) -> Step | None:
    """The step to `u`, which is a prox output, or `None` if it is rejected."""
    if not _descends(position.z, secant, u):
        return None
    # With a stepsize that may be stale, the Lyapunov test rejects good steps along a narrow
    # valley. But it steers a nonconvex `g` to a good face.
    exempt = position.method.adaptive and position.penalty.convex
    return Step(u, secant) if exempt or lyapunov_change(secant, position.z, u) <= 0 else None


def _trial(position: Position, x: Array, has_own_face: bool) -> Task[tuple[Secant, Iterate] | None]:
    z, penalty = position.z, position.penalty
    own, xp = z.arrays, z.xp
    asked = x - own.z  # without a sweep, `u = z` goes nowhere
    x = penalty.prox(xp.clone(x), 0.0) if has_own_face else own.settle(x)
    pairs = (own.gradient, x - own.z), (x, x), (asked, asked)
    g, slope, squared, moved = penalty.value_and_dots(x, *pairs)
    del asked, pairs
    # Uphill even in the linear model is not worth a pass, unless the loss may bend down.
    rise = slope + g - z.g
    uphill = not (penalty.joins_loss or rise < 0 or rise < model_noise(z, z))
    if uphill or not (moved and squared < math.inf) or (not slope and equal(x, own.z)):
        return None
    position.trials += 1
    secant = yield from trials.measure_finite(position, xp.tensor(x))
    return (secant, position.point(secant.new, g)) if secant else None


def _go_on(position: Position, secant: Secant, u: Iterate) -> Task[Step | None]:
    z = position.z
    if not lyapunov_change(secant, z, u) <= 0:
        return None
    # `u` is no prox output, so go on to `y`, as the paper does after an empty sweep.
    onward = yield from trials.measure(position, u.v)
    if onward is None or not _descends(z, onward, y := position.point(onward.new)):
        return None
    last = Secant(u, onward.new, position.state.recent_norm)
    return Step(y, last, plain=True, via=u)


def _shortening(position: Position, secant: Secant, u: Iterate) -> float:
    """The factor on the step, of at most `beta`, at which an interpolation is least."""
    z, beta = position.z, position.method.beta
    slope, excess = secant.slope + u.g - z.g, secant.change - secant.slope
    if not slope < 0 < excess:
        return beta
    # Fit `slope t + excess t^power`. On a steep wall a parabola would cut far too much.
    power = min(max(secant.slope_change / excess, 2.0), STEEPEST_POWER)
    return min(max((-slope / (power * excess)) ** (1 / (power - 1)), DEEPEST_CUT), beta)


def _descends(z: Iterate, secant: Secant, u: Iterate) -> bool:
    """Whether the objective fell enough. This guards a stepsize that no pass has tested."""
    promise = max(z.g - z.model_value, 0.0)
    needed = max(SUFFICIENT * promise, ARMIJO * (z.g - u.g - secant.slope))
    enough = secant.change + u.g - z.g <= model_noise(z, u) - needed
    return enough and not rises_in_any_units(secant, z, u)
