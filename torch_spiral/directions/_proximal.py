"""Minimises an L-BFGS model of the loss plus any `g`, by accelerated proximal gradient steps.

They need only the prox, cost no pass, and end on a prox output.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._basics.arrays import Torch
from .._basics.scalars import dots
from .._core.point import Iterate
from ._pairs import Pairs

MOST_STEPS = 200  # and fewer if the prox is known to be dear
LEAST_STEPS = 16  # and two for each parameter, since with few a pass gains more
ACCURACY = 0.2  # of the first step's length, below which the model counts as minimised
SLACK = 3.0  # times a typical entry of that step: the greatest error that a dear prox may leave
FAST = 0.6  # but steps that shrink by more are cheap digits, and go on
# The factors on the assumed curvature after a step that passes, and on that of one which does not.
# The model is far softer on the face than off it, so the steps can mostly be long.
RELAX, STIFFEN = 0.8, 2.0


def minimise_with_prox(point: Iterate, pairs: Pairs, metric: Tensor) -> Tensor | None:
    """Return the direction from `point.z`, for the model that BFGS builds on `diag(metric)`."""
    if (times := _hessian_product(pairs, metric)) is None:
        return None
    penalty, curvature, goal, t = point.penalty, point.stiffness, None, 1.0
    x = ahead = point.z
    residual = math.inf
    slope = slope_ahead = point.gradient  # of the model
    starts, warm = penalty.warm_starts()

    for start in starts:
        start.slack = SLACK * point.gap / math.sqrt(len(x))

    def descend(rough: bool) -> Tensor:
        for start in starts:
            start.rough = rough
        return penalty.prox(
            torch.add(ahead, slope_ahead, alpha=-1 / curvature), 1 / curvature, warm
        )

    for count in range(min(MOST_STEPS, LEAST_STEPS + 2 * len(x), penalty.affordable_proxes)):
        new = descend(rough=True) if count else point.v
        step = new - ahead
        image = times(step)
        squared, bend, onward = dots((step, step), (step, image), (step, new - x))
        if not math.isfinite(squared + bend):
            break
        if bend > curvature * squared:  # the model is stiffer than assumed
            curvature = STIFFEN * bend / squared
            continue
        t, before = (1.0, 1.0) if onward < 0 else ((1 + math.sqrt(1 + 4 * t * t)) / 2, t)
        new_slope, weight = image.add_(slope_ahead), 1 + (before - 1) / t
        ahead, slope_ahead = torch.lerp(x, new, weight), torch.lerp(slope, new_slope, weight)
        x, slope, last, residual = new, new_slope, residual, curvature * math.sqrt(squared)
        goal = ACCURACY * residual if goal is None else goal
        if FAST * last <= residual <= goal:
            break
        curvature *= RELAX
    if x is point.z:
        return None
    unsettled = any(start.dual is not None for start in starts)  # its flat pieces are not yet flat
    return (descend(rough=False) if unsettled else x) - point.z


def _hessian_product(pairs: Pairs, metric: Tensor) -> Callable[[Tensor], Tensor] | None:
    """`x ↦ B x`, with `B = D − Wᵀ M⁻¹ W` and `W = [S D; Y]`."""
    rows, lower = torch.cat([pairs.steps * metric, pairs.changes]), pairs.cross * pairs.newer
    (corner,) = Torch.to_host([rows[: pairs.count] @ pairs.steps.T])
    middle = np.block([[corner, lower], [lower.T, -np.eye(pairs.count)]])
    inverse, failure = torch.linalg.inv_ex(torch.from_numpy(middle))
    if failure:
        return None
    small, columns = Torch.to_device(inverse.numpy(), metric), rows.T
    return lambda x: (metric * x).addmv_(columns, small @ (rows @ x), alpha=-1)
