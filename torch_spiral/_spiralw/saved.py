"""The tensors' states in a checkpoint that has the form of torch's."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .._basics.formats import REMEDY, check_form, check_version
from .._legacy import format_4
from .._step.member import real, state_dtype
from .._step.sharded.layout import is_sharded, local
from .._step.state import KEYS, shapes_due
from .groups import HAS_RATE, OPTIONS, Group, Reader


def unpacked(
    saved: dict[str, Any], groups: Sequence[Group], *, takes_adams: bool
) -> tuple[list[Group], dict[Any, Any] | None]:
    """A checkpoint's groups, and a copy of its states under the parameters of `groups`.

    Options that it lacks are those of `groups`. Of an unknown optimizer it has no use for either.
    """
    check_form(saved)
    theirs = saved["param_groups"]
    sizes, own = ([len(g["params"]) for g in side] for side in (theirs, groups))
    if sizes != own:
        raise ValueError(
            f"The checkpoint's groups have {sizes} parameters, and this optimizer's {own}. {REMEDY}"
        )
    if all("format_version" in group for group in theirs):
        for group in theirs:
            check_version(group["format_version"])
    elif takes_adams and _is_of_adam(saved):
        theirs = [group | {HAS_RATE: True} for group in theirs]
    else:
        pairs = zip(groups, theirs, strict=True)
        return [old | {"params": new["params"], "regularizer": None} for old, new in pairs], None
    merged, parameters = [], dict[Any, Tensor]()
    for old, new in zip(groups, theirs, strict=True):
        merged.append({key: old[key] for key in OPTIONS & old.keys()} | new | {"regularizer": None})
        parameters.update(zip(new["params"], old["params"], strict=True))
    Reader().settings(merged)  # which raises if an option is wrong
    return merged, {
        parameters.get(key, key): fitted(state, parameters[key]) if key in parameters else state
        for key, state in saved["state"].items()
    }


def fitted(state: dict[str, Any], p: Tensor) -> dict[str, Any]:
    """A copy of a saved state for the parameter `p`. It raises if the two do not go together."""
    state = format_4.converted(state)
    if (ours := state.keys() & KEYS) and not is_lazy(p):
        _check_shapes(state, p)
        _check_numbers({key: state[key] for key in ours})

    def moved(x: Tensor) -> Tensor:
        dtype = state_dtype(p) if x.is_floating_point() else x.dtype
        return x.detach().to(dtype).to(p.device, copy=True)

    return {key: moved(x) if torch.is_tensor(x) else x for key, x in state.items()}


def _is_of_adam(saved: dict[str, Any]) -> bool:
    """Whether a checkpoint that is not ours has the options and the state of Adam or AdamW."""
    has_options = all({"betas", "eps"} <= group.keys() for group in saved["param_groups"])
    states = [own for own in saved["state"].values() if own and isinstance(own, dict)]
    return has_options and all({"step", "exp_avg", "exp_avg_sq"} <= own.keys() for own in states)


def _check_shapes(state: dict[str, Any], p: Tensor) -> None:
    shape = p.shape + (2,) * p.is_complex()
    if not isinstance(momentum := state.get("exp_avg"), Tensor):
        raise ValueError(f"The checkpoint is damaged: a state lacks its momentum. {REMEDY}")
    if real(momentum).shape != shape:
        raise ValueError(
            f"The checkpoint is for other parameters: it has the shape "
            f"{tuple(momentum.shape)} where the model has {tuple(p.shape)}. {REMEDY}"
        )
    if is_sharded(momentum) and _layout(momentum) != _layout(p):
        raise ValueError(
            "The checkpoint holds one rank's shards, and this optimizer's parameters are cut "
            "otherwise. Save and load with torch.distributed.checkpoint, which cuts them anew."
        )
    for key, own in shapes_due(state, momentum.shape).items():
        if key not in state or getattr(state[key], "shape", ()) != own:
            fault = "has the wrong shape in" if key in state else "lacks"
            raise ValueError(f"The checkpoint is damaged: a state {fault} {key!r}. {REMEDY}")


def _check_numbers(state: dict[str, Any]) -> None:
    for key, x in state.items():
        x = torch.as_tensor(local(x))
        if not (x.is_meta or x.isfinite().all()):
            raise ValueError(f"The checkpoint is damaged: {key!r} holds NaN or inf. {REMEDY}")


def _layout(x: Any) -> object:
    return is_sharded(x) and (x.device_mesh.shape, x.placements)
