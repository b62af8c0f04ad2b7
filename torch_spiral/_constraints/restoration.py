"""Lowers the rows' violation, where no step of the whole problem does. That costs no pass.

The steps are those of the subproblem with soft rows: Gauss-Newton, with `B` for the rows' own
curvature. Only a local minimum of the violation shows that the rows cannot hold.
"""

from typing import Literal, NamedTuple

import torch
from torch import Tensor

from .._solver.oracle import Task
from .hessian import Hessian
from .linesearch import OVERSHOOT
from .points import Linearisation, Problem
from .subproblem import Multipliers, Solution
from .units import column_squares
from .violation import Violation

ENOUGH = 0.01  # the share of the violation to leave
DAMPINGS = (1e-3, 1e-7, 1e-11)  # of the rows' own stiffness: the first `B`, and those at a rest
MOST_RUNS, MOST_STEPS, MOST_TRIALS, MEMORY = 8, 300, 30, 20
BLURRED = 30  # times its rounding: a violation that proves nothing


class Restored(NamedTuple):
    """The last point, and if the violation could not be lowered enough, the cause and a row."""

    rows: Linearisation
    cause: Literal["infeasible", "flat", "precision", "slow"] | None = None
    row: int = 0


def restore(
    problem: Problem, start: Linearisation, extent: Tensor, earlier: Tensor | None
) -> Task[Restored]:
    """Get well below the violation of `start`, and that of an `earlier` excess, or say why not."""
    for _ in range(MOST_RUNS):  # a verdict counts only in units that suit its own point
        violation = Violation(problem, start, extent)
        least = min(
            violation.of(excess) for excess in (start.excess, earlier) if excess is not None
        )
        end = yield from _descend(violation, start, ENOUGH * least)
        if (
            end.cause in (None, "slow")
            or violation.of(end.rows.excess) > violation.of(start.excess) / 2
        ):
            return end
        start = end.rows
    return end._replace(cause="slow")


def _descend(violation: Violation, here: Linearisation, goal: float) -> Task[Restored]:
    hessian, rests = _damping(violation, here, DAMPINGS[0]), 0
    known = Multipliers.zeros(here)
    for _ in range(MOST_STEPS):
        if here.holds or (before := violation.of(here.excess)) <= goal:
            return Restored(here)
        solution = violation.subproblem(here, hessian).solve(known)
        known = solution.multipliers
        if (new := _search(violation, here, solution)) is not None:
            forces = violation.forces(new.excess)
            change = new.jacobian.transposed(forces) - here.jacobian.transposed(forces)
            here, hessian = new, hessian.after(new.x - here.x, change, MEMORY)
        elif (rests := rests + 1) < len(DAMPINGS):  # `B` may hide a long way of little slope
            hessian = _damping(violation, here, max(DAMPINGS[rests], here.eps**1.3))
        elif (end := (yield from _leave(violation, here))).cause is not None:
            return end
        else:
            here, hessian = end.rows, _damping(violation, end.rows, DAMPINGS[0])
        rests *= violation.of(here.excess) > (1 - ENOUGH) * before
    return Restored(here, "slow", violation.worst(here))


def _damping(violation: Violation, here: Linearisation, share: float) -> Hessian:
    """Marquardt's diagonal. A weight on which no row depends here may move by its extent."""
    squares = column_squares(here.jacobian, violation.inverse)
    least = violation.of(here.excess) / violation.extent.square()
    damped = share * squares.maximum(DAMPINGS[0] * least)
    return Hessian(torch.where(squares > 1e-30 * least, damped, least))


def _search(violation: Violation, here: Linearisation, solution: Solution) -> Linearisation | None:
    """A point along the step that is materially lower."""
    problem, before, noise = violation.problem, violation.of(here.excess), violation.noise(here)
    linear = problem.rows.excess(here.values + here.jacobian.times(solution.step))
    promise, length, reach = before - violation.of(linear), 1.0, here.jacobian.norms(solution.step)
    for _ in range(MOST_TRIALS):
        if not length * promise > noise:
            break
        x, fall = torch.lerp(here.x, solution.target, length), -promise / ENOUGH
        if (values := problem.values(z := problem.nearest(x))) is not None:
            fall = before - violation.of(problem.rows.excess(values))
            is_enough = fall > max(noise, 1e-4 * length * promise)
            # Far beyond its bound a row may be so steep that the way back is slow.
            leaps = (values - here.values).abs() > OVERSHOOT * (here.gaps + length * reach)
            is_enough &= not (leaps & (here.excess.abs() > here.rounding)).any()
            if is_enough and (new := problem.linearise(z, values, here)):
                return new
        length *= min(max(0.1, length * promise / (2 * length * promise - min(fall, 0))), 0.5)
    return None


def _leave(violation: Violation, here: Linearisation) -> Task[Restored]:
    """A lower point than this one, at which the steps have come to rest; or what it shows."""
    is_missed = here.excess.abs() > BLURRED * here.rounding
    is_clear = BLURRED * violation.noise(here) < violation.of(here.excess) < torch.inf
    if not (is_missed.any() and is_clear):
        return Restored(here, "precision", violation.worst(here))
    if new := (yield from violation.leave_saddle(here)):
        return Restored(new)
    new, flat = violation.leave_plateau(here, is_missed)
    if new is None and flat.any():
        return Restored(here, "flat", int(flat.nonzero()[0]))
    return Restored(new) if new else Restored(here, "infeasible", violation.worst(here))
