"""`SPIRALCallback`."""

import importlib
import importlib.util
import inspect
import math
import warnings
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch.utils.data import DataLoader, IterableDataset

from .._algorithm.stopping import Monitor
from .._core.checks import integer, number
from .._data.ranks import ProcessGroup
from .._optimizer import SPIRAL
from .._run.engine import Engine
from .._run.options import refusal_of
from .._run.result import ConvergenceWarning
from .._run.solve import review
from ..prox._adapter import Adapter
from ._epochs import Epochs, TrainLoader
from ._groups import Regularizers, cover, regrouped
from ._settings import check_trainer

if TYPE_CHECKING:
    from lightning.pytorch import LightningModule, Trainer

# The two import names have distinct classes, and each Trainer wants its own.
_BASES: Any = tuple(
    importlib.import_module(name).Callback
    for name in ("lightning.pytorch", "pytorch_lightning")
    if importlib.util.find_spec(name.partition(".")[0])
)
if not _BASES:
    raise ImportError(
        "SPIRALCallback needs Lightning: pip install lightning, or the extra 'lightning'."
    )
CUT_SHORT = (
    "A hook has ended the epoch early. SPIRAL's objective is the mean over all batches, so it "
    "evaluates the others in silence. To train on fewer, set limit_train_batches."
)


def _is_monitored(trainer: "Trainer") -> bool:
    """Whether another callback acts on our metrics, which must then be measured."""
    monitors = (str(getattr(callback, "monitor", "")) for callback in trainer.callbacks)
    return any(name.startswith("spiral/") for name in monitors)


