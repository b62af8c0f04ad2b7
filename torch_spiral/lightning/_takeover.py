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


class Takeover:
    """Installs the optimizer. `covering` is the regularizer for groups that are added later."""

    def __init__(
        self,
        trainer: "Trainer",
        given: Regularizers,
        options: Collection[str],
        build: Callable[[list[Group]], SPIRAL],
        *,
        merged: bool,
    ) -> None:
        self.old = old = next(iter(trainer.optimizers), None)
        self._trainer, self._options, self._dropped = trainer, options, list[str]()
        if isinstance(old, SPIRAL):
            self.optimizer, groups = old, old.param_groups
            self._dropped += [f"the callback's {name}" for name in options]
            if isinstance(given, Mapping) or any(g["regularizer"] is not None for g in groups):
                self._dropped += ["the callback's regularizer"] * (given is not None)
                given = None
            else:
                for group in groups:
                    group["regularizer"] = given
        else:
            self.optimizer = build(replacement(trainer, given, options, merged=merged))
        # The schedulers stay, since the module may ask for them, and bare steps obey them.
        for config in trainer.lr_scheduler_configs:
            config.strict = False
        if old is not None:
            old._opt_called = True  # or they would warn that it never steps
        trainer.strategy.optimizers, self.covering = [self.optimizer], given

    def warn_of_dropped(self, *, keeps_rate: bool) -> None:
        """Say what of the module's set-up has no effect."""
        old, configs, advice = self.old, self._trainer.lr_scheduler_configs, ""
        dropped = [type(c.scheduler).__name__ for c in configs if not keeps_rate] + self._dropped
        if not isinstance(old, SPIRAL):
            groups, is_replaced = getattr(old, "param_groups", []), "weight_decay" in self._options
            keys = () if keeps_rate else ("lr", "momentum")
            settings = [key for key in keys if any(group.get(key) for group in groups)]
            decayed = [group for group in groups if group.get("weight_decay")]
            if not (is_replaced or all(is_coupled(old, group) for group in decayed)):
                advice = DECOUPLED
            settings += ["weight_decay"] * bool(advice or (decayed and is_replaced))
            dropped[:0] = [f"{type(old).__name__} with its {', '.join(settings)}"] * bool(settings)
        if dropped and self._trainer.is_global_zero:
            warnings.warn(
                f"SPIRALCallback trains with SPIRAL, and drops {' and '.join(dropped)}.{advice}",
                stacklevel=3,
            )
