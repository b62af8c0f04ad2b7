"""The tensors' states in a checkpoint that has the form of torch's."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .member import state_dtype
from .rate.state import NUMBERS
from .sharded.layout import is_sharded

FORMAT_VERSION = 5  # of all the package's checkpoints
REMEDY = "Build the optimizer as it was, or load the model's weights alone and start a new one."


def check_form(saved: object, keys: tuple[str, ...] = ("state", "param_groups")) -> None:
    """Raise unless it is a dictionary with the `keys` of an optimizer's `state_dict`."""
    if not (isinstance(saved, dict) and set(keys) <= saved.keys()):
        found = f"the keys {list(saved)[:5]}" if isinstance(saved, dict) else type(saved).__name__
        raise ValueError(
            f"load_state_dict needs what an optimizer's state_dict() returned, got {found}. Read "
            "a file with torch.load first, and pass the optimizer's entry of it."
        )


def check_version(version: object) -> None:
    """Raise unless this release reads that format."""
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"The checkpoint has format version {version!r}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade torch_spiral to a newer release."
        )


def states_of(saved: dict[str, Any], groups: Sequence[dict[str, Any]]) -> dict[Any, Any]:
    """A copy of a checkpoint's `"state"`, under the parameters of `groups` and on their devices."""
    sizes, own = ([len(g["params"]) for g in side] for side in (saved["param_groups"], groups))
    if sizes != own:
        raise ValueError(
            f"The checkpoint's groups have {sizes} parameters, and this optimizer's {own}. {REMEDY}"
        )
    parameters: dict[Any, Tensor] = {}
    for theirs, ours in zip(saved["param_groups"], groups, strict=True):
        check_version(theirs["format_version"])
        parameters.update(zip(theirs["params"], ours["params"], strict=True))
    return {
        parameters.get(key, key): fitted(state, parameters[key]) if key in parameters else state
        for key, state in saved["state"].items()
    }


def fitted(state: dict[str, Any], p: Tensor) -> dict[str, Any]:
    """A copy of a saved state for the parameter `p`. It raises if the two do not go together."""
    if "momentum" in state:
        if missing := sorted({*NUMBERS, "start", "gradient_sum"} - state.keys()):
            raise ValueError(f"The checkpoint is damaged: a state lacks {missing}. {REMEDY}")
        if not is_lazy(p) and state["momentum"].shape != p.shape + (2,) * p.is_complex():
            raise ValueError(
                f"The checkpoint is for other parameters: it has the shape "
                f"{tuple(state['momentum'].shape)} where the model has {tuple(p.shape)}. {REMEDY}"
            )
        if is_sharded(state["momentum"]) and _layout(state["momentum"]) != _layout(p):
            raise ValueError(
                "The checkpoint holds one rank's shards, and this optimizer's parameters are cut "
                "otherwise. Save and load with torch.distributed.checkpoint, which cuts them anew."
            )

    def moved(x: Tensor) -> Tensor:
        dtype = state_dtype(p) if x.is_floating_point() else x.dtype
        return x.detach().to(dtype).to(p.device, copy=True)

    return {key: moved(x) if torch.is_tensor(x) else x for key, x in state.items()}


def _layout(x: Any) -> object:
    return is_sharded(x) and (x.device_mesh.shape, x.placements)
