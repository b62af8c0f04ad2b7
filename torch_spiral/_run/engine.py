"""Runs the algorithm on a model in transactions: each takes effect whole, or not at all."""

import copy
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from types import FrameType
from typing import TypeVar

from torch import Tensor

from .._algorithm import stopping
from .._algorithm.check import Finding, Verdict, calibrate, check
from .._algorithm.iteration import iterate
from .._algorithm.oracle import Task
from .._algorithm.position import Position
from .._algorithm.state import Method, Outcome, State
from .._core.penalty import Penalty
from .._core.stepsizes import Stepsizes
from .._torch.layout import Groups
from .._torch.shard import ShardOracle
from ..directions import Direction
from ..prox._adapter import identity
from .result import Record

T = TypeVar("T")


class Engine:
    """The committed state for one layout of the parameters."""

    def __init__(self, oracle: ShardOracle, method: Method, groups: Groups) -> None:
        self.oracle, self.layout, self.method = oracle, oracle.layout, method
        self.state = State()
        self.last: Record | None = None
        self._rules: list[object] = []
        self.read_groups(groups)

    def read_groups(self, groups: Groups) -> None:
        """Take up any regularizer that the user has replaced or edited."""
        given = ((group["regularizer"], group["weight_decay"]) for group in groups)
        rules: list[object] = [(rule, decay, identity(rule)) for rule, decay in given]
        if rules != self._rules:
            penalty = self.layout.penalty(groups)
            kernel = Stepsizes.of(1.0, self.oracle.weights, self.method.kernels).kernel
            kernel.check(penalty, self.layout.zeros())
            self.penalty: Penalty = penalty
            self._rules = rules
            self.state.objective_changed()

    def install(self, state: State, direction: Direction, last: Record | None) -> None:
        """Go on from a stored run."""
        self.state, self.method, self.last = state, replace(self.method, direction=direction), last

    def read_data(self, *, whole: bool) -> bool:
        """Take up any edit to the data that the oracle can see, and return whether to refresh."""
        with self.oracle.engaged():
            changed = self.oracle.has_changed(whole=whole)
        return changed and not self.oracle.ranks  # ranks must find it out together, from a pass

    def iterate(self, *, trusted: bool = False) -> Task[None]:
        """One iteration. `trusted` says that the loss cannot have changed since the last pass."""
        yield from self._transact(iterate, trusted, self._commit_iteration, undisturbed=trusted)

    def refresh(self) -> Task[None]:
        """Evaluate the model's weights on the loss as it is now."""
        return self._transact(lambda position, x: position.locate(x, verify=True), False)

    def calibrate(self) -> Task[None]:
        """Set the scale of the residual for a run that starts here."""
        yield from self._transact(calibrate, True, self._commit_finding)

    def needs_check(self, monitor: stopping.Monitor, tol: float | None) -> bool:
        """Whether the residual is below `tol`, or progress has all but ceased. It costs nothing."""
        assert self.last is not None
        if self.state.stochastic:  # no point solves every draw
            return False
        close = self.last.residual <= self._tolerance(tol) and monitor.slow >= monitor.pause
        return close or monitor.is_exhausted or monitor.is_creeping

    def check(self, monitor: stopping.Monitor, tol: float | None) -> Task[Verdict]:
        """Test for convergence. A test that fails may leave the model at a lower point."""
        body = partial(check, monitor=monitor, tol=self._tolerance(tol))
        return (yield from self._transact(body, True, self._commit_finding)).verdict

    def _tolerance(self, tol: float | None) -> float:
        assert self.state.here is not None
        return stopping.default_tolerance(self.state.here.eps) if tol is None else tol

    def _transact(
        self,
        body: Callable[[Position, Tensor], Task[T]],
        trusted: bool,
        commit: Callable[[Position, T], None] | None = None,
        undisturbed: bool = False,  # the model still holds what the last transaction left there
    ) -> Task[T]:
        """Run `body` on a copy of the state. Only `commit` may touch the direction or the model."""
        oracle, old = self.oracle, self.state
        position = Position(self.method, oracle, self.penalty, copy.copy(old), trusted=trusted)
        spent, known = oracle.spent, old.here.z if old.here else None
        home = known if known is not None and undisturbed else self.layout.read(known)
        if self.method.redraws:
            oracle.use_draw(old.iterations)
        try:
            with oracle.engaged():
                result = yield from body(position, home if old.here else oracle.agree_on(home))
                position.state.spent += oracle.spent - spent
                if self.method.redraws and oracle.drew and position.state.stochastic is None:
                    position.state.stochastic = True
                record = self._record(position)
                with _uninterrupted():
                    if commit is not None:
                        commit(position, result)
                    self.state, self.last, home = position.state, record, position.z.z
                    self.layout.write(home)
        finally:
            self.layout.write(home)
        return result

    def _commit_iteration(self, position: Position, outcome: Outcome) -> None:
        state, direction = position.state, self.method.direction
        if outcome.direction is not None:
            self.method = replace(self.method, direction=outcome.direction)
        elif state.forget:
            direction.reset()
        outcome.report_to(direction)
        state.forget = False
        if state.trouble is None:
            self.oracle.accept(position.z.evaluation)

    def _commit_finding(self, position: Position, finding: Finding) -> None:
        if (measured := finding.curvature) is None:
            return
        if self.state.here is not None and position.z.z is not self.state.here.z:
            self.oracle.accept(position.z.evaluation)
        direction = self.method.new_direction()  # so that `solve` can still undo it
        if direction.start_from(position.z, measured.diagonal, measured.pairs):
            self.method, position.state.forget = replace(self.method, direction=direction), False

    def _record(self, position: Position) -> Record:
        state, z = position.state, position.z
        g = z.g if state.started else self.penalty.value(z.z)
        return Record(
            iteration=state.iterations,
            passes=state.spent / self.oracle.samples,
            loss=z.loss,
            objective=z.loss + g,
            residual=stopping.relative_residual(state),
            stepsize=z.stepsize,
            lyapunov=z.loss + z.model_value,
            gap=z.gap,
            backtracks=state.backtracks,
        )


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C: the direction's memory is too large to copy, so it changes in place."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    held: list[tuple[int, FrameType | None]] = []
    signal.signal(signal.SIGINT, lambda number, frame: held.append((number, frame)))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:
            handler(*held[0])
