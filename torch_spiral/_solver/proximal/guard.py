"""The full pass that judges a proximal sweep, and the rule by which sweeps give way.

The first sweep of a run has no anchor, since far from the solution a correction adds more noise
than it removes. Each later one is anchored at the full pass that has judged the one before.
"""

import math
import statistics

import numpy as np
from torch import Tensor

from ..._basics.scalars import dots
from ..._core.evaluation import Evaluation
from ...prox._base import CHEAP
from .. import changes, iteration, start, trials
from ..default import quasi_newton, sampling
from ..oracle import Oracle, Task
from ..position import Position
from ..state import Outcome
from .sweep import Sweep

LEAST_BLOCKS = 8  # with fewer blocks, a sweep has no room to test its stepsizes
# With fewer blocks, even the first sweep gains less than a round on samples.
BLOCKS_BESIDE_ROUNDS = 32
# A sweep with its tests takes `PASSES`, or as few as `FEWEST_PASSES` at the end of a budget.
PASSES, FEWEST_PASSES = 2.0, 0.9
# Another sweep follows only if `steps / √κ` is at least this, for the condition number `κ` that the
# tests show. The residual would miss the soft directions, which so few steps cannot reach.
LEAST_DECAY = 4.5
# The gradients of all blocks at the anchor are kept if they are no more vectors than the direction
# will keep, or if they take few bytes. Otherwise each block is evaluated there a second time.
TABLE_VECTORS, TABLE_BYTES = 40, 1 << 26
# The start needs no full pass if on so many blocks the objective's mean fall is `SURE` times its
# spread.
WITNESSES, SURE = 3, 2.0


def suits(oracle: Oracle) -> bool:
    """Whether the sum has enough blocks for sweeps."""
    return len(oracle.counts) >= LEAST_BLOCKS


def is_due(position: Position) -> bool:
    """Whether the next iteration is a sweep. Each block costs a prox, which must not be dear."""
    oracle, penalty = position.oracle, position.penalty
    cheap = penalty.affordable_proxes >= min(len(oracle.counts), CHEAP)
    if len(oracle.counts) < BLOCKS_BESIDE_ROUNDS and sampling.is_tall(position):
        return False
    return bool(position.state.proximal) and cheap and oracle.affords(1 + FEWEST_PASSES)


def iterate(position: Position, x: Tensor) -> Task[Outcome]:
    """Sweep from the weights `x`, and keep the result if a full pass finds it lower."""
    state = position.state
    if state.here is None:
        return (yield from _open_unmeasured(position, start.feasible(position, x, own=False)))
    yield from changes.locate_for_a_step(position, x)
    return (yield from iteration.iterate(position, _sweep_from_a_pass))


def _sweep_from_a_pass(position: Position) -> Task[Outcome]:
    state, z, secant = position.state, position.z, None
    is_anchored = state.started
    sweep = Sweep(position, z.z, z.evaluation if is_anchored else None)
    z.release()
    if (end := (yield from sweep.run(_room(position.oracle)))) is not None:
        with position.oracle.tabulating(_wants_a_table(position, end)):
            secant = yield from trials.measure(position, end)
    if secant is None or not secant.change + (u := position.point(secant.new)).g < z.g:
        return (yield from _give_way(position))
    position.arrive(u)
    if is_anchored:
        # In a pass, conjugate gradients shrink a residual by `exp(−2 / √κ)`.
        rival = math.exp(-2 * (PASSES + 1) * math.sqrt(_conditioning(sweep)))
        _go_on(position, sweep, u.optimality <= rival * z.optimality)
        return Outcome(((z, u),), length=secant.length)
    _learn_from(position, sweep)
    return Outcome(length=secant.length)


