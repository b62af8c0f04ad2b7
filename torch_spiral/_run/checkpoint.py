"""The optimizer's part of `state_dict`.

It holds tensors, numbers and strings only, so the default `torch.load` accepts it. It sits beside
torch's `"state"` entry because loading casts all that is in there to the parameters' dtype.
"""

import zlib
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .._basics.checks import number
from .._basics.formats import FORMAT_VERSION, REMEDY, check_version
from .._core.evaluation import Evaluation
from .._core.stepsizes import Stepsizes
from .._legacy.checkpoints import UNUSED, upgrade
from .._replay.layout import Layout
from .._replay.parameters import Groups, every
from .._solver.state import Rounds, State, Variability
from .._solver.sweep.progress import Progress
from .._spiralw.saved import fitted
from ..prox._base import WarmStart
from .bare import Bare, States
from .engine import Engine

# The keys under "scalars", with the field of `State` that each holds. `Variability` adds its own.
SCALARS = {
    "iterations": "iterations",
    "spent": "spent",
    "backtracks": "backtracks",
    "trouble": "trouble",
    "started": "started",
    "extent": "recent_norm",
    "peak": "max_curvature",
    "scale": "scale",
    "noise": "noise",
    "proximal": "proximal",
}
ROUNDS = ("sweep_due", "damping")  # the fields of `Rounds`
# These are left out at their defaults.
ADDED = {"stochastic": None, "damping": 0.0, "noise": 0.0, "proximal": False}


class Loaded(NamedTuple):
    """What a checkpoint holds, and the engine that it is for."""

    engine: Engine
    state: State
    bare: Bare
    states: States
    multipliers: list[Tensor]
    version: int


def save(
    engine: Engine, groups: Groups, bare: dict[str, Any] | None, multipliers: list[Tensor]
) -> dict[str, Any]:
    """The entries to add to torch's. They share no tensor with the engine."""
    state, here, stepsizes = engine.state, engine.state.here, engine.state.stepsizes
    scalars = {key: getattr(state, field) for key, field in SCALARS.items()}
    scalars |= {"sweep_wait": 0, "forget": False} | state.unused  # every format has these keys
    scalars |= zip(ROUNDS, state.rounds, strict=True)
    scalars |= state.variability._asdict()
    content = {
        "problem": _problem(engine),
        "scalars": {key: x for key, x in scalars.items() if key not in ADDED or x != ADDED[key]},
        "here": here and _saved_pass(here),
        "steps": stepsizes
        and {"total": stepsizes.inverse_stepsize, "shares": torch.from_numpy(stepsizes.shares)},
        "direction": state.direction.state_dict(),
    }
    parts: dict[str, Any] = {"sweeps": state.sweeps and state.sweeps.state_dict(), "bare": bare}
    parts["multipliers"] = multipliers
    own, parameters = set(map(id, engine.layout.parameters)), every(groups)
    if len(own) < len(parameters):
        parts["trained"] = [index for index, p in enumerate(parameters) if id(p) in own]
    content = _copied(content | {key: part for key, part in parts.items() if part}, None)
    return {"format_version": FORMAT_VERSION, "spiral": content, "checksum": _checksum(content)}


def verify(checkpoint: dict[str, Any], groups: int) -> None:
    """Raise unless a checkpoint is whole, of a known format, and has so many groups."""
    keys = ("state", "param_groups", "format_version", "spiral", "checksum")
    missing = [key for key in keys if not isinstance(checkpoint, dict) or key not in checkpoint]
    if missing:
        raise ValueError(
            f"This is not a SPIRAL checkpoint, or a damaged one: it lacks {', '.join(missing)}. "
            f"Pass the whole result of SPIRAL.state_dict()."
        )
    check_version(checkpoint["format_version"])
    if checkpoint["checksum"] != _checksum(checkpoint["spiral"]):
        raise ValueError(
            "The checkpoint is damaged: its checksum does not match. Use another copy, or load the "
            "model's weights alone and start a new optimizer."
        )
    _check_groups(checkpoint["param_groups"], groups)


