"""Runs the algorithm on a model in transactions: each takes effect whole, or not at all."""

import copy
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeVar

from torch import Tensor

from ._algorithm import stopping
from ._algorithm.adaptive import AdaptiveIteration
from ._algorithm.check import Curvature, Verdict, calibrate, check
from ._algorithm.iteration import Iteration
from ._algorithm.oracle import Ask
from ._algorithm.state import Method, State
from ._algorithm.tuned import TunedIteration
from ._drivers.layout import Groups
from ._drivers.shard import ShardOracle
from ._penalty import Penalty
from ._result import Record
from ._stepsizes import Stepsizes

T = TypeVar("T")


class Engine:
    """The committed state for one layout of the parameters."""

    def __init__(self, oracle: ShardOracle, method: Method, groups: Groups) -> None:
        self.oracle, self.layout, self.method = oracle, oracle.layout, method
        self.state = State()
        self.last: Record | None = None
        self._rules: list[tuple[Any, Any]] = []
        self.read_groups(groups)

    def read_groups(self, groups: Groups) -> None:
        """Take up any regularizer that the user has replaced."""
        rules = [(group["regularizer"], group["weight_decay"]) for group in groups]
        if rules != self._rules:
            penalty = self.layout.penalty(groups)
            kernel = Stepsizes.of(1.0, self.oracle.weights, self.method.kernels).kernel
            kernel._check(penalty, self.layout.zeros())
            self.penalty: Penalty = penalty
            self._rules, self.state.point = rules, None

    def read_data(self, *, whole: bool) -> bool:
        """Take up any edit to the data that the oracle can see, and return whether to refresh."""
        with self.oracle.engaged():
            changed = self.oracle.has_changed(whole=whole)
        return changed and not self.oracle.ranks  # ranks must find it out together, from a pass

    def iterate(self, *, trusted: bool = False) -> Ask[None]:
        """One iteration. `trusted` says that the loss cannot have changed since the last pass."""
        return self._transact(Iteration.run, trusted)

    def refresh(self) -> Ask[None]:
        """Evaluate the model's weights on the loss as it is now."""
        return self._transact(lambda work, x: work.locate(x, verify=True), False)

    def calibrate(self) -> Ask[None]:
        """Set the scale of the residual for a run that starts here."""

        def body(work: Iteration, x: Tensor) -> Ask[None]:
            yield from work.locate(x)
            work.measured = yield from calibrate(work)

        return self._transact(body, True)

    def needs_check(self, patience: stopping.Patience, tol: float | None) -> bool:
        """Whether the residual is below `tol`, or progress has all but ceased. It costs nothing."""
        assert self.last is not None
        close = self.last.residual <= self._tolerance(tol) and patience.slow >= patience.pause
        return close or patience.is_exhausted or patience.is_creeping

    def check(self, patience: stopping.Patience, tol: float | None) -> Ask[Verdict]:
        """Test for convergence. A test that fails may leave the model at a lower point."""

        def body(work: Iteration, x: Tensor) -> Ask[Verdict]:
            yield from work.locate(x)
            finding = yield from check(work, patience, self._tolerance(tol))
            work.measured = finding.curvature
            return finding.verdict

        return self._transact(body, True)

    def _tolerance(self, tol: float | None) -> float:
        assert self.state.here is not None
        return stopping.default_tolerance(self.state.here.eps) if tol is None else tol

    def _transact(self, body: Callable[[Iteration, Tensor], Ask[T]], trusted: bool) -> Ask[T]:
        method, oracle, old = self.method, self.oracle, self.state
        kind = AdaptiveIteration if method.adaptive else Iteration
        kind = TunedIteration if method.sweep == "auto" else kind
        work = kind(method, oracle, self.penalty, copy.copy(old), trusted=trusted)
        home, spent = self.layout.read(old.here.z if old.here else None), oracle.spent
        try:
            with oracle.engaged():
                result = yield from body(work, home if old.here else oracle.agree_on(home))
                work.state.spent += oracle.spent - spent
                record = self._record(work)
                with _uninterrupted():
                    if work.state.iterations > old.iterations:
                        work.teach()
                        if work.state.trouble is None:
                            oracle.accept(work.z._evaluation)
                    elif work.measured is not None:
                        if old.here is not None and work.z.z is not old.here.z:
                            oracle.accept(work.z._evaluation)
                        self._adopt(work, work.measured)
                    self.state, self.last, home = work.state, record, work.z.z
                    self.layout.write(home)
        finally:
            self.layout.write(home)
        return result

    def _adopt(self, work: Iteration, curvature: Curvature) -> None:
        """Hand what a check has measured to the direction."""
        direction = copy.deepcopy(self.method.blank)  # so that `solve` can still undo it
        if direction._adopt(work.z, curvature.diagonal, curvature.pairs):
            self.method, work.state.forget = replace(self.method, direction=direction), False

    def _record(self, work: Iteration) -> Record:
        state, z = work.state, work.z
        g = z._g if state.started else self.penalty.value(z.z)
        return Record(
            iteration=state.iterations,
            passes=state.spent / self.oracle.samples,
            loss=z.loss,
            objective=z.loss + g,
            residual=stopping.relative_residual(state),
            stepsize=z.stepsize,
            lyapunov=z.loss + z._model,
            gap=z._gap,
            backtracks=state.backtracks,
        )


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C: the direction's memory is too large to copy, so it changes in place."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    held: list[Any] = []
    signal.signal(signal.SIGINT, lambda *arguments: held.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:
            handler(*held[0])
