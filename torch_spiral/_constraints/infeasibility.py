"""A proof that the constraints cannot hold nearby, as in Farkas's lemma.

For any multipliers `λ`, a feasible point `y` has `⟨λ, c(y) − bound⟩ ≤ 0`, where each row takes the
bound on its multiplier's side. Here that *gap* is positive. If, to first order, it cannot be closed
within a very long way, no feasible point is near. For convex constraints that holds exactly.
"""

import torch

from .._basics.scalars import dot, norm
from .._core.penalty import Penalty
from .lagrangian import Augmented
from .penalties import Penalties
from .rows import Rows

REACH = 0.4  # the way is `eps^−REACH` times as long as each row alone would need


def is_infeasible(rows: Rows, here: Augmented, penalties: Penalties, regularizer: Penalty) -> bool:
    """Whether the multipliers `here` are such a proof. The regularizers' constraints count too."""
    x, multipliers = here.z, here.multipliers
    excess = rows.values(x) - torch.where(multipliers > 0, rows.high, rows.low)
    if not (gap := dot(multipliers, excess.where(multipliers != 0, 0))) > 0:
        return False
    spans = gap / norm(multipliers * penalties.spans)
    reach = norm(penalties.units) * max(spans * here.eps**-REACH, 1)
    # The least of `⟨slope, move⟩ + ‖move‖² / (2 step)` is under `−gap / 2` if a move within reach
    # closes the gap.
    slope, step = rows.transposed(multipliers / gap), reach * reach
    move = regularizer.project(x - step * slope) - x
    return dot(slope, move) + dot(move, move) / (2 * step) > -1 / 2
