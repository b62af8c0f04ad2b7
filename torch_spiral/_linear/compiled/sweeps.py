"""The paper's sweep. It mirrors `Table.visit`."""

import math

import numpy as np

from ..._basics import polynomial
from ..._solver import rounding
from ..._solver.table import MAX_SHRINKS, SIGMA
from .compiler import Array, Arrays, borrowed, jit
from .rows import row_add, row_dot, sample_loss

DONE, OUT_OF_BUDGET, STUCK = range(3)

cubic_root, loss_noise = borrowed(polynomial.cubic_root), borrowed(rounding.loss_noise)
loss_change, exceeds = borrowed(rounding.loss_change), borrowed(rounding.exceeds)


@jit
def table_prox(
    anchor: Arrays,
    penalty: Arrays,
    drift: Array,
    shift: Array,
    inverse_stepsize: float,
    factor: float,
    x: Array,
) -> None:
    """`Table.prox`, into `x`. `factor` is `∇h(u) / u`."""
    (u, gradient, _), (terms, balls, quartic, quadratic) = anchor, penalty
    metric = 1.0 if quartic else quadratic
    scale, step = factor / metric, 1 / (inverse_stepsize * metric)
    l1, l2, low, high = terms[0], terms[1], terms[2], terms[3]
    for j in range(len(x)):
        point, level = scale * u[j] - step * (drift[j] - shift[j] + gradient[j]), step * l1[j]
        point = (point - min(max(point, -level), level)) / (1 + step * l2[j])
        x[j] = min(max(point, low[j]), high[j])
    for ball in range(len(balls)):
        part = x[int(balls[ball, 0]) : int(balls[ball, 1])]
        size = math.sqrt(inner(part, part))
        if size > balls[ball, 2]:
            rescale(part, balls[ball, 2] / size)
    if quartic:
        rescale(x, 1 / cubic_root(quartic, quadratic, inner(x, x)))


@jit
def inner(a: Array, b: Array) -> float:
    total = 0.0
    for j in range(len(a)):
        total += np.float64(a[j]) * b[j]
    return total


@jit
def rescale(x: Array, factor: float) -> None:
    for j in range(len(x)):
        x[j] *= factor


@jit
def sweep(
    problem: Arrays, places: Arrays, anchor: Arrays, penalty: Arrays, table: Arrays, tests: Arrays
) -> tuple[float, float, float, int, int]:
    """`Table.visit` for each block in turn.

    Returns the new `1 / γ̂`, intercept and spread, the samples evaluated, and the outcome.
    """
    weight_at, bias_at, edges, order = places
    u, _, predictions = anchor
    quartic, quadratic = penalty[2], penalty[3]
    drift, shift, inverses, inverse_stepsize = table
    adaptive, recent_norm, gradient_norm, eps, budget = tests
    matrix, (samples, outputs) = problem[0], predictions.shape
    features = (len(u) - (outputs if bias_at >= 0 else 0)) // outputs
    x, step = np.empty_like(u), np.empty_like(u)
    t, rise, before = np.empty(outputs, u.dtype), np.empty(outputs), np.empty(outputs)
    changes = np.empty((np.diff(edges).max(), outputs))
    factor = quadratic + quartic * inner(u, u)
    intercept, spread, spent = 0.0, 0.0, 0
    for block in order:
        first, count = edges[block], edges[block + 1] - edges[block]
        share, growth = count / samples, 0.0
        for attempt in range(MAX_SHRINKS + 1):
            if attempt == MAX_SHRINKS or spent + count > budget:
                outcome = STUCK if attempt == MAX_SHRINKS else OUT_OF_BUDGET
                return inverse_stepsize, intercept, spread, spent, outcome
            spent += count
            table_prox(anchor, penalty, drift, shift, inverse_stepsize, factor, x)  # step 9
            for j in range(len(u)):
                step[j] = x[j] - u[j]
            old = new = slope = slope_change = 0.0
            for row in range(count):
                i = first + row
                for k in range(outputs):
                    rise[k] = row_dot(matrix, i, step[weight_at + k * features :])
                    rise[k] += step[bias_at + k] if bias_at >= 0 else 0.0
                    t[k] = predictions[i, k] + rise[k]
                old += sample_loss(problem, i, predictions[i], before) / count
                new += sample_loss(problem, i, t, changes[row]) / count
                for k in range(outputs):
                    changes[row, k] -= before[k]
                    slope += before[k] * rise[k] / count
                    slope_change += changes[row, k] * rise[k] / count
            squared = inner(step, step) if adaptive or quartic else 0.0
            growth = squared + 2 * inner(step, u) if quartic else 0.0  # ‖x‖² − ‖u‖²
            if not adaptive:
                break
            constant, length = inverses[block] / share, math.sqrt(squared)
            noise = loss_noise(old, length, constant * factor, recent_norm, eps)
            excess = loss_change(old, new, slope, slope + slope_change, noise, eps) - slope
            distance = factor * squared / 2 + quartic * growth * growth / 4
            over = excess - constant * distance if math.isfinite(new + slope_change) else math.nan
            if not exceeds(over, length, constant * factor, recent_norm, gradient_norm, eps):
                intercept += share * (excess - slope_change)
                spread += inverses[block] * (distance + quartic * growth * squared / 2)
                break
            inverse_stepsize += inverses[block] * (1 / SIGMA - 1)  # test 9.b
            inverses[block] /= SIGMA
        for row in range(count):  # step 10
            for k in range(outputs):
                row_add(
                    matrix,
                    first + row,
                    changes[row, k] / samples,
                    drift[weight_at + k * features :],
                )
                if bias_at >= 0:
                    drift[bias_at + k] += changes[row, k] / samples
        along, outward = inverses[block] * factor, inverses[block] * quartic * growth
        for j in range(len(u)):
            shift[j] += along * step[j] + outward * x[j]
    return inverse_stepsize, intercept, spread, spent, DONE
