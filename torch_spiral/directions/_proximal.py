"""Minimises an L-BFGS model of the loss plus any `g`, by accelerated proximal gradient steps.

They need only the prox, cost no pass, and end on a prox output.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from .._basics.arrays import FEW_ENTRIES, SHORT, Array, Backend, NumPy, Torch, backend
from .._basics.scalars import dots
from .._core.point import Iterate
from ._pairs import Pairs

MOST_STEPS = 200  # and fewer if the prox is known to be dear
LEAST_STEPS = 16  # and two for each parameter, since with few a pass gains more
ACCURACY = 0.3  # of the first step's length, below which the model counts as minimised
SLACK = 3.0  # times a typical entry of that step: the greatest error that a dear prox may leave
ROUGH_STEPS = 4  # of a prox that iterates, since the next call will refine it
# The factors on the assumed curvature after a step that passes, and on that of one which does not.
# The model is far softer on the face than off it, so the steps can mostly be long.
RELAX, STIFFEN = 0.8, 2.0


def accelerated_steps(
    start: Array,
    gradient: Array,
    times: Callable[[Array], Array],
    prox: Callable[[Array, float], Array],
    curvature: float,
    count: int,
) -> Iterator[tuple[Array, Array, float, float]]:
    """FISTA with restarts, on a quadratic with that `gradient` at `start` and the Hessian `times`.

    Of `count` tries, each that descends yields its point, its step, the curvature that it
    assumed, and the norm of its residual, which is the product of those two.
    """
    x = ahead = start
    slope = slope_ahead = gradient
    xp, t = backend(start), 1.0
    for _ in range(count):
        new = prox(xp.add(ahead, slope_ahead, alpha=-1 / curvature), 1 / curvature)
        image = times(step := new - ahead)
        squared, bend, onward = dots((step, step), (step, image), (step, new - x))
        if not math.isfinite(squared + bend):
            return
        if bend > curvature * squared:  # the model is stiffer than assumed
            curvature = STIFFEN * bend / squared
            continue
        t, before = (1.0, 1.0) if onward < 0 else ((1 + math.sqrt(1 + 4 * t * t)) / 2, t)
        new_slope, weight = image + slope_ahead, 1 + (before - 1) / t
        ahead, slope_ahead = xp.lerp(x, new, weight), xp.lerp(slope, new_slope, weight)
        x, slope = new, new_slope
        yield x, step, curvature, curvature * math.sqrt(squared)
        curvature *= RELAX


def minimise_with_prox(point: Iterate, pairs: Pairs, metric: Tensor) -> Tensor | None:
    """Return the direction from `point.z`, for the model that BFGS builds on `diag(metric)`."""
    # On a short vector, the many small steps spend most of their time on the calls.
    is_short = len(metric) <= min(SHORT, FEW_ENTRIES // (2 * pairs.count))
    xp: Backend = NumPy if is_short and metric.is_cpu else Torch
    if (times := _hessian_product(pairs, metric, xp)) is None:
        return None
    penalty, z, x, goal = point.penalty, point.z, None, None
    starts, warm = penalty.warm_starts(point.arrays.starts)
    for start in starts:
        start.steps, start.slack = ROUGH_STEPS, SLACK * point.gap / math.sqrt(len(z))
    calls: deque[tuple[Tensor, float]] = deque(maxlen=1)

    def prox(given: Array, step: float) -> Array:
        first, x = not calls, xp.tensor(given)  # the first is the plain step
        calls.append((x, step))
        return xp.array(point.v if first else penalty.prox(x.clone() if starts else x, step, warm))

    count = min(MOST_STEPS, LEAST_STEPS + 2 * len(z), penalty.affordable_proxes)
    begun = xp.array(z), xp.array(point.gradient)
    for x, *_, size in accelerated_steps(*begun, times, prox, point.stiffness, count):  # noqa: B007
        goal = ACCURACY * size if goal is None else goal
        if size <= goal:
            break
    if x is not None and any(start.dual is not None for start in starts):
        for start in starts:  # a rough prox leaves the flat pieces not quite flat
            start.steps = 0
        return penalty.prox(*calls.pop(), warm) - z
    return None if x is None else xp.tensor(x) - z


def _hessian_product(pairs: Pairs, metric: Tensor, xp: Backend) -> Callable[[Array], Array] | None:
    """`x ↦ B x`, with `B = D − Wᵀ M⁻¹ W` and `W = [S D; Y]`."""
    rows, lower = metric.new_empty(2 * pairs.count, len(metric)), pairs.cross * pairs.newer
    torch.mul(pairs.steps, metric, out=rows[: pairs.count])
    rows[pairs.count :] = pairs.changes
    (corner,) = Torch.to_host([rows[: pairs.count] @ pairs.steps.T])
    middle = np.block([[corner, lower], [lower.T, -np.eye(pairs.count)]])
    inverse, failure = torch.linalg.inv_ex(torch.from_numpy(middle))
    if failure:
        return None
    small, rows, metric = map(xp.array, (Torch.to_device(inverse.numpy(), metric), rows, metric))
    return lambda x: metric * x - (small @ (rows @ x)) @ rows
