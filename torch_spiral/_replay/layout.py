"""The trainable parameters as one flat vector."""

from collections.abc import Iterable

import torch
from torch import Tensor
from torch._utils import _flatten_dense_tensors, _unflatten_dense_tensors

from .._basics.checks import number
from .._basics.scalars import equal
from .._basics.slots import Slot
from .._core.penalty import Penalty, Piece
from ..prox._adapter import Adapter, identity
from .parameters import Groups, common_type, has_lazy, trained


def accumulate(views: list[Tensor], gradients: list[Tensor | None], weight: float) -> None:
    """Add gradients to the views of a flat vector, and empty their list. A missing one is zero."""
    given = [gradient for gradient in gradients if gradient is not None]
    if len(given) < len(views):
        views = [view for view, own in zip(views, gradients, strict=True) if own is not None]
    if given:
        with torch.no_grad():
            torch._foreach_add_(views, given, alpha=weight)
    gradients.clear()  # a driver holds its answer for as long as the algorithm works on it


def rules_of(groups: Groups) -> list[object]:
    """A value that changes whenever the penalty of these groups would."""
    return [(g["regularizer"], g["weight_decay"], identity(g["regularizer"])) for g in groups]


class Layout:
    """The parameters that are trained, or else those `chosen`, each with its slot."""

    def __init__(self, groups: Groups, chosen: Iterable[Tensor] | None = None) -> None:
        ids = set(map(id, trained(groups) if chosen is None else chosen))
        members = {
            id(p): (p, index)
            for index, group in enumerate(groups)
            for p in group["params"]
            if id(p) in ids and p.numel()
        }
        if not members and has_lazy(groups):  # a stand-in, of no group, until the first forward
            members = {0: (torch.zeros(1, dtype=torch.float32, requires_grad=True), -1)}
        # A complex view needs an even offset, which those in front have.
        ordered = sorted(members.values(), key=lambda member: not member[0].is_complex())
        self.parameters = [p for p, _ in ordered]
        self._groups = [index for _, index in ordered]
        self.dtype, self.device = common_type(self.parameters)
        self.slots: list[Slot] = []
        self.size = 0
        for p in self.parameters:
            self.slots.append(Slot.at(self.size, p.shape, p.is_complex()))
            self.size = self.slots[-1].stop
        # The vector has the wider dtype, but is no more exact than its narrower parts.
        self._narrow = [
            slot
            for p, slot in zip(self.parameters, self.slots, strict=True)
            if p.dtype.to_real() != self.dtype
        ]
        self.eps = torch.finfo(torch.float32 if self._narrow else self.dtype).eps
        self._is_real = not self.slots[0].is_complex
        self._loaded: Tensor | None = None

    def zeros(self) -> Tensor:
        """A new flat vector."""
        return torch.zeros(self.size, dtype=self.dtype, device=self.device)

    def flatten(self, gradients: list[Tensor | None]) -> Tensor:
        """A gradient for each parameter, as a new flat vector."""
        accumulate(self.views(flat := self.zeros()), gradients, 1.0)
        return flat

    def joined(self, gradients: list[Tensor | None]) -> Tensor:
        """As `flatten`, but it leaves the list as it is, and is faster if none is missing."""
        dense = [g for g in gradients if g is not None and g.layout is torch.strided]
        if len(dense) < len(gradients) or not self._is_real or self._narrow:
            return self.flatten([*gradients])
        return torch.cat([g.reshape(-1) for g in dense]).detach()

    def read(self, likely: Tensor | None = None) -> Tensor:
        """A copy of the parameters: the tensor `likely` itself, if that is one."""
        parts = self.parameters
        if not self._is_real:
            parts = [torch.view_as_real(p.detach()) if p.is_complex() else p for p in parts]
        alone = len(parts) == 1  # then the flat vector may be a view
        with torch.no_grad():
            x = parts[0].detach().flatten() if alone else _flatten_dense_tensors(parts)
        same = likely is not None and equal(x, self._rounded(likely) if self._narrow else likely)
        self._loaded = x = likely if likely is not None and same else x.clone() if alone else x
        return x

    def write(self, x: Tensor) -> None:
        """Set the parameters in place, which keeps their strides."""
        if x is self._loaded:
            return
        self._loaded = None
        with torch.no_grad():
            if self._narrow:
                for p, view in zip(self.parameters, self.views(x), strict=True):
                    p.copy_(view)
            else:
                torch._foreach_copy_(self.parameters, self.views(x))
        torch.clear_autocast_cache()  # it holds casts of the old values
        self._loaded = x

    def views(self, flat: Tensor) -> list[Tensor]:
        """`flat` in the shapes of the parameters."""
        if self._is_real:  # with no loop in Python
            return list(_unflatten_dense_tensors(flat, self.parameters))
        return [slot.view(flat) for slot in self.slots]

    def _rounded(self, x: Tensor) -> Tensor:
        x = x.clone()
        for slot in self._narrow:
            x[slot.start : slot.stop] = x[slot.start : slot.stop].float()
        return x

    def penalty(self, groups: Groups, *, on_pairs: bool = False) -> Penalty:
        """The groups' regularizers, each checked against its tensors."""
        given = [group["regularizer"] for group in groups]
        rules = [None if regularizer is None else Adapter(regularizer) for regularizer in given]
        decays = [number("weight_decay", group["weight_decay"], 0, closed=True) for group in groups]
        pieces = []
        for p, slot, index in zip(self.parameters, self.slots, self._groups, strict=True):
            if (rule := rules[index] if index >= 0 else None) is not None:
                rule.structure.check(p)
            pieces.append(Piece(slot, rule, decays[index]))
        return Penalty(pieces, on_pairs=on_pairs)
