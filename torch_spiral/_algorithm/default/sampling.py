"""For large sums: quasi-Newton steps on a few blocks, since only the gradient needs them all.

A *stage* draws a sample `S` of the blocks, and takes some steps from its centre `c` on

    F_S(x) + ⟨∇f(z) − ∇F_S(z), x − z⟩ + μ/2 ‖x − c‖² + g(x).

The second term gives the sample the gradient of the whole sum at `z`. The damping `μ` makes up for
the curvature that the sample lacks, and is set as in Levenberg and Marquardt's method. The first
round of stages moves so far from `z` that it does without the second term. The end of a round is
the target of an ordinary linesearch on the whole sum, and its pairs stay in the direction.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..._core.point import Evaluation, Iterate
from ..._core.scalars import dots
from ...directions import Direction
from ..oracle import BudgetSpentError, Comparison, Oracle, Task
from ..position import Position
from ..state import Outcome, StuckError
from ..table import visiting_order
from . import linesearch

# With fewer samples a pass costs no more than the steps' own work, with fewer parameters the
# direction soon knows all the curvature, and with fewer blocks no sample is small.
LEAST_SAMPLES, LEAST_PARAMETERS, LEAST_BLOCKS = 16384, 64, 8
# The share of the blocks in a sample, in the first round and later. Small samples, often renewed,
# did best; a smaller one than this is mostly overhead.
FIRST_SHARE, SHARE = 1 / 64, 1 / 32
EVALUATIONS = 6  # of a stage; more would fit the sample's noise
FIRST_PASSES, PASSES = 1.0, 1.75  # of a round, without the pass that judges it
FIRST_DAMPING = 1e-3  # of the greatest curvature
# For the fall as a share of the predicted one, from which on it holds: the factor on the damping.
DAMPING_RULE = ((1.0, 0.1), (0.7, 1 / 3), (0.3, 1.0), (-math.inf, 3.0))
BACKOFF = 3  # the factor on the wait after a round that was of no use
RESOLVED = 30  # times the objective's rounding: a smaller fall is left to the direction

Advance = Callable[[Position], Task[Outcome]]


def suits(oracle: Oracle, parameters: int) -> bool:
    """Whether the sum is large enough."""
    large = oracle.samples >= LEAST_SAMPLES and len(oracle.counts) >= LEAST_BLOCKS
    return large and oracle.sweeps_pay and parameters >= LEAST_PARAMETERS


def is_due(position: Position) -> bool:
    """Whether to try a round in this iteration."""
    state, oracle = position.state, position.oracle
    affordable = oracle.limit - oracle.spent >= 1.5 * oracle.samples
    return position.method.adaptive and affordable and state.iterations >= state.sweep_due


def attempt(position: Position, advance: Advance) -> Task[tuple[linesearch.Step, Direction] | None]:
    """Do a round, whose steps `advance` takes. Return the step, and the direction after it."""
    state, z, direction = position.state, position.z, position.method.new_direction()
    direction.load_state_dict(copy.deepcopy(position.direction.state_dict()))
    first, state.damping = not state.damping, state.damping or FIRST_DAMPING * z.stiffness
    target, predicted = yield from _round(position, direction, advance, first)
    step = None if target is z.z else (yield from linesearch.search(position, target, settled=True))
    fall = z.loss + z.g - step.end.loss - step.end.g if step else 0.0
    ratio = fall / predicted if predicted > 0 and position.trials <= 1 else 0.0
    if not first:
        factor = next(factor for least, factor in DAMPING_RULE if ratio >= least)
        state.damping = max(factor * state.damping, z.evaluation.eps * z.stiffness)
    useful = fall > RESOLVED * z.evaluation.eps * (abs(z.loss) + abs(z.g))
    state.sweep_wait = 0 if useful else max(BACKOFF * state.sweep_wait, BACKOFF)
    state.sweep_due = state.iterations + 1 + state.sweep_wait
    return (step, direction) if step else None


def _round(
    position: Position, direction: Direction, advance: Advance, first: bool
) -> Task[tuple[Tensor, float]]:
    """Where the stages end, and the sum of their falls."""
    state, oracle, z = position.state, position.oracle, position.z
    method, blocks = replace(position.method, direction=direction), len(oracle.counts)
    size = max(round((FIRST_SHARE if first else SHARE) * blocks), 1)
    room = (FIRST_PASSES if first else PASSES) * oracle.samples
    end = min(oracle.spent + room, oracle.limit - oracle.samples)
    order, point, predicted = visiting_order(method, blocks, state.iterations), z, 0.0
    for start in range(0, blocks - size + 1, size):
        sample = _Sample(oracle, order[start : start + size], point.z, state.damping)
        evaluations = EVALUATIONS + (not first and point is not z)
        sample.limit = min(evaluations * sample.samples, end - oracle.spent)
        if sample.limit < 3 * sample.samples:  # too little for a step
            break
        if not (centre := (yield from sample.begin(None if first else z.evaluation))).finite:
            break
        own = replace(state, forget=False, repeatable=True, max_curvature=0.0)
        inner = Position(method, sample, z.penalty, own, trusted=True)
        inner.move_to(before := Iterate(centre, point.stepsizes, z.penalty))
        yield from _descend(inner, advance)
        point, predicted = inner.z, predicted + before.loss + before.g - inner.z.loss - inner.z.g
    return point.z, predicted


def _descend(inner: Position, advance: Advance) -> Task[None]:
    """Iterate on a sample until its budget is spent."""
    while inner.oracle.affords_a_pass():
        before, inner.trials = inner.z, 0
        try:
            outcome = yield from advance(inner)
        except (BudgetSpentError, StuckError):
            return inner.move_to(before)
        outcome.report_to(inner.method.direction)


class _Sample(Oracle):
    """The loss of a stage."""

    def __init__(self, whole: Oracle, blocks: np.ndarray, centre: Tensor, damping: float) -> None:
        super().__init__(whole.counts[blocks])
        self._whole, self._blocks, self.centre, self.damping = whole, blocks, centre, damping
        self._correction: Tensor | None = None

    def begin(self, anchor: Evaluation | None) -> Task[Evaluation]:
        """Take the gradient of the whole sum from `anchor`, and evaluate the centre."""
        if anchor is None:
            return (yield from self.evaluate(self.centre))
        self.charge(self.samples)
        own = yield from self._whole.evaluate_some(anchor.z, self._blocks)
        self._correction = anchor.gradient - own.gradient
        if anchor.z is self.centre:
            return Evaluation(anchor.z, own.loss, anchor.gradient, anchor.eps)
        return (yield from self.evaluate(self.centre))

    def evaluate(self, x: Tensor, *, gradient: bool = True, trial: bool = True) -> Task[Evaluation]:
        self.charge(self.samples)
        own, step = (yield from self._whole.evaluate_some(x, self._blocks)), x - self.centre
        slope = self._correction
        squared, along = dots((step, step), 0.0 if slope is None else (slope, step))
        total = torch.add(own.gradient, step, alpha=self.damping)
        loss = own.loss + along + self.damping / 2 * squared
        return Evaluation(x, loss, total if slope is None else total.add_(slope), own.eps)

    def compare(self, block: int, x: Tensor, earlier: Tensor | Evaluation) -> Task[Comparison]:
        raise NotImplementedError("A stage makes no sweep.")
