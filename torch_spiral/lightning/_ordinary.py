"""Training with `SPIRALW`, under which Lightning's loop runs as it would for AdamW."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._optimizer import SPIRAL
from .._replay.parameters import every
from .._spiralw.optimizer import SPIRALW, add_regularizers
from .._step.sharded.layout import whole
from ..prox._adapter import Adapter
from ._groups import Regularizers, is_coupled, matched
from ._settings import inform

if TYPE_CHECKING:
    from lightning.pytorch import Trainer

# The defaults that hold for groups which are added later, and what it means to lack them.
CARRIED = {"lr": None, "weight_decay": 0.0, "maximize": False}
# Their rates, betas and eps mean what AdamW's do. The rate of SGD, say, would wreck the model.
ADAMS = torch.optim.Adam, torch.optim.AdamW, torch.optim.NAdam, torch.optim.RAdam


def needs_spiralw(optimizer: Any) -> bool:
    """Whether it has what no objective can express: a decoupled decay, or unequal rates."""
    groups = [group for group in getattr(optimizer, "param_groups", ()) if group["params"]]
    rates = [group.get("initial_lr", group.get("lr")) for group in groups]
    decayed = [group for group in groups if group.get("weight_decay")]
    if isinstance(optimizer, SPIRAL) or any(is_coupled(optimizer, group) for group in decayed):
        return False
    if any(rate is None for rate in rates) or not any(rates):
        return False
    return bool(decayed) or len({float(rate) for rate in rates if rate}) > 1


class Ordinary:
    """Gives the trainer's `SPIRALW`s the regularizers, after making one of any other optimizer."""

    def __init__(self, trainer: "Trainer", given: Regularizers) -> None:
        self._trainer, self._replaced = trainer, None
        rules = matched(trainer.lightning_module, given)
        self._rules = {p: rule for p, rule in rules.items() if rule is not None}
        if not has_spiralw(trainer):
            self._replace(trainer.optimizers[0])
        self._optimizers = [opt for opt in trainer.optimizers if isinstance(opt, SPIRALW)]
        others = (opt for opt in trainer.optimizers if not isinstance(opt, SPIRALW))
        if any(p in self._rules for opt in others for p in every(opt.param_groups)):
            raise ValueError(
                "SPIRALCallback's regularizer covers parameters of an optimizer that cannot apply "
                "it. Give a pattern of names that leaves those out, or use SPIRALW for them too."
            )
        for optimizer in self._optimizers:
            add_regularizers(optimizer, self._rules)
        self.begin_epoch()

    def begin_epoch(self) -> None:
        """Forget the losses of the last epoch."""
        self._losses: Tensor | float = 0.0
        self._batches = 0
        if self._replaced is not None:  # loading a checkpoint has made new groups
            self._replaced.param_groups = self._optimizers[0].param_groups

    def note(self, outputs: Any) -> None:
        """Take in what `training_step` has returned."""
        loss = outputs.get("loss") if isinstance(outputs, Mapping) else outputs
        if isinstance(loss, Tensor):
            self._losses += loss.detach().float().mean() * self._trainer.accumulate_grad_batches
            self._batches += 1

    def figures(self) -> tuple[float, float, float]:
        """The epoch's mean loss plus the regularizers' value, the stepsize, and the sparsity."""
        objective = float(self._losses) / self._batches if self._batches else math.nan
        zeros = entries = 0
        for group in (group for opt in self._optimizers for group in opt.param_groups):
            for p in (p for p in group["params"] if p.requires_grad):
                x = whole(p).detach()
                zeros, entries = zeros + int((x == 0).sum()), entries + x.numel()
                rule = self._rules.get(p) if group["regularizer"] is None else group["regularizer"]
                if rule is not None:
                    x = x.to(torch.promote_types(x.dtype, torch.float32))
                    objective += float(Adapter(rule).lazy_value(x, feasible=True))
        return objective, max(opt.stepsize for opt in self._optimizers), zeros / max(entries, 1)

    def _replace(self, old: Any) -> None:
        """The two share their groups, so the module's schedulers still set the rates."""
        defaults = {key: old.defaults.get(key, absent) for key, absent in CARRIED.items()}
        if obeys := isinstance(old, ADAMS):
            defaults |= {key: old.defaults[key] for key in ("betas", "eps")}
        for group in old.param_groups:
            group["differentiable"] = False
            if not obeys:
                group.update(amsgrad=False, betas=(0.9, 0.999), eps=1e-8)
        new = SPIRALW(old.param_groups, **defaults, find_rate=not obeys)
        new.state.update(old.state if obeys else {})  # of the epochs before `start_epoch`
        kept = "rate, schedule and weight decay" if obeys else "weight decay and ratios of rates"
        old._opt_called = True  # or a scheduler would warn that it never steps
        self._replaced, self._trainer.strategy.optimizers = old, [new]
        inform(
            self._trainer,
            f"SPIRALCallback trains with SPIRALW, which keeps the {type(old).__name__}'s {kept}, "
            "and does not test for convergence. To solve without those, pass "
            "SPIRALCallback(stop_early=True).",
        )


def has_spiralw(trainer: "Trainer") -> bool:
    """Whether `configure_optimizers` has returned a `SPIRALW`."""
    return any(isinstance(optimizer, SPIRALW) for optimizer in trainer.optimizers)
