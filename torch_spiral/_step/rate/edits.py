"""Changes to a run that are no step, for a caller that sees more than gradients."""

import torch
from torch import Tensor

from ..member import Member, State, real
from . import averaging, distance, proximal
from .state import finite


def follow(state: State, old: Tensor, new: Tensor) -> None:
    """Go on from `new` weights. The edit is no progress.

    Each entry loses as much momentum as a step of `z` would need to make that edit. So a clamp or a
    mask leaves none, and a slight decay leaves most.
    """
    if "momentum" in state:
        move = finite(real(new) - real(old))
        lost = move.abs().div_(averaging.lead_at(state["age"], state["distance"]))
        state["momentum"].sub_(state["momentum"].clamp(-lost, lost))
        state["start"].add_(move.flatten()[:: distance.stride(move.numel())])


def shorten(state: State, factor: float) -> None:
    """Keep all later steps shorter than the present ones by this factor."""
    if "momentum" in state:
        state["longest"].copy_(state["reach"].copy_(state["distance"].div_(factor)))


def limit(member: Member, count: float) -> None:
    """Set the weights under the limit on size that holds after `count` steps. `y` stays."""
    rule = member.settings.regularizer
    if rule is not None and rule.structure.eased is not None and "pull" in member.state:
        weights, pull = real(member.weights), member.state["pull"]
        y = weights + pull
        torch.sub(y, weights.copy_(proximal.project(y, member, count)), out=pull)