def trained_in(checkpoint: dict[str, Any], groups: Groups, now: list[Tensor]) -> list[Tensor]:
    """The parameters that were trained when it was saved, which need not be those trained `now`.

    It lists them only if some were frozen, and the formats before 4 never do.
    """
    content, parameters = checkpoint["spiral"], [p for p in every(groups) if not is_lazy(p)]
    if "trained" in content:
        listed = set(content["trained"])
        return [p for index, p in enumerate(every(groups)) if index in listed and not is_lazy(p)]
    shapes = content.get("problem", {}).get("parameters", "")  # a pickle of format 1 has none
    return parameters if shapes.count("[") == len(parameters) else now


def check_problem(engine: Engine, checkpoint: dict[str, Any]) -> None:
    """Raise unless a checkpoint is for the problem of `engine`."""
    content = checkpoint["spiral"]
    for name, own in _problem(engine).items():
        saved = content["problem"][name]
        if name == "parameters" and "bare" in content and not content["here"]:
            saved, own = (x.partition(" in ")[0] for x in (saved, own))  # bare steps take any dtype
        if saved != own:
            raise ValueError(
                f"The checkpoint is for other {name}: {saved}, where this "
                f"optimizer has {own}. {REMEDY}"
            )


def read(engine: Engine, checkpoint: dict[str, Any], groups: Groups) -> Loaded:
    """What a checkpoint holds for `engine`, without changing that."""
    content, method = _copied(checkpoint["spiral"], engine.layout), engine.method
    upgrade(content, checkpoint, engine.layout, groups, engine.first_sweeps())
    scalars = ADDED | content["scalars"]
    state = State(method.new_direction(), **{field: scalars[key] for key, field in SCALARS.items()})
    if content["direction"] is not None:
        state.direction.load_state_dict(content["direction"])
    state.rounds = Rounds(*(scalars[key] for key in ROUNDS))
    state.variability = Variability(*(scalars[key] for key in Variability._fields))
    state.unused = {key: scalars[key] for key in UNUSED if key in scalars}
    if here := content["here"]:
        state.here = _loaded_pass(here)
        shares = content["steps"]["shares"].cpu().numpy()
        state.stepsizes = Stepsizes.of(content["steps"]["total"], shares, method.kernels)
        if method.inverses is not None and not method.adaptive:
            state.stepsizes = Stepsizes.from_inverses(method.inverses, method.kernels)
    if (sweeps := content.get("sweeps")) and method.may_sweep:
        state.sweeps = Progress.from_state_dict(sweeps, engine.layout.slots)
    bare = content.get("bare") or {"count": 0, "weights": (), "states": ()}
    states = zip(every(groups), bare["states"], strict=False)  # frozen ones may have been added
    fits, multipliers = {p: fitted(own, p) for p, own in states}, content.get("multipliers", [])
    steps = Bare(bare["count"], bare["weights"])
    return Loaded(engine, state, steps, fits, multipliers, checkpoint["format_version"])


def _saved_pass(here: Evaluation) -> dict[str, Any]:
    saved = {"z": here.z, "loss": here.loss, "gradient": here.gradient, "eps": here.eps}
    starts = [(start.dual, start.slack) for start in here.starts or ()]
    return saved | {key: x for key, x in (("table", here.table), ("starts", starts)) if x}


def _loaded_pass(saved: dict[str, Any]) -> Evaluation:
    here = Evaluation(saved["z"], saved["loss"], saved["gradient"], saved["eps"])
    starts = [WarmStart(dual, slack=slack) for dual, slack in saved.get("starts", ())]
    here.table, here.starts = saved.get("table"), starts or None
    return here


def _check_groups(saved: list[dict[str, Any]], count: int) -> None:
    needed = {"params", "lr", "weight_decay"}
    whole = isinstance(saved, list) and all(isinstance(g, dict) and needed <= set(g) for g in saved)
    if not whole or len(saved) != count:
        raise ValueError(f"The checkpoint lacks the {count} groups of this optimizer. {REMEDY}")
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
        "options": f"sweep={method.sweep}, direction={engine.state.direction.state_label()}",
    }


def _copied(item: Any, layout: Layout | None) -> Any:
    if isinstance(item, Tensor):
        # The small matrices in float64 belong on the host, and the device may lack that dtype.
        stays = layout is None or (item.dtype == torch.float64 and layout.dtype != item.dtype)
        return item.detach().to(device=None if stays or not layout else layout.device, copy=True)
    if isinstance(item, dict):
        return {key: _copied(value, layout) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [_copied(value, layout) for value in item]
    return item


def _checksum(item: object, running: int = 0) -> int:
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
