"""The loop of `solve`: iterate until converged, stalled or out of passes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

from tqdm.auto import tqdm

from .._basics.checks import number
from .._basics.warn import warn
from .._data.ranks import PeerStoppedError, Signal
from .._solver.controller import is_check_due
from .._solver.oracle import BudgetSpentError, Task
from .._solver.residual import relative_residual, tolerance
from .._solver.stopping import Monitor, has_diverged
from .diagnosis import (
    RESIDUAL_AT_ROUNDING,
    STOCHASTIC,
    explain_breakdown,
    explain_budget,
    explain_stall,
)
from .engine import Engine
from .result import ConvergenceWarning, Record, Result, Status

Callback = Callable[[Record], object]
Conclusion = tuple[Status, str]  # with its cause
STOPPED = "The callback stopped the run."
AMPLE = 100  # passes; in a larger budget the two that measure the start hardly count


def review(engine: Engine, monitor: Monitor, tol: float | None) -> Task[Conclusion | None]:
    """The status and its cause if the run is over, or else `None`."""
    if engine.state.is_ahead:
        return None
    if (cause := explain_breakdown(engine.state, monitor)) is not None:
        return "stalled", cause
    if not is_check_due(engine.state, monitor, tol):
        return None
    yield from engine.rest_buffers()
    monitor.note_check(report := (yield from engine.review(monitor, tol)))
    if report.verdict == "converged":
        within = relative_residual(engine.state) <= tolerance(engine.state, tol)
        return "converged", "" if within else RESIDUAL_AT_ROUNDING
    if report.verdict == "unfinished":
        return None
    return "stalled", explain_stall(report.verdict, engine.state)


@dataclass
class Goal:
    """The arguments of `solve`, checked."""

    tol: float | None
    max_passes: float
    progress: bool = False
    callback: Callback | None = None
    warm: bool = False  # the loss is that of the last solve, so its last pass still holds
    solves: int = 1  # that a path expects, with this one

    def __post_init__(self) -> None:
        self.tol = None if self.tol is None else number("tol", self.tol, 0, closed=True)
        if self.max_passes != math.inf:
            self.max_passes = number("max_passes", self.max_passes, 1, closed=True)
        if not (self.callback is None or callable(self.callback)):
            raise TypeError(f"callback must be a function of a Record, got {self.callback!r}.")


class Solver:
    """One call of `solve`. `run` completes a task of the engine; `step` does an iteration."""

    _bar: "tqdm[NoReturn] | None" = None

    def __init__(
        self,
        engine: Engine,
        goal: Goal,
        run: Callable[[Task[Any]], Any],
        step: Callable[[], object],
    ) -> None:
        self.engine, self.goal, self.run, self.step = engine, goal, run, step
        self.first_spent, self.first_iteration = engine.oracle.spent, engine.state.iterations
        self.history: list[Record] = []
        self.monitor = Monitor()

    def solve(self) -> Result:
        """Run, and report."""
        engine, oracle, most = self.engine, self.engine.oracle, self.goal.max_passes
        before = engine.state, engine.last, engine.layout.read()
        oracle.limit = oracle.spent + most * oracle.samples
        if self.goal.progress and not (oracle.ranks and oracle.ranks.rank):
            total = None if math.isinf(most) else int(most)
            self._bar = tqdm(total=total, unit="pass", desc="SPIRAL")
        try:
            status, cause = self._conclude()
            idle = engine.state.is_sweeping and oracle.spent == self.first_spent  # no room for one
            if engine.state.is_ahead or idle:
                self._measure()
            self._show(end := self._record())
            if self._bar is not None and status == "converged":
                self._bar.total = self._bar.n
        except BaseException:
            if engine.state.iterations == self.first_iteration:
                engine.state, engine.last = before[:2]
                engine.layout.write(before[2])
            raise
        finally:
            oracle.limit = math.inf
            if self._bar is not None:
                self._bar.close()
        verb = status if status in ("converged", "stalled") else "stopped"
        summary = f"SPIRAL {verb} at a residual of {end.residual:.1e} after {end.passes:g} passes."
        message = f"{summary} {cause}".strip()
        if status != "converged" and cause != STOPPED:
            warn(message, ConvergenceWarning)
        return Result(
            status, end.objective, end.residual, end.passes, end.iteration, message, self.history
        )

    def _conclude(self) -> Conclusion:
        engine = self.engine
        try:
            conclusion = self._iterate()
        except PeerStoppedError:
            return "budget", STOPPED
        except BudgetSpentError:
            state = engine.state
            eps = state.here.eps if state.here else 0.0
            cause = explain_budget(self.goal.max_passes, self.monitor, eps)
            redrawn = state.is_sweeping and engine.method.redraws_sweeps and engine.oracle.drew
            conclusion = "budget", STOCHASTIC if state.variability.stochastic or redrawn else cause
        engine.oracle.leave(Signal.STOPPING)
        return conclusion

    def _iterate(self) -> Conclusion:
        engine, goal, monitor, conclusion = self.engine, self.goal, self.monitor, None
        prunes = engine.will_prune()
        hurried = prunes or (engine.state.is_sweeping and goal.max_passes <= AMPLE)
        outdated = not goal.warm and engine.state.here is not None  # the loss may be another now
        if (outdated and not prunes) or not (hurried or goal.warm):
            self._measure()
        if not hurried:
            self.run(engine.calibrate())
            monitor.note_objective(engine.state.measured.loss + engine.state.measured.g)
            conclusion = self.run(review(engine, monitor, goal.tol))
        while conclusion is None:
            self.step()
            monitor.note_iteration(engine.state)
            try:
                if is_check_due(engine.state, monitor, goal.tol) or has_diverged(engine.state.here):
                    conclusion = self.run(review(engine, monitor, goal.tol))
            finally:
                self.history.append(self._record())
            self._show(self.history[-1])
            if self._is_asked_to_stop() and not (conclusion and conclusion[0] == "converged"):
                return "budget", STOPPED
        return conclusion

    def _measure(self) -> None:
        """Evaluate the model's weights."""
        ahead = self.engine.state.is_ahead
        self.run(self.engine.settle() if ahead else self.engine.refresh())
        if ahead and self.history:
            self.history[-1] = self._record()

    def _is_asked_to_stop(self) -> bool:
        try:
            return self.goal.callback is not None and bool(self.goal.callback(self.history[-1]))
        except BaseException:
            self.engine.oracle.leave(Signal.FAILING)
            raise

    def _record(self) -> Record:
        oracle, last = self.engine.oracle, self.engine.last
        assert last is not None
        passes = (oracle.spent - self.first_spent) / oracle.samples
        own: dict[str, Any] = {"iteration": last.iteration - self.first_iteration, "passes": passes}
        return Record(**vars(last) | own)

    def _figures(self, record: Record) -> str:
        return f"residual={record.residual:.1e}, objective={record.objective:.8g}"

    def _show(self, record: Record) -> None:
        if (bar := self._bar) is not None:
            bar.set_postfix_str(self._figures(record), refresh=False)
            bar.update(int(record.passes) - bar.n)
