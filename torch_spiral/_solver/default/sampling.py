"""For large sums: quasi-Newton steps on a few blocks, since only the gradient needs them all.

A *stage* draws a sample `S` of the blocks, and takes some steps from its centre `c` on

    F_S(x) + ⟨∇f(z) − ∇F_S(z), x − z⟩ + μ/2 ‖x − c‖² + g(x).

The second term gives the sample the gradient of the whole sum at `z`. The damping `μ` makes up for
the curvature that the sample lacks, and is set as in Levenberg and Marquardt's method. A *round* is
several stages, each from the end of the last. Its result is the target of an ordinary linesearch on
the whole sum, and its pairs stay in the direction.

The first round that misses ends them. If it overshoots, the samples are unlike the whole, as when
that is sorted by class or time, and larger ones cost more passes than they save.
"""

import copy
from dataclasses import replace

import torch
from torch import Tensor

from ..._core.point import Iterate
from ...directions import Direction
from ..oracle import BudgetSpentError, Task
from ..position import Position
from ..state import Outcome, Rounds, StuckError
from . import linesearch, quasi_newton
from .sample import Sample, draw_samples, measure_stiffness, sample_size

# With fewer samples a pass costs no more than the steps' own work, with fewer parameters the
# direction soon knows all the curvature, and with fewer blocks no sample is small.
LEAST_SAMPLES, LEAST_PARAMETERS, LEAST_BLOCKS = 16384, 64, 8
TALL = 4  # samples for each parameter, from which rounds are likely to pay
# A stage evaluates its sample 4 times, or 6 if that is `LARGE_SHARE` of the blocks or more. More
# steps would fit the sample's noise.
EVALUATIONS, LARGE_SHARE = (4, 6), 1 / 16
# A round takes `PASSES`, besides the pass that judges it. It may take up to `MOST_PASSES` to make
# room for so many `STAGES`.
PASSES, MOST_PASSES, STAGES = 1.25, 1.75, 4
RECENCY = 3  # in the mean of a round's stages, stage `k` weighs `k ** RECENCY`
FIRST_DAMPING = 1e-3  # the first `μ`, as a share of the greatest curvature
# Pairs of a share and a factor. `μ` is multiplied by the factor of the first pair whose share of
# the predicted fall the round has reached.
DAMPING_RULE = ((1.0, 0.1), (0.7, 1 / 3), (0.3, 1.0), (0.0, 3.0))
LEAST_FALL = 30  # Rounds end once they gain less than so many times the objective's rounding.


def is_due(position: Position) -> bool:
    """Whether the sum is large enough, and a round is to be tried in this iteration."""
    state, oracle = position.state, position.oracle
    if oracle.samples < LEAST_SAMPLES or len(oracle.counts) < LEAST_BLOCKS:
        return False
    if position.penalty.iterates and oracle.samples < TALL * oracle.size:
        return False  # each of a round's many steps would call the dear prox a dozen times
    allowed = position.method.adaptive and position.method.sweep == "auto"
    pays = allowed and oracle.samples_pay and oracle.size >= LEAST_PARAMETERS
    return pays and oracle.affords(1.5) and state.iterations >= state.rounds.due


def is_tall(position: Position) -> bool:
    """Whether rounds are due, on so many samples a parameter that a few show the curvature."""
    return is_due(position) and position.oracle.samples >= TALL * position.oracle.size


def iterate(position: Position) -> Task[Outcome]:
    """Do a round, and search towards its end. If that fails, take a step on the whole sum."""
    state, direction = position.state, position.method.new_direction()
    direction.load_state_dict(copy.deepcopy(state.direction.state_dict()))
    if not state.rounds.damping:
        if state.started:  # sweeps have moved the weights, but have measured no curvature
            yield from measure_stiffness(position)
        state.rounds = state.rounds._replace(damping=FIRST_DAMPING * position.z.stiffness)
    step, z = None, position.z
    target, predicted = yield from _round(position, direction)
    if target is not z.z:
        target = z.xp.array(target)
        step = yield from linesearch.search(position, target, has_own_face=True, may_lengthen=False)
    if step is None or position.trials > 1:
        state.rounds = state.rounds.ended()
        if step is None:
            return (yield from quasi_newton.iterate(position))
        return quasi_newton.arrive(position, step)
    state.rounds, state.direction = _adapted(state.rounds, z, step.end, predicted), direction
    return replace(quasi_newton.arrive(position, step), pairs=())


def _adapted(rounds: Rounds, z: Iterate, end: Iterate, predicted: float) -> Rounds:
    """`rounds` with the damping that the fall from `z` calls for; ended if rounding hides it."""
    fall, eps = z.loss + z.g - end.loss - end.g, z.evaluation.eps
    if not fall > LEAST_FALL * eps * (abs(z.loss) + abs(z.g)):
        return rounds.ended()
    factor = next(factor for least, factor in DAMPING_RULE if fall >= least * predicted)
    return rounds._replace(damping=max(factor * rounds.damping, eps * z.stiffness))


def _round(position: Position, direction: Direction) -> Task[tuple[Tensor, float]]:
    """Where the stages end, and the sum of their falls."""
    state, oracle, z = position.state, position.oracle, position.z
    evaluations, room = _effort(position)
    end, point, mean, weights, predicted = oracle.spent + room, z, z.z, 0, 0.0
    for stage, blocks in enumerate(draw_samples(position), 1):
        sample = Sample(oracle, blocks, point.z, state.rounds.damping)
        anchored = point.z is not z.z  # which takes one more evaluation
        sample.limit = min((evaluations + anchored) * sample.samples, end - oracle.spent)
        if sample.limit < (2 + anchored) * sample.samples:  # too little for a step
            break
        if not (start := (yield from sample.begin(z.evaluation))).finite:
            break
        own = replace(state, direction=direction, max_curvature=0.0)
        inner = Position(position.method, sample, z.penalty, own, trusted=True)
        inner.standing = "fresh"
        start.starts = point.arrays.starts
        inner.move_to(before := Iterate(start, point.stepsizes, z.penalty))
        yield from _descend(inner)
        point, weights = inner.z, weights + stage**RECENCY
        predicted += before.loss + before.g - point.loss - point.g
        mean = torch.lerp(mean, point.z, stage**RECENCY / weights)
    # The mean has less of the samples' noise, but it would have the wrong zeros.
    return point.z if z.penalty.regularized else mean, predicted


def _effort(position: Position) -> tuple[int, float]:
    """The evaluations of a stage, and the samples that a round may read."""
    oracle = position.oracle
    share = sample_size(oracle) / len(oracle.counts)
    evaluations = EVALUATIONS[share >= LARGE_SHARE]
    room = min(max(STAGES * (evaluations + 1) * share, PASSES), MOST_PASSES) * oracle.samples
    left = oracle.limit - oracle.spent - oracle.samples
    return evaluations, left if left < room + 2 * oracle.samples else room  # the last round


def _descend(inner: Position) -> Task[None]:
    """Iterate on a sample until its budget is spent."""
    while inner.oracle.affords(1):
        before, inner.trials = inner.z, 0
        try:
            outcome = yield from quasi_newton.iterate(inner)
        except (BudgetSpentError, StuckError):
            return inner.move_to(before)
        outcome.report_to(inner.state.direction)
