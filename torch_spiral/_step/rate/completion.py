"""Fits the states to the members as they are now, which a host or the user may have changed."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..member import Member
from ..sharded.collectives import from_wholes
from ..sharded.layout import is_sharded
from ..state import KEYS as OTHER_KEYS
from . import distance, proximal
from .state import KEYS, PROXIMAL_KEYS, TENSOR_KEYS, first_state, is_by_rows, origin_of


def complete(members: Sequence[Member], warm_up: float, pruning_steps: int) -> list[int]:
    """Give members of one device and dtype whole states, and return the steps behind each."""
    counts = [*map(_steps_behind, members)]
    new = [member for member, count in zip(members, counts, strict=True) if not count]
    origins = from_wholes(new, origin_of, lambda m: 1 + distance.samples(m.shape.numel()))
    for member, origin in zip(new, origins, strict=True):
        for key in KEYS | OTHER_KEYS:
            member.state.pop(key, None)
        gradient = member.gradient
        sparse = gradient is not None and gradient.is_sparse and gradient.sparse_dim() == 1
        by_rows = sparse and _may_go_by_rows(member)
        member.state.update(first_state(member, origin, by_rows), warm_up=warm_up)
    _begin_regularizers(members, counts, pruning_steps)
    for member in members:
        _fit_keys(member)
    return counts


def _steps_behind(member: Member) -> int:
    """The steps that a state has taken, or 0 if it cannot go on."""
    state = member.state
    fits = "momentum" in state and state["momentum"].shape == member.shape
    if not fits or (is_by_rows(state) and not _may_go_by_rows(member)):
        return 0
    return int(state.get("step", 0))


def _may_go_by_rows(member: Member) -> bool:
    """A regularizer or a term of the loss would act on all rows."""
    weights, settings = member.weights, member.settings
    acts_on_all = settings.regularizer or settings.l2 or member.sharding
    return weights.ndim > 1 and not (weights.is_complex() or acts_on_all)


def _begin_regularizers(members: Sequence[Member], counts: Sequence[int], steps: int) -> None:
    """A tensor that exceeds a limit on size comes down to it in so many `steps`."""
    limited = []
    for member, count in zip(members, counts, strict=True):
        if (rule := member.settings.regularizer) is not None and "pull" not in member.state:
            member.state.update(prox_step=0.0, pruned_from=count, pruned_by=count)
            limited += [member] * (rule.structure.eased is not None)
    verdicts = from_wholes(limited, proximal.is_infeasible, lambda _: 1)
    for member, exceeds in zip(limited, verdicts, strict=True):
        member.state["pruned_by"] += steps * bool(exceeds)


def _fit_keys(member: Member) -> None:
    state, regularized = member.state, member.settings.regularizer is not None
    if (sharding := member.sharding) is not None:
        for key in TENSOR_KEYS & state.keys():
            if isinstance(x := state[key], Tensor) and x.ndim and not is_sharded(x):
                state[key] = sharding.for_state(x.shape).distribute(x)
    for key, needed in (("remainder", member.is_half), ("pull", regularized)):
        if needed and key not in state:
            state[key] = torch.zeros_like(state["momentum"])
    for key in PROXIMAL_KEYS * (not regularized) + ("remainder",) * (not member.is_half):
        state.pop(key, None)
