"""The optimizer's part of `state_dict`.

It holds tensors, numbers and strings only, so the default `torch.load` accepts it. It sits beside
torch's `"state"` entry because loading casts all that is in there to the parameters' dtype.
"""

import copy
import zlib
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from ._algorithm.state import State
from ._checks import number
from ._engine import Engine
from ._point import Evaluation
from ._stepsizes import Stepsizes
from .directions import Direction

FORMAT_VERSION = 1
_SCALARS = [
    field.name for field in fields(State) if field.name not in ("here", "steps", "point", "probe")
]
_REMEDY = "Build the optimizer as it was, or load the model's weights alone and start a new one."


def save(engine: Engine) -> dict[str, Any]:
    """The entries to add to torch's. They share no tensor with the engine."""
    state, here, steps = engine.state, engine.state.here, engine.state.steps
    content = {
        "problem": _problem(engine),
        "scalars": {name: getattr(state, name) for name in _SCALARS},
        "here": here
        and {"z": here.z, "loss": here.loss, "gradient": here.gradient, "eps": here.eps},
        "steps": steps and {"total": steps.total, "shares": torch.from_numpy(steps.shares)},
        "direction": engine.method.direction.state_dict(),
    }
    content = _copied(content, None)
    return {"format_version": FORMAT_VERSION, "spiral": content, "checksum": _checksum(content)}


def _verified(checkpoint: Any) -> dict[str, Any]:
    """Return the content of a checkpoint that is whole and of a known format."""
    keys = ("state", "param_groups", "format_version", "spiral", "checksum")
    missing = [key for key in keys if not isinstance(checkpoint, dict) or key not in checkpoint]
    if missing:
        raise ValueError(
            f"This is not a SPIRAL checkpoint, or a damaged one: it lacks {', '.join(missing)}. "
            f"Pass the whole result of SPIRAL.state_dict()."
        )
    if checkpoint["format_version"] != FORMAT_VERSION:
        raise ValueError(
            f"The checkpoint has format version {checkpoint['format_version']!r}, and this release "
            f"reads up to {FORMAT_VERSION}. Upgrade torch_spiral to a newer release."
        )
    if checkpoint["checksum"] != _checksum(checkpoint["spiral"]):
        raise ValueError(
            "The checkpoint is damaged: its checksum does not match. Use another copy, or load the "
            "model's weights alone and start a new optimizer."
        )
    return checkpoint["spiral"]


def restore(engine: Engine, checkpoint: Any, groups: int) -> tuple[State, Direction]:
    """Read a checkpoint for `engine`, without changing that."""
    content, method = _verified(checkpoint), engine.method
    _check_groups(checkpoint["param_groups"], groups)
    for name, own in _problem(engine).items():
        if content["problem"][name] != own:
            raise ValueError(
                f"The checkpoint is for other {name}: {content['problem'][name]}, where this "
                f"optimizer has {own}. {_REMEDY}"
            )
    content = _copied(content, engine.layout.device)
    state = State(**content["scalars"])
    if content["here"]:
        state.here = Evaluation(**content["here"])
        shares = content["steps"]["shares"].cpu().numpy()
        state.steps = Stepsizes.of(content["steps"]["total"], shares, method.kernels)
        if method.inverses is not None and not method.adaptive:
            state.steps = Stepsizes.from_inverses(method.inverses, method.kernels)
    direction = copy.deepcopy(method.blank)
    direction.load_state_dict(content["direction"])
    return state, direction


def _check_groups(saved: Any, count: int) -> None:
    needed = {"params", "lr", "weight_decay"}
    whole = isinstance(saved, list) and all(isinstance(g, dict) and needed <= set(g) for g in saved)
    if not whole or len(saved) != count:
        raise ValueError(f"The checkpoint lacks the {count} groups of this optimizer. {_REMEDY}")
    for group in saved:
        number("The checkpoint's weight_decay", group["weight_decay"], 0, closed=True)


def _problem(engine: Engine) -> dict[str, str]:
    """What a checkpoint must agree on with the optimizer that loads it."""
    oracle, method = engine.oracle, engine.method
    shapes = ", ".join(
        str(list(slot.shape)) + "c" * slot.is_complex for slot in engine.layout.slots
    )
    # One rank's checkpoint serves all, so with several only the blocks' sizes can be compared.
    division = _checksum(oracle.counts.tolist()) if oracle.ranks else oracle.blocks.fingerprint()
    return {
        "parameters": f"{shapes} in {engine.layout.dtype}",
        "blocks": f"{oracle.samples} samples in {len(oracle.counts)} blocks ({division:08x})",
        "options": f"sweep={method.sweep}, direction={method.direction._identity()}",
    }


def _copied(item: Any, device: torch.device | None) -> Any:
    if isinstance(item, Tensor):
        return item.detach().to(device=device, copy=True)
    if isinstance(item, dict):
        return {key: _copied(value, device) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [_copied(value, device) for value in item]
    return item


def _checksum(item: Any, running: int = 0) -> int:
    if isinstance(item, Tensor):
        running = _checksum([str(item.dtype), *item.shape], running)
        flat = item.detach().cpu().reshape(-1).contiguous()
        return zlib.crc32(flat.view(torch.uint8).numpy().data, running) if len(flat) else running
    if isinstance(item, dict):
        item = sorted(item.items(), key=lambda entry: str(entry[0]))
    if not isinstance(item, list | tuple):
        return zlib.crc32(f"{item!r};".encode(), running)
    for value in (len(item), *item):
        running = _checksum(value, running)
    return running
