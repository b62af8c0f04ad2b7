"""The search along a subproblem's step, on the merit `f + g + Σ weight |excess|`."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._basics.scalars import dot, dots
from .._solver.oracle import Task
from .._solver.rounding import loss_change
from .points import Point, Problem
from .subproblem import Solution, Subproblem

MARGIN = 1.2  # of a row's weight over its multiplier
SUFFICIENT = 0.01  # the share of the promised fall that a step must deliver
OVERSHOOT = 10.0  # times a row's distance to its bound plus its linear change: the most excess
CUTS = (0.1, 0.5)  # the least and the most factor on a step that has failed
MOST_TRIALS = 25
SHORTEST = 1e-4  # the share of a step towards the rows, below which the search fails


@dataclass(frozen=True)
class Merit:
    """Weighs each row's excess by more than its multiplier, so that every step leads downhill."""

    weights: Tensor

    def after(self, multipliers: Tensor) -> "Merit":
        """The merit for new multipliers. A weight falls only halfway to its own (Powell, 1978)."""
        least = MARGIN * multipliers.abs()
        faded = ((self.weights + least) / 2).minimum(torch.where(least > 0, 10 * least, math.inf))
        return Merit(least.maximum(faded))

    def cost(self, excess: Tensor) -> float:
        """The rows' share of the merit."""
        return dot(self.weights, excess.abs())

    def of(self, point: Point) -> float:
        """The merit."""
        return point.objective + self.cost(point.rows.excess)

    def noise(self, point: Point) -> float:
        """The rounding of the merit."""
        terms = 4 * (abs(point.evaluation.loss) + abs(point.g)) + point.slope_terms
        return point.evaluation.eps * terms + self.cost(point.rows.rounding)


