"""Reads the settings of the step from the groups of an optimizer that has AdamW's options."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .._basics.checks import number
from ..prox._adapter import Adapter, identity
from ..prox._base import Proximable
from .member import Settings
from .sharded.layout import is_sharded, local

Group = dict[str, Any]
GIVEN_MAX_LR = "given_max_lr"  # the key of what a group had when it was added
REFUSED = {
    "amsgrad": "its steps are clipped already",
    "capturable": "its work differs from step to step, so a CUDA graph cannot replay it",
    "differentiable": "autograd cannot go through its step",
}


class Reader:
    """Reads the groups' options, and checks each regularizer against each tensor once."""

    def __init__(self) -> None:
        self._rules: dict[object, tuple[Adapter, set[object]]] = {}

    def settings(self, groups: Sequence[Group], whole: Sequence[Group] = ()) -> list[Settings]:
        """The `Settings` of each group. It raises if an option is wrong.

        If the groups hold only this rank's parameters, `whole` are the same groups with all.
        """
        pairs = enumerate(zip(groups, _ratios(whole or groups), strict=True))
        return [self._read(index, *pair) for index, pair in pairs]

    def _read(self, index: int, group: Group, ratio: float) -> Settings:
        for name, reason in REFUSED.items():
            if group.get(name):
                raise ValueError(f"SPIRALW does not take {name}=True: {reason}. Leave it out.")
        decay, max_lr = group["weight_decay"], group[GIVEN_MAX_LR if is_cycled(group) else "max_lr"]
        given = group["regularizer"]
        return Settings(
            rate=ratio,
            decay=None if decay is None else number("weight_decay", decay, 0, closed=True),
            max_lr=None if max_lr is None else number("max_lr", max_lr, 0),
            maximize=bool(group["maximize"]),
            regularizer=None if given is None else self.rule(index, given, group["params"]),
        )

    def rule(self, place: object, given: Proximable, parameters: Sequence[Tensor]) -> Adapter:
        """The regularizer that is `given` in some `place`, such as a group, for its parameters."""
        known = self._rules.get(place)
        if known is None or known[0].inner is not given or known[0].identity != identity(given):
            if any(map(is_sharded, getattr(given, "__dict__", {}).values())):
                raise TypeError(
                    f"{type(given).__name__} holds a DTensor, but a regularizer acts on whole "
                    "tensors. Give it that DTensor's full_tensor()."
                )
            known = self._rules[place] = Adapter(given), set()
        rule, checked = known
        for p in parameters:
            if not is_lazy(p) and (kind := (p.shape, p.dtype)) not in checked:
                dtype = torch.promote_types(p.dtype, torch.float32)
                rule.structure.check(local(p).new_zeros((), dtype=dtype).expand(p.shape))
                checked.add(kind)
        return rule


def is_cycled(group: Group) -> bool:
    """Whether `OneCycleLR` has written its peak to the group's `"max_lr"`. That is no cap."""
    return "min_lr" in group and "initial_lr" in group


def check_parameter(p: Tensor) -> None:
    """Raise unless the step can write to it."""
    if p.layout != torch.strided:
        raise TypeError(
            "A parameter is a sparse tensor. Make it dense; its gradient may be sparse."
        )


def _ratios(groups: Sequence[Group]) -> list[float]:
    """Each group's rate over the fastest's."""
    ranks = [*map(_rank, groups)] if len(groups) > 1 else [0] * len(groups)

    def fastest(rates: list[float]) -> float:
        pairs = [(rank, rate) for rank, rate in zip(ranks, rates, strict=True) if rate]
        return max(pairs, default=(0, 1.0))[1]

    rates = [_rate(group["lr"]) for group in groups]
    firsts = [_rate(group.get("initial_lr", group["lr"])) for group in groups]
    now, at_first = fastest(rates), fastest(firsts)
    # A schedule that brings all groups to one floor does not mean to speed the slow ones up.
    pairs = zip(rates, firsts, strict=True)
    ratios = (min(rate / now, max(rate, first) / at_first) for rate, first in pairs)
    # Rounded, so that a schedule which all groups share leaves no trace in their ratios.
    return [float(f"{ratio:.6g}") for ratio in ratios]


def _rank(group: Group) -> int:
    """2 if it trains a matrix, 1 if it trains anything, or else 0.

    The step is found for the matrices, so a scalar or a frozen layer with a high rate must not slow
    them.
    """
    trained = [p for p in group["params"] if p.requires_grad or p.grad is not None]
    return bool(trained) + any(not is_lazy(p) and p.ndim > 1 for p in trained)


def _rate(rate: Any) -> float:
    if isinstance(rate, Tensor) and rate.numel() == 1:
        rate = rate.item()
    # A schedule that ends at zero may round to just below it.
    return (
        0.0 if isinstance(rate, float) and -1e-12 < rate < 0 else number("lr", rate, 0, closed=True)
    )
