"""Backtracking along a direction, and the plain step for when that fails."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._core.point import Iterate
from ..._core.scalars import dot
from ..oracle import Task
from ..position import Position
from ..rounding import Secant, lyapunov_change, model_noise, rises_in_any_units
from ..state import StuckError
from ..table import MAX_SHRINKS
from . import stepsize

SUFFICIENT = 1e-4  # the share of the plain step's promise that the objective must fall by
BLIND_CUT = 0.2  # the factor on a trial that told nothing, such as one outside the domain
DEEPEST_CUT = 0.05  # the least factor; an interpolation that asks for less is not to be trusted
STEEPEST_POWER = 4.0  # of the wall that an interpolation may assume


@dataclass(frozen=True)
class Step:
    """A step that has been accepted."""

    end: Iterate
    secant: Secant  # to `end`
    fall: float  # of the Lyapunov value
    plain: bool = False  # it ends with a proximal gradient step
    via: Iterate | None = None  # where that began, if not at `z`


def search(position: Position, d: Tensor) -> Task[Step | None]:
    """Try `z + d`, and then ever shorter steps."""
    method, tau, target = position.method, 1.0, d.add_(position.z.z)
    # `v` lies uphill if the stepsize has grown too long, so head for `z` where that can do.
    to_z = position.penalty.has_faces and method.adaptive
    for _ in range(method.max_backtracks + 1):
        x = target if tau == 1 else torch.lerp(position.z.z if to_z else position.z.v, target, tau)
        trial = yield from _trial(position, x)
        if trial and (step := (yield from _accept(position, *trial))):
            return step
        tau *= _shortening(position, *trial) if trial else min(method.beta, BLIND_CUT)
        if not tau:
            break
    return None


def plain_step(position: Position, *, failed: bool) -> Task[Step]:
    """Go to `v`, with a stepsize short enough to descend. `failed` is for the error to pass on."""
    for _ in range(MAX_SHRINKS):
        z = position.z
        if torch.equal(z.v, z.z):
            raise StuckError("rounding", failed)
        secant, u = (yield from position.trial(z.v)) or (None, None)
        if secant and u and _descends(z, secant, u):
            return Step(u, secant, -lyapunov_change(secant, z, u), plain=True)
        if not position.method.adaptive:
            fits = secant and not secant.exceeds(z.distance)
            raise StuckError("rounding" if fits else "lipschitz", failed)
        stepsize.shorten(position, secant)
    raise StuckError("descent", failed)


def judge(position: Position, secant: Secant, u: Iterate) -> Step | None:
    """Accept a `u` that is a prox output, or not."""
    if not _descends(position.z, secant, u):
        return None
    change, adaptive = lyapunov_change(secant, position.z, u), position.method.adaptive
    if not change <= 0 and adaptive and stepsize.fit(position, secant):
        u = position.point(secant.new, u.g)
        change = lyapunov_change(secant, position.z, u)
    # With a stepsize that may be stale, the Lyapunov test rejects good steps along a narrow
    # valley. But it steers a nonconvex `g` to a good face.
    passes = change <= 0 or (adaptive and position.penalty.convex)
    return Step(u, secant, -change) if passes else None


def _trial(position: Position, x: Tensor) -> Task[tuple[Secant, Iterate] | None]:
    z, penalty = position.z, position.penalty
    if not penalty.has_faces:
        return (yield from position.trial(penalty.project(x.clone())))
    if not position.direction.stays_on_face(z):
        x = penalty.prox(x.clone(), 0.0)
    elif z.free is not None:
        x = penalty.settle(x, z.v, z.free)
    g, slope = penalty.value(x, feasible=True), dot(z.gradient, x - z.z)
    # Uphill even in the linear model is not worth a pass, unless the loss may bend down.
    uphill = not penalty.joins_loss and not slope + g - z.g < model_noise(z, z)
    if uphill or (not slope and torch.equal(x, z.z)):
        return None
    position.trials += 1
    secant = yield from position.measure(x)
    return (secant, position.point(secant.new, g)) if secant else None


def _accept(position: Position, secant: Secant, u: Iterate) -> Task[Step | None]:
    z = position.z
    if position.penalty.has_faces:
        return judge(position, secant, u)
    if not lyapunov_change(secant, z, u) <= 0:
        return None
    # `u` is no prox output, so go on to `y`, as the paper does after an empty sweep.
    onward = yield from position.measure(u.v)
    if onward is None or not _descends(z, onward, y := position.point(onward.new)):
        return None
    last = Secant(u, onward.new, position.state.recent_norm)
    return Step(y, last, -lyapunov_change(onward, z, y), plain=True, via=u)


def _shortening(position: Position, secant: Secant, u: Iterate) -> float:
    """Interpolate the objective, where there is one; never more than `beta`."""
    z, beta = position.z, position.method.beta
    if secant.length <= 2 * z.gap and secant.exceeds(4 * z.distance):
        return 0.0  # it is about as short as `v` and still uphill, so the stepsize is at fault
    if not position.penalty.has_faces:
        return beta
    slope, excess = secant.slope + u.g - z.g, secant.change - secant.slope
    if not slope < 0 < excess:
        return beta
    # Fit `slope t + excess t^power`. On a steep wall a parabola would cut far too much.
    power = min(max(secant.slope_change / excess, 2.0), STEEPEST_POWER)
    return min(max((-slope / (power * excess)) ** (1 / (power - 1)), DEEPEST_CUT), beta)


def _descends(z: Iterate, secant: Secant, u: Iterate) -> bool:
    """Whether the objective fell enough. This guards a stepsize that no pass has tested."""
    promise = max(z.g - z.model_value, 0.0)
    enough = secant.change + u.g - z.g <= model_noise(z, u) - SUFFICIENT * promise
    return enough and not rises_in_any_units(secant, z, u)