class Search:
    """One search from `here`. It looks at the rows first, since those cost no pass."""

    def __init__(
        self,
        problem: Problem,
        here: Point,
        subproblem: Subproblem,
        solution: Solution,
        merit: Merit,
    ) -> None:
        self._problem, self._here, self._merit = problem, here, merit
        self._subproblem, self._solution = subproblem, solution
        self._along = here.rows.jacobian.times(solution.step)
        self._cost = merit.cost(here.rows.excess)
        slope = dot(here.gradient - problem.g.decay * here.rows.x, solution.step)
        rise = slope + problem.g.value(problem.narrowed(solution.target)) - here.g
        self._left = left = merit.cost(problem.rows.excess(here.rows.values + self._along))
        self.promise = max(self._cost - left - rise, 0.0)  # the fall, if all were linear
        # An inexact solution misses the rows by a share of its length, which may exceed its gain.
        self._inexact = left if solution.is_rough else 0.0
        self.trials, self.length = 0, 1.0
        # A step that the rows dictate stays as long, whatever `B` learns from a short share of it.
        curvature = subproblem.hessian.curvature(solution.step)
        self.is_dictated = not here.rows.holds and 10 * self._cost > curvature

    def run(
        self, stretch: float = 1.0, shortest: float = 0.0, *, may_stray: bool = True
    ) -> Task[Point | None]:
        """A better point, from `stretch` times the step down to the `shortest` share of it."""
        problem, rows, noise = self._problem, self._here.rows, self._merit.noise(self._here)
        shortest = max(shortest, SHORTEST * self.is_dictated)
        self.length, corrected = stretch, None
        while self.trials < MOST_TRIALS and (length := self.length) > shortest:
            if torch.equal(z := self._along_the_arc(corrected), rows.z):
                break
            self.trials += 1
            rise, allowed = math.inf, noise + length * (self._inexact - SUFFICIENT * self.promise)
            values = problem.values(z)
            if values is not None and self._is_near(values, may_stray=may_stray):
                # If the rows' bend alone would spoil the step, correcting it first saves a pass.
                may_correct = length == 1 and corrected is None
                if (
                    may_correct
                    and (corrected := self._correction(values, self.promise / 2 + noise))
                    is not None
                ):
                    continue
                new = problem.linearise(z, values, rows)
                point = None if new is None else (yield from problem.evaluate(new))
                if point is not None and (rise := self._rise(point)) <= allowed:
                    return point
                may_correct &= point is not None
                if (
                    may_correct
                    and (corrected := self._correction(values, rise - allowed)) is not None
                ):
                    continue
            factor = length * self.promise / (2 * (rise + length * self.promise) or 1.0)
            self.length = 1.0 if length > 1 else length * min(max(CUTS[0], factor), CUTS[1])
        return None

    def strays(self, excess: Tensor) -> bool:
        """Whether the step misses the rows far more, by a good share of their linear change."""
        change = self.length * self._here.rows.jacobian.norms(self._solution.step)
        return self._merit.cost(excess) > max(2 * self._cost, self._merit.cost(change) / 10)

    def whole(self) -> Task[Point | None]:
        """The whole step, or its correction, if that gains."""
        return (yield from self.run(shortest=CUTS[1]))

    def _along_the_arc(self, corrected: Tensor | None) -> Tensor:
        solution, length = self._solution, self.length
        if length == 1:
            return self._problem.narrowed(solution.target if corrected is None else corrected)
        x = self._here.rows.x + length * solution.step
        if length > 1:
            x = torch.where(solution.held, solution.target, x)
        elif corrected is not None:
            x += length**2 * (corrected - solution.target)
        return self._problem.nearest(x)

    def _is_near(self, values: Tensor, *, may_stray: bool) -> bool:
        strays = not may_stray and self.strays(self._problem.rows.excess(values))
        return not (strays or self._overshoots(values))

    def _overshoots(self, values: Tensor) -> bool:
        """Whether a row has gone far beyond what its linearisation could foresee."""
        rows, step = self._here.rows, self._solution.step
        excess = self._problem.rows.excess(values).abs_()
        if (
            self.length > 1
            and ((excess > rows.rounding) & (rows.gaps > rows.excess.abs() + rows.rounding)).any()
        ):
            return True  # a longer step than the subproblem's has crossed a bound
        # A row that is missed may also leap far to the other side, as an exponential does.
        excess = torch.where(rows.excess != 0, (values - rows.values).abs_(), excess)
        reach = rows.gaps + self.length * rows.jacobian.norms(step)
        # On its bound, a row may have no slope by which to judge it. The merit must then do.
        is_judged = rows.gaps > 0
        return bool(((excess > OVERSHOOT * (reach + rows.rounding)) & is_judged).any())

    def _correction(self, values: Tensor, surplus: float) -> Tensor | None:
        """The target of a second-order correction, if the rows' bend costs over a `surplus`."""
        solution, curvature = self._solution, self._subproblem.hessian.curvature
        bend = values - self._here.rows.values - self._along
        cost = self._merit.cost(self._problem.rows.excess(values)) - self._left
        if not cost - dot(solution.multipliers.rows, bend) > surplus:
            return None
        other = self._subproblem.solve(solution.multipliers, bend)
        is_modest = curvature(other.step - solution.step) < curvature(solution.step) / 2
        return other.target if other.is_consistent and is_modest else None

    def _rise(self, point: Point) -> float:
        """The change of the merit. The loss's slopes stand in where its values are too coarse."""
        here, step = self._here, point.rows.z - self._here.rows.z
        old, new, metric = here.evaluation, point.evaluation, self._subproblem.hessian.diagonal
        before, after = dots((old.gradient, step), (new.gradient, step))
        noise = math.sqrt(new.eps) * abs(old.loss)
        if step.abs().max() <= math.sqrt(new.eps) * old.z.abs().max():  # its terms may cancel
            noise += 16 * new.eps * dot(here.rows.x.square(), metric)
        change = loss_change(old.loss, new.loss, before, after, noise, new.eps)
        return change + point.g - here.g + self._merit.cost(point.rows.excess) - self._cost