def _open_unmeasured(position: Position, x: Tensor) -> Task[Outcome]:
    """Sweep with no pass at the start. A few blocks at both ends show whether one is needed."""
    state, oracle, sweep = position.state, position.oracle, Sweep(position, x, None)
    blocks = np.linspace(0, len(oracle.counts), 2 * WITNESSES + 1)[1::2].astype(int).tolist()
    end = yield from sweep.run(_room(oracle) - 2 * oracle.counts[blocks].sum())
    there: Evaluation | None = None
    fall, spread = (0.0, 0.0) if end is None else (yield from _fall(position, blocks, x, end))
    is_lower = fall > SURE * spread
    if end is not None and (is_lower or (fall > 0 and oracle.affords(2))):
        with oracle.tabulating(_wants_a_table(position, end)):
            there = yield from oracle.evaluate(end)
    if there is None or not (there.finite and is_lower):
        here = start.require_finite((yield from oracle.evaluate(x, trial=False)))
        if there is None or not position.objective(there) < position.objective(here):
            there = here
    yield from start.begin(position, there)
    position.standing, state.scale = "fresh", max(state.scale, sweep.steepness)
    if there.z is x:
        state.proximal = False
        if oracle.limit == math.inf:  # or else the budget may have room for no step
            return (yield from iteration.iterate(position, quasi_newton.iterate))
    else:
        state.started = True
        _learn_from(position, sweep)
    state.iterations += 1
    return Outcome()


def _fall(
    position: Position, blocks: list[int], x: Tensor, end: Tensor
) -> Task[tuple[float, float]]:
    """The mean and the spread of the objective's fall from `x` to `end`, on these blocks."""
    oracle, penalty, falls = position.oracle, position.penalty, []
    oracle.announce_blocks(np.repeat(blocks, 2).tolist())
    for block in blocks:
        before = yield from oracle.evaluate_block(block, x, trial=False)
        after = yield from oracle.evaluate_block(block, end, trial=True)
        falls.append(sum(dots(before.loss, -after.loss)))
    if not math.isfinite(sum(falls)):
        return -math.inf, 0.0
    fall = penalty.value(x, feasible=True) - penalty.value(end, feasible=True)
    return fall + statistics.fmean(falls), statistics.stdev(falls)


def _learn_from(position: Position, sweep: Sweep) -> None:
    """Start the full passes from the curvature that a first sweep has seen."""
    assert sweep.stepsizes is not None
    position.rescale(sweep.stepsizes.curvature)
    direction = position.method.new_direction()
    # A direction that has pairs already knows the weights' units, and is kept.
    is_blank = position.state.direction.gradient_changes(position.z) is None
    if is_blank and direction.start_from(position.z, sweep.metric.curvature(), []):
        position.state.direction = direction
    # What the first sweep has gained says nothing of an anchored one, so that gets its chance.
    _go_on(position, sweep, True)


def _go_on(position: Position, sweep: Sweep, is_ahead: bool) -> None:
    """Let another sweep follow, or give way for good."""
    decay = sweep.steps * math.sqrt(_conditioning(sweep))  # in powers of e, by Nesterov's rate
    if not (is_ahead and decay >= LEAST_DECAY) or sampling.is_tall(position):
        position.state.proximal, position.z.evaluation.table = False, None


def _conditioning(sweep: Sweep) -> float:
    assert sweep.stepsizes is not None
    return sweep.stepsizes.conditioning


def _give_way(position: Position) -> Task[Outcome]:
    """The sweep has gained nothing, so the direction takes this iteration's step."""
    position.state.proximal = False
    return (yield from quasi_newton.iterate(position))


def _room(oracle: Oracle) -> float:
    """The samples that a sweep may evaluate, so that a full pass can still judge it."""
    return min(PASSES * oracle.samples, oracle.limit - oracle.spent - oracle.samples)


def _wants_a_table(position: Position, x: Tensor) -> bool:
    blocks = len(position.oracle.counts)
    fits = blocks <= TABLE_VECTORS or blocks * x.nbytes <= TABLE_BYTES
    return fits and position.oracle.affords(2 + FEWEST_PASSES) and not sampling.is_tall(position)
