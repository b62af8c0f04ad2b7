"""Minimises an L-BFGS model of the loss plus any `g`, by accelerated proximal gradient steps.

They need only the prox, cost no pass, and end on a prox output.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._core.point import Iterate
from .._core.scalars import dots, to_device, to_host
from ._pairs import Pairs

MOST_STEPS = 200  # and fewer if the prox is known to be dear
LEAST_STEPS = 16  # and two for each parameter, since with few a pass gains more
ACCURACY = 0.05  # of the first step's length, below which the model counts as minimised


def minimise_with_prox(point: Iterate, pairs: Pairs, metric: Tensor) -> Tensor | None:
    """Return the direction from `point.z`, for the model that BFGS builds on `diag(metric)`."""
    if (times := _hessian_product(pairs, metric)) is None:
        return None
    curvature, goal, t = point.stiffness, None, 1.0
    x = ahead = point.z
    slope = slope_ahead = point.gradient  # of the model
    for _ in range(min(MOST_STEPS, LEAST_STEPS + 2 * len(x), point.penalty.affordable_proxes)):
        new = point.penalty.prox(torch.add(ahead, slope_ahead, alpha=-1 / curvature), 1 / curvature)
        step = new - ahead
        image = times(step)
        squared, bend, onward = dots((step, step), (step, image), (step, new - x))
        if not math.isfinite(squared + bend):
            break
        if bend > curvature * squared:  # the model is stiffer than assumed
            curvature = 1.5 * bend / squared
            continue
        t, before = (1.0, 1.0) if onward < 0 else ((1 + math.sqrt(1 + 4 * t * t)) / 2, t)
        new_slope, weight = image.add_(slope_ahead), 1 + (before - 1) / t
        ahead, slope_ahead = torch.lerp(x, new, weight), torch.lerp(slope, new_slope, weight)
        x, slope, residual = new, new_slope, curvature * math.sqrt(squared)
        goal = ACCURACY * residual if goal is None else goal
        if residual <= goal:
            break
    return None if x is point.z else x - point.z


def _hessian_product(pairs: Pairs, metric: Tensor) -> Callable[[Tensor], Tensor] | None:
    """`x ↦ B x`, with `B = D − Wᵀ M⁻¹ W` and `W = [S D; Y]`."""
    rows, lower = torch.cat([pairs.steps * metric, pairs.changes]), pairs.cross * pairs.newer
    corner = to_host(rows[: len(pairs)] @ pairs.steps.T)
    middle = np.block([[corner, lower], [lower.T, -np.eye(len(pairs))]])
    inverse, failure = torch.linalg.inv_ex(torch.from_numpy(middle))
    if failure:
        return None
    small, columns = to_device(inverse.numpy(), metric), rows.T
    return lambda x: (metric * x).addmv_(columns, small @ (rows @ x), alpha=-1)
