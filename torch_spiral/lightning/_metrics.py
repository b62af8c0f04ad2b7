"""The figures that the callback logs in each epoch."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from torch import Tensor

from ._epochs import Epochs

if TYPE_CHECKING:
    from lightning.pytorch import LightningModule, Trainer

NAMES = "objective", "residual", "stepsize", "passes", "sparsity"
Metrics = dict[str, Tensor]


def is_monitored(trainer: "Trainer") -> bool:
    """Whether another callback acts on our metrics, which must then be measured."""
    monitors = (str(getattr(callback, "monitor", "")) for callback in trainer.callbacks)
    return any(name.startswith("spiral/") for name in monitors)


def sparsity(weights: Tensor) -> float:
    """The share of the weights that are zero."""
    return 1 - int(weights.count_nonzero()) / len(weights)


def published(trainer: "Trainer", figures: Sequence[float], like: Tensor) -> Metrics:
    """The figures under their `NAMES`. Monitors that look after validation see them at once."""
    pairs = zip(NAMES, figures, strict=True)
    metrics = {f"spiral/{name}": like.new_tensor(value) for name, value in pairs}
    trainer.callback_metrics.update(metrics)
    return metrics


def published_record(epochs: Epochs) -> Metrics:
    """Publish the figures of the last iteration."""
    last, weights = epochs.run.engine.last, epochs.run.engine.state.weights
    assert last is not None and weights is not None
    figures = last.objective, last.residual, last.stepsize, last.passes, sparsity(weights)
    return published(epochs.trainer, figures, weights)


def log(module: "LightningModule", metrics: Metrics) -> None:
    """Hand the metrics to Lightning's loggers and progress bar."""
    for name, value in metrics.items():
        shown = name in ("spiral/objective", "spiral/residual")
        module.log(name, value, prog_bar=shown, sync_dist=True, reduce_fx="max")
