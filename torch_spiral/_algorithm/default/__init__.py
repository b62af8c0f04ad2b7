"""The default, `sweep="auto"`: one pass an iteration, and a sweep only while that pays.

It departs from Algorithm 1 in three ways, each in a file of its own. A trial of the linesearch is
moved onto the face of `v` before it is evaluated, so that an accepted one is the next iterate. The
stepsize follows the curvature of the whole sum, in both directions. And the sweep takes long,
variance-reduced steps.
"""

import torch

from ..oracle import Task
from ..position import Position
from ..state import Outcome
from . import linesearch, stepsize, sweep


def iterate(position: Position) -> Task[Outcome]:
    """Go from `z^k` to `z^{k+1}`."""
    state, oracle = position.state, position.oracle
    step = (yield from sweep.attempt(position)) if sweep.is_due(position) else None
    failed = False
    if step is None:
        spent = oracle.spent
        d = yield from position.propose(feasible=True)
        if d is not None:
            target = d.add_(position.z.z)
            step = yield from linesearch.search(position, target)
            failed = step is None and not torch.equal(target, position.z.z)
        step = step or (yield from linesearch.plain_step(position, failed=failed))
        state.gain = step.fall * oracle.samples / max(oracle.spent - spent, 1)
    z, via, secant = position.z, step.via, step.secant
    z.release()
    position.arrive(step.end)
    stepsize.adapt(position, secant, plain=step.plain)
    if via:
        return Outcome(((z, via), (via, step.end)), failed)
    step.end.slopes = secant.slope, secant.slope + secant.slope_change
    return Outcome(((z, step.end),), failed, secant.length)
