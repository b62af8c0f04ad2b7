"""The decoupled decay `δ`, by which `z` shrinks in a step.

    δ = min(STRENGTH d², DISTURBANCE ⟨g, step⟩ / rms ⟨g, y⟩)

The first term holds the noise that the steps pile up in `z` at a fixed multiple of the tensor's
size, as in AdamC (Defazio, 2025). Weights that only a few samples ask for then cannot build up.

`⟨g, y⟩` is what shrinking the weights does to a batch's loss. The second term keeps that a small
share of what the step does. So the decay gives way where weights have far to grow, and where the
data fixes them precisely.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

STRENGTH, DISTURBANCE = 0.15, 0.01
MEAN_WEIGHT = 0.05  # of a new term in the two means


def automatic(state: Mapping[str, Tensor]) -> Tensor:
    """`δ` for tensors of the fastest group."""
    tiny = torch.finfo(state["descent"].dtype).tiny
    harmless = (state["radial_square"] + tiny).rsqrt_().mul_(state["descent"]).mul_(DISTURBANCE)
    return harmless.minimum(state["distance"].square().mul_(STRENGTH))


def learn(state: Mapping[str, Tensor], descent: Tensor, radial: Tensor, live: Tensor) -> None:
    """Take in `⟨g, step⟩` and `⟨g, y⟩`, each summed over the tensors that decay."""
    weight = (2 / (state["step"] + 1)).clamp_(MEAN_WEIGHT, 1).mul_(live)
    largest = torch.finfo(radial.dtype).max
    state["descent"].lerp_(descent.clamp(0, largest), weight)
    state["radial_square"].lerp_(radial.square().clamp_(max=largest), weight)
