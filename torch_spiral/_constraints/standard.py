"""When the subproblem's step is too small to matter."""

import math

from torch import Tensor

from .._basics.scalars import dot, norm
from .._solver.check.standard import ROUNDING
from .._solver.residual import default_tolerance
from .points import Point, Problem
from .progress import Progress
from .subproblem import Solution, Subproblem
from .units import column_squares

FLAT_FALL = 0.01  # an objective that keeps more in an iteration approaches zero only linearly
LINEAR = 20  # iterations, after which that is put down to a minimum with no curvature
LINEAR_FALL = 0.1  # of the objective: what doubling the weights gains, if the fall has no end
UNBALANCED = 1e-3  # of the steepest gradient: a Lagrangian with more slope is at no smooth minimum


class Standard:
    """The figures of one point and its step. None depends on the units of anything."""

    def __init__(
        self,
        problem: Problem,
        here: Point,
        subproblem: Subproblem,
        solution: Solution,
        past: Progress,
        tol: float | None,
    ) -> None:
        self._problem, self._here, self._solution, self._past = problem, here, solution, past
        self._subproblem, self.eps = subproblem, max(here.evaluation.eps, problem.rows.eps)
        self.tol = default_tolerance(self.eps) if tol is None else tol
        metric, x, self._objective = subproblem.hessian.diagonal, here.rows.x, abs(here.objective)
        self.gain = subproblem.hessian.curvature(solution.step) / 2
        self._size, reach = dot(x, metric * x), dot(past.extent, metric * past.extent)
        self._slopes = ((here.gradient * ~solution.held).square_() / metric).sum().item()
        # The step's length is compared with that which the loss alone asks for. Where the loss is
        # at rest, the weights' size stands in, unless the objective is small beside that.
        self.strict_residual = self._relative(max(self._slopes, min(self._objective, reach)))
        self.residual = self._relative(max(self._slopes, reach))
        self._noise = self.eps * here.slope_terms
        self.material = max(self.tol, self.eps) * self._objective + self._noise

    def is_met(self) -> bool:
        """Whether the point passes as it is, if `B` is right."""
        is_small = self.strict_residual <= self.tol and self.gain <= self.material
        return (is_small or self._fits_exactly()) and self.is_on_its_bounds()

    def is_on_its_bounds(self) -> bool:
        """Whether the rows hold, and all that the step would bring to a bound is already there."""
        here, solution, g = self._here, self._solution, self._problem.g
        if not (here.rows.holds and here.rows.binds(solution.multipliers.rows)):
            return False
        target = self._problem.narrowed(solution.target)
        is_off = (target != here.rows.z).to(solution.held.device)
        if here.rows.is_blurred.any() or (solution.held & is_off).any():
            return False
        # The point may also lie within a ball whose surface the step would reach.
        slope = solution.multipliers.subgradient + g.decay * (here.rows.x + solution.step / 2)
        gap = dot(slope, solution.step) + here.g - g.value(target) if g.others else 0.0
        return abs(gap) <= self.material + 4 * self.eps * abs(here.g)

    def is_tolerable(self) -> bool:
        """Whether what is left is no more than a dtype may fail to gain."""
        is_exact = max(self.gain, self._objective) <= (16 * self.eps) ** 2 * self._size
        allowed = max(self.tol, ROUNDING * self.eps) * self._objective + self._noise
        return is_exact or self.gain <= allowed

    def is_short(self) -> bool:
        """Whether the step is within `tol` of the loss's own, or of the weights."""
        return self.strict_residual <= self.tol or 2 * self.gain <= self.tol**2 * self._size

    def is_vanishing(self) -> bool:
        """Whether the step would take a good share off the objective, as in an exact fit."""
        return self._objective <= 100 * self.gain

    def is_unbalanced(self) -> bool:
        """Whether the step is small only because `B` has grown huge, as it does at a kink."""
        slope = norm(self._subproblem.hessian.times(self._solution.step))
        return self._past.iterations > 2 and slope > max(UNBALANCED, self.tol) * self._past.steepest

    def leaves_a_slope(self, among: Tensor | bool = True) -> bool:
        """Whether the Lagrangian still pulls at some weight, which a stiff `B` may be hiding."""
        jacobian, (rows, subgradient) = self._here.rows.jacobian, self._solution.multipliers
        terms = self._past.slopes + column_squares(jacobian, rows).sqrt_() + subgradient.abs()
        left = self._slopes_left()
        is_pulled = left > max(UNBALANCED, self.tol**0.25) * terms
        is_pulled &= (left * self._past.extent > self.material) & among
        return self._past.iterations > 2 and bool(is_pulled.any())

    def runs_off(self, growth: float) -> bool:
        """Whether the objective still falls, though the weights have grown by this factor."""
        here, past = self._here, self._past
        is_huge = here.evaluation.size > growth * max(past.first_size, 1)
        if not (is_huge and here.objective < min(past.first_objective, 0)):
            return False
        return dot(self._slopes_left(), here.rows.x.abs()) > LINEAR_FALL * self._objective

    def pulls_harder(self, factor: float) -> bool:
        """Whether a row pulls so many times harder than the loss ever has, as it does in a cusp."""
        norms, steepest = (
            self._here.rows.jacobian.norms(self._here.rows.x * 0 + 1),
            self._past.steepest,
        )
        return steepest > 0 and bool(
            (self._solution.multipliers.rows.abs() * norms > factor * steepest).any()
        )

    def _slopes_left(self) -> Tensor:
        """The size of each entry of the Lagrangian's gradient."""
        rows, subgradient = self._solution.multipliers
        return (self._here.lagrangian_gradient(rows) + subgradient).abs_()

    def _relative(self, scale: float) -> float:
        return math.sqrt(2 * self.gain / scale) if scale else math.inf if self.gain else 0.0

    def _fits_exactly(self) -> bool:
        """Whether the objective is on its way to zero, and each weight is all but there."""
        past, tol, objective = self._past, self.tol, self._objective
        if not self.is_vanishing():
            return False
        is_linear = past.iterations >= LINEAR and objective > FLAT_FALL * past.previous
        share = math.sqrt(tol) if is_linear and objective <= tol**2 * past.highest else tol**1.5
        sizes, moves = self._here.rows.x.abs(), self._solution.step.abs()
        is_settled = moves <= max(share, min(2 * self.eps, tol)) * sizes
        shares = sizes.maximum(moves).square_() * self._subproblem.hessian.diagonal
        return bool((is_settled | (shares <= min(share, tol) ** 2 * self._size)).all())
