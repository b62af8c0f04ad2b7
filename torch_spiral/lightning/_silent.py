"""Evaluates a batch as Lightning's loop does, without leaving a trace in logs or metrics."""

import copy
import inspect
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from torch import Tensor, nn

from ._driver import loss_and_weight

if TYPE_CHECKING:
    from lightning.pytorch import LightningModule, Trainer

LARGEST_TALLY = 1 << 16  # entries; a larger tensor among the attributes is data
DEEPEST = 4  # containers within each other
_OF_TORCH = frozenset(vars(nn.Module()))
_OF_LIGHTNING = frozenset({"_hparams", "_hparams_initial", "_metric_attributes"})


def own_callbacks(trainer: "Trainer") -> list[Any]:
    """The user's callbacks, which are neither Lightning's nor ours."""
    known = ("lightning", "pytorch_lightning", "torch_spiral")
    return [c for c in trainer.callbacks if type(c).__module__.partition(".")[0] not in known]


def evaluate(trainer: "Trainer", batch: Any, index: int, *, steps: bool) -> object:
    """Run all the user's code that bears on the gradient, and return the loss and the weight.

    If it `steps`, that includes the hooks before the optimizer's step.
    """
    module, callbacks = trainer.lightning_module, own_callbacks(trainer)

    def hook(name: str, *arguments: object) -> None:
        for callback in callbacks:
            getattr(callback, name)(trainer, module, *arguments)
        getattr(module, name)(*arguments)

    batch = trainer.precision_plugin.convert_input(batch)
    batch = module._on_before_batch_transfer(batch, dataloader_idx=0)
    if (batch := trainer.strategy.batch_to_device(batch, dataloader_idx=0)) is None:
        return None, 0.0
    hook("on_train_batch_start", batch, index)
    spec = inspect.getfullargspec(inspect.unwrap(module.training_step))
    takes_index = len(spec.args) > 2 or spec.varargs is not None  # Lightning's own rule
    with trainer.precision_plugin.train_step_context():
        loss, weight = loss_and_weight(module.training_step(batch, *[index] * takes_index))
    if isinstance(loss, Tensor) and loss.requires_grad:
        hook("on_before_backward", loss)
        module.backward(loss)
        hook("on_after_backward")
        if steps:
            hook("on_before_optimizer_step", trainer.optimizers[0])
    return loss, weight


@contextmanager
def muted(trainer: "Trainer") -> Iterator[None]:
    """Drop calls of `self.log`, and put back the metrics, tallies and containers of outputs."""
    module: LightningModule = trainer.lightning_module
    restorers = [_attributes(owner) for owner in (*module.modules(), *own_callbacks(trainer))]
    # A callback's `log` is the module's method, as it was bound when the fit began.
    loggers = [(owner, vars(owner).get("log")) for owner in (module, *own_callbacks(trainer))]
    for owner, _ in loggers:
        owner.log = lambda *args, **kwargs: None
    try:
        yield
    finally:
        for owner, own in loggers:
            del owner.log
            if own is not None:
                owner.log = own
        for restore in restorers:
            restore()


def _attributes(owner: object) -> Callable[[], None]:
    """Note an object's attributes, and return the function that puts them back."""
    from torchmetrics import Metric  # Lightning depends on it

    own = vars(owner)
    if isinstance(owner, Metric):
        names = (*owner._defaults, "_update_count", "_computed", "_forward_cache")
        state = {
            name: copy.copy(value) if not isinstance(value := own[name], Tensor) else value.clone()
            for name in names
        }
        return lambda: own.update(state)
    before = {name: own[name] for name in own.keys() - _OF_TORCH - _OF_LIGHTNING}
    containers, tensors = list[tuple[Any, Any]](), list[tuple[Tensor, int, Tensor]]()
    for value in before.values():
        _note(value, containers, tensors, DEEPEST)

    def restore() -> None:
        for container, content in containers:
            container.clear()
            (container.extend if isinstance(container, list | deque) else container.update)(content)
        flags = (name for name, old in before.items() if old is None or isinstance(old, bool))
        if any(own.get(name) is not before[name] for name in flags):
            return  # it has set itself up, which the numbers may be a part of
        for tensor, version, content in tensors:
            if tensor._version != version and tensor.shape == content.shape:
                tensor.detach().copy_(content)
        own.update({name: old for name, old in before.items() if _is_tally(old)})

    return restore


def _note(value: Any, containers: list[Any], tensors: list[Any], depth: int) -> None:
    if isinstance(value, Tensor):
        if _is_tally(value) and not value.is_inference():
            tensors.append((value, value._version, value.clone()))
    elif depth and type(value).__module__ in ("builtins", "collections"):
        if isinstance(value, list | deque | dict | set):
            containers.append((value, dict(value) if isinstance(value, dict) else list(value)))
        items: list[Any] = []
        if isinstance(value, dict):
            items = list(value.values())
        elif isinstance(value, list | tuple):  # its tensors are outputs, not tallies
            items = [item for item in value if not isinstance(item, Tensor)]
        for item in items:
            _note(item, containers, tensors, depth - 1)


def _is_tally(value: object) -> bool:
    if isinstance(value, Tensor):
        return value.numel() <= LARGEST_TALLY and (not value.ndim or not value.requires_grad)
    return isinstance(value, int | float | list | dict)
