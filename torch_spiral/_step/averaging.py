"""The mean `x` of the steps, and the point `y` near it that the model holds.

The *age* of the mean is the number of steps that it rests on. It grows by one a step, so that the
noise falls for as long as the run lasts. It is cut when the mean is seen to lag.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

POWER = 2  # a step weighs in the mean as its age and its length to this power
# The lead starts here, and from this age on falls as its root. A longer one damps the swing of `y`
# about the solution, but brings more of the noise of `z` into the model.
FIRST_LEAD, LEAD_AGE = 0.3, 20
LAG_WEIGHT = 0.1  # of a new cosine in its two fading means
CHANCE = 0.5  # of their mean square; the squared mean of cosines that are noise is a tenth of this
PATIENCE = 8.0  # the age may be so many times the steps that it takes to tell a signal from noise


class Coefficients(NamedTuple):
    """What one step does to the entries of a tensor. All are zero if it stays as it is."""

    length: Tensor  # `d c`
    decay: Tensor  # `δ`
    of_momentum: Tensor  # `y` moves by so much of `z − y`,
    of_step: Tensor  # and by so much of the step of `z`


def mix(age: Tensor, lead: Tensor, live: Tensor, taper: float) -> tuple[Tensor, Tensor]:
    """Advance `age` and `lead` in place where `live`, and return the two shares that move `y`.

    `taper` is a factor on the lead: at 0 the model gets the mean itself.
    """
    age.add_(live)
    new_lead = (age + LEAD_AGE).rsqrt_().mul_(taper * FIRST_LEAD * LEAD_AGE**0.5)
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


def lag_cut(state: Mapping[str, Tensor], cosine: Tensor, live: Tensor) -> Tensor:
    """Take in the cosine between the direction and `z − y`, and return the factor on the age.

    While the mean keeps up, that cosine is noise. If it stays negative, the loss has moved away
    from the mean; if positive, the momentum has carried `y` past the solution.
    """
    mean = state["lag"].lerp_(cosine, live * LAG_WEIGHT)
    square = state["lag_square"].lerp_(cosine.square(), live * LAG_WEIGHT)
    signal = mean.square().sub_(square, alpha=CHANCE).clamp_(min=0).mul_(live / (1 - CHANCE))
    return (signal * state["age"]).div_(PATIENCE).clamp_(min=1).reciprocal_()
