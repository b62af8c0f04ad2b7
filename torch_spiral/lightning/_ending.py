"""Ends a fit that has converged, unless another callback may have plans for it."""

from typing import TYPE_CHECKING, Any

from ._settings import inform, is_a
from ._silent import own_callbacks

if TYPE_CHECKING:
    from lightning.pytorch import Trainer

# Lightning's own callbacks that change the weights or the problem, and the hooks that could.
PLANNERS = {"BaseFinetuning", "StochasticWeightAveraging", "WeightAveraging", "ModelPruning"}
PLANNERS |= {"LambdaCallback"}
HOOKS = [
    f"on_{event}_{moment}"
    for event in ("train_epoch", "train_batch", "validation_epoch", "validation")
    for moment in ("start", "end")
]


def has_plans(trainer: "Trainer") -> bool:
    """Whether some callback may act on a later epoch. A fit with no limit must end anyway."""
    if trainer.max_epochs == -1 and trainer.max_steps == -1:
        return False
    if any(is_a(callback, *PLANNERS) for callback in trainer.callbacks):
        return True
    watchers = "Checkpoint", "EarlyStopping", "ProgressBar"
    return any(_has_hooks(c) for c in own_callbacks(trainer) if not is_a(c, *watchers))


def _has_hooks(callback: Any) -> bool:
    homes = (getattr(getattr(callback, hook), "__module__", "") for hook in HOOKS)
    return any(not str(home).startswith(("lightning.", "pytorch_lightning.")) for home in homes)


class Ending:
    """An early end, which still gets its validation and its checkpoints."""

    def __init__(self, trainer: "Trainer", reason: str) -> None:
        self._trainer, self._reason = trainer, reason
        self._before = trainer.should_stop, trainer.check_val_every_n_epoch
        trainer.should_stop = True
        if trainer.check_val_every_n_epoch is not None:
            trainer.check_val_every_n_epoch = 1

    @staticmethod
    def is_allowed(trainer: "Trainer") -> bool:
        """Whether the step under way meets the trainer's least numbers of epochs and steps."""
        epochs, steps = trainer.current_epoch + 1, trainer.global_step + 1
        return epochs >= (trainer.min_epochs or 0) and steps >= (trainer.min_steps or 0)

    def cancel(self) -> None:
        """Let the fit go on after all."""
        self._trainer.should_stop, self._trainer.check_val_every_n_epoch = self._before

    def complete(self) -> None:
        """Write the checkpoints that were not yet due, and say why the fit has ended."""
        trainer = self._trainer
        trainer.check_val_every_n_epoch = self._before[1]
        for saver in trainer.callbacks:
            if is_a(saver, "ModelCheckpoint") and not saver._should_skip_saving_checkpoint(trainer):
                candidates = saver._monitor_candidates(trainer)
                saver._save_topk_checkpoint(trainer, candidates)
                saver._save_last_checkpoint(trainer, candidates)
        inform(
            trainer,
            f"`Trainer.fit` stopped: SPIRAL {self._reason} after {trainer.current_epoch} epochs. "
            "If the module has plans for later ones, pass SPIRALCallback(stop_early=False).",
        )
