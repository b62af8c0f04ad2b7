"""Notices when the mean of the steps lags behind a loss that moves.

While the mean keeps up, the gradients are noise, and each is unrelated to the recent ones. If they
agree, the age of the mean is cut to the few steps that it takes to see so. If a mean that is
always young still carries the model uphill, as in a GAN, the steps themselves are too long.
"""

from collections.abc import Mapping

from torch import Tensor

RECENT_WEIGHT = 0.4  # of a new gradient in the mean of the recent ones
RECENT_SHARE = RECENT_WEIGHT / (2 - RECENT_WEIGHT)  # of the variance of noise, that this mean keeps
COSINE_WEIGHT = 0.1  # of a new cosine in its two fading means, while the mean is young
LEAP, LEAP_WEIGHT = 8.0, 0.3  # a level of so many times the usual one gives its cosine this weight
CHANCE = 0.5  # of their mean square; the squared mean of cosines that are noise is a tenth of this
PATIENCE = 8.0  # the age may be so many times the steps that it takes to tell a signal from noise
YOUNG = 100  # an age
AGE_WEIGHT = 0.01  # of the present age in the usual one, which a single change of task leaves high
MOVING = 0.08  # the longest `d` once the loss has moved; with longer steps each move kills ReLUs
UPHILL = 0.1  # a cosine; on a fixed loss the noise of the gradients stays well below it
RESTART = 1 / 3  # the factor on the age, the momentum and the distance after an overshoot


def cut(state: Mapping[str, Tensor], cosine: Tensor, level: Tensor, live: Tensor) -> Tensor:
    """Take in the cosine of the gradient and the recent ones, and return the factor on the age.

    The older the mean, the longer they must agree. `level` is the lesser of their two squared
    norms. If it leaps, as it does for a new task and not for an outlier, a few cosines will do.
    """
    usual = state["usual_level"]
    weight = (COSINE_WEIGHT * YOUNG) / (state["age"] + YOUNG)
    weight.masked_fill_(level > LEAP * usual, LEAP_WEIGHT)
    usual.lerp_(level.minimum(LEAP / 2 * usual).where(usual > 0, level), live * COSINE_WEIGHT)
    _take_in(state, "lag", cosine, weight.mul_(live))
    return (_signal(state, "lag", live) * state["age"] / PATIENCE).clamp_(min=1).reciprocal_()


def respond(
    state: Mapping[str, Tensor], cosine: Tensor, factor: Tensor, reach: Tensor, live: Tensor
) -> tuple[Tensor, Tensor]:
    """Take in the cosine of `−g` and `z − y`, and correct the `factor` on the age, and the reach.

    An overshoot is a steady descent that turns uphill, as in O'Donoghue and Candès's test (2015).
    """
    is_young = state["usual_age"].lerp_(state["age"], live * AGE_WEIGHT) < YOUNG
    overshot = is_young & (_signal(state, "downhill", live) > 0) & (cosine < -UPHILL)
    _take_in(state, "downhill", cosine, live * COSINE_WEIGHT)
    state["downhill"].masked_fill_(overshot, 0)
    reach = reach.where(is_young | (factor == 1), reach.clamp(max=MOVING))
    reach = reach.where(~overshot, state["distance"] * RESTART)
    return factor.masked_fill(overshot, RESTART), reach


def _take_in(state: Mapping[str, Tensor], key: str, cosine: Tensor, weight: Tensor) -> None:
    cosine = cosine.nan_to_num(0, 0, 0)
    state[key].lerp_(cosine, weight)
    state[f"{key}_square"].lerp_(cosine.square_(), weight)


def _signal(state: Mapping[str, Tensor], key: str, live: Tensor) -> Tensor:
    """The square of a cosine's fading mean, as far as that is positive beyond chance."""
    excess = state[key].clamp(min=0).square_().sub_(state[f"{key}_square"], alpha=CHANCE)
    return excess.clamp_(min=0).mul_(live / (1 - CHANCE))
