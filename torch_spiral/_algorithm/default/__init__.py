"""The default, `sweep="auto"`: one pass an iteration, and a sweep only while that pays.

It departs from Algorithm 1 in three ways, each in a file of its own. A trial of the linesearch is
moved onto the face of `v` before it is evaluated, so that an accepted one is the next iterate. The
stepsize follows the curvature of the whole sum, in both directions. And the sweep takes long,
variance-reduced steps; for a large sum, steps on samples of the blocks take its place.
"""

from dataclasses import replace

import torch

from ..oracle import Task
from ..position import Position
from ..state import Outcome
from . import linesearch, sampling, stepsize, sweep
from .linesearch import Step


def iterate(position: Position) -> Task[Outcome]:
    """Go from `z^k` to `z^{k+1}`."""
    large = sampling.suits(position.oracle, len(position.z.z))
    if large and sampling.is_due(position):
        step, direction = yield from sampling.attempt(position, advance)
        if step:
            return replace(_arrive(position, step), pairs=(), direction=direction)
    if not large and sweep.is_due(position) and (step := (yield from sweep.attempt(position))):
        return _arrive(position, step)
    return (yield from advance(position))


def advance(position: Position) -> Task[Outcome]:
    """Step along the direction, or else to `v`."""
    oracle, step, failed = position.oracle, None, False
    spent = oracle.spent
    if (d := (yield from position.propose(feasible=True))) is not None:
        target, settled = d.add_(position.z.z), not position.direction.stays_on_face(position.z)
        step = yield from linesearch.search(position, target, settled=settled)
        failed = step is None and not torch.equal(target, position.z.z)
    step = step or (yield from linesearch.plain_step(position, failed=failed))
    position.state.gain = step.fall * oracle.samples / max(oracle.spent - spent, 1)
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
