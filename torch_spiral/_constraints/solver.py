"""One call of `solve` with constraints: when to update the multipliers, and when to stop."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._basics.scalars import like, norm
from .._replay.closure import Closure
from .._run.diagnosis import explain_stall
from .._run.result import Record, Result
from .._run.run import Run
from .._run.solve import STOPPED, Conclusion, Goal, Solver, review
from .._solver.controller import is_check_due
from .._solver.residual import relative_residual, tolerance
from .._solver.stopping import Monitor, has_diverged
from .constraint import Constraint
from .infeasibility import is_infeasible
from .subproblem import Subproblem

# A subproblem counts as solved once its residual is this share of what the update of the
# multipliers will add to it.
FIRST_ACCURACY = 0.1
TIGHTER = 10  # divides that share after an update that has not helped; its root, after a weak one
FALL = 0.1  # of the greatest error, from one update to the next, if all goes well
WEAK = 0.25  # of it; a row that keeps more gets a boost
STUCK = 0.5  # an update that leaves more of the error has not helped
ASTRAY = 0.15  # units of every weight; a larger error that has also doubled shows weak penalties
PATIENCE = 25  # iterations of one subproblem, after which its penalties are measured again
RAW = 100  # times `tol`: the violation to aim for in the rows' own units, if rounding allows
BLUR = 16  # times `eps √n`: an error in spans that rounding may cause, and so earns no boost
COARSE = 30  # times `tol`: the most error, and the most residual, that rounding may excuse
MOST_TRIES = 20  # of new subproblems at the limit of the precision
NUDGE = 1e-3  # units, for a second start
FORGOTTEN = 1e3  # multipliers that pull by so many times the force belong to another problem
INFEASIBLE = (
    "The constraints cannot all hold near these weights: the worst is {}. Relax or correct it, or "
    "those that oppose it. If they are nonconvex, another start may find a point where they hold."
)
DEGENERATE = (
    "The constraints hold no better however they are weighted: the worst is {}. They may be "
    "infeasible by a little, or have no multipliers, as at a cusp."
)


class ConstrainedSolver(Solver):
    """Solves a series of subproblems, each only as far as pays."""

    def __init__(
        self, run: Run, closure: Closure | None, goal: Goal, constraints: Sequence[Constraint]
    ) -> None:
        if (method := run.prepare_to_solve(closure, goal).method).is_papers or not method.adaptive:
            raise ValueError(
                "Constraints add terms to the loss that belong to no sample, so they cannot go "
                "with sweep= or lipschitz=. Leave those out."
            )
        self._run, self._problem = run, (problem := Subproblem(run, closure, constraints))
        super().__init__(problem.engine, goal, problem.complete, problem.iterate)
        self._accuracy, self._tries, self._has_restarted = FIRST_ACCURACY, 0, False
        self._last_error, self._last_move = math.inf, 0.0  # at the last update, and up to it
        self._allowed = ASTRAY * math.sqrt(problem.engine.layout.size)  # the error, in spans

    def solve(self) -> Result:
        """Run and report. The run keeps the multipliers, also if this is interrupted."""
        problem = self._problem
        try:
            result = super().solve()
        except BaseException:
            if self.history and problem.engine.state.here is not None:
                self._hand_back(problem.here.multipliers)
            raise
        multipliers = problem.here.multipliers
        self._hand_back(multipliers * (result.status != "infeasible"))
        parts = tuple(problem.rows.split(multipliers))
        return replace(result, violation=_most(problem.excess), multipliers=parts)

    def _iterate(self) -> Conclusion:
        problem = self._problem
        self._start = problem.begin()
        problem.restart(self._start, self._known_multipliers())
        self._watch_anew()
        while (conclusion := self._judge()) is None:
            self.step()
            self.monitor.note_iteration(self.engine.state)
            self.history.append(self._record())
            self._show(self.history[-1])
            if self._is_asked_to_stop():
                return "budget", STOPPED
        self.history[-1:] = [self._record()] * bool(self.history)
        return conclusion

    def _known_multipliers(self) -> Tensor:
        """The multipliers of the last solve, if they suit these constraints."""
        rows, penalties, known = self._problem.rows, self._problem.penalties, self._run.multipliers
        if [own.shape for own in known] != rows.shapes:
            return torch.zeros_like(rows.low)
        multipliers = torch.cat([like(own, rows.low).flatten() for own in known])
        pull = rows.transposed(multipliers) * penalties.units
        return multipliers * (norm(pull) <= FORGOTTEN * penalties.force * math.sqrt(len(pull)))

    def _judge(self) -> Conclusion | None:
        """Change the subproblem or check for convergence, if either is due."""
        problem, state, monitor = self._problem, self.engine.state, self.monitor
        penalties, z, holds = problem.penalties, state.measured, self._holds()
        problem.set_scale(self.goal.tol)
        if _most(problem.errors) > self._allowed and problem.cost > self._first_cost:
            penalties.boost()
            problem.restart(problem.anchor, problem.lagrangian.multipliers)
            return self._watch_anew()
        pending = norm(problem.here.errors * penalties.values * penalties.spans)
        is_exact = state.trouble is not None or z.optimality <= problem.rounding
        residual = norm(z.gradient_map * penalties.units)
        is_solved = is_exact or residual <= self._accuracy * pending
        if is_solved and not holds:
            return self._update(is_exact)
        is_overdue = monitor.pace.iterations and not monitor.pace.iterations % PATIENCE
        if is_overdue and penalties.follow(problem.here.plain):
            return self._go_on(problem.lagrangian.multipliers)
        is_slow = monitor.is_exhausted or monitor.is_creeping or has_diverged(state.here)
        if is_slow or (holds and is_check_due(state, monitor, self.goal.tol)):
            return self._check()
        return None

    def _holds(self) -> bool:
        """Whether the errors are within `tol`. While they fall, the user's units count too."""
        problem, tol = self._problem, tolerance(self.engine.state, self.goal.tol)
        if (error := _most(problem.errors)) >= STUCK * self._last_error:
            return error <= max(tol, min(self._blur(), COARSE * tol))
        is_final = error <= 10 * problem.here.eps or _most(problem.excess) <= RAW * tol
        return error <= tol and is_final

    def _blur(self) -> float:
        return BLUR * self._problem.here.eps * math.sqrt(self.engine.layout.size)

    def _check(self) -> Conclusion | None:
        """Let the solver judge the subproblem. It is the answer if the constraints hold there."""
        problem = self._problem
        conclusion = self.run(review(self.engine, self.monitor, self.goal.tol))
        state = self.engine.state
        if conclusion is None or has_diverged(state.here) or state.variability.is_noisy:
            return conclusion
        if not self._holds():
            return self._update(is_exact=True)
        # Stiff penalties blur the gradient, and hide the way along the constraints from the check.
        tol = max(tolerance(state, self.goal.tol), problem.here.eps)
        if (
            conclusion[0] == "converged"
            and state.measured.optimality <= COARSE * tol * problem.forces
        ):
            return conclusion
        problem.penalties.follow(problem.here.plain)
        if not problem.penalties.soften():
            return conclusion
        state.max_curvature = 0.0
        return self._try_again() or self._go_on(problem.here.multipliers)

    def _update(self, is_exact: bool) -> Conclusion | None:
        """Update the multipliers, unless the constraints cannot hold."""
        problem, penalties = self._problem, self._problem.penalties
        here, error = problem.here, _most(problem.errors)
        move = norm(here.z - problem.anchor.z)
        if error <= FALL * self._last_error:
            self._accuracy = min(TIGHTER * self._accuracy, FIRST_ACCURACY) or FIRST_ACCURACY
        elif error <= STUCK * self._last_error:
            self._accuracy /= math.sqrt(TIGHTER)
        else:
            if error <= self._blur():
                if conclusion := self._try_again():
                    return conclusion
            elif _most(penalties.boosts) * here.eps > 1:
                return "stalled", DEGENERATE.format(self._worst())
            # Weights that have yet to travel far do so ever faster, as the penalties grow.
            elif move <= self._last_move:
                self._accuracy /= TIGHTER
                if is_infeasible(problem.rows, here, penalties, self.engine.penalty):
                    if not self._has_restarted:
                        return self._start_again()
                    if is_exact:
                        return "infeasible", INFEASIBLE.format(self._worst())
                    self._accuracy = 0.0
        penalties.boost(problem.errors > max(WEAK * self._last_error, self._blur()))
        penalties.follow(here.plain)
        self._last_error, self._last_move = _most(problem.errors), move
        return self._go_on(here.multipliers)

    def _try_again(self) -> Conclusion | None:
        """Count one more subproblem at the limit of the precision, and give up after many."""
        self._tries += 1
        if self._tries <= MOST_TRIES:
            return None
        return "stalled", explain_stall("precision", self.engine.state.here.eps)

    def _start_again(self) -> Conclusion | None:
        """The run may have begun on a saddle, or have strayed while the penalties were weak."""
        problem, x, generator = self._problem, self._start.z, torch.Generator("cpu").manual_seed(0)
        nudge = like(torch.randn(len(x), generator=generator, device="cpu"), x)
        x = self.engine.penalty.nearest(x + NUDGE * problem.penalties.units * nudge)
        self._has_restarted, self._last_error = True, math.inf
        nudged = self.run(problem.evaluate(x))
        problem.restart(nudged or self._start, torch.zeros_like(problem.rows.low))
        return self._watch_anew()

    def _go_on(self, multipliers: Tensor) -> Conclusion | None:
        self._problem.go_on(multipliers)
        return self._watch_anew()

    def _watch_anew(self) -> Conclusion | None:
        """Reset the monitor for a new subproblem. The result `None` lets the run go on."""
        self.monitor, self._first_cost = Monitor(), self._problem.cost
        self._allowed = max(self._allowed, 2 * _most(self._problem.errors))
        return None

    def _worst(self) -> str:
        """The row that misses its bounds by the most spans, in words."""
        problem, rows = self._problem, self._problem.rows
        row = int((problem.excess / problem.penalties.spans).argmax())
        value, low, high = (x[row].item() for x in (problem.here.values, rows.low, rows.high))
        return f"{rows.name(row)}, which is {value:.6g} and should lie in [{low:.6g}, {high:.6g}]"

    def _record(self) -> Record:
        problem, state = self._problem, self.engine.state
        problem.set_scale(self.goal.tol)
        return replace(
            super()._record(),
            loss=problem.here.plain.loss,
            objective=problem.here.plain.loss + state.measured.g,
            residual=relative_residual(state),
            violation=_most(problem.excess),
        )

    def _figures(self, record: Record) -> str:
        return f"violation={record.violation:.1e}, {super()._figures(record)}"

    def _hand_back(self, multipliers: Tensor) -> None:
        """Leave the multipliers and the counts with the run."""
        run, record, state = self._run, self._record(), self._run.engine.state
        run.multipliers = self._problem.rows.split(multipliers.clone())
        state.iterations += record.iteration
        state.spent += run.engine.oracle.spent - self.first_spent
        passes = state.spent / run.engine.oracle.samples
        run.engine.last = replace(record, iteration=state.iterations, passes=passes)


def _most(x: Tensor) -> float:
    return x.max().item() if len(x) else 0.0
