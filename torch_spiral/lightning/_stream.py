"""Steps from the gradients alone, for settings under which a batch cannot be evaluated again."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._optimizer import SPIRAL
from .._replay.parameters import Groups, every
from ._driver import Driver, around_training_step, loss_and_weight
from ._ordinary import ADAMS

if TYPE_CHECKING:
    from lightning.pytorch import Trainer


class Stream(Driver):
    """Lightning accumulates, scales, clips and averages the gradients, as it would for Adam."""

    def __init__(self, optimizer: SPIRAL, trainer: "Trainer") -> None:
        super().__init__(optimizer, trainer)
        self._sums: tuple[Tensor | float, float] = 0.0, 0.0  # of the epoch's losses, and weights
        self._adams: Groups = ()  # those of the Adam that the module has configured
        self._shown: dict[Tensor, Any] = {}  # the rate last written to a group, by its first tensor
        self._wrapped = ExitStack()
        self._wrapped.enter_context(around_training_step(trainer, self._weighed))

    def follow(self, old: Any, saved: Groups) -> bool:
        """Take the rates of the `old` optimizer, if it is an Adam. Return whether it has any."""
        if isinstance(old, ADAMS) and any(
            group.get("initial_lr", group["lr"]) for group in old.param_groups
        ):
            self._adams = old.param_groups
            for group, own in zip(self._adams, saved, strict=False):
                group.update(own)
        return bool(self._adams) or old is self.optimizer

    def scheduled(self) -> Groups:
        """What schedulers write to the Adam's groups, which Lightning's checkpoint lacks."""
        return [{key: group[key] for key in ("lr", "betas")} for group in self._adams]

    def begin_epoch(self) -> None:
        """Forget the losses of the last epoch."""
        self._sums = 0.0, 0.0

    def step(self, closure: Any) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None  # a `GradScaler` has run it already
        if any(p.grad is not None for p in every(self.optimizer.param_groups)):
            self._share_rates()
            self.run.step_on_gradients(adams=self._adams)
        return loss

    def mean_loss(self) -> float:
        """The mean loss of this epoch's batches so far."""
        total, weight = self._sums
        return float(total) / weight if weight else math.nan

    def release(self) -> None:
        self._wrapped.close()
        super().release()

    def _share_rates(self) -> None:
        """Schedulers write to the Adam's groups, while loggers and hooks see only ours."""
        sources = {p: group for group in self._adams for p in group["params"]}
        for group in self.optimizer.param_groups:
            if own := [p for p in group["params"] if p in sources]:
                if group["lr"] != self._shown.get(own[0], group["lr"]):
                    for p in own:
                        sources[p]["lr"] = group["lr"]
                group["lr"] = self._shown[own[0]] = max(sources[p]["lr"] for p in own)

    def _weighed(self, training_step: Callable[[], Any]) -> Any:
        loss, weight = loss_and_weight(output := training_step())
        if not isinstance(loss, Tensor):
            return output
        if weight is not None and loss.requires_grad:
            share = self.run.bare.share(weight)
            loss.register_hook(lambda gradient: gradient * share)
        if (weight := 1.0 if weight is None else weight) > 0:
            self._sums = (
                self._sums[0] + weight * loss.detach().float().mean(),
                self._sums[1] + weight,
            )
        return output
