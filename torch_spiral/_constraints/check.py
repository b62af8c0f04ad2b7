"""The test of a point at which the subproblem sees nothing left to gain.

That rests on `B`, which may be far too stiff in some direction, and is never negative. So the check
measures the Lagrangian's curvature along the rows that bind, and on the face of `g`. A few probes
clear most points. A soft direction calls for the model of the solver's thorough check.
"""

import math
from functools import partial

import torch
from torch import Tensor

from .._basics.scalars import dot, norm
from .._solver.check import Verdict, symptoms
from .._solver.check.face import Face
from .._solver.check.lanczos import Lanczos, escape, lengths
from .._solver.check.model import SMALL, SOFT, Model
from .._solver.check.probes import Diagonal, Pair, first_probe, is_uneven, probe_within, scatter
from .._solver.check.report import SHARE
from .._solver.check.saddle import symmetry_breaker
from .._solver.check.search import Search
from .._solver.check.thorough import REFINEMENTS
from .._solver.oracle import Task
from .hessian import Hessian
from .lagrangian import Lagrangian
from .linesearch import Merit
from .points import Point, Problem
from .rows import widened
from .subproblem import Multipliers, Solution, Subproblem

WEAK = 1e-6  # of the loss's gradient; a bound that pulls by less may be left
SOFTER = 1e-3  # of the curvature of `B`; a direction with less needs a thorough look
CLEAR = 10.0  # times its rounding; so does a direction whose curvature is no more
LEAK = 1e-4  # the share of a direction that may pass a rigid row
LEAST_PROBES = 12  # that even a short run may spend


