"""The violation `½ Σ (excess / unit)²`, and the ways on from a point at which it has no slope."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .._basics.scalars import dot
from .._solver.check.lanczos import Lanczos, escape
from .._solver.check.probes import Pair, scatter
from .._solver.oracle import Task
from .._solver.rounding import spacing
from .hessian import Hessian
from .points import Linearisation, Problem
from .rows import widened
from .subproblem import Multipliers, Subproblem
from .units import metric_of

DOMINANT = 1e20  # the factor on the violation, beside which only the constraints in `g` count
MOST_PROBES = 50
FLAT = 0.1  # of a row's excess: it is flat if a move by each weight's extent changes it by less
GENTLE = 1e-7  # of the violation: the cost of a move by each weight's extent, on a ray
FARTHEST, BISECTIONS = 32, 12  # a ray is lengthened fourfold so often, and then halved so often


class Violation:
    """Each row counts in a unit that is fixed at the `start`."""

    def __init__(self, problem: Problem, start: Linearisation, extent: Tensor) -> None:
        extent = extent.maximum(start.x.abs())
        self.problem, self.extent = problem, torch.where(extent > 0, extent, extent.max() or 1.0)
        # Rows count by distance, but one that is out of the weights' reach counts as just within.
        slopes = start.jacobian.norms(metric_of(start.jacobian, 0 * extent).rsqrt())
        distances = start.excess.abs().minimum(start.jacobian.norms(self.extent)) / slopes
        units = start.gaps.nan_to_num(0, 0).maximum(slopes * distances.nan_to_num_(0, 0).max())
        self.inverse = math.sqrt(DOMINANT) / torch.where(units > 0, units, 1)

    def of(self, excess: Tensor) -> float:
        """Its value."""
        return dot(scaled := excess * self.inverse, scaled) / 2

    def forces(self, excess: Tensor) -> Tensor:
        """Its slope for each row."""
        return excess * self.inverse * self.inverse

    def noise(self, here: Linearisation) -> float:
        """The least fall that counts."""
        rounding = dot(self.forces(here.excess).abs(), here.rounding) / 2
        return max(1e-8, 100 * here.eps) * self.of(here.excess) + rounding

    def worst(self, here: Linearisation) -> int:
        """The row that adds the most."""
        return int((here.excess * self.inverse).abs().argmax())

    def subproblem(self, here: Linearisation, hessian: Hessian) -> Subproblem:
        """The subproblem whose rows are the violation's model."""
        return Subproblem(self.problem, here, 0 * here.x, hessian, self.inverse**-2)

    def leave_saddle(self, here: Linearisation) -> Task[Linearisation | None]:
        """A lower point along negative curvature."""
        problem, value, forces = self.problem, self.of(here.excess), self.forces(here.excess)
        subproblem = self.subproblem(here, hessian := Hessian(value / self.extent.square()))
        known = subproblem.solve(Multipliers.zeros(here)).multipliers
        system = subproblem.tangent_system(known)
        active = (known.rows != 0) | (here.room[0] == here.room[1])

        def gauss_newton(step: Tensor) -> Tensor:
            return here.jacobian.transposed(self.forces(here.jacobian.times(step) * active))

        def probe(step: Tensor) -> Task[Pair | None]:
            yield from ()
            end = problem.nearest(here.x + step)
            base, pulls = problem.nearest(widened(end) - step), []
            for z in (end, base):
                if problem.values(z) is None:
                    return None
                pulls.append(problem.rows.pull(z, forces))
            step = widened(end) - widened(base)
            return step, (pulls[0] - pulls[1]).nan_to_num_(0, 0, 0) + gauss_newton(step)

        def attempt(step: Tensor) -> Task[tuple[float, Linearisation] | None]:
            yield from ()
            new = subproblem.displaced(known, step)
            return None if new is None else (self.of(new.excess) - value, new)

        lanczos = Lanczos(
            system.solve(hessian.root_transposed(scatter(here.x, 0)), 1e-6),
            lambda step: hessian.times(step) + gauss_newton(step),
            lambda change: system.solve(change, 1e-6),
            probe,
            spacing(here.eps) * math.sqrt(value),
            100 * here.eps / spacing(here.eps),
        )
        fall = 10 * self.noise(here)
        return (yield from escape(lanczos, MOST_PROBES, attempt, fall, math.sqrt(value)))

    def leave_plateau(
        self, here: Linearisation, is_missed: Tensor
    ) -> tuple[Linearisation | None, Tensor]:
        """A lower point on some ray, if rows have no slope; and those that no ray changes.

        The slope of `exp(x) ≥ 1` underflows far from where it holds. That of `x² ≤ −1` vanishes
        too, but every ray makes that row worse.
        """
        reach, value = self.extent.maximum(here.x.abs()), self.of(here.excess)
        slopes = here.jacobian.norms(reach.clamp(min=1))
        is_flat = is_missed & (slopes <= FLAT * here.excess.abs())
        has_no_slope = is_missed & (slopes <= math.sqrt(here.eps) * here.excess.abs())
        # The other rows steer a ray, but the linearisation of a flat one is of no use.
        compliance = (self.inverse * ~is_flat) ** -2
        hessian = Hessian(GENTLE * value / reach.square())
        subproblem = Subproblem(self.problem, here, 0 * here.x, hessian, compliance)
        unmoved, noise = is_flat & False, 1000 * self.noise(here)
        for ray, is_random in _rays(here, is_flat, reach) if is_flat.any() else ():
            short, long, length, best = 0.0, math.inf, 0.25, None
            for _ in range(FARTHEST + BISECTIONS):
                new = subproblem.displaced(Multipliers.zeros(here), length * ray)
                rise = self.of(new.excess) - value if new else math.inf
                if is_random and not (new or short):
                    unmoved |= has_no_slope
                elif new and is_random and ((new.x - here.x).abs() > reach / 8).any():
                    unmoved |= has_no_slope & ((new.values - here.values).abs() <= here.rounding)
                best = new if rise < -noise else best
                short, long = (length, long) if abs(rise) <= noise else (short, length)
                # The plateau's edge is best, since the rows may be steep beyond it.
                if long - short <= long / 2**BISECTIONS < math.inf or (not short and rise > noise):
                    break
                length = 4 * length if long == math.inf else (short + long) / 2
            if best is not None:
                return best, unmoved
        return None, unmoved


def _rays(here: Linearisation, is_flat: Tensor, reach: Tensor) -> Iterator[tuple[Tensor, bool]]:
    """Down what slope is left, towards zero and away from it, and then in all weights at once."""
    slope = here.jacobian.transposed(here.excess.sign() * is_flat)
    yield from ((ray, False) for ray in (-slope.sign() * reach, -here.x, here.x) if ray.any())
    for ray in (reach, *(reach * scatter(reach, seed) for seed in range(2))):
        yield from ((ray, True), (-ray, True))
