"""A step along the direction."""

from ..._basics.scalars import equal
from .. import trials
from ..oracle import Task
from ..position import Position
from ..state import Outcome
from . import linesearch, stepsize
from .linesearch import Step


def iterate(position: Position) -> Task[Outcome]:
    """Step along the direction, or else to `v`."""
    step, failed = None, False
    if (target := (yield from trials.propose(position, feasible=True))) is not None:
        has_own_face = not position.state.direction.stays_on_face(position.z)
        step = yield from linesearch.search(position, target, has_own_face=has_own_face)
        failed = step is None and not equal(target, position.z.arrays.z)
    step = step or (yield from linesearch.plain_step(position, failed=failed))
    return arrive(position, step, failed)


def arrive(position: Position, step: Step, failed: bool = False) -> Outcome:
    """Move to the end of an accepted step, and fit the stepsize to it."""
    z, via, secant = position.z, step.via, step.secant
    z.release()
    position.arrive(step.end)
    stepsize.adapt(position, secant, plain=step.plain)
    if via:
        return Outcome(((z, via), (via, step.end)), failed)
    step.end.slopes = secant.slope, secant.slope + secant.slope_change
    return Outcome(((z, step.end),), failed, secant.length)
