"""A sweep of long, variance-reduced steps with momentum, anchored at `z`."""

import torch

from ..oracle import Task
from ..position import Position
from ..table import visiting_order
from .linesearch import Step, judge

LEAST_BLOCKS = 32  # a sweep over fewer is no better than a few gradient steps
FIRST_SWEEP = 3  # iterations before it is tried
# The noise of a block limits the step, and falls with its size. A block of this many samples starts
# with the step `γ̂`, and none with a longer one than `LONGEST_REACH` times that.
UNIT_BLOCK, LONGEST_REACH = 32, 16.0
GROWTH = 1.5  # of the step, after a sweep that was accepted
BACKOFF = 3  # the step shrinks by it after a rejection, and the wait grows unless a sweep paid
DIVERGENCE = 1e3  # times its loss at `z`, beyond which a block's loss is not worth following


def is_due(position: Position) -> bool:
    """Whether to try a sweep in this iteration."""
    state, oracle, blocks = position.state, position.oracle, len(position.oracle.counts)
    if blocks < LEAST_BLOCKS or not oracle.sweeps_pay:
        return False
    if not state.sweep_wait:
        state.sweep_wait, state.sweep_due = FIRST_SWEEP, state.iterations + FIRST_SWEEP
        state.sweep_reach = min(oracle.samples / blocks / UNIT_BLOCK, LONGEST_REACH)
    return state.iterations >= state.sweep_due and state.gain > 0


def attempt(position: Position) -> Task[Step | None]:
    """Sweep, judge the result as a trial of the linesearch, and set when to sweep again."""
    state, oracle, penalty, z = position.state, position.oracle, position.penalty, position.z
    steps = z.stepsizes.at(z.stepsizes.inverse_stepsize / min(state.sweep_reach, 1))
    momentum = 1 - 1 / max(state.sweep_reach, 1)  # a longer step would be unstable
    order = visiting_order(position.method, len(oracle.counts), state.iterations)
    spent, x = oracle.spent, steps.descend(z.z, z.gradient, penalty)
    ahead = x
    oracle.announce(order)
    for block in order.tolist():
        seen = yield from oracle.compare(block, ahead, z.evaluation)
        sane = DIVERGENCE * (abs(seen.earlier_loss) + abs(z.loss)) + abs(seen.earlier_slope)
        if not abs(seen.loss) <= sane:
            x = z.z
            break
        estimate = torch.add(
            z.gradient, seen.change, alpha=float(oracle.weights[block]) * len(order)
        )
        x, previous = steps.descend(ahead, estimate, penalty), x
        ahead = penalty.project(torch.lerp(previous, x, 1 + momentum)) if momentum else x
    secant = None if x is z.z else (yield from position.measure(x))
    step = judge(position, secant, position.point(secant.new)) if secant else None
    state.sweep_reach *= GROWTH if step else 1 / BACKOFF
    paid = step is not None and step.fall * oracle.samples > state.gain * (oracle.spent - spent)
    state.sweep_wait = 1 if paid else BACKOFF * state.sweep_wait
    state.sweep_due = state.iterations + 1 + state.sweep_wait
    return step
