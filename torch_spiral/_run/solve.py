"""The loop of `solve`: iterate until converged, stalled or out of passes."""

import math
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

from tqdm.auto import tqdm

from .._basics.checks import number
from .._basics.warn import warn
from .._data.ranks import PeerStoppedError, Signal
from .._solver.controller import is_check_due
from .._solver.oracle import BudgetSpentError, Task, TimeSpentError
from .._solver.residual import relative_residual, tolerance
from .._solver.stopping import Monitor, has_diverged
from .diagnosis import (
    RESIDUAL_AT_ROUNDING,
    STOCHASTIC,
    explain_breakdown,
    explain_slowness,
    explain_stall,
)
from .engine import Engine
from .result import ConvergenceWarning, Record, Result, Status

Callback = Callable[[Record], object]
Conclusion = tuple[Status, str]  # with its cause
STOPPED = "The callback stopped the run."
AMPLE = 100  # in a budget of more passes, the two that measure the start hardly count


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
    return "stalled", explain_stall(report.verdict, engine.state.measured.evaluation.eps)


@dataclass
class Goal:
    """The arguments of `solve`, checked."""

    tol: float | None
    max_passes: float
    progress: bool | None = False
    callback: Callback | None = None
    max_seconds: float | None = None
    warm: bool = False  # the loss is that of the last solve, so its last pass still holds
    solves: int = 1  # the number of solves that a path still expects, with this one

    def __post_init__(self) -> None:
        self.tol = None if self.tol is None else number("tol", self.tol, 0, closed=True)
        if self.max_passes != math.inf:
            self.max_passes = number("max_passes", self.max_passes, 1, closed=True)
        if self.max_seconds not in (None, math.inf):
            self.max_seconds = number("max_seconds", self.max_seconds, 0, closed=True)
        if not (self.callback is None or callable(self.callback)):
            raise TypeError(f"callback must be a function of a Record, got {self.callback!r}.")
        self.deadline = time.monotonic() + (
            math.inf if self.max_seconds is None else self.max_seconds
        )

    def explain(self, spent: BudgetSpentError) -> str:
        """The limit that has ended the run, and the remedy."""
        name = "max_seconds" if isinstance(spent, TimeSpentError) else "max_passes"
        limit = f"{name}={getattr(self, name):g}"
        return f"{limit} ran out: raise it or tol, or call solve again to go on."


class Solver:
    """One call of `solve`. `run` completes a task of the engine; `step` does an iteration."""

    _bar: "tqdm[NoReturn] | None" = None

    def __init__(
        self,
        engine: Engine,
        goal: Goal,
        run: Callable[[Task[Any]], Any],
        step: Callable[[], object] = lambda: None,
    ) -> None:
        self.engine, self.goal, self.run, self.step = engine, goal, run, step
        self.first_spent, self.first_iteration = engine.oracle.spent, engine.state.iterations
        self.history: list[Record] = []
        self.monitor, self._first_record = Monitor(), engine.last

    def solve(self) -> Result:
        """Run, and report."""
        engine = self.engine
        before = engine.state, engine.last, engine.layout.read()
        try:
            result = self._result()
        except BaseException:
            if engine.state.iterations == self.first_iteration:
                engine.state, engine.last = before[:2]
                engine.layout.write(before[2])
            raise
        return told(result)

    def _result(self) -> Result:
        oracle, goal = self.engine.oracle, self.goal
        oracle.limit = oracle.spent + goal.max_passes * oracle.samples
        self._bar = None if oracle.ranks and oracle.ranks.rank else _progress_bar(goal)
        try:
            status, cause = self._conclude()
            self._finish()
            self._show(end := self._record())
            if self._bar is not None and status == "converged":
                self._bar.total = self._bar.n
        finally:
            oracle.limit = math.inf
            if self._bar is not None:
                self._bar.close()
        verb = status if status in ("converged", "stalled") else "stopped"
        summary = f"SPIRAL {verb} at a residual of {end.residual:.1e} after {end.passes:g} passes."
        message = f"{summary} {cause}".strip()
        return Result(
            status, end.objective, end.residual, end.passes, end.iteration, message, self.history
        )

    def _conclude(self) -> Conclusion:
        oracle = self.engine.oracle
        is_watched = self._bar is not None or self.goal.deadline < math.inf
        try:
            with oracle.watched(self._watch if is_watched else None, self.goal.deadline):
                conclusion = self._iterate()
        except PeerStoppedError:
            return "budget", STOPPED
        except BudgetSpentError as spent:
            conclusion = "budget", self._explain_budget(spent)
        oracle.leave(Signal.STOPPING)
        return conclusion

    def _watch(self) -> None:
        """Move the bar and heed the clock. It runs before each full pass, also within a check."""
        if (bar := self._bar) is not None:
            bar.update(int(self._passes()) - bar.n)
        if self._has_begun() and self.engine.oracle.is_late():
            raise TimeSpentError

    def _has_begun(self) -> bool:
        return self.engine.last is not self._first_record

    def _explain_budget(self, spent: BudgetSpentError) -> str:
        engine, state = self.engine, self.engine.state
        redrawn = state.is_sweeping and engine.method.redraws_sweeps and engine.oracle.drew
        if state.variability.stochastic or redrawn:
            return STOCHASTIC
        advice = explain_slowness(self.monitor, state.here.eps if state.here else 0.0)
        return f"{self.goal.explain(spent)} {advice}".strip()

    def _finish(self) -> None:
        """Measure the final weights, if sweeps have left them unmeasured or none was afforded."""
        state = self.engine.state
        if self.engine.last is None:  # a result needs one pass, even if a sweep has wasted it
            self.engine.oracle.limit = math.inf
        if state.is_ahead or self.engine.last is None or (state.is_sweeping and not self._passes()):
            self._measure()

    def _iterate(self) -> Conclusion:
        engine, goal, monitor, conclusion = self.engine, self.goal, self.monitor, None
        prunes = engine.will_prune()
        opens = engine.state.proximal is None and engine.state.here is None
        sweeps = engine.state.is_sweeping or (opens and goal.max_passes >= 2)
        hurried = prunes or (sweeps and goal.max_passes <= AMPLE)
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
            if conclusion is None and goal.deadline < math.inf:  # a sweep makes no full pass
                self._watch()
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

    def _passes(self) -> float:
        return (self.engine.oracle.spent - self.first_spent) / self.engine.oracle.samples

    def _record(self) -> Record:
        last, passes = self.engine.last, self._passes()
        assert last is not None
        own: dict[str, Any] = {"iteration": last.iteration - self.first_iteration, "passes": passes}
        return Record(**vars(last) | own)

    def _figures(self, record: Record) -> str:
        return f"residual={record.residual:.1e}, objective={record.objective:.8g}"

    def _show(self, record: Record) -> None:
        if (bar := self._bar) is not None:
            bar.set_postfix_str(self._figures(record), refresh=False)
            bar.update(int(record.passes) - bar.n)


def told(result: Result) -> Result:
    """Warn of a result that has not converged, unless the callback has asked for it."""
    if result.status != "converged" and not result.message.endswith(STOPPED):
        warn(result.message, ConvergenceWarning)
    return result


def _progress_bar(goal: Goal) -> "tqdm[NoReturn] | None":
    """By default there is one only where a person watches: in a terminal or a notebook."""
    is_watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    if not (is_watched if goal.progress is None else goal.progress):
        return None
    total = None if math.isinf(goal.max_passes) else int(goal.max_passes)
    return tqdm(total=total, unit="pass", desc="SPIRAL")
