"""The trainable parameters as one flat vector."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._core.checks import number
from .._core.penalty import Penalty, Piece, Slot
from ..prox._adapter import Adapter

Groups = Sequence[dict[str, Any]]


def describe(groups: Groups) -> list[object]:
    """Changes whenever the layout would."""
    return [
        (id(p), p.requires_grad, p.dtype, p.device, p.shape) for g in groups for p in g["params"]
    ]


class Layout:
    """The parameters that require a gradient, each with its slot."""

    def __init__(self, groups: Groups) -> None:
        members = {
            id(p): (p, index)
            for index, group in enumerate(groups)
            for p in group["params"]
            if p.requires_grad and p.numel()
        }
        # A complex view needs an even offset, which those in front have.
        ordered = sorted(members.values(), key=lambda member: not member[0].is_complex())
        self.parameters = [p for p, _ in ordered]
        self._groups = [index for _, index in ordered]
        self.dtype, self.device = _common_type(self.parameters)
        self.slots: list[Slot] = []
        self.size = 0
        for p in self.parameters:
            start, self.size = self.size, self.size + p.numel() * (1 + p.is_complex())
            strides = tuple(math.prod(p.shape[d + 1 :]) for d in range(p.ndim))
            self.slots.append(Slot(start, self.size, p.shape, strides, p.is_complex()))
        self._loaded: Tensor | None = None

    def zeros(self) -> Tensor:
        """A new flat vector."""
        return torch.zeros(self.size, dtype=self.dtype, device=self.device)

    def read(self, likely: Tensor | None = None) -> Tensor:
        """A copy of the parameters: the tensor `likely` itself, if that is one."""
        parts = [p.detach() for p in self.parameters]
        x = torch.cat([(torch.view_as_real(p) if p.is_complex() else p).reshape(-1) for p in parts])
        self._loaded = likely if likely is not None and torch.equal(x, likely) else x
        return self._loaded

    def write(self, x: Tensor) -> None:
        """Set the parameters in place, which keeps their strides."""
        if x is self._loaded:
            return
        self._loaded = None
        with torch.no_grad():
            torch._foreach_copy_(self.parameters, self.views(x))
        torch.clear_autocast_cache()  # it holds casts of the old values
        self._loaded = x

    def views(self, flat: Tensor) -> list[Tensor]:
        """`flat` in the shapes of the parameters."""
        return [slot.view(flat) for slot in self.slots]

    def penalty(self, groups: Groups) -> Penalty:
        """The groups' regularizers, each checked against its tensors."""
        given = [group["regularizer"] for group in groups]
        rules = [None if regularizer is None else Adapter(regularizer) for regularizer in given]
        decays = [number("weight_decay", group["weight_decay"], 0, closed=True) for group in groups]
        pieces = []
        for p, slot, index in zip(self.parameters, self.slots, self._groups, strict=True):
            if (rule := rules[index]) is not None:
                rule.structure.check(p)
            pieces.append(Piece(slot, rule, decays[index]))
        return Penalty(pieces)


def _common_type(parameters: list[Tensor]) -> tuple[torch.dtype, torch.device]:
    if not parameters:
        raise ValueError("No parameter requires a gradient. Call requires_grad_() on those to fit.")
    dtypes = sorted({p.dtype.to_real() for p in parameters}, key=str)
    if dtypes not in ([torch.float32], [torch.float64]):
        raise TypeError(
            f"The parameters must be all float32 or all float64 (or their complex kinds), got "
            f"{' and '.join(map(str, dtypes))}. Convert them with model.float() or model.double(); "
            f"for half precision, keep float32 weights and use autocast."
        )
    devices = sorted({p.device for p in parameters}, key=str)
    if len(devices) > 1:
        raise ValueError(
            f"The parameters are on {' and '.join(map(str, devices))}. Move them to one device."
        )
    if any(p.layout != torch.strided for p in parameters):
        raise TypeError(
            "A parameter is a sparse tensor. Make it dense; its gradient may be sparse."
        )
    return dtypes[0], devices[0]
