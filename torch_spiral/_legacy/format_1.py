"""Reads the pickles of format 1, which name the private classes of that time.

`modules/` has a stand-in for each module that is gone. It is on the package's `__path__`, so
`pickle` imports one when it meets its name.
"""

import importlib
from pathlib import Path
from typing import Any

import torch

from .._data import blocks as _blocks
from ..prox import _base

Saved = dict[str, Any]


class Retired:
    """Holds the attributes of an object whose class is gone."""

    def __new__(cls, *arguments: object) -> "Retired":
        return super().__new__(cls)

    def __init__(self, *arguments: object) -> None:
        pass


class RetiredAsDict(dict[str, Any]):
    """Stands in for an object whose owner now pickles it as a dictionary."""

    def __setstate__(self, state: Saved) -> None:
        self.update(state)


for _folder in (".", "_data"):
    _package = importlib.import_module(f"..{_folder.strip('.')}", __package__)
    _package.__path__.append(str(Path(__file__).with_name("modules") / _folder))
# These two modules are still there, but have lost some classes.
vars(_blocks).update(Loaded=Retired, _Reader=Retired)
vars(_base).update(Foreign=Retired)


def upgraded_optimizer(state: Saved) -> Saved:
    """The pickled state of a `SPIRAL` in today's form."""
    if "_engine" not in state:
        return state
    state = dict(state)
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


def upgraded_linear_model(state: Saved, losses: dict[str, Any]) -> Saved:
    """The pickled state of a `LinearModel` in today's form. `losses` has each loss by its name."""
    if "_matrix" not in state:
        return state
    state = dict(state)
    matrix, loss = state.pop("_matrix"), state.pop("_loss")
    state["problem"] = {
        "A": (matrix.tensors(), matrix.shape),
        "loss": next(name for name, own in losses.items() if type(own) is type(loss)),
        **{key: state.pop(f"_{key}") for key in ("targets", "shares", "batch_size")},
        **{key: state.pop(key) for key in ("weight", "bias")},
    }
    for derived in ("_samples", "_outputs", "lipschitz"):
        state.pop(derived, None)
    return state
