"""Resumes a fit in which a fine-tuning callback has added groups to the optimizer.

Lightning's `BaseFinetuning` saves a copy of the groups, and assigns it to `param_groups` when the
fit resumes. That copy may date from the module's own optimizer, or from before we split a group by
regularizers. So the callback saves the names in each group itself, and builds the groups again.
"""

from collections.abc import Collection
from typing import TYPE_CHECKING, Any

from torch import nn

from .._replay.parameters import every
from ._groups import Group, Regularizers, matched
from ._settings import is_a

if TYPE_CHECKING:
    from lightning.pytorch import Trainer

COPIES = "internal_optimizer_metadata"  # its key in the state of a fine-tuning callback


def go_first(callback: object, trainer: "Trainer") -> None:
    """Put the callback before any that restores groups, so that it sees the module's own."""
    thawing = [other for other in trainer.callbacks if is_a(other, "BaseFinetuning")]
    if thawing and trainer.callbacks.index(thawing[0]) < trainer.callbacks.index(callback):
        order = [other for other in trainer.callbacks if other is not callback]
        order.insert(order.index(thawing[0]), callback)
        trainer.callbacks = order  # a new list, since Lightning is going through the old one


def names_in(groups: list[Group], module: nn.Module) -> list[list[str]] | None:
    """The names of each group's parameters, if all of them belong to the module."""
    names = {p: name for name, p in module.named_parameters()}
    if not all(p in names for p in every(groups)):
        return None
    return [[names[p] for p in group["params"]] for group in groups]


def restored(
    names: list[list[str]], first: list[Group], module: nn.Module, given: Regularizers
) -> list[Group]:
    """Groups of these `names`, with the regularizers that they had in the `first` groups, if any.

    Their other options come with the optimizer's checkpoint.
    """
    parameters, rules = dict(module.named_parameters()), matched(module, given)
    rules.update({p: group["regularizer"] for group in first for p in group["params"]})
    members = ([parameters[name] for name in own] for own in names)
    return [
        {"params": own, "regularizer": rules[own[0]] if own else None, "weight_decay": 0.0}
        for own in members
    ]


def trainable_in(module: nn.Module) -> list[str]:
    """The names of the parameters that are not frozen."""
    return [name for name, p in module.named_parameters() if p.requires_grad]


def thaw_again(trainer: "Trainer", trainable: Collection[str]) -> None:
    """A fine-tuning callback freezes its layers whenever a fit begins, even one that resumes."""
    if any(is_a(callback, "BaseFinetuning") for callback in trainer.callbacks):
        module = trainer.lightning_module
        for name, p in module.named_parameters():
            if name in trainable and not p.requires_grad:
                p.requires_grad_()
                owner = module.get_submodule(name.rpartition(".")[0])
                if getattr(owner, "running_mean", None) is not None:
                    vars(owner)["track_running_stats"] = True


def drop_regularizers(checkpoint: dict[str, Any]) -> None:
    """Take them out of the saved copies, since `torch.load` would refuse the whole file."""
    for state in checkpoint.get("callbacks", {}).values():
        if isinstance(state, dict) and COPIES in state:
            state[COPIES] = {
                index: [{**group, "regularizer": None} for group in groups]
                for index, groups in state[COPIES].items()
            }
