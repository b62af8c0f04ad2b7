"""The default, `sweep="auto"`: once `../sweep` has handed over: one pass an iteration.

It departs from Algorithm 1 in three ways, each in a file of its own. A trial of the linesearch is
moved onto the face of `v` before it is evaluated, so that an accepted one is the next iterate. The
stepsize follows the curvature of the whole sum, in both directions. And for a large sum, steps on
samples of the blocks take the place of the paper's sweep.
"""

from dataclasses import replace

from ..._basics.scalars import equal
from ..oracle import Task
from ..position import Position
from ..state import Outcome
from . import linesearch, sampling, stepsize
from .linesearch import Step


def iterate(position: Position) -> Task[Outcome]:
    """Go from `z^k` to `z^{k+1}`."""
    if sampling.suits(position.oracle, position.z.z.shape[0]) and sampling.is_due(position):
        step, direction = yield from sampling.attempt(position, advance)
        if step:
            return replace(_arrive(position, step), pairs=(), direction=direction)
    return (yield from advance(position))


def advance(position: Position) -> Task[Outcome]:
    """Step along the direction, or else to `v`."""
    step, failed = None, False
    if (target := (yield from position.propose(feasible=True))) is not None:
        settled = not position.direction.stays_on_face(position.z)
        step = yield from linesearch.search(position, target, settled=settled)
        failed = step is None and not equal(target, position.z.arrays.z)
    step = step or (yield from linesearch.plain_step(position, failed=failed))
    return _arrive(position, step, failed)


def _arrive(position: Position, step: Step, failed: bool = False) -> Outcome:
    z, via, secant = position.z, step.via, step.secant
    z.release()
    position.arrive(step.end)
    stepsize.adapt(position, secant, plain=step.plain)
    if via:
        return Outcome(((z, via), (via, step.end)), failed)
    step.end.slopes = secant.slope, secant.slope + secant.slope_change
    return Outcome(((z, step.end),), failed, secant.length)
