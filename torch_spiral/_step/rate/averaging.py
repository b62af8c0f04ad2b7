"""The mean `x` of the steps, and the point `y` near it that the model holds.

The *age* of the mean is the number of steps that it rests on. It grows by one a step, so that the
noise falls for as long as the run lasts. `lag.py` cuts it when the loss moves away.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

POWER = 2  # a step weighs in the mean as its age and its length to this power
# A longer lead damps the swing of `y` about the solution, but passes more of the noise of `z` on to
# the model. So it starts at `JITTER / d`, within these bounds, and falls as the root of the age.
JITTER, FIRST_LEADS, LEAD_AGE = 0.055, (0.18, 0.5), 20
STEADY_LEAD = 0.1  # Schedule-Free's; the upper bound falls no lower


class Coefficients(NamedTuple):
    """What one step does to the entries of a tensor. All are zero if it stays as it is."""

    length: Tensor  # `d c`
    decay: Tensor  # `δ`
    of_momentum: Tensor  # `y` moves by so much of `z − y`,
    of_step: Tensor  # and by so much of the step of `z`


def lead_at(age: Tensor, distance: Tensor) -> Tensor:
    """The lead of a mean of this age, under steps of this `d`."""
    shortest, longest = FIRST_LEADS
    fall = (age / LEAD_AGE).add_(1).rsqrt_()
    wanted = (JITTER / distance).clamp_(min=shortest) * fall
    return wanted.minimum(fall.mul_(longest).clamp_(min=STEADY_LEAD))


def mix(age: Tensor, lead: Tensor, new_lead: Tensor, live: Tensor) -> tuple[Tensor, Tensor]:
    """Advance `age` and `lead` in place where `live`, and return the two shares that move `y`."""
    age.add_(live)
    of_step = new_lead.lerp(live, (age + POWER).reciprocal_().mul_(POWER + 1))
    of_momentum = (of_step - lead).div_(1 - lead)
    lead.lerp_(new_lead, live)
    return of_momentum, of_step


def advance(
    directions: Tensor,
    weights: Tensor | None,
    momentum: Tensor,
    by: Coefficients,
    cap: Callable[[Tensor], Tensor] | None,
    out: Tensor | None = None,
) -> Tensor:
    """Step along `directions`, which it overwrites, and return the move of `y`.

    `momentum` is updated in place. Without `weights` there is no decay. `cap` gives the share of
    a move that may be made.
    """
    step = directions.mul_(by.length)  # of `z`, negated
    if weights is not None:
        step.addcmul_(weights, by.decay).addcmul_(momentum, by.decay)
    move = torch.mul(momentum, by.of_momentum, out=out).addcmul_(step, by.of_step, value=-1)
    if cap is not None:  # both points go a part of their way, so that `z` does not run ahead
        move.mul_(share := cap(move))
        step.mul_(share)
    momentum.sub_(step).sub_(move)
    return move
