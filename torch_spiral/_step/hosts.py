"""The two hosts that show an optimizer only a part of the model, without saying so."""

import inspect
import sys
import traceback
import weakref
from collections.abc import Callable
from typing import Any

from torch import Tensor

from .member import Settings
from .rate.proximal import is_entrywise

FLAT_PIECES = (
    "FullyShardedDataParallel (FSDP1) shows SPIRALW flat pieces in place of matrices. It trains, "
    "but with no preconditioner across rows and columns, no automatic weight decay, and a stepsize "
    "for each rank, so expect a worse loss. FSDP1 also cannot gather its state for a checkpoint. "
    "Use torch.distributed.fsdp.fully_shard (FSDP2), which has none of these costs."
)


def is_flat_piece(p: Tensor) -> bool:
    """Whether FSDP1 manages it. Each rank then sees a flat piece of one tensor or of several."""
    return hasattr(p, "_fsdp_flattened") or hasattr(p, "_is_flat_param")


def check_flat_piece(settings: Settings) -> None:
    """Raise if a regularizer would take a flat piece for a whole tensor."""
    if (rule := settings.regularizer) is not None and not is_entrywise(rule):
        raise TypeError(
            f"{rule!r} needs whole tensors, but FullyShardedDataParallel (FSDP1) shows flat "
            "pieces. Use torch.distributed.fsdp.fully_shard (FSDP2), or a regularizer such as L1."
        )


def enclosing_zero() -> Callable[[], Any] | None:
    """A weak reference to the `ZeroRedundancyOptimizer` that is building the caller, if any.

    It deals the parameters among the ranks, and the ratios of the groups' rates depend on all of
    them. It passes its optimizer no sign of that, so it is looked for among the callers.
    """
    if module := sys.modules.get("torch.distributed.optim.zero_redundancy_optimizer"):
        for frame, _ in traceback.walk_stack(inspect.currentframe()):
            if frame.f_globals is vars(module):
                return weakref.ref(frame.f_locals["self"])
    return None
