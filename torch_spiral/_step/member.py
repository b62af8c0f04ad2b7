"""What the caller hands to the step for each tensor."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..prox._adapter import Adapter
from .sharded.layout import Sharding

State = dict[str, Any]  # tensors and numbers by name; the step fills it in
ENTRYWISE_KEYS = {"exp_avg", "exp_avg_sq", "max_exp_avg_sq", "compensation"}  # of AdamW's own step
# A dense start comes down to a limit on size in so many steps, on Zhu and Gupta's cubic schedule.
PRUNING_STEPS = 100


class Settings(NamedTuple):
    """The options of a tensor's group."""

    lr: float | Tensor = 0.0  # a tensor is on an accelerator; if it `finds_rate`, a factor on that
    betas: tuple[float, float] = (0.0, 0.0)
    eps: float = 0.0
    decay: float = 0.0  # decoupled
    amsgrad: bool = False
    maximize: bool = False
    max_lr: float | None = None
    regularizer: Adapter | None = None
    pruning_steps: int = PRUNING_STEPS
    finds_rate: bool = False
    finds_decay: bool = False  # beside `decay`


class Member(NamedTuple):
    """A tensor that the step writes to."""

    weights: Tensor
    gradient: Tensor | None
    state: State
    settings: Settings
    sharding: Sharding | None = None  # if the weights and the gradient are only this rank's shard

    @property
    def shape(self) -> torch.Size:
        """The real shape of the whole tensor."""
        return (self.sharding or real(self.weights)).shape

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of its state."""
        return state_dtype(self.weights)

    @property
    def is_half(self) -> bool:
        """Whether a small step would be lost in the rounding of its weights."""
        return self.weights.dtype in (torch.bfloat16, torch.float16, torch.complex32)


def without_autocast(members: Sequence[Member]) -> ExitStack:
    """A context in which products on the members' devices keep their dtype."""
    stack = ExitStack()
    for device in {member.weights.device for member in members}:
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
    return stack


def state_dtype(weights: Tensor) -> torch.dtype:
    """The dtype to compute in, which is real and at least float32."""
    return torch.float64 if weights.dtype in (torch.float64, torch.complex128) else torch.float32


def real(x: Tensor) -> Tensor:
    """A view in which each complex entry is two real ones."""
    return torch.view_as_real(x.resolve_conj()) if x.is_complex() else x


def own(x: Tensor, member: Member) -> Tensor:
    """Undo `real` for a tensor that has entries like the member's."""
    return torch.view_as_complex(x.contiguous()) if member.weights.is_complex() else x
