"""Gives each parameter the callback's regularizer for it."""

import fnmatch
from collections.abc import Mapping
from typing import Any

from torch import nn

from ..prox._base import Proximable, Regularizer

# `Regularizer` is named beside the protocol for LightningCLI, which builds its subclasses.
Regularizers = Regularizer | Proximable | Mapping[str, Regularizer | Proximable | None] | None
Group = dict[str, Any]


def regrouped(groups: list[Group], module: nn.Module, given: Regularizers) -> list[Group]:
    """Groups of the same parameters, one for each regularizer. A group's own comes first."""
    patterns = given if isinstance(given, Mapping) else {"*": given}
    names = {id(p): name for name, p in module.named_parameters()}
    for pattern in patterns:
        if not fnmatch.filter(names.values(), pattern):
            raise ValueError(
                f"The pattern {pattern!r} matches none of the parameters {list(names.values())}."
            )
    found: dict[int, Group] = {}
    for group in groups:
        for p in group["params"]:
            name = names.get(id(p), "")
            matches = (rule for key, rule in patterns.items() if fnmatch.fnmatch(name, key))
            rule = group.get("regularizer", next(matches, None))
            own = found.setdefault(id(rule), {"params": [], "regularizer": rule})
            own["params"].append(p)
    return list(found.values())


def cover(groups: list[Group], known: set[int], module: nn.Module, given: Regularizers) -> None:
    """Regularize, in place, the groups whose parameters are not yet `known` by their ids."""
    for index, group in reversed(list(enumerate(groups))):
        if group["regularizer"] is None and not known.intersection(map(id, group["params"])):
            parts = regrouped([{"params": group["params"]}], module, given)
            groups[index : index + 1] = [{**group, **part} for part in parts] or [group]
    known.update(id(p) for group in groups for p in group["params"])
