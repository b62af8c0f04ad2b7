"""One Lightning epoch is one iteration.

Lightning's own loop makes the iteration's sweep or first full pass, so its hooks and logs see each
sample once. All other evaluations are silent, before the first batch or within the last step.
"""

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

from torch.utils.data import DataLoader

from .._data.ranks import ProcessGroup
from .._optimizer import SPIRAL
from .._replay.blockwise import BlockOracle
from .._replay.closure import Exchange, responder
from .._replay.domain import rejects_trial
from .._replay.loaders.loaded import Loaded
from .._replay.loop import Visits
from .._replay.remarks import WEIGHTS_EDITED
from .._replay.stage import Answer, Request
from .._solver.oracle import Task
from ._driver import Driver, around_training_step, loss_and_weight
from ._settings import validate_after_whole_epochs
from ._silent import evaluate, muted

if TYPE_CHECKING:
    from lightning.pytorch import Trainer

T = TypeVar("T")
CONTRACT = "training_step must return the batch's mean loss."


class Epochs(Driver):
    """Drives an optimizer on fixed blocks. `finished` is called after each iteration."""

    def __init__(
        self,
        optimizer: SPIRAL,
        trainer: "Trainer",
        data: tuple[Loaded, ProcessGroup],
        finished: Callable[[], None],
    ) -> None:
        super().__init__(optimizer, trainer)
        self.finished = finished
        self.measures = self.run.options.measure  # each epoch ends on a measured point
        self.has_finished = False  # any iteration, in this fit
        self._visits: Visits | None = None
        self._restore_validation: Callable[[], None] = lambda: None
        self.run.attach(*data)

    @property
    def is_live(self) -> bool:
        """Whether the weights move with each batch."""
        return self.run.engine.state.is_sweeping and not self.measures

    @property
    def is_under_way(self) -> bool:
        """Whether an iteration waits for more batches."""
        return self._visits is not None and self._visits.exchange.request is not None

    @property
    def is_edited(self) -> bool:
        """Whether the model holds other weights than the optimizer left."""
        engine = self.run.engine
        return (own := engine.state.weights) is not None and engine.layout.read(own) is not own

    def time_validation(self) -> None:
        """Keep the user's interval for the coming epoch, if the weights will move within it."""
        self._restore_validation()
        if not self.is_live:
            self._restore_validation = validate_after_whole_epochs(self.trainer)

    def skip_the_saved_batch(self) -> None:
        """Before 2.5, Lightning would resume with the batch that the sweep has already taken."""
        progress = self.trainer.fit_loop.epoch_loop.batch_progress
        current, batches = progress.current, self.trainer.num_training_batches
        knows = hasattr(self.trainer.fit_loop.epoch_loop, "restarted_on_train_batch_end")
        if not knows and self.is_live and current.completed < current.processed < batches:
            progress.increment_completed()

    def prepare(self) -> None:
        """Catch up with whatever the hooks have done since the last epoch."""
        self.abandon()
        if self.run.needs_dry_run():
            with muted(self.trainer):
                evaluate(self.trainer, self.run.partition.blocks.load(0), 0, steps=False)
        self.run.prepare()

    def batches(self, *, rests: bool) -> Iterator[Any]:
        """Start an iteration, and yield the batches of its sweep or first full pass.

        An epoch that `rests` only evaluates the weights, which shows if the loss has changed.
        """
        engine, oracle = self.run.engine, self._oracle()
        oracle.modules.known = [self.trainer.model]
        if engine.state.here is None and not engine.state.is_sweeping:
            self.complete(engine.refresh())
            self.complete(engine.calibrate())
        first = self.trainer.fit_loop.epoch_loop.batch_progress.current.ready  # not 0 on a resume
        if not (self.is_live and first):
            engine.rewind()
        task = engine.refresh() if rests else engine.train(measured=self.measures)
        visits = self._visits = Visits(oracle, Exchange(task, engine.layout.device))
        if (request := visits.exchange.request) and not (request.full and request.block >= first):
            with muted(self.trainer):
                while request and not (request.full and request.block >= first):
                    with visits.lend(request):
                        answer = self._respond(request)
                    visits.reply(answer)
                    request = visits.exchange.request
        batches = oracle.batches
        for block in range(first, self.trainer.num_training_batches):
            yield batches.load(block)

    def step(self, closure: Any) -> Any:
        """Run Lightning's closure once, at the weights that the algorithm asks for."""
        trainer, visits, oracle = self.trainer, self._visits, self._oracle()
        if only_averages(trainer):
            return closure()
        if visits is None or visits.exchange.request is None or closure is None:
            return super().step(closure)
        index = trainer.fit_loop.epoch_loop.batch_idx
        while (request := visits.exchange.request) and request.block < index:  # batches of `None`
            visits.reply(oracle.stage.skipped())
        assert request is not None
        if not request.live and request.x.is_cpu and visits.edited() is not None:
            oracle.remarks.add(WEIGHTS_EDITED)
        outputs: list[Any] = []
        with (
            visits.lend(request),
            oracle.stage.following(request),
            around_training_step(trainer, lambda call: self._guarded(call, request, outputs)),
        ):
            loss = closure()
            weight = loss_and_weight(outputs[-1])[1]
            skips = weight == 0
            answer = (
                oracle.stage.skipped() if skips else visits.answer(request, loss, weight, CONTRACT)
            )
        visits.reply(answer)
        # A fit that ends within its first iteration would otherwise not train at all.
        ends = trainer.global_step + 1 == trainer.max_steps and not (
            self.has_finished or request.live
        )
        if ends or index + 1 == trainer.num_training_batches:
            self.finish()
        return loss

    def finish(self) -> None:
        """Do the rest of the iteration in silence."""
        assert self._visits is not None
        if self.is_under_way:
            self._oracle().buffers.resume()
            with muted(self.trainer):
                self._visits.exchange.finish(self._respond)
        self.has_finished = True
        self.run.report()
        self.finished()

    def complete(self, task: Task[T]) -> T:
        """Complete a task of the engine in silence."""
        exchange = Exchange(task, self._oracle().layout.device)
        if exchange.request is None:
            return exchange.result
        with muted(self.trainer):
            return exchange.finish(self._respond)

    def abandon(self) -> None:
        """Undo an iteration whose epoch was cut short."""
        if self._visits is not None:
            self._visits.abandon()
            self._visits = None

    def release(self) -> None:
        self.abandon()
        super().release()

    def _guarded(
        self, training_step: Callable[[], Any], request: Request, outputs: list[Any]
    ) -> Any:
        """Have `training_step` return NaN outside its domain, since Lightning needs some loss."""
        oracle = self._oracle()
        try:
            outputs.append(training_step())
        except Exception as error:
            if not (request.trial and rejects_trial(error, oracle.domain_errors)):
                raise
            outputs.append(oracle.layout.zeros().new_full((), math.nan).requires_grad_())
        return outputs[-1]

    def _oracle(self) -> BlockOracle:
        oracle = self.run.engine.oracle
        assert isinstance(oracle, BlockOracle)
        return oracle

    def _respond(self, request: Request) -> Answer:
        oracle = self._oracle()
        steps = oracle.stage.users.is_touched

        def closure(batch: Any) -> object:
            return evaluate(self.trainer, batch, request.block, steps=steps)

        return responder(closure, oracle, calls_backward=True)(request)


def blocks_of(trainer: "Trainer", seed: int) -> Loaded:
    """Freeze the loader into as many blocks as Lightning will ask for."""
    loader, batches = trainer.train_dataloader.original, trainer.num_training_batches
    blocks = Loaded(loader, seed, trainer.global_rank)
    # Without its padding a rank may be a batch short, yet must keep step with Lightning's loop.
    if batches < len(loader) or len(blocks) < batches:
        blocks.resize(batches)
    return blocks


def only_averages(trainer: "Trainer") -> bool:
    """Whether this is the last epoch of weight averaging, which only renews BatchNorm."""
    return bool(trainer.fit_loop._skip_backward)


class TrainLoader:
    """Stands in for the user's loader. It chooses its batches only when the first is asked for."""

    def __init__(
        self, loader: DataLoader[Any], batches: Callable[[], Iterator[Any] | None]
    ) -> None:
        self.original, self._batches = loader, batches

    def __len__(self) -> int:
        return len(self.original)

    def __iter__(self) -> Iterator[Any]:
        yield from self._batches() or self.original

    def __getattr__(self, name: str) -> Any:
        if name == "original":  # not yet set, while unpickling
            raise AttributeError(name)
        return getattr(self.original, name)
