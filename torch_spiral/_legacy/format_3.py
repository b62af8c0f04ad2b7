"""Converts the steps of format 3, which lay on one flat vector, to a state for each tensor."""

from typing import Any

from torch import Tensor

from .._basics.formats import REMEDY
from .._core.penalty import Piece
from .._replay.layout import Layout
from .._replay.parameters import Groups, every
from .._step import State
from .._step.member import real
from . import format_4


def converted(old: dict[str, Any], layout: Layout, groups: Groups) -> dict[str, Any]:
    """The `state_dict` of the `Steps` that go on from there."""
    weights = old["y"] if old["weights"] is None else old["weights"]
    begun, pieces = old["count"] > 0, enumerate(layout.penalty(groups).tensors)
    steps = {
        "weights": weights,
        "states": [_state(old, weights, *own) if begun else {} for own in pieces],
        "pruning": old["pruning"],
        "count": old["count"],
        "dense": None if begun or not old["pruning"] else old["y"],
    }
    return format_4.converted_steps(steps)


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
    """As much of a state of format 4 as its reader needs."""

    def part(flat: Tensor) -> Tensor:
        return real(piece.slot.view(flat))

    count, length = old["count"], old["distance"]["length"]
    state = {
        "step": count,
        # The last step's weight in the mean was `(length count)² / total`, and is `3 / (age + 2)`.
        "age": max(3 * old["total"] / (length * count) ** 2 - 2, 1),
        "distance": length,
        "longest": old["distance"]["longest"],
        "size": old["preconditioner"]["sizes"][index],
        "momentum": part(old["z"]) - part(old["y"]),
        "squares": part(old["preconditioner"]["squares"]),
    }
    if old["prox_step"]:  # the next step drops these from a tensor that has no regularizer
        # The weight decay was part of the prox there, and is part of the gradient here.
        state["pull"] = part(old["y"]) - part(weights) * (1 + old["prox_step"] * piece.decay)
        state |= {"prox_step": old["prox_step"], "pruned_from": 0, "pruned_by": old["pruning"]}
    return state
