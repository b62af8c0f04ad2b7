"""Says in words why a constrained run cannot go on, and finds the row that is at fault."""

import math

from torch import Tensor

from .._run.diagnosis import or_double
from .._solver.check.probes import scatter
from .points import Linearisation, Problem
from .restoration import Restored

SPAN, MOST_HALVINGS = 3e-4, 30  # of each weight: the step in which a kink is sought, by bisection
JUMP = 1e-2  # of a row's slope: the least change of it that counts as one
KINK = (
    "The function of {} has a kink here, as abs, max and norm have, but rows must be smooth. Give "
    "each side a row of its own; for a sum of abs(w), add weights t with rows t - w ≥ 0 and "
    "t + w ≥ 0, and limit their sum."
)
DEGENERATE = (
    "The constraints seem to have no multipliers here: a row that binds has no slope, or two meet "
    "in a cusp. The weights may be near a solution. State such a row in another way, as x = 0 in "
    "place of x² ≤ 0."
)
OUTSIDE = (
    "The loss is not finite on the way to the weights at which the constraints hold. Keep the "
    "weights within its domain by a regularizer such as prox.Box, or try another start."
)
CAUSES = {
    "infeasible": "The constraints cannot all hold near these weights: the worst is {}. Relax or "
    "correct it, or those that oppose it. If they are nonconvex, another start may find a point "
    "where they hold.",
    "flat": "Nothing shows the way to meet {}, since it has no slope here. It may be infeasible, "
    "or have saturated. Start nearer to where it holds, or constrain its logarithm.",
    "precision": "Rounding keeps the constraints from holding any better: the worst is {}. Centre "
    "the weights that it uses{}.",
    "slow": "The constraints come no nearer to holding: the worst is {}. They may be infeasible, "
    "or have no multipliers, as at a cusp.",
}


def explain_rows(problem: Problem, end: Restored) -> str:
    """Why the rows do not hold, and the remedy."""
    rows, row = problem.rows, end.row
    value, low, high = (x[row].item() for x in (end.rows.values, rows.low, rows.high))
    named = f"{rows.name(row)}, which is {value:.9g} and should lie in [{low:.9g}, {high:.9g}]"
    return CAUSES[str(end.cause)].format(named, or_double(rows.eps))


def explain_kink(
    problem: Problem, at: Linearisation, counts: Tensor, extent: Tensor, moves: Tensor
) -> str | None:
    """The advice for a row that `counts` and whose slope jumps within these `moves`, if any."""
    sizes = at.x.abs() + extent / 30
    step = (SPAN * sizes + moves) * scatter(at.x, 0)
    span, changes = (step / sizes).nan_to_num_(0, 0, 0).abs().max().item(), at.jacobian.norms(step)

    def slopes(share: float) -> Tensor:
        there = problem.linearise_near(at.x + share * step)
        return math.nan * at.values if there is None else there.jacobian.times(step)

    ends = [(share, slopes(share)) for share in (-1.0, 1.0)]
    jumps = (ends[0][1] - ends[1][1]).abs() * (counts & (changes > at.eps * at.excess.abs()))
    shares = (jumps / changes).nan_to_num_(0, 1)
    if not (shares > JUMP).any():
        return None
    # Halving the step halves the change of a smooth slope, but leaves a jump in one of the halves.
    row, seen = int(shares.argmax()), []
    least = JUMP**2 * changes[row].item()
    for _ in range(min(int(math.log2(max(span, SPAN) / at.eps)) - 2, MOST_HALVINGS)):
        (start, first), (end, last) = ends
        seen.append(abs(first[row] - last[row]).item())
        if not seen[-1] > least:
            return None
        middle = slopes(share := (start + end) / 2)
        ends[bool(abs(first[row] - middle[row]) > abs(last[row] - middle[row]))] = share, middle
    return KINK.format(problem.rows.name(row)) if seen[-1] > seen[-4] / 3 else None
