"""The decoupled decay `δ`, by which `z` shrinks in a step.

    δ = min(STRENGTH d², DISTURBANCE ⟨g, step⟩ / spread of ⟨g, y⟩)

The first term holds the noise that the steps pile up in `z` at a fixed multiple of the tensor's
size, as in AdamC (Defazio, 2025). Weights that only a few samples ask for then cannot build up.

The second compares two changes of a batch's loss: that from the batch's own step, and that from
scaling the weights. It is large for a network that can learn each batch by heart. It is small, and
the decay gives way, for a small network, for weights that the data fixes precisely, and for weights
that have far to grow.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

STRENGTH, DISTURBANCE = 0.15, 0.0016
# The spread counts so much of the squared mean. Not all, since the decay itself causes a mean; and
# not none, since without noise there is nothing else.
MEAN_SHARE = 0.05
FLOOR = 0.1  # of the peak of the gradient's mean square; from there the floor falls as 1 / age²
MEAN_WEIGHT = 0.05  # of a new term in the three means


def automatic(state: Mapping[str, Tensor]) -> Tensor:
    """`δ` for tensors of the fastest group."""
    radial, tiny = state["radial"], torch.finfo(state["descent"].dtype).tiny
    square = state["radial_square"].addcmul(radial, radial, value=MEAN_SHARE - 1)
    harmless = square.clamp_(min=tiny).rsqrt_().mul_(state["descent"]).mul_(DISTURBANCE)
    return harmless.minimum(state["distance"].square().mul_(STRENGTH))


def learn(state: Mapping[str, Tensor], descent: Tensor, radial: Tensor, live: Tensor) -> None:
    """Take in `⟨g, step⟩` and `⟨g, y⟩`, each summed over the tensors that decay."""
    weight = (2 / (state["step"] + 1)).clamp_(MEAN_WEIGHT, 1).mul_(live)
    largest = torch.finfo(radial.dtype).max ** 0.5 / 2
    radial = radial.clamp(-largest, largest)
    state["descent"].lerp_(descent.clamp(0, largest), weight)
    state["radial"].lerp_(radial, weight)
    state["radial_square"].lerp_(radial.square(), weight)


def hold_steps(state: Mapping[str, Tensor], decays: Tensor, steps: float, live: Tensor) -> None:
    """Keep a floor under the mean square that normalises the steps of each tensor that `decays`.

    Once a classifier separates its data, the gradients vanish. Steps of full length would go on
    to make it ever surer, and no decay could match them.
    """
    faded = state["least_square"] * (state["age"] / (state["age"] + steps)) ** 2
    state["least_square"].lerp_(faded.maximum(FLOOR * state["mean_square"]).mul_(decays), live)