class Check:
    """The check of one point, after a run of so many `passes`. It changes nothing."""

    _model: Model
    is_straight: Tensor  # the weights in which `measure` has seen no curvature at all

    def __init__(
        self,
        problem: Problem,
        here: Point,
        subproblem: Subproblem,
        solution: Solution,
        merit: Merit,
        passes: float,
    ) -> None:
        self._problem, self._here, self._merit = problem, here, merit
        self._subproblem, self._known = subproblem, solution.multipliers
        self._allowance = SHARE / (1 - SHARE) * passes
        root, (rows, subgradient) = subproblem.hessian.diagonal.sqrt(), solution.multipliers
        self._steepness, self._size = norm(here.gradient / root), norm(here.rows.x * root)
        self._strong = Multipliers(
            rows * (rows.abs() * subproblem.norms > WEAK * self._steepness),
            subgradient * (subgradient.abs() / root > WEAK * self._steepness),
        )
        self._bend = subproblem.bend(self._strong)
        # The objective may cancel to zero, but the terms that set its rounding do not.
        pull = here.rows.jacobian.transposed(rows) + subgradient
        terms = min(norm(pull / root) ** 2, dot(pull.abs(), here.rows.x.abs()))
        self._terms = abs(here.objective) + terms
        lagrangian = Lagrangian(problem, here, rows, math.copysign(terms, here.objective))
        self._subject = lagrangian.subject(subproblem.hessian.diagonal.mean().item())
        self.is_soft = False  # `B` has proved far too stiff

    def leave_saddle(self, fall: float) -> Task[Point | None]:
        """A point that is lower by `fall`, along negative curvature."""
        hessian, here, eps = self._subproblem.hessian, self._here, self._subject.z.evaluation.eps
        tangent, typical = self._subproblem.tangent_system(self._strong), hessian.diagonal.mean()
        reach, *probes = lengths(eps, self._size, self._terms, self._steepness, typical.item())
        solve, fall = partial(tangent.solve, accuracy=LEAK), fall + self._merit.noise(here)
        starts = [scatter(here.rows.x, 0)]
        if len(here.rows.x) > SMALL and hessian.pairs:  # a few probes would miss a few weights
            changes = self._problem.narrowed(hessian.low_rank[0])
            starts.append(widened(symmetry_breaker(here.rows.z, here.evaluation.gradient, changes)))
        for start in starts:
            first = solve(hessian.root_transposed(start))
            lanczos = Lanczos(first, hessian.times, solve, self._probe, *probes)
            most = max(self._allowance / 2, LEAST_PROBES)
            if point := (yield from escape(lanczos, most, self._attempt, fall, reach)):
                return point
            self.is_soft |= bool((lanczos.curvatures < max(SOFTER, CLEAR * lanczos.noise)).any())
            self._allowance -= lanczos.count
        return None

    def measure(self) -> Task[Hessian]:
        """The Lagrangian's curvature: its diagonal, and conjugate directions along the rows."""
        problem, subject, learnt = self._problem, self._subject, self._subproblem.hessian.diagonal
        diagonal = Diagonal(subject, (yield from first_probe(subject)))
        for _ in range(REFINEMENTS):
            if not (yield from diagonal.refine()):
                break
        seen = widened(diagonal.values) + problem.g.decay
        self.is_straight = ~(seen > 0)
        # A weight with no curvature of its own keeps its proportion to the others, or softens.
        factor = torch.where(seen > 0, seen / learnt, math.nan).nanmedian().nan_to_num_(1)
        base = torch.where(seen > 0, seen, learnt * factor.clamp_(max=1))
        flat = Subproblem(problem, self._here.rows, self._here.gradient, Hessian(base))
        face = _Tangent(problem, self._here, flat, self._strong, self._known)
        self._model = model = Model(subject, problem.narrowed(base), thorough=True, face=face)
        while not model.is_complete:
            # As without rows, only a small problem or one in raw units gets more than its share.
            is_needed = model.dimension <= SMALL or is_uneven(base)
            if not is_needed and model.explored >= max(self._allowance / 2, LEAST_PROBES):
                break
            if model.dimension > SMALL and model.unexplained <= model.rounding:
                break
            yield from model.extend()
        pairs = zip(widened(model.steps), widened(model.changes), strict=True)
        # A step along which no curvature has shown has no gradient change either.
        return Hessian(base, [(s, y if y.any() else base * s / dot(s, base * s)) for s, y in pairs])

    def diagnose(self, tol: float, drifts: bool, is_faulty: bool) -> Task[Verdict | None]:
        """What is wrong with the loss at the measured point, if a test for it shows anything."""
        if drifts and (yield from symptoms.is_endless(Search(self._model), tol)):
            return "endless"
        if is_faulty and (yield from symptoms.is_at_a_kink(self._model)):
            return "kink"
        return "noise" if is_faulty and (yield from symptoms.is_noisy(self._subject)) else None

    def suspicion(self) -> Verdict:
        """Why the measured step gains nothing, if no test has shown a cause."""
        is_raw = is_uneven(self._model.metric) or self._model.softest < SOFT
        return "scaling" if is_raw else "inexact"

    def _probe(self, step: Tensor) -> Task[Pair | None]:
        if (pair := (yield from probe_within(self._subject, self._problem.narrowed(step)))) is None:
            return None
        step, change = map(widened, pair)
        return step, change + self._problem.g.decay * step + self._bend(step)

    def _attempt(self, step: Tensor) -> Task[tuple[float, Point] | None]:
        """Take `step` as far as the rows and `g` allow, and tell the rise of the merit."""
        rows = self._subproblem.displaced(self._known, step)
        point = None if rows is None else (yield from self._problem.evaluate(rows))
        return (
            None if point is None else (self._merit.of(point) - self._merit.of(self._here), point)
        )


class _Tangent(Face):
    """The face of `g`, cut by the rows that bind. `flat` has the metric of the model."""

    def __init__(
        self, problem: Problem, here: Point, flat: Subproblem, strong: Multipliers, own: Multipliers
    ) -> None:
        self._problem, self._system = problem, flat.tangent_system(strong)
        self._bend, self._metric = flat.bend(strong), flat.hessian.base
        self.free = torch.ones_like(here.rows.z)
        self.coupled = self.free == 0
        gradient = here.lagrangian_gradient(own.rows) + own.subgradient
        self.gradient = self.precondition(problem.narrowed(gradient), self.free)[0]

    def gradient_change(self, step: Tensor) -> Tensor:
        wide = widened(step)
        return self._problem.narrowed(self._problem.g.decay * wide + self._bend(wide))

    def clip(self, x: Tensor) -> Tensor:
        return self._problem.g.penalty.project(x.clone())

    def retract(self, x: Tensor) -> Tensor:
        return self.clip(x)

    def precondition(self, gradient: Tensor, inverse: Tensor) -> tuple[Tensor, Tensor]:
        wide, solve = widened(gradient), self._system.solve
        step = solve(self._metric * solve(wide, LEAK**2), LEAK**2)  # twice, for what has leaked
        if not dot(step, self._metric * step) > LEAK**3 * dot(wide, wide / self._metric):
            step.zero_()  # nothing of it lies along the rows
        return self._problem.narrowed(self._metric * step), self._problem.narrowed(-step)
