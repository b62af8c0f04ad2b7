"""Converts the steps of format 3, which lay on one flat vector, to a state for each tensor."""

from typing import Any

import torch
from torch import Tensor

from .._basics.formats import REMEDY
from .._core.penalty import Piece
from .._replay.layout import Layout
from .._replay.parameters import Groups, every
from .._step.member import Member, Settings, State, real
from .._step.rate import averaging, blocks
from .._step.rate.state import SIDES, first_state, origin_of, sides
from .._step.roots import inverse_root


def converted(old: dict[str, Any], layout: Layout, groups: Groups) -> dict[str, Any]:
    """The `state_dict` of the `Steps` that go on from there."""
    weights = old["y"] if old["weights"] is None else old["weights"]
    begun, pieces = old["count"] > 0, enumerate(layout.penalty(groups).tensors)
    return {
        "weights": weights,
        "states": [_state(old, weights, *own) if begun else {} for own in pieces],
        "warm_up": old["distance"]["warm_up"],
        "pruning": old["pruning"],
        "count": old["count"],
        "watches_lag": old["overshoot"] is not None,
        "dense": None if begun or not old["pruning"] else old["y"],
    }


def converted_bare(old: dict[str, Any], groups: Groups) -> dict[str, Any]:
    """The `state_dict` of the `Bare` that goes on from there."""
    parameters = every(groups)
    layout = Layout(groups, [p for i, p in enumerate(parameters) if i in old["members"]])
    if layout.size != len(old["steps"]["z"]):
        raise ValueError(f"The checkpoint is for other parameters. {REMEDY}")
    steps = converted(old["steps"], layout, groups)
    states = dict(zip(layout.parameters, steps["states"], strict=True))
    own = [states.get(p, {}) for p in parameters]
    return {"count": steps["count"], "weights": old["weights"], "states": own}


def _state(old: dict[str, Any], weights: Tensor, index: int, piece: Piece) -> State:
    """The sums of the distance start anew, since they were of other entries. Its value stays."""

    def part(flat: Tensor) -> Tensor:
        return real(piece.slot.view(flat))

    member = Member(piece.slot.view(weights), None, {}, Settings())
    state = first_state(member, origin_of(member))
    count, length = old["count"], old["distance"]["length"]
    # The last step's weight in the mean was `(length count)² / total`.
    age = max((averaging.POWER + 1) * old["total"] / (length * count) ** 2 - averaging.POWER, 1)
    lead = averaging.lead_at(*torch.tensor([age, length], device="cpu")).item()
    numbers = {
        "step": count,
        "age": age,
        # A longer one would be cut at the next step, and the weights would jump.
        "lead": min(old["lead"], lead),
        "distance": length,
        "reach": length,
        "longest": old["distance"]["longest"],
        "warm_up": old["distance"]["warm_up"],
        "size": old["preconditioner"]["sizes"][index],
    }
    for key, value in numbers.items():
        state[key].fill_(value)
    state["momentum"] = part(old["z"]) - part(old["y"])
    _take_squares(state, part(old["preconditioner"]["squares"]))
    if old["prox_step"]:  # the next step drops these from a tensor that has no regularizer
        # The weight decay was part of the prox there, and is part of the gradient here.
        state["pull"] = part(old["y"]) - part(weights) * (1 + old["prox_step"] * piece.decay)
        state |= {"prox_step": old["prox_step"], "pruned_from": 0, "pruned_by": old["pruning"]}
    return state


def _take_squares(state: State, squares: Tensor) -> None:
    """Make the old mean squares the diagonal, with the blocks of uncorrelated gradients."""
    if "squares" in state:
        state["squares"] = squares.clone()
        state["mean_square"].fill_(1)
        return
    squares = squares.reshape(sides(squares.shape))
    state["mean_square"] = squares.mean()
    for side, other in zip(SIDES, (1, 0), strict=True):
        state[f"{side}_squares"] = sums = squares.sum(other)
        state[f"{side}_faint"].fill_(blocks.FAINT * sums.mean())
        if (root := state.get(f"{side}_root")) is None:  # a lift alone gives so much of the mean
            state["mean_square"] *= blocks.FAINT
            continue
        state[f"{side}_covariance"] = covariance = torch.diag_embed(sums.view(root.shape[:2]))
        state[f"{side}_root"] = inverse_root(covariance[None], blocks.FAINT)[0]
