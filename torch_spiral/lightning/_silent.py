"""Runs `training_step` without leaving a trace in logs or metrics."""

import copy
import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from torch import Tensor

if TYPE_CHECKING:
    from lightning.pytorch import LightningModule, Trainer


def batch_loss(trainer: "Trainer", module: "LightningModule") -> Callable[[Any, int], Any]:
    """The loss of a batch as Lightning's loop would compute it, but with no hooks of the loop."""
    spec = inspect.getfullargspec(inspect.unwrap(module.training_step))
    takes_index = len(spec.args) > 2 or spec.varargs is not None  # Lightning's own rule

    def loss(batch: Any, index: int) -> Any:
        batch = trainer.precision_plugin.convert_input(batch)
        batch = module._on_before_batch_transfer(batch, dataloader_idx=0)
        batch = trainer.strategy.batch_to_device(batch, dataloader_idx=0)
        with trainer.precision_plugin.train_step_context():
            output = (
                module.training_step(batch, index) if takes_index else module.training_step(batch)
            )
        return output.get("loss") if isinstance(output, Mapping) else output

    return loss


@contextmanager
def muted(module: "LightningModule") -> Iterator[None]:
    """Drop calls of `self.log`, and put back torchmetrics and the lists that collect outputs."""
    from torchmetrics import Metric  # Lightning depends on it

    metrics = [
        (metric, name, _snapshot(getattr(metric, name)))
        for metric in module.modules()
        if isinstance(metric, Metric)
        for name in (*metric._defaults, "_update_count", "_computed", "_forward_cache")
    ]
    lists = [(value, len(value)) for value in vars(module).values() if type(value) is list]
    own = vars(module).get("log")
    module.log = lambda *args, **kwargs: None
    try:
        yield
    finally:
        del module.log
        if own is not None:
            module.log = own
        for metric, name, value in metrics:
            setattr(metric, name, value)
        for value, length in lists:
            del value[length:]


def _snapshot(value: Any) -> Any:
    return value.clone() if isinstance(value, Tensor) else copy.copy(value)
