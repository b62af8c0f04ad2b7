"""The optimizer's arguments: checked, and resolved against the data."""

import copy
import difflib
import math
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from typing import Any

import torch

from .._basics.checks import detached, integer, nonnegative, number
from .._core.geometry import geometry_of
from .._data.partition import Partition
from .._replay.closure import accepts
from .._replay.domain import ErrorTypes
from .._replay.layout import Layout
from .._replay.prior import CONTRACT, PriorFunction
from .._solver.state import PAPERS_SWEEPS, Method, Settings
from .._solver.table import ALPHA
from ..directions import Direction
from ..kernels import Euclidean, Kernel

SWEEPS = ("auto", "none", *PAPERS_SWEEPS)
LBFGS_KEYWORDS = (
    *("max_iter", "max_eval", "tolerance_grad", "tolerance_change"),
    *("history_size", "line_search_fn"),
)
ADAMW_KEYWORDS = (
    *("betas", "eps", "amsgrad", "maximize", "foreach", "capturable", "differentiable", "fused"),
    "max_lr",
)
FOR_ADAMW = "For a script written for Adam or AdamW, use `from torch_spiral import SPIRALW`."
PICKLED = (
    *("kernel", "lipschitz", "lr", "direction", "sweep", "sweep_length", "beta", "max_backtracks"),
    *("direction_bound", "seed", "always_adapt", "domain_errors", "redraw", "history"),
    *("measure", "prior"),
)


@dataclass(kw_only=True)
class Options(Settings):
    """The arguments that hold for all groups. See `SPIRAL` for their meaning."""

    kernel: Any = None  # as given, and a list of kernels once checked
    lipschitz: Any = None  # as given, and a float or a tensor once checked
    direction: Direction | None = None
    always_adapt: bool = False
    redraw: bool | None = None
    measure: bool = False
    prior: PriorFunction | None = None
    history: int | None = None  # the pairs that the default direction may keep for a large model
    domain_errors: ErrorTypes = ()

    def __post_init__(self) -> None:
        kernels = self.kernel if isinstance(self.kernel, list | tuple) else [self.kernel]
        self.kernel = [Euclidean()] if self.kernel is None else list(kernels)
        if not all(isinstance(kernel, Kernel) for kernel in self.kernel):
            raise TypeError(
                "kernel must be a kernels.Kernel such as kernels.Quartic(), or a list with one "
                f"for each block; got {kernels!r}."
            )
        if not isinstance(self.direction, Direction | None):
            raise TypeError(
                f"direction must be a directions.Direction such as directions.LBFGS(5), got "
                f"{self.direction!r}."
            )
        if self.sweep not in SWEEPS:
            raise ValueError(
                f"sweep must be one of {', '.join(map(repr, SWEEPS))}; got {self.sweep!r}."
            )
        if self.sweep_length is not None:
            self.sweep_length = integer("sweep_length", self.sweep_length, 1)
            if self.sweep != "random":
                raise ValueError(f"sweep_length needs sweep='random', got sweep={self.sweep!r}.")
        if self.lipschitz is not None:
            self.lipschitz = nonnegative("lipschitz", detached(self.lipschitz))
        if self.lr is not None:
            self.lr = number("lr", detached(self.lr), 0)
        self.beta = number("beta", self.beta, 0, 1)
        self.max_backtracks = integer("max_backtracks", self.max_backtracks, 0)
        if self.direction_bound != math.inf:
            self.direction_bound = number("direction_bound", self.direction_bound, 0)
        if not isinstance(self.redraw, bool | None):
            raise TypeError(f"redraw must be True, False or None, got {self.redraw!r}.")
        if not isinstance(self.measure, bool):
            raise TypeError(f"measure must be True or False, got {self.measure!r}.")
        if not (self.prior is None or accepts(self.prior, ())):
            raise TypeError(f"{CONTRACT} Got {self.prior!r}.")
        self.seed = integer("seed", self.seed, 0)

    def arguments(self) -> dict[str, object]:
        """The arguments that build these options again. Pickles hold them, so the names stay."""
        return {name: getattr(self, name) for name in PICKLED}

    def method(
        self, partition: Partition, layout: Layout, default: Callable[[], Direction]
    ) -> Method:
        """Bind the options to blocks and parameters."""
        blocks, inverses = len(partition.counts), None
        if len(self.kernel) not in (1, blocks):
            raise ValueError(
                f"kernel lists {len(self.kernel)} kernels for {blocks} blocks. Pass one, or one "
                "each."
            )
        if (sums := partition.constants) is not None:
            if not sums.any():
                raise ValueError("lipschitz must be positive for some sample; or leave it out.")
            inverses = sums.clip(min=1e-16 * sums.max()) / (ALPHA * partition.counts.sum())
        if self.sweep == "random":
            rows = min(blocks, self.sweep_length or blocks)
            need = f"sweep='random' keeps a point for each of {rows} blocks"
            remedy = "larger batches, a shorter sweep_length, or sweep='shuffled', which keeps none"
            _require_memory(rows * layout.size, layout, need, remedy)
        if self.direction is not None and (entries := self.direction.footprint(layout.size)):
            need = f"{type(self.direction).__name__} needs, for {layout.size} parameters"
            _require_memory(entries, layout, need, "the default direction, whose memory is limited")
        template = copy.deepcopy(self.direction)

        def new_direction() -> Direction:
            direction = default() if template is None else copy.deepcopy(template)
            direction.reset()
            return direction

        return Method(
            new_direction=new_direction,
            kernels=[geometry_of(kernel) for kernel in self.kernel],
            inverses=inverses,
            adaptive=self.always_adapt or inverses is None,
            redraws=not partition.has_batches if self.redraw is None else self.redraw,
            redraws_sweeps=self.redraw is not False,
            **{field.name: getattr(self, field.name) for field in fields(Settings)},
        )


def refusal_of(keywords: Iterable[str]) -> str:
    """The message that says why `SPIRAL` does not take these keywords."""
    if theirs := [key for key in keywords if key in LBFGS_KEYWORDS]:
        return (
            f"SPIRAL does not take {', '.join(theirs)}: its step is one iteration. For a script "
            "written for torch.optim.LBFGS, use `from torch_spiral.compat import LBFGS`."
        )
    if theirs := [key for key in keywords if key in ADAMW_KEYWORDS]:
        return f"SPIRAL does not take {', '.join(theirs)}. {FOR_ADAMW}"
    return f"SPIRAL got an unexpected keyword argument {next(iter(keywords))!r}."


def check_group_keys(group: dict[str, Any], known: Iterable[str]) -> None:
    """Refuse keys that would be ignored in silence. Others, such as a name, are the user's own."""
    if group.get("maximize"):
        raise ValueError("A group has maximize=True, but SPIRAL only minimises. Negate the loss.")
    for key in set(group) - set(known):
        if key in PICKLED:
            raise ValueError(f"{key!r} holds for all groups. Pass it to the optimizer itself.")
        if near := difflib.get_close_matches(str(key), known, 1, 0.8):
            raise ValueError(f"A group has the key {key!r}. Did you mean {near[0]!r}?")


def _require_memory(entries: int, layout: Layout, need: str, remedy: str) -> None:
    needed = entries * layout.dtype.itemsize
    if layout.device.type == "cuda":
        capacity = torch.cuda.mem_get_info(layout.device)[0]
    elif hasattr(os, "sysconf"):
        capacity = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2
    else:
        return
    if needed > capacity:
        raise MemoryError(
            f"{need}: {needed / 2**30:.1f} GiB, where {capacity / 2**30:.1f} GiB can be spared. "
            f"Use {remedy}."
        )
