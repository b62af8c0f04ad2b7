"""What the caller hands to the step for each tensor."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..prox._adapter import Adapter
from .sharded.layout import Sharding

State = dict[str, Any]  # tensors and numbers by name; the step fills it in


class Settings(NamedTuple):
    """The options of a tensor's group."""

    rate: float = 1.0  # its steps over those of the fastest group; at 0 it is frozen
    decay: float | None = 0.0  # decoupled: `None` is automatic, and a number adds to that
    l2: float = 0.0  # adds `l2/2 ‖y‖²` to the loss
    max_lr: float | None = None
    maximize: bool = False
    regularizer: Adapter | None = None


class Member(NamedTuple):
    """A tensor that the step writes to, unless it has no gradient."""

    weights: Tensor
    gradient: Tensor | None
    state: State
    settings: Settings
    sharding: Sharding | None = None  # if the weights and the gradient are only this rank's shard

    @property
    def shape(self) -> torch.Size:
        """The real shape of the whole tensor."""
        return self.sharding.shape if self.sharding else real(self.weights).shape

    @property
    def moves(self) -> bool:
        """Whether it takes this step."""
        return self.gradient is not None and self.settings.rate > 0

    @property
    def decays(self) -> bool:
        """Whether the automatic decay acts on it. Biases and gains are spared."""
        return self.settings.decay != 0 and self.weights.ndim > 1

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of its state."""
        return state_dtype(self.weights)

    @property
    def is_half(self) -> bool:
        """Whether a small step would be lost in the rounding of its weights."""
        return self.weights.dtype in (torch.bfloat16, torch.float16, torch.complex32)


def state_dtype(weights: Tensor) -> torch.dtype:
    """The dtype to compute in, which is real and at least float32."""
    return torch.float64 if weights.dtype in (torch.float64, torch.complex128) else torch.float32


def real(x: Tensor) -> Tensor:
    """A view in which each complex entry is two real ones."""
    return torch.view_as_real(x.resolve_conj()) if x.is_complex() else x


def own(x: Tensor, member: Member) -> Tensor:
    """Undo `real` for a tensor that has entries like the member's."""
    return torch.view_as_complex(x.contiguous()) if member.weights.is_complex() else x
