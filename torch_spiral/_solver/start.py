"""Begins a run at the user's weights: the nearest feasible point, and the first stepsizes."""

import math

import torch
from torch import Tensor

from .._basics.scalars import dot, epsilon, norm
from .._core.evaluation import Evaluation
from .._core.stepsizes import Stepsizes
from .oracle import Task
from .position import Position
from .state import Rounds

# The first step is this share of the weights' size, unless a shorter one would zero the loss.
MODEST = 0.1
# It is at least this share of that size, since the loss may be near zero by chance.
SHORTEST = 1e-3
REACHES = (0.1, 1e2, 1e5, 1e8)  # the lengths of the probes for curvature, in first steps
ERR_LONG = 100  # the factor on the first step if no probe finds any curvature
BELIEVED = 30  # A change of the gradient is believed from so many times its rounding.


def begin(position: Position, here: Evaluation) -> Task[None]:
    """Begin anew at `here`: nothing learnt elsewhere or on another loss is kept."""
    state = position.state
    state.started, state.trouble = False, None
    if state.here is not None:
        state.direction = position.method.new_direction()
    state.recent_norm, state.max_curvature, state.noise = here.size, 0.0, 0.0
    state.rounds = Rounds()
    stepsizes = yield from _first_stepsizes(position, here)
    position.take_up(here, stepsizes)
    state.scale = position.z.optimality


def feasible(position: Position, x: Tensor, *, own: bool) -> Tensor:
    """`x`, or for the default the nearest feasible point. Our `own` may be off by rounding."""
    if not (own or math.isfinite(dot(x, x))):  # a regularizer might raise on them
        raise _refusal("The parameters hold NaN or inf")
    penalty = position.penalty
    if position.method.is_papers:
        return x
    if penalty.value(x) < math.inf:  # but a `value` may have slack, or omit the constraint
        outside = not own and _beyond_rounding(penalty.project(x.clone()), x)
    else:
        outside = not own or _beyond_rounding(penalty.nearest(x), x)
    return penalty.nearest(x) if outside else x


def require_finite(start: Evaluation) -> Evaluation:
    """Raise unless a run can go on from `start`."""
    if start.finite:
        return start
    if math.isfinite(start.loss):
        raise _refusal("The gradient holds NaN or inf")
    raise _refusal(f"The loss is {start.loss}")


def _beyond_rounding(nearest: Tensor, x: Tensor) -> bool:
    return norm(nearest - x) > 64 * epsilon(x) * norm(x)


def _refusal(fault: str) -> ValueError:
    return ValueError(
        f"{fault} at the starting point. Check the data for NaN, and start from weights at which "
        f"the loss and its gradient are finite."
    )


def _first_stepsizes(position: Position, here: Evaluation) -> Task[Stepsizes]:
    """From the user's constants or guess, or else from the loss at the start."""
    method, oracle, penalty = position.method, position.oracle, position.penalty
    if method.inverses is not None:
        stepsizes = Stepsizes.from_inverses(method.inverses, method.kernels)
    else:
        stepsizes = Stepsizes.of(1 / (method.lr or 1.0), oracle.shares, method.kernels)
    given, default = method.inverses is not None or method.lr, not method.is_papers
    size, gradient_norm = here.size, here.gradient_norm
    if not (method.adaptive and gradient_norm) or (given and not default):
        return stepsizes
    # A first step of modest length, whatever the scale of the loss.
    length = MODEST * max(size, 1.0)
    if default:  # the size of the weights that the step moves; others may be in any units
        size = dot(here.z.abs(), here.gradient.abs()) / gradient_norm
        length = MODEST * size if size * gradient_norm > abs(here.loss) / 10 else length
    length = max(min(length, abs(here.loss) / gradient_norm), SHORTEST * size) or length
    inverse_stepsize = gradient_norm / length / stepsizes.kernel.stiffness(here.z)
    # The user's guess holds, unless it is so short that rounding would hide the curvature.
    if given:
        return stepsizes.at(min(stepsizes.inverse_stepsize, inverse_stepsize / math.sqrt(here.eps)))
    if (default and penalty.convex) or not oracle.affords(1):
        return stepsizes.at(inverse_stepsize)
    for reach in REACHES:  # probe farther while rounding hides the curvature
        x = torch.add(here.z, here.gradient, alpha=-reach * length / gradient_norm)
        if default and torch.equal(penalty.project(x), here.z):
            break
        change = norm((yield from oracle.evaluate(x)).gradient - here.gradient)
        if not change <= BELIEVED * here.eps * gradient_norm:
            seen = change / norm(stepsizes.kernel.gradient_change(x, here.z))
            return stepsizes.at(seen if seen < math.inf else inverse_stepsize / ERR_LONG)
        if not oracle.affords(1):
            break
    return stepsizes.at(inverse_stepsize / ERR_LONG)
