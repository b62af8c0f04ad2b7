"""Sequential quadratic programming: which kind of step comes next, and when the run is over."""

import torch
from torch import Tensor

from .._basics.scalars import dot
from .._run import diagnosis
from .._run.solve import Conclusion
from .._solver.check.model import MOST_PAIRS
from .._solver.check.probes import is_uneven
from .._solver.check.thorough import POLISHED
from .._solver.oracle import Task
from .._solver.stopping import has_diverged
from . import messages
from .check import Check
from .hessian import Hessian
from .linesearch import CUTS, Merit, Search
from .points import Point, Problem
from .progress import Progress
from .restoration import Restored, restore
from .standard import Standard
from .subproblem import Multipliers, Subproblem
from .units import first_hessian

ELASTIC = 100.0  # the stiffness of rows whose linearisations cannot all be met
HAMPERED = 3  # steps on such rows, or cut short by their curvature; then only the violation counts
STRAYS = 2  # steps in a row that may stray from the rows, since the merit may be unbounded there
LEAPS = (0.5, 2.0)  # the first stiffnesses at which a nonconvex `g` may choose another face
# Times the slope of the loss: the pull of a row that may be no multiplier, and one that is none.
SUSPECT, UNBOUNDED = 1e3, 1e10
RUNAWAY = 1e15  # the growth of the weights, beyond which the subproblem resolves nothing
CONVERGED: Conclusion = "converged", ""


