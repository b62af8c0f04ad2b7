"""The settings of a `Trainer` that cannot work, or that allow no full pass."""

import inspect
import logging
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from lightning.pytorch import LightningModule, Trainer


def is_a(item: object, *names: str) -> bool:
    """`isinstance` by name, since each of Lightning's two packages has classes of its own."""
    return any(kind.__name__ in names for kind in type(item).__mro__)


def check_trainer(trainer: "Trainer", module: "LightningModule") -> None:
    """Raise with every setting that must change."""
    faults = {
        "set automatic_optimization=True": not module.automatic_optimization,
        "use one device or strategy='ddp': each rank needs all the weights": (
            not is_a(trainer.strategy, "SingleDeviceStrategy", "DDPStrategy")
            or is_a(trainer.strategy, "DeepSpeedStrategy")
        ),
        "let training_step take a batch, not dataloader_iter": (
            "dataloader_iter" in inspect.signature(module.training_step).parameters
        ),
    }
    if remedies := [remedy for remedy, present in faults.items() if present]:
        raise ValueError(
            "SPIRALCallback cannot train with these settings. Please "
            + "; and ".join(remedies)
            + ". Or return a SPIRALW from configure_optimizers, which works with any settings."
        )


def obstacle(trainer: "Trainer") -> str | None:
    """A setting under which a batch's loss and gradient cannot be evaluated again."""
    scheduled = any(is_a(c, "GradientAccumulationScheduler") for c in trainer.callbacks)
    found = {
        "accumulate_grad_batches": trainer.accumulate_grad_batches != 1 or scheduled,
        "a GradScaler": getattr(trainer.precision_plugin, "scaler", None) is not None,
        "reload_dataloaders_every_n_epochs": trainer.reload_dataloaders_every_n_epochs,
        "DDP's static_graph": getattr(trainer.strategy, "_ddp_kwargs", {}).get("static_graph"),
    }
    return next((name for name, present in found.items() if present), None)


def inform(trainer: "Trainer", message: str) -> None:
    """Log beside the trainer's own messages."""
    if trainer.is_global_zero:
        home = next(kind for kind in reversed(type(trainer).__mro__) if kind is not object)
        logging.getLogger(home.__module__).info(message)


def validate_after_whole_epochs(trainer: "Trainer") -> Callable[[], None]:
    """Round the interval up, or a monitor would take weights that wait for a standstill.

    It returns the function that undoes this.
    """
    names = "val_check_batch", "val_check_interval", "_val_check_time_interval"
    given = {name: value for name, value in vars(trainer).items() if name in names}
    every, batches = trainer.val_check_batch, trainer.num_training_batches
    if vars(trainer).get("_val_check_time_interval") is not None:
        vars(trainer)["_val_check_time_interval"], every = None, batches
        trainer.val_check_interval = 1.0
    if every is not None and every < math.inf:
        trainer.val_check_batch = batches * max(math.ceil(every / batches), 1)
    return lambda: vars(trainer).update(given)
