"""Runs the algorithm on a model in transactions: each takes effect whole, or not at all."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from torch import Tensor

from .._basics.arrays import FEW_ENTRIES, SHORT, NumPy
from .._core.evaluation import Evaluation
from .._core.penalty import Penalty
from .._core.stepsizes import Stepsizes
from .._replay.interrupts import Uninterrupted
from .._replay.layout import rules_of
from .._replay.parameters import Groups
from .._replay.shard import ShardOracle
from .._solver import changes, choice, controller
from .._solver.check import Report
from .._solver.oracle import Task
from .._solver.position import Position
from .._solver.residual import relative_residual
from .._solver.state import Method, Outcome, State
from .._solver.stopping import Monitor
from .._solver.sweep import epoch
from .._solver.sweep.progress import Progress
from .._solver.sweep.schedule import Schedule
from .._solver.sweep.steps import must_prune
from ..directions._limited import most_pairs
from .result import Record, unmeasured

T = TypeVar("T")
# Buffers are at rest once a pass moves them by less than this share. A moving average with a
# momentum of 0.1 takes 65 passes for that, and is then within a thousandth of its limit.
AT_REST, MOST_RESTING_PASSES = 1e-4, 200


class Engine:
    """The committed state for one layout of the parameters."""

    def __init__(self, oracle: ShardOracle, method: Method, groups: Groups) -> None:
        self.oracle, self.layout, self.method = oracle, oracle.layout, method
        self.state = State(method.new_direction(), sweeps=self.first_sweeps())
        if method.may_sweep and oracle.can_sweep and choice.is_open(oracle):
            self.state.proximal = None
        self.last: Record | None = None
        self.edits = 0  # full-pass iterations in a row before which the user has set the weights
        self._rules: list[object] = []
        self.read_groups(groups)

    def first_sweeps(self, *, needed: bool = False) -> Progress | None:
        """The sweeps of a new run, if it should begin with any, or if they are `needed`."""
        if not (self.method.may_sweep and self.oracle.can_sweep):
            return None
        schedule = Schedule.first(len(self.oracle.counts), self.layout.slots)
        return Progress(schedule or Schedule(math.inf)) if schedule or needed else None

    def read_groups(self, groups: Groups) -> None:
        """Take up any regularizer that the user has replaced or edited."""
        if (rules := rules_of(groups)) != self._rules:
            penalty = self.layout.penalty(groups, on_pairs=not self.method.is_papers)
            kernel = Stepsizes.of(1.0, self.oracle.shares, self.method.kernels).kernel
            kernel.check(penalty, self.layout.zeros())
            # NumPy rounds its sums otherwise, and the paper's iterates are kept bit for bit.
            most = min(SHORT, FEW_ENTRIES // most_pairs(penalty)[0])
            short = self.layout.size <= most and self.layout.device.type == "cpu"
            if short and penalty.takes_arrays and kernel.is_euclidean and not self.method.is_papers:
                penalty.xp = NumPy
            self.penalty: Penalty = penalty
            self._rules = rules
            self.state.point = None  # the stepsize and the direction are still the best guess

    def read_data(self, *, whole: bool) -> bool:
        """Take up any edit to the data that the oracle can see, and return whether to refresh."""
        with self.oracle:
            changed = self.oracle.has_changed(whole=whole)
        return changed and not self.oracle.ranks  # ranks must find it out together, from a pass

    def iterate(self, *, trusted: bool = False, measured: bool = True) -> Task[None]:
        """One iteration. `trusted` says that the loss cannot have changed since the last pass."""
        last = self.state.weights
        known = None if controller.sweeps_next(self.state) else last
        body = partial(controller.step, measured=measured)
        home = last if trusted else self.layout.read(last)
        same_loss = trusted and not self.oracle.has_running_state
        yield from self._transact(body, same_loss, self._commit_iteration, home)
        self.edits = 0 if known is None or home is known else self.edits + 1

    def train(self, *, measured: bool) -> Task[None]:
        """One epoch of a training loop. Unless it is `measured`, a sweep keeps each step."""
        if measured or not self.state.is_sweeping:
            yield from self.iterate()
            if self.state.variability.is_noisy and self.state.sweeps is None:
                self.state.sweeps = self.first_sweeps(needed=self.oracle.has_foreign_weights)
            return
        oracle, state = self.oracle, self.state
        position = Position(self.method, oracle, self.penalty, state, trusted=False)
        progress = state.sweeps
        assert progress is not None
        with oracle:
            try:
                yield from controller.step(position, self._read(), model=self.layout)
            finally:
                if progress.ahead:
                    self._tighten(progress)
                    self.last = self._record(position)
                    self._keep_buffers(progress)
        if epoch.is_judgement_due(position):
            yield from self.settle()

    def will_prune(self) -> bool:
        """Whether sweeps will take weights away gradually. A measurement would do so at once."""
        sweeps, limited = self.state.sweeps, self.penalty.limits_a_size and self.state.is_sweeping
        return bool(
            limited and sweeps and must_prune(sweeps.steps, self.penalty, self.layout.read())
        )

    def rewind(self) -> None:
        """Give up the rest of a live sweep."""
        if self.state.sweeps is not None:
            self.state.sweeps.rewind()

    def settle(self) -> Task[Outcome]:
        """Measure the weights that sweeps have left, and undo those if they did harm."""
        return self._transact(epoch.settle, False, self._commit_iteration)

    def refresh(self) -> Task[None]:
        """Evaluate the model's weights on the loss as it is now."""
        return self._transact(partial(changes.locate, suspect=True), False)

    def go_back(self, earlier: Evaluation) -> Task[None]:
        """Return to a point that has been measured on this loss. That costs no pass."""

        def move(position: Position, x: Tensor) -> Task[None]:
            yield from changes.locate(position, x)
            position.move_to(position.point(earlier))

        return self._transact(move, True, lambda *_: self.oracle.accept(earlier))

    def rest_buffers(self) -> Task[None]:
        """Repeat the pass at the last measured weights until their running state is at rest."""
        oracle, drift = self.oracle, math.inf
        for _ in range(MOST_RESTING_PASSES):
            with oracle:
                oracle.accept(self.state.here)
            if not (oracle.drift and oracle.affords(1)):
                return
            yield from self.refresh()
            if not AT_REST < oracle.drift < drift:
                return
            drift = oracle.drift

    def calibrate(self) -> Task[None]:
        """Set the scale of the residual for a run that starts here."""
        return self._transact(controller.calibrate, True)

    def review(self, monitor: Monitor, tol: float | None) -> Task[Report]:
        """Test for convergence. That may leave the model at a lower point."""
        body = partial(controller.review, monitor=monitor, tol=tol)
        return self._transact(body, True, self._commit_report)

    def _transact(
        self,
        body: Callable[[Position, Tensor], Task[T]],
        trusted: bool,
        commit: Callable[[Position, T], None] | None = None,
        home: Tensor | None = None,  # what the model holds, if that is known
    ) -> Task[T]:
        """Run `body` on a copy of the state. Only `commit` may touch the direction or the model."""
        oracle, old = self.oracle, self.state
        position = Position(self.method, oracle, self.penalty, old.copy(), trusted=trusted)
        spent, known = oracle.spent, old.weights
        home = self.layout.read(known) if home is None else home
        if self.method.redraws:
            oracle.use_draw(old.iterations)
        try:
            with oracle:
                start = oracle.agree_on(home) if known is None else home
                result = yield from body(position, start)
                position.state.spent += oracle.spent - spent
                if self.method.redraws:
                    changes.note_draws(position)
                record = self._record(position)
                with Uninterrupted():
                    if commit is not None:
                        commit(position, result)
                    self.state, self.last = position.state, record
                    assert self.state.weights is not None
                    home = self.state.weights
                    self.layout.write(home)
        except BaseException:
            self.layout.write(home)
            raise
        return result

    def _read(self) -> Tensor:
        x = self.layout.read(known := self.state.weights)
        return self.oracle.agree_on(x) if known is None else x

    def _tighten(self, progress: Progress) -> None:
        """A sweep that is cut short must leave the model within any limit on its size, too."""
        steps = progress.steps
        if steps and steps.is_pruning and self.layout.read(steps.weights) is steps.weights:
            steps.ease(self.penalty, False)
            self.layout.write(steps.weights)

    def _keep_buffers(self, progress: Progress) -> None:
        """Keep the sweep's buffers, unless it may have done harm. A full pass then sets them."""
        if progress.losses or progress.steered or not progress.schedule.suspects_harm:
            self.oracle.accept(None)

    def _commit_iteration(self, position: Position, outcome: Outcome) -> None:
        state = position.state
        if state.sweeps is not None and state.sweeps.ahead:
            return self._keep_buffers(state.sweeps)
        if state.direction is not self.state.direction:
            self.state.direction.reset()  # which frees its memory for the new one
        outcome.report_to(state.direction)
        if state.trouble is None or position.standing == "fresh":
            self.oracle.accept(position.z.evaluation)

    def _commit_report(self, position: Position, report: Report) -> None:
        if report.proposal is not None:
            self.oracle.accept(position.z.evaluation)

    def _record(self, position: Position) -> Record:
        state, passes = position.state, position.state.spent / self.oracle.samples
        if (sweeps := state.sweeps) is not None and sweeps.ahead and sweeps.steps is not None:
            g, length = self.penalty.value(sweeps.steps.weights, feasible=True), sweeps.steps.length
            return unmeasured(state.iterations, passes, sweeps.mean_loss(), g, length)
        z = position.z
        g = z.g if state.started else self.penalty.value(z.z)
        return Record(
            iteration=state.iterations,
            passes=passes,
            loss=z.loss,
            objective=z.loss + g,
            residual=relative_residual(state),
            stepsize=z.stepsize,
            lyapunov=z.loss + z.model_value,
            gap=z.gap,
            backtracks=state.backtracks,
        )