class SQP:
    """The run. `here` is its point, and `solution` the step from there."""

    def __init__(
        self, problem: Problem, start: Point, multipliers: Tensor, tol: float | None, memory: int
    ) -> None:
        self._problem, self._tol, self._memory = problem, tol, memory
        self.merit, self._progress = Merit(torch.zeros_like(multipliers)), Progress(start)
        self.multipliers = Multipliers(multipliers, torch.zeros_like(start.gradient))
        self.backtracks, self._length = 0, 1.0  # of the last search
        self._first_spent = problem.oracle.spent
        self._restored: Tensor | None = None  # the excess after the last restoration
        self._measured: Point | None = None  # where the last thorough check was
        self._next_measurement = 0  # the iteration before which slowness calls for none
        self._may_leap = not problem.g.penalty.convex
        self._pose(start, first_hessian(start))

    def iterate(self, *, may_end: bool = True) -> Task[Conclusion | None]:
        """Move to a new point, or else conclude. If it may not, it stays where it would."""
        before = self.here
        while self.here is before:
            if not may_end and (self._progress.is_stuck or self.standard.is_met()):
                self._progress.start_afresh()
                return None
            if conclusion := (yield from self._turn()):
                runs_off = self.standard.runs_off(self.standard.eps**-0.5)
                return ("stalled", diagnosis.UNBOUNDED) if runs_off else conclusion
        return None

    def take_up(self, point: Point) -> None:
        """Go on from the same weights, at which the loss is now another."""
        self._pose(point, self.subproblem.hessian)

    def explain_kink(self) -> str | None:
        """The advice for a row that binds and has a kink, if there is one. It costs no pass."""
        counts = (self.merit.weights > 0) | (self.here.rows.excess != 0)
        rows, extent = self.here.rows, self._progress.extent
        moves = (3 * self.solution.step.abs()).minimum(extent / 10)  # steps cross the kinks
        return messages.explain_kink(self._problem, rows, counts, extent, moves)

    def _turn(self) -> Task[Conclusion | None]:
        here, progress = self.here, self._progress
        if has_diverged(here.evaluation) or self.standard.runs_off(RUNAWAY):
            if here.rows.holds or here.objective <= progress.first_objective:
                return "stalled", diagnosis.UNBOUNDED
            worst = int((here.rows.excess.abs() / here.rows.rounding).nan_to_num_().argmax())
            end = Restored(here.rows, "slow", worst)
            return "stalled", messages.explain_rows(self._problem, end)
        is_slight = self.standard.gain <= self.standard.material and progress.iterations > 2
        if is_slight and self.standard.pulls_harder(UNBOUNDED):
            return "stalled", messages.DEGENERATE
        if point := (yield from self._collapse()):
            self._arrive(point)
            is_flat = (self.subproblem.norms == 0) & (self.merit.weights > 0)
            return (
                ("stalled", messages.DEGENERATE) if self.standard.gain and is_flat.any() else None
            )
        if (progress.is_stuck or progress.is_slow) and (cause := self.explain_kink()):
            return "stalled", cause
        if not here.rows.holds and (progress.is_stuck or progress.hampered >= HAMPERED):
            return (yield from self._restore())
        self.merit = self.merit.after(self.multipliers.rows)
        is_due = progress.is_stuck or progress.is_adrift or self.standard.is_met()
        is_due |= progress.is_slow and self._should_measure()
        is_leap_due = self._may_leap or (is_due and not self._problem.g.penalty.convex)
        if is_leap_due and (point := (yield from self._leap())):
            progress.start_afresh()
            self._arrive(point, learn=True)
            return None
        return (yield from (self._check() if is_due else self._step()))

    def _should_measure(self) -> bool:
        """In raw units a slow run gains more from measuring its curvature than from learning it.

        Among more weights than a check can cover, the units must be extreme for that to pay.
        """
        diagonal = self.subproblem.hessian.diagonal
        is_raw = is_uneven(diagonal.sqrt() if len(diagonal) > MOST_PAIRS else diagonal)
        return is_raw and self._progress.iterations >= self._next_measurement

    def _pose(self, here: Point, hessian: Hessian) -> None:
        """Solve the subproblem. If its rows conflict, each is allowed to give way a little."""
        problem = self._problem
        subproblem = Subproblem(problem, here.rows, here.gradient, hessian)
        solution = subproblem.solve(self.multipliers)
        self._is_soft = not (solution.is_consistent or here.rows.holds)
        if self._is_soft:
            compliance = subproblem.norms.square() / ELASTIC
            subproblem = Subproblem(problem, here.rows, here.gradient, hessian, compliance)
            solution = subproblem.solve(self.multipliers)
        self.here, self.subproblem, self.solution = here, subproblem, solution
        self.multipliers = Multipliers(*(x.nan_to_num(0, 0, 0) for x in solution.multipliers))
        self.standard = Standard(problem, here, subproblem, solution, self._progress, self._tol)

    def _arrive(self, point: Point, *, learn: bool = False) -> None:
        old, hessian, rows = self.here, self.subproblem.hessian, self.multipliers.rows
        step, metric, x = point.rows.x - old.rows.x, hessian.diagonal, old.rows.x
        rounding = (16 * old.rows.eps) ** 2 * dot(x, metric * x * (step != 0))
        if learn and dot(step, metric * step) > rounding:
            change = point.lagrangian_gradient(rows) - old.lagrangian_gradient(rows)
            # After a step that was far too long, no curvature on a short one is news.
            if self._length > 0.1 or dot(step, change) > self._length * hessian.curvature(step):
                hessian = hessian.after(step, change, self._memory)
        self._progress.note_point(point)
        self._pose(point, hessian)
        self._progress.note_residual(self.standard.strict_residual, self.merit)

    def _search(self) -> Search:
        return Search(self._problem, self.here, self.subproblem, self.solution, self.merit)

    def _step(self) -> Task[None]:
        """Search along the subproblem's step. If that fails, keep the diagonal of `B` alone."""
        progress, hessian, search = self._progress, self.subproblem.hessian, self._search()
        if point := (yield from search.run(progress.stretch, may_stray=progress.strays < STRAYS)):
            is_hampered = self._is_soft or (search.is_dictated and search.length <= CUTS[0])
            progress.hampered = max(progress.hampered + (1 if is_hampered else -1), 0)
            progress.strays = progress.strays + 1 if search.strays(point.rows.excess) else 0
            progress.note_step(self.solution.step, search.length, hessian.diagonal)
            self.backtracks, self._length = search.trials - 1, search.length
            return self._arrive(point, learn=True)
        progress.failures += 1 if hessian.pairs else 2
        return self._pose(self.here, Hessian(hessian.diagonal))

    def _leap(self) -> Task[Point | None]:
        """A lower point on another face of a nonconvex `g`, which only a long prox step finds."""
        problem, here, self._may_leap = self._problem, self.here, False
        least = self._search().promise + self.standard.material + self.merit.noise(here)
        for stiffness in LEAPS:
            other = self.subproblem.solve(self.multipliers, stiffness=stiffness)
            merit = self.merit.after(other.multipliers.rows)
            search = Search(problem, here, self.subproblem, other, merit)
            is_new = other.is_consistent and not torch.equal(other.held, self.solution.held)
            if is_new and search.promise > least and (point := (yield from search.whole())):
                self.merit, self.multipliers, self._may_leap = merit, other.multipliers, True
                return point
        return None

    def _collapse(self) -> Task[Point | None]:
        """The point with its vanishing weights at zero, if that is no worse.

        A row or an objective whose terms all vanish has no rounding, so no other point would pass.
        """
        problem, here, standard = self._problem, self.here, self.standard
        rows, tol, metric = here.rows, standard.tol, self.subproblem.hessian.diagonal
        shares, tiny = metric * rows.x * rows.x, rows.x.abs() <= tol**0.5 * self._progress.extent
        tiny &= ((rows.x.abs() <= tol**0.5 * self._progress.reach) & (rows.x != 0)).any()
        if not (rows.holds and rows.binds(self.multipliers.rows)):
            tiny |= (shares <= tol**3 * shares.sum()) & (standard.gain <= standard.material)
        elif not (standard.is_vanishing() and tiny[rows.x != 0].all()):
            return None
        if not (vanishing := rows.x * tiny).any():
            return None
        if (rows.excess.abs() > rows.rounding + 10 * rows.jacobian.norms(vanishing)).any():
            return None
        if self.subproblem.hessian.curvature(vanishing) > 100 * (standard.material + standard.gain):
            return None
        self._progress.reach = torch.where(tiny, rows.x.abs(), self._progress.reach)
        new = problem.linearise_near(rows.x - vanishing)
        point = (yield from problem.evaluate(new)) if new and new.holds else None
        return (
            point if point and point.objective <= self.merit.of(here) + standard.material else None
        )

    def _restore(self) -> Task[Conclusion | None]:
        """Lower the violation alone, and go on from there with new multipliers."""
        problem, here, progress = self._problem, self.here, self._progress
        end = yield from restore(problem, here.rows, progress.extent, self._restored)
        point = here if end.rows is here.rows else (yield from problem.evaluate(end.rows))
        was_idle, self._restored = not (progress.failures or progress.hampered), end.rows.excess
        if point is not None:
            progress.note_point(point)
            if not was_idle:  # or else it has only mended a point that a check is to judge
                self.merit, self.multipliers = (
                    Merit(0 * self.merit.weights),
                    Multipliers.zeros(end.rows),
                )
                progress.start_afresh()
            self._pose(point, self.subproblem.hessian if was_idle else first_hessian(point))
        if end.cause is None:
            return None if point else ("stalled", messages.OUTSIDE)
        # At a kink no Newton step lowers the violation, though a point nearby may be feasible.
        counts, extent = end.rows.gaps <= end.rows.excess.abs(), progress.extent
        if cause := messages.explain_kink(problem, end.rows, counts, extent, 0 * extent):
            return "stalled", cause
        status = "infeasible" if end.cause == "infeasible" else "stalled"
        return status, messages.explain_rows(problem, end)  # type: ignore[return-value]

    def _check(self) -> Task[Conclusion | None]:
        """Judge a point at which the step is small, or of no use."""
        oracle, progress, standard = self._problem.oracle, self._progress, self.standard
        passes = (oracle.spent - self._first_spent) / oracle.samples
        check = Check(self._problem, self.here, self.subproblem, self.solution, self.merit, passes)
        is_met, drifts = standard.is_met(), progress.take_drift(self.solution.step)
        is_doubted = progress.is_stuck or standard.is_unbalanced()
        if is_met or progress.is_stuck:
            if point := (yield from check.leave_saddle(standard.material)):
                self._arrive(point)
                progress.start_afresh()
                return None
            if not (is_doubted or drifts or check.is_soft or standard.leaves_a_slope()):
                return CONVERGED
        if is_doubted and (cause := self.explain_kink()):
            return "stalled", cause
        return (yield from self._check_thoroughly(check, is_met, is_doubted, drifts))

    def _check_thoroughly(
        self, check: Check, was_met: bool, is_doubted: bool, drifts: bool
    ) -> Task[Conclusion | None]:
        """Replace `B` by measurements, and judge the step that results."""
        here, last, self._measured, merit = self.here, self._measured, self.here, self.merit
        slack = self.standard.material + merit.noise(here)
        is_final = is_doubted and last is not None and merit.of(here) >= merit.of(last) - slack
        is_flat = (self.subproblem.norms == 0) & (here.rows.gaps == 0)
        is_degenerate = bool(is_flat.any()) or self.standard.pulls_harder(SUSPECT)
        self._pose(here, (yield from check.measure()))
        standard, eps, pairs = self.standard, self.standard.eps, self.subproblem.hessian.pairs
        self._next_measurement = self._progress.iterations + len(pairs)
        self._memory = max(self._memory, len(pairs) + len(pairs) // 4)
        is_sound = standard.is_met() or (was_met and standard.gain <= standard.material)
        is_faulty = is_doubted and not standard.is_met()
        if verdict := (yield from check.diagnose(standard.tol, drifts or is_final, is_faulty)):
            return "stalled", diagnosis.explain_stall(verdict, eps)
        is_sloping = standard.leaves_a_slope(check.is_straight)  # however short the step is
        if is_sound and not is_sloping:
            if standard.gain > POLISHED * standard.tol * standard.material:
                point = yield from self._search().whole()
                if point and point.rows.holds and point.rows.binds(self.multipliers.rows):
                    self._arrive(point)
            return CONVERGED
        if not is_final:
            self._progress.start_afresh()
            return None
        if (blurred := here.rows.is_blurred).any():
            end = Restored(here.rows, "precision", int(blurred.nonzero()[0]))
            return "stalled", messages.explain_rows(self._problem, end)
        is_near = standard.is_tolerable() and not is_sloping
        if is_near and standard.is_short() and standard.is_on_its_bounds():
            return CONVERGED
        if is_degenerate:
            return "stalled", messages.DEGENERATE
        verdict = "precision" if is_near else check.suspicion()
        return "stalled", diagnosis.explain_stall(verdict, eps)
