"""What hosts do to an optimizer without saying so: they show it pieces, or scaled gradients."""

import inspect
import sys
import traceback
import weakref
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .._step.member import Member, Settings
from .._step.proximal import is_entrywise

FLAT_PIECES = (
    "SPIRALW is shown flat pieces in place of matrices, as by DeepSpeed's ZeRO or FSDP1. It "
    "trains, but whitens nothing: with a rate its steps are AdamW's. For its gain, shard the model "
    "with torch.distributed.fsdp.fully_shard (FSDP2)."
)


def is_flat_piece(p: Tensor) -> bool:
    """Whether FSDP1 manages it. Each rank then sees a flat piece of one tensor or of several."""
    return hasattr(p, "_fsdp_flattened") or hasattr(p, "_is_flat_param")


def has_matrices(groups: Sequence[dict[str, Any]]) -> bool:
    """Whether a parameter has two dimensions or more, or had them before ZeRO 3 emptied it."""
    tensors = (p for group in groups for p in group["params"] if not is_lazy(p))
    return any(len(getattr(p, "ds_shape", p.shape)) > 1 for p in tensors)


def check_flat_piece(settings: Settings) -> None:
    """Raise if a regularizer would take a flat piece for a whole tensor."""
    if (rule := settings.regularizer) is not None and not is_entrywise(rule):
        raise TypeError(
            f"{rule!r} needs whole tensors, but DeepSpeed's ZeRO and FSDP1 show flat "
            "pieces. Use torch.distributed.fsdp.fully_shard (FSDP2), or a regularizer such as L1."
        )


def unscale(members: Sequence[Member], scale: Tensor) -> None:
    """Divide the gradients in place by a `GradScaler`'s factor, as the fused AdamW does."""
    alike = defaultdict(list)
    for gradient in (member.gradient for member in members if member.gradient is not None):
        alike[gradient.device].append(gradient._values() if gradient.is_sparse else gradient)
    with torch.no_grad():
        for device, gradients in alike.items():
            torch._foreach_div_(gradients, scale.to(device).reshape(()))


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
