"""Puts a `SPIRAL` in the place of the module's optimizer, and says what that drops."""

import warnings
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING

from .._optimizer import SPIRAL
from ._groups import Group, Regularizers, groups_of, is_coupled, regrouped

if TYPE_CHECKING:
    from lightning.pytorch import Trainer

DECOUPLED = (
    " That weight_decay is decoupled, so it is no term of any objective. For a term, pass one such "
    "as SPIRALCallback(weight_decay=1e-4). To keep it, return a SPIRALW from configure_optimizers."
)


def replacement(
    trainer: "Trainer", given: Regularizers, options: Collection[str], *, merged: bool = False
) -> list[Group]:
    """Our groups for those of the trainer's optimizer. If `merged`, only regularizers part them."""
    module, old = trainer.lightning_module, next(iter(trainer.optimizers), None)
    groups: list[Group] = [{"params": list(module.parameters())}]
    if getattr(old, "param_groups", None):
        groups = groups_of(old, keeps_decay="weight_decay" not in options)
    if merged:
        groups = [{key: group.get(key) for key in ("params", "regularizer")} for group in groups]
    return regrouped(groups, module, given)


def take_over(
    trainer: "Trainer",
    given: Regularizers,
    options: Collection[str],
    build: Callable[[list[Group]], SPIRAL],
    *,
    merged: bool,
) -> tuple[SPIRAL, Regularizers]:
    """Install the optimizer. Return it, and the regularizer for groups that are added later."""
    old, advice = next(iter(trainer.optimizers), None), ""
    dropped = [type(config.scheduler).__name__ for config in trainer.lr_scheduler_configs]
    if isinstance(old, SPIRAL):
        optimizer, groups = old, old.param_groups
        dropped += [f"the callback's {name}" for name in options]
        if isinstance(given, Mapping) or any(group["regularizer"] is not None for group in groups):
            dropped += ["the callback's regularizer"] * (given is not None)
            given = None
        else:
            for group in groups:
                group["regularizer"] = given
    else:
        optimizer = build(replacement(trainer, given, options, merged=merged))
        groups = getattr(old, "param_groups", [])
        settings = [key for key in ("lr", "momentum") if any(group.get(key) for group in groups)]
        decayed = [group for group in groups if group.get("weight_decay")]
        if decayed and "weight_decay" not in options:
            advice = "" if all(is_coupled(old, group) for group in decayed) else DECOUPLED
        settings += ["weight_decay"] * bool(advice or (decayed and "weight_decay" in options))
        dropped[:0] = [f"{type(old).__name__} with its {', '.join(settings)}"] * bool(settings)
    if dropped and trainer.is_global_zero:
        warnings.warn(
            f"SPIRALCallback trains with SPIRAL, and drops {' and '.join(dropped)}.{advice}",
            stacklevel=3,
        )
    # The schedulers stay, since the module may ask for them. They have no effect on our steps.
    for config in trainer.lr_scheduler_configs:
        config.strict = False
    if old is not None:
        old._opt_called = True  # or they would warn that it never steps
    trainer.strategy.optimizers = [optimizer]
    return optimizer, given
