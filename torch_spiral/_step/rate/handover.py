"""What the rest of the step needs to know of the state of a tensor that finds its rate."""

import torch
from torch import Tensor

from ..member import Member, Settings, State
from ..sharded.layout import whole
from . import distance
from .state import KEYS, NUMBERS, PROXIMAL_KEYS, ROW_KEYS, first_state, is_by_rows

__all__ = ["KEYS", "OWN_KEYS", "shapes_due", "translated"]
OWN_KEYS = {"momentum", *NUMBERS} - {"step"}  # which no other kind of state has


def shapes_due(state: State, p: Tensor) -> dict[str, tuple[int, ...]]:
    """The keys of a saved state of this kind, with their shapes."""
    member = Member(torch.empty(p.shape, dtype=p.dtype, device="meta"), None, {}, Settings())
    origin = torch.empty(1 + distance.samples(member.shape.numel()), device="meta")
    first = first_state(member, origin, by_rows=bool(state.keys() & ROW_KEYS[:3]))
    blocks = {key for key in first if key.endswith(("_covariance", "_root"))}
    keys = first.keys() if blocks & state.keys() else first.keys() - blocks  # none under `TopK`
    due = {key: tuple(first[key].shape) for key in keys}
    if state.keys() & PROXIMAL_KEYS:
        due |= dict.fromkeys(PROXIMAL_KEYS, ())
    return due | dict.fromkeys(state.keys() & {"pull", "remainder"}, member.shape)


def translated(member: Member) -> State:
    """Its state as AdamW's, with no momentum. The count, the zeros and the rounding carry over."""
    old, shape = member.state, member.shape
    if old["momentum"].shape != shape or not (count := int(old["step"])):
        return {}
    if is_by_rows(old):
        squares = old["squares"][:, None].expand(-1, shape[1:].numel())
    elif "squares" in old:
        squares = whole(old["squares"])
    else:
        rows, columns = whole(old["row_squares"]), whole(old["column_squares"])
        squares = rows.outer((columns / columns.sum()).nan_to_num_(0))
    squares = squares.reshape(shape) * (1 - member.settings.betas[1] ** count)
    new = {"step": count, "exp_avg": squares.new_zeros(shape), "exp_avg_sq": squares}
    new["compensation"] = old.get("remainder")
    if old.get("prox_step"):
        new |= {"subgradient": old["pull"] / old["prox_step"], "prox_count": count}
        new |= {"prox_lambda": old["prox_step"], "pruning_steps": old["pruned_by"]}
    return new
