"""Loads pickles of format 1, which name the private classes of that time.

Importing this module gives each such name a stand-in, and teaches `SPIRAL` and `LinearModel` to
read a state that is made of them. Nothing else in the package knows of it.
"""

import sys
import types
from collections.abc import Callable
from typing import Any

import torch

from .._linear.losses import LOSSES
from .._linear.model import LinearModel
from .._optimizer import SPIRAL
from .._run import result

Saved = dict[str, Any]


class Retired:
    """Holds the attributes of an object whose class is gone."""

    def __new__(cls, *arguments: object) -> "Retired":
        return super().__new__(cls)

    def __init__(self, *arguments: object) -> None:
        pass


class RetiredAsDict(dict[str, Any]):
    """For an object whose owner now pickles it as a dictionary."""

    def __setstate__(self, state: Saved) -> None:
        self.update(state)


# Every other class in those pickles is where it was, and `tests/stored` fails if one moves.
RETIRED = {
    "_data.blocks": "Loaded _Reader",
    "_drivers": "",
    "_drivers.blockwise": "BlockOracle",
    "_drivers.layout": "Layout",
    "_drivers.modules": "Modules",
    "_engine": "Engine",
    "_notices": "Notices",
    "_options": "Options",
    "_penalty": "Penalty Piece Slot",
    "_point": "Evaluation Point",
    "_stepsizes": "Stepsizes",
    "prox._base": "Foreign",
}


def _provide(module: str, **members: object) -> None:
    name = f"{__package__}.{module}"
    vars(sys.modules.setdefault(name, types.ModuleType(name))).update(members)


def _upgrade_optimizer(state: Saved) -> Saved:
    engine, partition, notices = (
        vars(state.pop(key)) for key in ("_engine", "_partition", "_notices")
    )
    scalars, blocks, ranks = dict(vars(engine["state"])), partition["blocks"], partition["ranks"]
    here, steps, _ = (scalars.pop(key) for key in ("here", "steps", "point"))
    content = {
        "scalars": scalars,
        "here": here and {key: vars(here)[key] for key in ("z", "loss", "gradient", "eps")},
        "steps": steps and {"total": steps.total, "shares": torch.from_numpy(steps.shares)},
        "direction": engine["method"].direction.state_dict(),
    }
    source = vars(blocks).get("loader", vars(blocks).get("batches"))
    state["run"] = {
        "options": vars(state.pop("_options")),
        "data": state.pop("_linear") or source,
        "partition": {
            "frozen": (blocks.keys, blocks.counts) if "keys" in vars(blocks) else None,
            "counts": partition["counts"],
            "constants": partition["constants"],
            "ranks": ranks and (ranks.group, (ranks.rank, ranks.size)),
        },
        "checkpoint": {"format_version": 1, "spiral": content},
        "last": engine["last"],
        "notices": (notices["stepsize"], notices["given"]),
    }
    return state


def _upgrade_linear_model(state: Saved) -> Saved:
    matrix, loss = state.pop("_matrix"), state.pop("_loss")
    state["problem"] = {
        "A": (matrix.tensors(), matrix.shape),
        "loss": next(name for name, own in LOSSES.items() if type(own) is type(loss)),
        **{key: state.pop(f"_{key}") for key in ("targets", "shares", "batch_size")},
        **{key: state.pop(key) for key in ("weight", "bias")},
    }
    for derived in ("_samples", "_outputs", "lipschitz"):
        state.pop(derived, None)
    return state


def _upgrading(kind: Any, mark: str, upgrade: Callable[[Saved], Saved]) -> None:
    current = kind.__setstate__

    def __setstate__(self: object, state: Saved) -> None:
        current(self, upgrade(dict(state)) if mark in state else state)

    kind.__setstate__ = __setstate__


for _module, _names in RETIRED.items():
    _provide(_module, **dict.fromkeys(_names.split(), Retired))
_provide("_algorithm.stopping", Patience=RetiredAsDict)
_provide(
    "_result",
    **{name: getattr(result, name) for name in ("ConvergenceWarning", "Record", "Result")},
)
_upgrading(SPIRAL, "_engine", _upgrade_optimizer)
_upgrading(LinearModel, "_matrix", _upgrade_linear_model)
