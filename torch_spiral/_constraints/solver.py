"""One call of `solve` with constraints: its transactions, its records and its result."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._basics.scalars import norm
from .._replay.closure import Closure
from .._replay.interrupts import Uninterrupted
from .._run import diagnosis
from .._run.engine import AT_REST
from .._run.result import Record, Result
from .._run.run import Run
from .._run.solve import STOPPED, Conclusion, Goal, Solver, told
from .._solver import start
from .._solver.oracle import BudgetSpentError, Task, TimeSpentError
from .._solver.position import Position
from .constraint import Constraint
from .envelopes import Regularization
from .points import Point, Problem
from .rows import Rows, widened
from .sqp import SQP

MOST_PAIRS, LEAST_PAIRS, PAIR_ENTRIES = 50, 10, 500_000


class Committed(NamedTuple):
    """The point that the model holds between iterations."""

    point: Point
    multipliers: Tensor
    record: Record


class ConstrainedSolver(Solver):
    """Runs `SQP`. An iteration takes effect whole or not at all, and leaves the run's own state."""

    _committed: Committed | None = None
    _sqp: SQP | None = None
    _is_stochastic = False

    def __init__(
        self, run: Run, closure: Closure | None, goal: Goal, constraints: Sequence[Constraint]
    ) -> None:
        engine = run.prepare_to_solve(closure, goal)
        if engine.method.is_papers or not engine.method.adaptive:
            raise ValueError(
                "Constraints add terms to the loss that belong to no sample, so they cannot go "
                "with sweep= or lipschitz=. Leave those out."
            )
        super().__init__(engine, goal, partial(run.complete, closure=closure))
        self._run, self._rows = run, Rows(constraints, engine.layout, run.options.domain_errors)

    def solve(self) -> Result:
        """Run and report. The run keeps the multipliers, also if this is interrupted."""
        first = self.engine.layout.read()
        try:
            result = self._result()
        except BaseException:
            if self.history:
                self._hand_back(keep=True)
            self.engine.layout.write(self._point.rows.z if self.history else first)
            raise
        multipliers = self._hand_back(keep=result.status != "infeasible")
        own = {"violation": self._record().violation, "row_evaluations": self._rows.evaluations}
        return told(replace(result, multipliers=tuple(multipliers), **own))  # type: ignore[arg-type]

    @property
    def _point(self) -> Point:
        assert self._committed is not None
        return self._committed.point

    def _iterate(self) -> Conclusion:
        sqp = self._sqp = self.run(self._begin())
        while True:
            before, conclusion = self._point, self.run(self._transaction(sqp))
            if conclusion is None or self._point.rows is not before.rows:
                self.history.append(self._record(1))
            if conclusion is not None:
                self.history[-1:] = [self._record()] * bool(self.history)
                is_above = conclusion[0] == "converged" and sqp.standard.residual > sqp.standard.tol
                return (conclusion[0], diagnosis.RESIDUAL_AT_ROUNDING) if is_above else conclusion
            self._show(self.history[-1])
            if self._is_asked_to_stop():
                return "budget", STOPPED

    def _begin(self) -> Task[SQP]:
        engine, oracle, rows = self.engine, self.engine.oracle, self._rows
        position = Position(engine.method, oracle, engine.penalty, engine.state, trusted=False)
        try:
            with oracle:
                z = start.feasible(position, oracle.agree_on(engine.layout.read()), own=False)
                rows.begin(z)
                evaluation = start.require_finite((yield from oracle.evaluate(z, trial=False)))
                problem = Problem(oracle, rows, Regularization(engine.penalty, z, widened(z)))
                here, known = problem.begin(evaluation), self._known_multipliers()
                self._committed = Committed(here, known, _record_of(here))
                sqp = SQP(problem, here, known, self.goal.tol, self._memory())
                self._problem = problem
                self._commit(sqp)
                return sqp
        finally:
            if self._committed is not None:
                engine.layout.write(self._point.rows.z)

    def _transaction(self, sqp: SQP) -> Task[Conclusion | None]:
        try:
            with self.engine.oracle:
                yield from self._follow_the_loss(sqp)
                conclusion = yield from sqp.iterate(may_end=not self._is_stochastic)
                if conclusion and conclusion[0] == "stalled" and (yield from self._differs(sqp)):
                    conclusion = "stalled", diagnosis.NOT_REPEATABLE
                self._commit(sqp)
                return conclusion
        finally:
            self.engine.layout.write(self._point.rows.z)

    def _follow_the_loss(self, sqp: SQP) -> Task[None]:
        """Evaluate the point again if the loss has new random numbers, or buffers that move."""
        oracle, drift = self.engine.oracle, math.inf
        if self.engine.method.redraws and oracle.drew:
            oracle.use_draw(oracle.draw + 1)
            self._is_stochastic = yield from self._differs(sqp)
        while oracle.has_running_state and AT_REST < oracle.drift < drift:
            drift = oracle.drift
            yield from self._differs(sqp)
            oracle.accept(sqp.here.evaluation)
            if not sqp.standard.is_met():  # only the last point needs them at rest
                break

    def _differs(self, sqp: SQP) -> Task[bool]:
        """Take up a new pass at the same weights, and return whether it disagrees with the last."""
        old = sqp.here
        again = yield from self.engine.oracle.evaluate(old.rows.z, trial=False)
        sqp.take_up(self._problem.point(old.rows, start.require_finite(again)))
        slack = again.eps ** (2 / 3) * (abs(again.loss) + old.slope_terms)
        return abs(again.loss - old.evaluation.loss) > slack

    def _commit(self, sqp: SQP) -> None:
        record = replace(
            _record_of(sqp.here),
            residual=sqp.standard.residual,
            stepsize=1 / sqp.subproblem.hessian.diagonal.mean().item(),
            lyapunov=sqp.merit.of(sqp.here),
            gap=norm(sqp.solution.step),
            backtracks=sqp.backtracks,
        )
        with Uninterrupted():
            self.engine.oracle.accept(sqp.here.evaluation)
            self._committed = Committed(sqp.here, sqp.multipliers.rows, record)

    def _known_multipliers(self) -> Tensor:
        """The multipliers of the last solve, if they have the shapes of these constraints."""
        rows, known = self._rows, self._run.multipliers
        if [own.shape for own in known] != rows.shapes:
            return torch.zeros_like(rows.low)
        return torch.cat([own.flatten().to(rows.low.device).double() for own in known])

    def _memory(self) -> int:
        """The pairs to keep: as many as the user's direction would, or as are cheap."""
        own = min(max(PAIR_ENTRIES // self.engine.layout.size, LEAST_PAIRS), MOST_PAIRS)
        return getattr(self._run.options.direction, "memory", None) or own

    def _explain_budget(self, spent: BudgetSpentError) -> str:
        if self._is_stochastic:
            return diagnosis.STOCHASTIC
        may_look = self._sqp is not None and not isinstance(spent, TimeSpentError)
        try:
            kink = self._sqp.explain_kink() if self._sqp and may_look else None
        finally:
            self.engine.layout.write(self._point.rows.z)
        return f"{self.goal.explain(spent)} {kink or ''}".strip()

    def _has_begun(self) -> bool:
        return self._committed is not None

    def _finish(self) -> None:
        """Every committed point has been measured."""

    def _record(self, ahead: int = 0) -> Record:
        assert self._committed is not None
        counts = {"iteration": len(self.history) + ahead, "passes": self._passes()}
        return replace(self._committed.record, **counts)  # type: ignore[arg-type]

    def _figures(self, record: Record) -> str:
        return f"violation={record.violation:.1e}, {super()._figures(record)}"

    def _hand_back(self, *, keep: bool) -> list[Tensor]:
        """Leave the counts with the run, and the multipliers if it is to `keep` them."""
        assert self._committed is not None
        run, record, engine = self._run, self._record(), self.engine
        z, wide = self._point.rows.z, self._committed.multipliers
        multipliers = wide.to(z.dtype).to(z.device)
        run.multipliers = self._rows.split(multipliers.nan_to_num(0, 0, 0) * keep)
        engine.state.iterations += record.iteration
        engine.state.spent += engine.oracle.spent - self.first_spent
        passes = engine.state.spent / engine.oracle.samples
        engine.last = replace(record, iteration=engine.state.iterations, passes=passes)
        return self._rows.split(multipliers.clone())


def _record_of(point: Point) -> Record:
    """What is known of a point before its subproblem is solved."""
    excess, loss, inf = point.rows.excess, point.evaluation.loss, math.inf
    violation = excess.abs().max().item() if len(excess) else 0.0
    return Record(0, 0.0, loss, point.objective, inf, inf, inf, inf, 0, violation=violation)
