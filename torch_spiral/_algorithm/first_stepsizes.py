"""The stepsizes at the start of a run."""

import math

import torch

from .._basics.scalars import dot, norm
from .._core.evaluation import Evaluation
from .._core.penalty import Penalty
from .._core.stepsizes import Stepsizes
from .oracle import Oracle, Task
from .state import Method

MODEST = 0.1  # the first step over the size of the weights, unless the loss would vanish sooner
SHORTEST = 1e-3  # likewise, the least; a loss near zero by chance says nothing of the distance
REACHES = (0.1, 1e2, 1e5, 1e8)  # of the probes for curvature, in first steps
ERR_LONG = 100  # the factor on the first step if no probe finds any
BELIEVED = 30  # times the rounding of the gradient, from which a change is believed


def first_stepsizes(
    method: Method, oracle: Oracle, penalty: Penalty, here: Evaluation
) -> Task[Stepsizes]:
    """From the user's constants or guess, or else from the loss at the start."""
    if method.inverses is not None and not method.adaptive:
        return Stepsizes.from_inverses(method.inverses, method.kernels)
    if method.inverses is not None:
        steps = Stepsizes.from_inverses(method.inverses, method.kernels)
    else:
        steps = Stepsizes.of(1 / (method.lr or 1.0), oracle.weights, method.kernels)
    given, default = method.inverses is not None or method.lr, not method.is_papers
    if given and not default:
        return steps
    # A first step of modest length, whatever the scale of the loss.
    size, gradient_norm = here.size, here.gradient_norm
    if not gradient_norm:
        return steps
    length = MODEST * max(size, 1.0)
    if default:  # the size of the weights that the step moves; others may be in any units
        size = dot(here.z.abs(), here.gradient.abs()) / gradient_norm
        length = MODEST * size if size * gradient_norm > abs(here.loss) / 10 else length
    length = max(min(length, abs(here.loss) / gradient_norm), SHORTEST * size) or length
    inverse_stepsize = gradient_norm / length / steps.kernel.stiffness(here.z)
    if given:  # but a guess so short that rounding would hide the curvature is no use
        return steps.at(min(steps.inverse_stepsize, inverse_stepsize / math.sqrt(here.eps)))
    if (default and penalty.convex) or not oracle.affords(1):
        return steps.at(inverse_stepsize)
    # Here the guess matters: the table's stepsizes never grow, and the fixed points of a
    # nonconvex `g` are poor if the step is short. So measure the curvature, and err long.
    for reach in REACHES:  # farther while rounding hides it
        x = torch.add(here.z, here.gradient, alpha=-reach * length / gradient_norm)
        if default and torch.equal(penalty.project(x), here.z):
            break
        change = norm((yield from oracle.evaluate(x)).gradient - here.gradient)
        if not change <= BELIEVED * here.eps * gradient_norm:
            seen = change / norm(steps.kernel.gradient_change(x, here.z))
            return steps.at(seen if seen < math.inf else inverse_stepsize / ERR_LONG)
        if not oracle.affords(1):
            break
    return steps.at(inverse_stepsize / ERR_LONG)
