"""The loop of `solve`: iterate until converged, stalled or out of passes."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NoReturn

from tqdm.auto import tqdm

from .._algorithm.oracle import BudgetSpentError, Task
from .._algorithm.stopping import Monitor, has_diverged
from .._data.ranks import PeerStoppedError, Signal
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
STOPPED = "The callback stopped the run."
AMPLE = 100  # passes; in a larger budget the two that measure the start hardly count


def review(engine: Engine, monitor: Monitor, tol: float | None) -> Task[tuple[Status, str] | None]:
    """The status and its cause if the run is over, or else `None`."""
    if engine.state.is_ahead:
        return None
    if (cause := explain_breakdown(engine.state, monitor)) is not None:
        return "stalled", cause
    if not engine.needs_check(monitor, tol):
        return None
    yield from engine.rest_buffers()
    verdict = yield from engine.review(monitor, tol)
    if verdict == "unfinished":
        return None
    if verdict == "converged":
        return "converged", "" if engine.is_within(tol) else RESIDUAL_AT_ROUNDING
    return "stalled", explain_stall(verdict, engine.state)


class Solver:
    """One call of `solve`. `run` completes a task of the engine; `step` does an iteration."""

    def __init__(
        self,
        engine: Engine,
        run: Callable[[Task[Any]], Any],
        step: Callable[[], object],
        *,
        warm: bool,
    ) -> None:
        self.engine, self.run, self.step = engine, run, step
        self.warm = warm  # the loss is that of the last solve, so its last pass still holds
        self.first_spent, self.first_iteration = engine.oracle.spent, engine.state.iterations
        self.history: list[Record] = []
        self.monitor = Monitor()

    def solve(
        self, tol: float | None, max_passes: float, progress: bool, callback: Callback | None
    ) -> Result:
        """Run, and report."""
        engine, oracle = self.engine, self.engine.oracle
        before = engine.state, engine.last, engine.layout.read()
        oracle.limit = oracle.spent + max_passes * oracle.samples
        bar = None
        if progress and not (oracle.ranks and oracle.ranks.rank):
            bar = tqdm(
                total=None if math.isinf(max_passes) else int(max_passes),
                unit="pass",
                desc="SPIRAL",
            )
        try:
            status, cause = self._conclude(tol, max_passes, bar, callback)
            idle = engine.state.is_sweeping and oracle.spent == self.first_spent  # no room for one
            if engine.state.is_ahead or idle:
                self._measure()
            end = self._record()
            if bar is not None:
                self._show(bar, end)
                bar.total = bar.n if status == "converged" else bar.total
        except BaseException:
            if engine.state.iterations == self.first_iteration:
                engine.state, engine.last = before[:2]
                engine.layout.write(before[2])
            raise
        finally:
            oracle.limit = math.inf
            if bar is not None:
                bar.close()
        verb = {"converged": "converged", "stalled": "stalled", "budget": "stopped"}[status]
        summary = f"SPIRAL {verb} at a residual of {end.residual:.1e} after {end.passes:g} passes."
        message = f"{summary} {cause}".strip()
        if status != "converged" and cause != STOPPED:
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
        return Result(
            status, end.objective, end.residual, end.passes, end.iteration, message, self.history
        )

    def _conclude(
        self,
        tol: float | None,
        max_passes: float,
        bar: "tqdm[NoReturn] | None",
        callback: Callback | None,
    ) -> tuple[Status, str]:
        outcome: tuple[Status, str]
        try:
            outcome = self._iterate(tol, max_passes, bar, callback)
        except PeerStoppedError:
            return "budget", STOPPED
        except BudgetSpentError:
            engine, state = self.engine, self.engine.state
            cause = explain_budget(max_passes, self.monitor, state.here.eps if state.here else 0.0)
            redrawn = state.is_sweeping and engine.method.redraws_sweeps and engine.oracle.drew
            outcome = "budget", STOCHASTIC if state.variability.stochastic or redrawn else cause
        self.engine.oracle.leave(Signal.STOPPING)
        return outcome

    def _iterate(
        self,
        tol: float | None,
        max_passes: float,
        bar: "tqdm[NoReturn] | None",
        callback: Callback | None,
    ) -> tuple[Status, str]:
        engine, outcome = self.engine, None
        prunes = engine.will_prune()
        hurried = prunes or (engine.state.is_sweeping and max_passes <= AMPLE)
        outdated = not self.warm and engine.state.here is not None  # the loss may be another now
        if (outdated and not prunes) or not (hurried or self.warm):
            self._measure()
        if not hurried:
            self.run(engine.calibrate())
            self.monitor.note_objective(engine.state.measured.loss + engine.state.measured.g)
            outcome = self.run(review(engine, self.monitor, tol))
        while outcome is None:
            self.step()
            self.monitor.note_iteration(engine.state)
            try:
                if engine.needs_check(self.monitor, tol) or has_diverged(engine.state):
                    outcome = self.run(review(engine, self.monitor, tol))
            finally:
                self.history.append(self._record())
            if bar is not None:
                self._show(bar, self.history[-1])
            stop = callback is not None and self._asks_to_stop(callback)
            if stop and not (outcome and outcome[0] == "converged"):
                return "budget", STOPPED
        return outcome

    def _measure(self) -> None:
        """Evaluate the model's weights."""
        engine = self.engine
        if not engine.state.is_ahead:
            return self.run(engine.refresh())
        self.run(engine.settle())
        if self.history:
            self.history[-1] = self._record()
        return None

    def _asks_to_stop(self, callback: Callback) -> bool:
        try:
            return bool(callback(self.history[-1]))
        except BaseException:
            self.engine.oracle.leave(Signal.FAILING)
            raise

    def _record(self) -> Record:
        oracle, last = self.engine.oracle, self.engine.last
        assert last is not None
        passes = (oracle.spent - self.first_spent) / oracle.samples
        own: dict[str, Any] = {"iteration": last.iteration - self.first_iteration, "passes": passes}
        return Record(**vars(last) | own)

    def _show(self, bar: "tqdm[NoReturn]", record: Record) -> None:
        bar.set_postfix_str(
            f"residual={record.residual:.1e}, objective={record.objective:.8g}", refresh=False
        )
        bar.update(int(record.passes) - bar.n)
