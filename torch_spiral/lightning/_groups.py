"""Gives each parameter the callback's regularizer, and the replaced optimizer's settings."""

import fnmatch
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ..compat import LBFGS
from ..prox._base import Proximable, Regularizer

# `Regularizer` is named beside the protocol for LightningCLI, which builds its subclasses.
Regularizers = Regularizer | Proximable | Mapping[str, Regularizer | Proximable | None] | None
Group = dict[str, Any]
# Their `weight_decay` is a term of the objective, as ours is. That of others shrinks the weights.
COUPLED = ("SGD", "ASGD", "Adam", "Adamax", "NAdam", "RAdam", "Adagrad", "Adadelta", "RMSprop")


def groups_of(old: Any, *, keeps_decay: bool) -> list[Group]:
    """The groups of another optimizer, with those of its options that define the problem."""
    if any(group.get("maximize") for group in old.param_groups):
        raise ValueError(
            f"The module's {type(old).__name__} has maximize=True, but SPIRAL only minimises. "
            "Return the negated loss from training_step, and leave that option out."
        )
    found = []
    for group in old.param_groups:
        own = {"params": group["params"], "regularizer": group.get("regularizer")}
        if group.get("initial_lr", group.get("lr")) == 0:  # and not only during a warm-up
            own["lr"] = 0
        if keeps_decay and group.get("weight_decay") and is_coupled(old, group):
            own["weight_decay"] = group["weight_decay"]
        found.append(own)
    if all("lr" in group for group in found):  # then it is a mere placeholder
        return [{key: group[key] for key in group if key != "lr"} for group in found]
    return found


def is_coupled(optimizer: object, group: Group) -> bool:
    """Whether the group's weight decay has the meaning of ours."""
    kinds = (LBFGS, *(getattr(torch.optim, name) for name in COUPLED))
    return isinstance(optimizer, kinds) and not group.get("decoupled_weight_decay")


def matched(module: nn.Module, given: Regularizers) -> dict[Tensor, Proximable | None]:
    """Each parameter's regularizer: that of the first pattern which matches one of its names."""
    patterns = given if isinstance(given, Mapping) else {"*": given}
    names: dict[Tensor, list[str]] = defaultdict(list)  # a tied weight has several
    for name, p in module.named_parameters(remove_duplicate=False):
        names[p].append(name)
    every = [name for own in names.values() for name in own]
    for pattern in patterns:
        if not fnmatch.filter(every, pattern):
            raise ValueError(f"The pattern {pattern!r} matches none of the parameters {every}.")

    def first(own: list[str]) -> Proximable | None:
        return next((rule for key, rule in patterns.items() if fnmatch.filter(own, key)), None)

    # A parameter from outside the module has no name.
    return defaultdict(lambda: first([""]), {p: first(own) for p, own in names.items()})


def regrouped(groups: list[Group], module: nn.Module, given: Regularizers) -> list[Group]:
    """Groups of the same parameters, one for each set of options. A group's regularizer wins."""
    rules = matched(module, given)
    found: dict[object, Group] = {}
    for group in groups:
        options: Group = {key: group[key] for key in ("lr", "weight_decay") if key in group}
        for p in group["params"]:
            rule = rules[p] if group.get("regularizer") is None else group["regularizer"]
            blank: Group = {"params": [], "regularizer": rule, **options}
            found.setdefault((id(rule), *options.items()), blank)["params"].append(p)
    return list(found.values())


def cover(groups: list[Group], known: set[int], module: nn.Module, given: Regularizers) -> None:
    """Regularize, in place, the groups whose parameters are not yet `known` by their ids."""
    for index, group in reversed(list(enumerate(groups))):
        if group["regularizer"] is None and not known.intersection(map(id, group["params"])):
            parts = regrouped([{"params": group["params"]}], module, given)
            groups[index : index + 1] = [{**group, **part} for part in parts] or [group]
    known.update(id(p) for group in groups for p in group["params"])
