"""One Lightning epoch is one iteration.

Lightning's own loop makes the iteration's sweep or first full pass, so its hooks and logs see each
sample once. All other evaluations are silent, before the first batch or within the last step.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

from torch.utils.data import DataLoader

from .._algorithm.oracle import Task
from .._data.loaded import Loaded
from .._data.ranks import ProcessGroup
from .._optimizer import SPIRAL, run_of
from .._run.run import Run
from .._torch.blockwise import Answer, BlockOracle, Request
from .._torch.closure import Exchange, responder
from .._torch.domain import rejects_trial
from .._torch.loop import Visits
from ._settings import validate_after_whole_epochs
from ._silent import batch_loss, muted

if TYPE_CHECKING:
    from lightning.pytorch import Trainer

T = TypeVar("T")


class Epochs:
    """Drives an optimizer from a `Trainer`. `finished` is called after each iteration."""

    def __init__(self, optimizer: SPIRAL, trainer: "Trainer", finished: Callable[[], None]) -> None:
        self.optimizer, self.trainer, self.finished = optimizer, trainer, finished
        self.attached = False
        self.measures = self.run.options.measure  # each epoch ends on a measured point
        self.covered = {id(p) for group in optimizer.param_groups for p in group["params"]}
        self._pending: dict[str, Any] | None = None
        self._exchange: Exchange[None] | None = None
        self._restore_validation: Callable[[], None] = lambda: None
        self.run.host = self

    @property
    def run(self) -> Run:
        """That of the optimizer."""
        return run_of(self.optimizer)

    @property
    def is_live(self) -> bool:
        """Whether the weights move with each batch."""
        return self.run.engine.state.is_sweeping and not self.measures

    def attach(self, loader: DataLoader[Any], group: ProcessGroup) -> None:
        """Freeze the loader into as many blocks as Lightning will ask for."""
        blocks = Loaded(loader, self.run.options.seed, self.trainer.global_rank)
        batches = self.trainer.num_training_batches
        # Without its padding a rank may be a batch short, yet must keep step with Lightning's loop.
        if batches < len(loader) or len(blocks) < batches:
            blocks.resize(batches)
        self.run.attach(blocks, group)
        self.attached = True
        if self._pending is not None:
            self.optimizer.load_state_dict(self._pending)

    def time_validation(self) -> None:
        """Keep the user's interval for the coming epoch, if the weights will move within it."""
        self._restore_validation()
        if not self.is_live:
            self._restore_validation = validate_after_whole_epochs(self.trainer)

    def defers(self, state_dict: dict[str, Any]) -> bool:
        """Lightning restores optimizers before it has data, so a checkpoint may have to wait."""
        self._pending = None if self.attached else state_dict
        return not self.attached

    def batches(self) -> Iterator[Any]:
        """Start an iteration, and yield the batches of its sweep or first full pass."""
        self.abandon()
        engine = self.run.prepare()
        oracle = self._oracle()
        oracle.modules.known = [self.trainer.model]
        if engine.state.here is None and not engine.state.is_sweeping:
            self.complete(engine.refresh())
            self.complete(engine.calibrate())
        self._visits = Visits(oracle)
        first = self.trainer.fit_loop.epoch_loop.batch_progress.current.ready  # not 0 on a resume
        if not (self.is_live and first):
            engine.rewind()
        task = engine.train(measured=self.measures)
        exchange = self._exchange = Exchange(task, engine.layout.device)
        with muted(self.trainer.lightning_module):
            while (request := exchange.request) and not (request.full and request.block >= first):
                with self._visits.lend(request):
                    answer = self._respond(request)
                self._visits.resume()
                exchange.reply(answer)
        if not self.is_live:
            oracle.buffers.suspend()
        batches = oracle.batches
        for block in range(first, self.trainer.num_training_batches):
            yield batches.load(block)

    def step(self, closure: Any) -> Any:
        """Run Lightning's closure once, at the weights that the algorithm asks for."""
        exchange = self._exchange
        if exchange is None or exchange.request is None:
            raise RuntimeError("Under SPIRALCallback only the Trainer may call optimizer.step.")
        request = exchange.request
        with self._visits.lend(request), self._rejecting(request):
            loss = closure()
            answer = self._visits.answer(
                request, loss, "training_step must return the batch's mean loss."
            )
        self._visits.resume()
        exchange.reply(answer)
        if request.block + 1 == self.trainer.num_training_batches:
            self.finish()
        elif not request.live:
            self._oracle().buffers.suspend()
        return loss

    @property
    def is_under_way(self) -> bool:
        """Whether an iteration waits for more batches."""
        return self._exchange is not None and self._exchange.request is not None

    def finish(self) -> None:
        """Do the rest of the iteration in silence."""
        assert self._exchange is not None
        self._visits.resume()
        with muted(self.trainer.lightning_module):
            self._exchange.finish(self._respond)
        self.run.report()
        self.finished()

    def complete(self, task: Task[T]) -> T:
        """Complete a task of the engine in silence."""
        with muted(self.trainer.lightning_module):
            return Exchange(task, self._oracle().layout.device).finish(self._respond)

    def abandon(self) -> None:
        """Undo an iteration whose epoch was cut short."""
        if self._exchange is not None:
            self._exchange.abandon()
            self._exchange = None

    def release(self) -> None:
        """Hand the optimizer back to the user."""
        self.abandon()
        self.run.host = None

    @contextmanager
    def _rejecting(self, request: Request) -> Iterator[None]:
        """Have `training_step` return NaN outside its domain, since Lightning needs some loss."""
        strategy, oracle = self.trainer.strategy, self._oracle()
        own, training_step = vars(strategy).get("training_step"), strategy.training_step

        def guarded(*args: Any, **kwargs: Any) -> Any:
            try:
                return training_step(*args, **kwargs)
            except Exception as error:
                if not (request.trial and rejects_trial(error, oracle.domain_errors)):
                    raise
            return oracle.layout.zeros().new_full((), math.nan).requires_grad_()

        strategy.training_step = guarded
        try:
            yield
        finally:
            del strategy.training_step
            if own is not None:
                strategy.training_step = own

    def _oracle(self) -> BlockOracle:
        oracle = self.run.engine.oracle
        assert isinstance(oracle, BlockOracle)
        return oracle

    def _respond(self, request: Request) -> Answer:
        loss = batch_loss(self.trainer, self.trainer.lightning_module)
        return responder(lambda batch: loss(batch, request.block), self._oracle())(request)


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
