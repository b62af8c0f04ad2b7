"""Reads the settings of the step from the groups of an optimizer that has AdamW's options."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .._basics.checks import number
from .._step.member import Settings
from .._step.sharded.layout import is_sharded, local
from ..prox._adapter import Adapter, identity
from ..prox._base import Proximable

Group = dict[str, Any]
DEFAULT_RATE, DEFAULT_DECAY = 1e-3, 1e-2  # AdamW's
GIVEN_MAX_LR = "given_max_lr"  # the key of what a group had when it was added
HAS_RATE = "has_rate"  # every group has this key once the script has given a rate to any
OPTIONS = {"lr", "betas", "eps", "weight_decay", "amsgrad", "maximize", "foreach", "capturable"}
OPTIONS |= {"differentiable", "fused", "max_lr", GIVEN_MAX_LR, HAS_RATE}


class Reader:
    """Reads the groups' options, and checks each regularizer against each tensor once."""

    def __init__(self) -> None:
        self._rules: dict[object, tuple[Adapter, set[object]]] = {}

    def settings(self, groups: Sequence[Group]) -> list[Settings]:
        """The `Settings` of each group. It raises if an option is wrong."""
        return [*map(self._read, range(len(groups)), groups)]

    def _read(self, index: int, group: Group) -> Settings:
        if group.get("differentiable"):
            raise ValueError(
                "SPIRALW does not take differentiable=True: autograd cannot go through its step. "
                "Leave it out."
            )
        lr, decay, given = group["lr"], group["weight_decay"], group["regularizer"]
        max_lr = group.get(GIVEN_MAX_LR if is_cycled(group) else "max_lr")
        decay = DEFAULT_DECAY if decay is None else decay
        is_remote = isinstance(lr, Tensor) and lr.numel() == 1 and not lr.is_cpu
        return Settings(
            lr=lr.reshape(()) if is_remote else rate_of(lr),
            betas=_betas(group["betas"]),
            eps=_option("eps", group["eps"], "epsilon value"),
            amsgrad=bool(group.get("amsgrad")),
            decay=_option("weight_decay", decay, "weight_decay value"),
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


def notice_rate(groups: Sequence[Group], *, has_stepped: bool) -> bool:
    """Whether the script has given a rate or attached a scheduler. If so, the groups record it.

    Zero only freezes a group. Before the first step even the default counts, if it was written.
    """

    def shows_one(group: Group) -> bool:
        if HAS_RATE in group or "initial_lr" in group or isinstance(lr := group["lr"], Tensor):
            return True
        return lr != 0 and lr is not DEFAULT_RATE and (lr != DEFAULT_RATE or not has_stepped)

    if has_rate := any(map(shows_one, groups)):
        for group in groups:
            group[HAS_RATE] = True
    return has_rate


def restore_default_rate(groups: Sequence[Group], key: str = "lr") -> None:
    """Make each copy of the default the default itself, so that loading it is no sign of a rate."""
    for group in groups:
        if isinstance(group.get(key), float) and group[key] == DEFAULT_RATE:
            group[key] = DEFAULT_RATE


def is_cycled(group: Group) -> bool:
    """Whether the group's `"max_lr"` is a scheduler's peak, as under `OneCycleLR`, and no cap."""
    return "min_lr" in group


def check_parameter(p: Tensor, group: Group) -> None:
    """Raise unless the step can write to it."""
    if p.is_meta and group.get("fused"):
        raise RuntimeError(
            "`fused=True` requires all the params to be floating point Tensors with memory, but "
            "one is on the meta device. Materialise the model first."
        )
    if p.layout != torch.strided:
        raise TypeError(
            "A parameter is a sparse tensor. Make it dense; its gradient may be sparse."
        )


def rate_of(rate: Any) -> float:
    """A group's `"lr"` as a number."""
    # A schedule that ends at zero may round to just below it.
    is_zero = isinstance(rate, float) and -1e-12 < rate < 0
    return 0.0 if is_zero else _option("lr", rate, "learning rate")


def _betas(betas: Any) -> tuple[float, float]:
    try:
        first, second = betas
    except (TypeError, ValueError):
        raise ValueError(
            f"betas must be two numbers, such as (0.9, 0.999); got {betas!r}."
        ) from None
    return (
        _option("betas", first, "beta parameter at index 0", 1),
        _option("betas", second, "beta parameter at index 1", 1),
    )


def _option(name: str, value: Any, words: str, high: float = math.inf) -> float:
    """A number from 0 to below `high`. The error begins with AdamW's `words`."""
    if type(value) is float and 0 <= value < high:
        return value
    if isinstance(value, Tensor):
        if value.numel() != 1:
            raise ValueError(f"Tensor {name} must be 1-element, got {value.numel()} elements.")
        value = value.item()
    try:
        return number(name, value, 0, high, closed=True)
    except ValueError as error:
        raise ValueError(f"Invalid {words}: {value}. {error}") from None