class SPIRALCallback(*_BASES):  # type: ignore[misc]
    """Trains an unchanged `LightningModule` with SPIRAL, one iteration an epoch.

    If `configure_optimizers` returns a `SPIRAL`, its groups and options are kept. Any other
    optimizer is replaced. Each epoch logs `spiral/objective`, `spiral/residual`, `spiral/stepsize`,
    `spiral/passes` and `spiral/sparsity` (the share of weights that are zero). They are measured by
    a full pass in every epoch if `measure=True`, or if another callback monitors one of them.

    Args:
        regularizer: For all parameters; or a dict from patterns of parameter names to regularizers,
            such as `{"*weight": prox.L1(1e-3)}`.
        start_epoch: The epoch at which to take over from the module's own optimizer.
        tol: As for `SPIRAL.solve`.
        stop_early: Whether to end the fit once it has converged or stalled.
        **optimizer_options: Passed to `SPIRAL`.
    """

    def __init__(
        self,
        regularizer: Regularizers = None,
        *,
        start_epoch: int = 0,
        tol: float | None = None,
        stop_early: bool = True,
        **optimizer_options: Any,
    ) -> None:
        for rule in regularizer.values() if isinstance(regularizer, Mapping) else [regularizer]:
            if rule is not None:
                Adapter(rule)  # which raises if it is no regularizer
        if unknown := set(optimizer_options) - set(inspect.signature(SPIRAL).parameters):
            raise TypeError(refusal_of(sorted(unknown)))
        self._group = optimizer_options.pop("process_group", None)
        self._regularizer = regularizer
        self._options = optimizer_options  # in this form LightningCLI can follow them to `SPIRAL`
        self._start_epoch = integer("start_epoch", start_epoch, 0)
        self._tol = None if tol is None else number("tol", tol, 0, closed=True)
        self._stop_early = stop_early
        self._epochs: Epochs | None = None
        self._checkpoint: dict[str, Any] | None = None
        self._monitor = Monitor()
        self._metrics: dict[str, torch.Tensor] = {}

    def setup(self, trainer: "Trainer", pl_module: "LightningModule", stage: str) -> None:
        if stage != "fit":
            return
        check_trainer(trainer, pl_module)
        self._checkpoint, self._monitor, strategy = None, Monitor(), trainer.strategy

        def process_dataloader(loader: Any) -> Any:
            loader = type(strategy).process_dataloader(strategy, loader)
            if not trainer.training or isinstance(loader, TrainLoader):
                return loader
            if not isinstance(loader, DataLoader) or isinstance(loader.dataset, IterableDataset):
                raise TypeError(
                    f"SPIRALCallback needs one DataLoader over a map-style data set, not an "
                    f"IterableDataset or another iterable; got {type(loader).__name__}."
                )
            return TrainLoader(loader, self._batches)

        strategy.process_dataloader = process_dataloader

    def on_load_checkpoint(
        self, trainer: "Trainer", pl_module: "LightningModule", checkpoint: dict[str, Any]
    ) -> None:
        self._checkpoint = checkpoint

    def on_fit_start(self, trainer: "Trainer", pl_module: "LightningModule") -> None:
        checkpoint, self._checkpoint = self._checkpoint, None
        own = bool(trainer.optimizers) and isinstance(trainer.optimizers[0], SPIRAL)
        if own and self._start_epoch:
            raise ValueError(
                "start_epoch needs configure_optimizers to return the optimizer for the epochs "
                "before it, not SPIRAL."
            )
        if checkpoint is None:
            due = not self._start_epoch
        else:
            due = any("spiral" in state for state in checkpoint.get("optimizer_states", ()))
            if trainer.precision == "64-true":  # Lightning loaded them while the module was float32
                pl_module.load_state_dict(checkpoint["state_dict"], strict=False)
        if own or due:
            self._take_over(trainer, pl_module)

    def on_train_start(self, trainer: "Trainer", pl_module: "LightningModule") -> None:
        if not isinstance(trainer.train_dataloader, TrainLoader):
            raise TypeError(
                "SPIRALCallback needs one training DataLoader. Join the data sets into one."
            )
        self.on_train_epoch_start(trainer, pl_module)  # which a resume in mid-epoch skips

    def on_train_epoch_start(self, trainer: "Trainer", pl_module: "LightningModule") -> None:
        if self._epochs is None and trainer.current_epoch >= self._start_epoch:
            self._take_over(trainer, pl_module)
        if self._epochs is None:
            return
        if not self._epochs.attached:
            self._epochs.attach(trainer.train_dataloader.original, self._process_group(trainer))
        self._epochs.measures |= _is_monitored(trainer)
        self._epochs.time_validation()

    def on_train_batch_end(
        self,
        trainer: "Trainer",
        pl_module: "LightningModule",
        outputs: Any,
        batch: Any,
        batch_idx: int,
    ) -> None:
        if self._epochs is None and _is_monitored(trainer):
            done = trainer.fit_loop.epoch_loop.batch_progress.current.ready
            if trainer.is_last_batch or not done % (trainer.val_check_batch or math.inf):
                self._measure(trainer, pl_module)

    def on_train_epoch_end(self, trainer: "Trainer", pl_module: "LightningModule") -> None:
        ends = trainer.should_stop or 0 <= trainer.max_steps <= trainer.global_step
        if self._epochs and self._epochs.is_under_way and not (ends or self._epochs.is_live):
            self._epochs.run.notices.warn(CUT_SHORT, UserWarning)
            self._epochs.finish()
        for name, value in self._metrics.items():
            shown = name in ("spiral/objective", "spiral/residual")
            pl_module.log(name, value, prog_bar=shown, sync_dist=True, reduce_fx="max")
        self._metrics = {}

    def on_train_end(self, trainer: "Trainer", pl_module: "LightningModule") -> None:
        vars(trainer.strategy).pop("process_dataloader", None)
        if self._epochs is not None:
            self._epochs.release()
            self._epochs = None

    def on_exception(
        self, trainer: "Trainer", pl_module: "LightningModule", exception: BaseException
    ) -> None:
        self.on_train_end(trainer, pl_module)

    def on_fit_end(self, trainer: "Trainer", pl_module: "LightningModule") -> None:
        self.on_train_end(trainer, pl_module)  # a fit with no epochs left skips that hook

    def state_dict(self) -> dict[str, Any]:
        return {"patience": self._monitor.state_dict()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._monitor = Monitor.from_state_dict(state_dict["patience"])

    def __getstate__(self) -> dict[str, Any]:
        state = {**vars(self), "_patience": self._monitor.state_dict(), "_epochs": None}
        del state["_monitor"]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._monitor = Monitor.from_state_dict(self.__dict__.pop("_patience"))

    def _batches(self) -> Iterator[Any] | None:
        if self._epochs is None:
            return None
        optimizer, module = self._epochs.optimizer, self._epochs.trainer.lightning_module
        cover(optimizer.param_groups, self._epochs.covered, module, self._covering)
        return self._epochs.batches()

    def _take_over(self, trainer: "Trainer", module: "LightningModule") -> None:
        old = trainer.optimizers[0] if trainer.optimizers else None
        self._covering = self._regularizer  # for the groups that are added later
        dropped = [type(config.scheduler).__name__ for config in trainer.lr_scheduler_configs]
        if isinstance(old, SPIRAL):
            optimizer, groups = old, old.param_groups
            dropped += [f"the callback's {name}" for name in self._options]
            regularized = any(group["regularizer"] is not None for group in groups)
            if regularized or isinstance(self._regularizer, Mapping):
                dropped += ["the callback's regularizer"] * (self._regularizer is not None)
                self._covering = None
            else:
                for group in groups:
                    group["regularizer"] = self._regularizer
        else:
            groups = getattr(old, "param_groups", None) or [{"params": list(module.parameters())}]
            optimizer = self._optimizer_for(groups, module)
            settings = [
                key for key in ("lr", "momentum", "weight_decay") if any(g.get(key) for g in groups)
            ]
            dropped[:0] = [f"{type(old).__name__} with its {', '.join(settings)}"] * bool(settings)
        if dropped and trainer.is_global_zero:
            warnings.warn(
                f"SPIRALCallback trains with SPIRAL, and drops {' and '.join(dropped)}.",
                stacklevel=2,
            )
        trainer.strategy.optimizers, trainer.strategy.lr_scheduler_configs = [optimizer], []
        self._epochs = Epochs(optimizer, trainer, self._after_iteration)

    def _optimizer_for(self, groups: list[dict[str, Any]], module: "LightningModule") -> SPIRAL:
        groups = regrouped(groups, module, self._regularizer)
        return SPIRAL(groups, None, regularizer=None, **self._options)

    def _after_iteration(self) -> None:
        assert self._epochs is not None
        trainer, engine = self._epochs.trainer, self._epochs.run.engine
        if engine.state.volatile:  # records on another loss say nothing
            self._monitor = Monitor()
        self._monitor.note_iteration(engine.state)
        if not self._monitor.concluded:
            outcome = self._epochs.complete(review(engine, self._monitor, self._tol))
            self._monitor.concluded = outcome is not None
            if outcome is not None and outcome[0] == "stalled" and self._stop_early:
                warnings.warn(f"SPIRAL stalled. {outcome[1]}", ConvergenceWarning, stacklevel=2)
        if self._stop_early and self._monitor.concluded:
            trainer.should_stop = True
        self._publish(engine, trainer)

    def _publish(self, engine: Engine, trainer: "Trainer") -> None:
        weights = engine.state.weights
        assert weights is not None
        names, layout = ("objective", "residual", "stepsize", "passes"), engine.layout
        values = {name: getattr(engine.last, name) for name in names}
        values["sparsity"] = 1 - int(weights.count_nonzero()) / layout.size
        self._metrics = {
            f"spiral/{name}": torch.tensor(value, dtype=layout.dtype, device=layout.device)
            for name, value in values.items()
        }
        trainer.callback_metrics.update(self._metrics)  # for monitors that look after validation

    def _measure(self, trainer: "Trainer", module: "LightningModule") -> None:
        """Publish the metrics of weights that another optimizer has made. It costs a pass."""
        optimizer = self._optimizer_for(trainer.optimizers[0].param_groups, module)
        epochs = Epochs(optimizer, trainer, lambda: None)
        epochs.attach(trainer.train_dataloader.original, self._process_group(trainer))
        layout = epochs.run.engine.layout
        weights = layout.read()
        epochs.complete(epochs.run.engine.refresh())
        layout.write(weights)  # they may have been projected
        self._publish(epochs.run.engine, trainer)

    def _process_group(self, trainer: "Trainer") -> ProcessGroup:
        return self._group or (torch.distributed.group.WORLD if trainer.world_size > 1 else None)
