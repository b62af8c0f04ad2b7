"""`SPIRALCallback`."""

import importlib
import importlib.util
import inspect
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch.utils.data import DataLoader, IterableDataset

from .._basics.checks import integer, number
from .._optimizer import SPIRAL, run_of
from .._replay.loaders.draws import UnfixedError
from .._replay.parameters import every
from .._run.options import refusal_of
from .._run.result import ConvergenceWarning
from .._run.solve import review
from .._solver.stopping import Monitor
from ..prox._adapter import Adapter
from . import _thawing
from ._driver import Driver
from ._ending import Ending, has_plans
from ._epochs import Epochs, TrainLoader, blocks_of, only_averages
from ._groups import Group, Regularizers, cover
from ._metrics import Metrics, is_monitored, log, published, published_record, sparsity
from ._ordinary import Ordinary, has_spiralw, needs_spiralw
from ._settings import check_trainer, inform, obstacle
from ._stream import Stream
from ._takeover import Takeover, replacement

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


class SPIRALCallback(*_BASES):  # type: ignore[misc]
    """Trains an unchanged `LightningModule` with SPIRAL, one iteration an epoch.

    If `configure_optimizers` returns a `SPIRAL`, its groups and options are kept. If it returns a
    `SPIRALW`, the callback only adds its regularizers. Any other optimizer is replaced: by
    `SPIRALW` if it has a decoupled decay or unequal rates, unless you ask for what only `SPIRAL`
    has, such as `tol` or `stop_early=True`. Under gradient accumulation, a `GradScaler` or streamed
    data `SPIRAL` steps from the gradients alone, with no test of convergence.

    Each epoch logs `spiral/objective`, `spiral/residual`, `spiral/stepsize`,
    `spiral/passes` and `spiral/sparsity` (the share of weights that are zero). They are measured by
    a full pass in every epoch if `measure=True`, or if another callback monitors one of them.

    Args:
        regularizer: For all parameters; or a dict from patterns of parameter names to regularizers,
            such as `{"*weight": prox.L1(1e-3)}`.
        start_epoch: The epoch at which to take over from the module's own optimizer.
        tol: As for `SPIRAL.solve`.
        stop_early: Whether to end the fit once it has converged or stalled. By default it does,
            unless another callback may have plans for later epochs.
        **optimizer_options: Passed to `SPIRAL`.
    """

    _driver: Driver | None = None
    _ordinary: Ordinary | None = None  # in place of a driver, under `SPIRALW`
    _names: Mapping[str, Any] = {}  # what `on_save_checkpoint` has recorded
    _ending: Ending | None = None
    _problem: tuple[object, object] | None = None  # the engine and its penalty, in the last epoch
    _is_ordinary = False  # the fit is for `SPIRALW`, now or from `start_epoch` on
    _merged = False  # the fit was begun by a release that kept no options of the groups
    _status: str | None = None  # once the run is over; a resumed one may have other data or `tol`

    def __init__(
        self,
        regularizer: Regularizers = None,
        *,
        start_epoch: int = 0,
        tol: float | None = None,
        stop_early: bool | None = None,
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
        self._checkpoint: dict[str, Any] | None = None
        self._monitor = Monitor()
        self._metrics: Metrics = {}

    def setup(self, trainer: "Trainer", pl_module: "LightningModule", stage: str) -> None:
        if stage != "fit":
            return
        _thawing.go_first(self, trainer)
        self._checkpoint, self._names, self._merged = None, {}, False
        self._is_ordinary = False
        strategy = trainer.strategy
        self._reset_monitor()

        def process_dataloader(loader: Any) -> Any:
            loader = type(strategy).process_dataloader(strategy, loader)
            mapped = isinstance(loader, DataLoader) and not isinstance(
                loader.dataset, IterableDataset
            )
            wraps = trainer.training and mapped and not (obstacle(trainer) or self._is_ordinary)
            return TrainLoader(loader, self._batches) if wraps else loader

        strategy.process_dataloader = process_dataloader

    def on_load_checkpoint(
        self, trainer: "Trainer", pl_module: "LightningModule", checkpoint: dict[str, Any]
    ) -> None:
        self._checkpoint = checkpoint

    def on_fit_start(self, trainer: "Trainer", pl_module: "LightningModule") -> None:
        checkpoint, self._checkpoint = self._checkpoint, None
        _thawing.thaw_again(trainer, set(self._names.get("trainable", ())))
        self._is_ordinary = has_spiralw(trainer)
        if self._is_ordinary:
            self._refuse_solver_options()
            return self._take_over_if_due(trainer)
        check_trainer(trainer, pl_module)
        own = bool(trainer.optimizers) and isinstance(trainer.optimizers[0], SPIRAL)
        if own and self._start_epoch:
            raise ValueError(
                "start_epoch needs configure_optimizers to return the optimizer for the epochs "
                "before it, not SPIRAL."
            )
        old = next(iter(trainer.optimizers), None)
        self._is_ordinary = needs_spiralw(old) and not self._wants_the_solver(trainer)
        if checkpoint is None:
            due = not self._start_epoch
        else:  # a fit goes on with the optimizer that has saved it
            states = checkpoint.get("optimizer_states", ())
            solved = any("spiral" in state for state in states)
            stepped = any("format_version" in group for s in states for group in s["param_groups"])
            due, self._merged = solved or stepped, solved and self._merged
            self._is_ordinary = stepped if due else self._is_ordinary
            if trainer.precision == "64-true":  # Lightning loaded them while the module was float32
                pl_module.load_state_dict(checkpoint["state_dict"], strict=False)
        if own or due:
            self._take_over(trainer)
        return None

    def on_save_checkpoint(
        self, trainer: "Trainer", pl_module: "LightningModule", checkpoint: dict[str, Any]
    ) -> None:
        record: dict[str, Any] = {"trainable": _thawing.trainable_in(pl_module)}
        if self._driver is not None:
            record["groups"] = _thawing.names_in(self._driver.optimizer.param_groups, pl_module)
            _thawing.drop_regularizers(checkpoint)
        if isinstance(self._driver, Stream):
            record["scheduled"] = self._driver.scheduled()
        checkpoint["callbacks"][self.state_key]["names"] = record

    def on_train_start(self, trainer: "Trainer", pl_module: "LightningModule") -> None:
        self.on_train_epoch_start(trainer, pl_module)  # which a resume in mid-epoch skips
        if isinstance(self._driver, Epochs):
            self._driver.skip_the_saved_batch()

    def on_train_epoch_start(self, trainer: "Trainer", pl_module: "LightningModule") -> None:
        self._take_over_if_due(trainer)
        if self._ordinary is not None:
            self._ordinary.begin_epoch()
        if (waiting := self._driver) is not None and type(waiting) is Driver:
            if waiting.pending is not None:
                self._restore_groups(waiting)
            self._driver = self._drive(waiting.optimizer, trainer, self._after_iteration)
            if waiting.pending is not None:
                waiting.optimizer.load_state_dict(waiting.pending)
            stream, saved = self._driver, self._names.get("scheduled", ())
            obeys = isinstance(stream, Stream) and stream.follow(self._takeover.old, saved)
            self._takeover.warn_of_dropped(keeps_rate=obeys)
        if isinstance(driver := self._driver, Epochs):
            driver.measures |= is_monitored(trainer)
            driver.time_validation()
        elif isinstance(driver, Stream):
            driver.begin_epoch()

    def on_train_batch_start(
        self, trainer: "Trainer", pl_module: "LightningModule", batch: Any, batch_idx: int
    ) -> None:
        if isinstance(self._driver, Stream):
            self._cover(self._driver)

    def on_train_batch_end(
        self,
        trainer: "Trainer",
        pl_module: "LightningModule",
        outputs: Any,
        batch: Any,
        batch_idx: int,
    ) -> None:
        if self._ordinary is not None:
            self._ordinary.note(outputs)
        elif self._driver is None and not self._is_ordinary and is_monitored(trainer):
            done = trainer.fit_loop.epoch_loop.batch_progress.current.ready
            if trainer.is_last_batch or not done % (trainer.val_check_batch or math.inf):
                self._measure(trainer)

    def on_train_epoch_end(self, trainer: "Trainer", pl_module: "LightningModule") -> None:
        passes = trainer.current_epoch + 1 - self._start_epoch
        if self._ordinary is not None:
            objective, stepsize, zeros = self._ordinary.figures()
            figures = objective, math.inf, stepsize, passes, zeros
            self._metrics = published(trainer, figures, torch.ones((), device=pl_module.device))
        elif isinstance(driver := self._driver, Epochs):
            self._end_epoch(driver)
        elif isinstance(driver, Stream) and (position := driver.run.bare.position()):
            (weights, penalty), last = position, driver.optimizer.last
            stepsize = last.stepsize if last else math.nan
            figures = driver.mean_loss() + penalty, math.inf, stepsize, passes, sparsity(weights)
            self._metrics = published(trainer, figures, weights)
        log(pl_module, self._metrics)
        self._metrics = {}

    def on_train_end(self, trainer: "Trainer", pl_module: "LightningModule") -> None:
        ending = self._ending
        self._release(trainer)
        if ending is not None:
            ending.complete()

    def on_exception(
        self, trainer: "Trainer", pl_module: "LightningModule", exception: BaseException
    ) -> None:
        self._release(trainer)

    def on_fit_end(self, trainer: "Trainer", pl_module: "LightningModule") -> None:
        self._release(trainer)  # a fit with no epochs left skips `on_train_end`

    def state_dict(self) -> dict[str, Any]:
        return {"patience": self._monitor.state_dict(), "merged": self._merged}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._reset_monitor(state_dict["patience"])
        self._merged, self._names = state_dict.get("merged", True), state_dict.get("names", {})

    def __getstate__(self) -> dict[str, Any]:
        running = (
            "_monitor",
            "_driver",
            "_ordinary",
            "_ending",
            "_problem",
            "_first_groups",
            "_takeover",
        )
        state = {name: value for name, value in vars(self).items() if name not in running}
        return {**state, "_patience": self._monitor.state_dict()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._reset_monitor(self.__dict__.pop("_patience"))

    def _reset_monitor(self, saved: dict[str, Any] | None = None) -> None:
        """Watch anew, or from `saved` records. The old monitor's conclusion goes with it."""
        self._monitor, self._status = Monitor(saved), None

    def _build(self, groups: list[Group]) -> SPIRAL:
        return SPIRAL(groups, None, regularizer=None, **self._options)

    def _wants_the_solver(self, trainer: "Trainer") -> bool:
        """Whether the user relies on something that only `SPIRAL` has."""
        endless = trainer.max_epochs == -1 and trainer.max_steps == -1
        ends_early = self._tol is not None or self._stop_early or endless
        return bool(ends_early or self._options or self._group or is_monitored(trainer))

    def _refuse_solver_options(self) -> None:
        given = {"tol": self._tol is not None, "stop_early": self._stop_early}
        if names := [*self._options, *(name for name, is_given in given.items() if is_given)]:
            raise ValueError(
                f"The module returns a SPIRALW, to which SPIRALCallback only adds regularizers. "
                f"Leave out {', '.join(names)}, or return a SPIRAL."
            )

    def _take_over_if_due(self, trainer: "Trainer") -> None:
        if not (self._driver or self._ordinary) and trainer.current_epoch >= self._start_epoch:
            self._take_over(trainer)

    def _take_over(self, trainer: "Trainer") -> None:
        if self._is_ordinary:
            self._ordinary = Ordinary(trainer, self._regularizer)
            return
        self._takeover = takeover = Takeover(
            trainer, self._regularizer, self._options, self._build, merged=self._merged
        )
        optimizer, self._covering = takeover.optimizer, takeover.covering
        self._covered = set(map(id, every(optimizer.param_groups)))
        self._driver, self._first_groups = Driver(optimizer, trainer), optimizer.param_groups

    def _restore_groups(self, driver: Driver) -> None:
        """If a fine-tuning callback has replaced them, make them those of the checkpoint."""
        optimizer, module = driver.optimizer, driver.trainer.lightning_module
        names, first = self._names.get("groups"), self._first_groups
        if names and optimizer.param_groups is not first:
            given = optimizer.defaults["regularizer"] or self._covering
            optimizer.param_groups = _thawing.restored(names, first, module, given)
            self._covered = set(map(id, every(optimizer.param_groups)))
        self._cover(driver)

    def _drive(self, optimizer: SPIRAL, trainer: "Trainer", finished: Callable[[], None]) -> Driver:
        """On fixed blocks if the settings and the data allow, or else from the gradients alone."""
        run, cause = run_of(optimizer), obstacle(trainer)
        if cause is None and not isinstance(trainer.train_dataloader, TrainLoader):
            cause = "data that is not one DataLoader over a map-style data set"
        if cause is None:
            try:
                blocks = blocks_of(trainer, run.options.seed)
            except UnfixedError as error:
                cause = error.cause
            else:
                world = torch.distributed.group.WORLD if trainer.world_size > 1 else None
                return Epochs(optimizer, trainer, (blocks, self._group or world), finished)
        if run.options.measure or is_monitored(trainer) or not run.engine.method.may_sweep:
            raise ValueError(
                f"With {cause}, SPIRAL makes no full pass. So it cannot obey measure=, sweep=, "
                "lipschitz= or kernel=, nor measure a spiral/ metric for a monitor. Leave out one "
                "or the other."
            )
        inform(
            trainer,
            f"With {cause}, SPIRAL steps from the gradients alone, and does not test for "
            "convergence.",
        )
        return Stream(optimizer, trainer)

    def _cover(self, driver: Driver) -> None:
        groups = driver.optimizer.param_groups
        if sum(len(group["params"]) for group in groups) != len(self._covered):
            cover(groups, self._covered, driver.trainer.lightning_module, self._covering)

    def _batches(self) -> Iterator[Any] | None:
        if not isinstance(epochs := self._driver, Epochs) or only_averages(epochs.trainer):
            return None
        self._cover(epochs)
        epochs.prepare()
        problem = epochs.run.engine, epochs.run.engine.penalty
        changed = any(a is not b for a, b in zip(problem, self._problem or problem, strict=True))
        if changed or (self._status and epochs.is_edited):
            self._reset_monitor()
        self._problem = problem
        return epochs.batches(rests=self._status is not None)

    def _after_iteration(self) -> None:
        epochs = self._driver
        assert isinstance(epochs, Epochs)
        trainer, engine = epochs.trainer, epochs.run.engine
        if engine.state.variability.volatile:  # records on another loss say nothing
            self._reset_monitor()
        if self._status is None:
            self._monitor.note_iteration(engine.state)
            outcome = epochs.complete(review(engine, self._monitor, self._tol))
            self._status = outcome and outcome[0]
            if outcome is not None and outcome[0] == "stalled" and self._stop_early is not False:
                warnings.warn(f"SPIRAL stalled. {outcome[1]}", ConvergenceWarning, stacklevel=2)
        stops = not has_plans(trainer) if self._stop_early is None else self._stop_early
        if stops and self._status and Ending.is_allowed(trainer) and not self._ending:
            self._ending = Ending(trainer, self._status)
        self._metrics = published_record(epochs)

    def _end_epoch(self, epochs: Epochs) -> None:
        trainer = epochs.trainer
        if epochs.is_under_way and not epochs.is_live:
            ends = trainer.should_stop or 0 <= trainer.max_steps <= trainer.global_step
            if not ends:
                epochs.run.notices.warn(CUT_SHORT, UserWarning)
            if not (ends and epochs.has_finished):
                epochs.finish()
        if self._ending is not None and epochs.is_edited:  # they are not those that converged
            self._ending.cancel()
            self._ending = None

    def _release(self, trainer: "Trainer") -> None:
        vars(trainer.strategy).pop("process_dataloader", None)
        if self._driver is not None:
            self._driver.release()
        self._driver = self._ordinary = self._ending = self._problem = None

    def _measure(self, trainer: "Trainer") -> None:
        """Publish the metrics of weights that another optimizer has made. It costs a pass."""
        optimizer = self._build(replacement(trainer, self._regularizer, self._options))
        epochs = self._drive(optimizer, trainer, lambda: None)
        assert isinstance(epochs, Epochs)
        layout = epochs.run.engine.layout
        weights = layout.read()
        epochs.complete(epochs.run.engine.refresh())
        layout.write(weights)  # they may have been projected
        self._metrics = published_record(epochs)
