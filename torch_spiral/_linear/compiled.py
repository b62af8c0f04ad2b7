"""Numba versions of a `LinearModel`'s full pass and of the paper's sweep. Imported on first use.

`problem` is always (matrix arrays, loss code, targets, sample weights or an empty array).
"""

import math
from typing import Any

import numba
import numpy as np

from .. import _bregman
from .._algorithm import rounding
from .._algorithm.sweep import MAX_SHRINKS, SIGMA
from .losses import PCA, Logistic, Multinomial, Squared

Array = Any
DONE, OUT_OF_BUDGET, STUCK = range(3)
SQUARED, LOGISTIC, MULTINOMIAL, PRINCIPAL = Squared.code, Logistic.code, Multinomial.code, PCA.code

# Sums may be reordered, which lets them vectorise. NaN and inf keep their meaning.
OPTIONS: dict[str, Any] = {"cache": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
jit = numba.njit(**OPTIONS)
inlined = numba.njit(inline="always", **OPTIONS)
threaded = numba.njit(parallel=True, **OPTIONS)

cubic_root = jit(_bregman.cubic_root)
loss_noise, loss_change, exceeds = map(jit, (rounding.loss_noise, rounding.loss_change, rounding.exceeds))


@inlined
def scalar_loss(code: int, t: float, b: float) -> tuple[float, float]:
    """The value and the derivative of a loss that takes each output alone."""
    if code == SQUARED:
        return (t - b) * (t - b) / 2, t - b
    if code == LOGISTIC:
        margin = t * b
        small = math.exp(-abs(margin))
        return math.log1p(small) + max(-margin, 0.0), -b * (small if margin > 0 else 1.0) / (1 + small)
    if code == PRINCIPAL:
        return -t * t / 2, -t
    return (t * t - b) * (t * t - b) / 4, (t * t - b) * t


@inlined
def sample_loss(problem: Any, i: int, t: Array, slopes: Array) -> float:
    """Return the loss of sample `i` at the predictions `t`, and write its derivative to `slopes`."""
    _, code, targets, shares = problem
    share, value = shares[i] if len(shares) else 1.0, 0.0
    if code == MULTINOMIAL:
        top, label = t.max(), int(targets[i, 0])
        for k in range(len(t)):
            slopes[k] = math.exp(t[k] - top)
            value += slopes[k]
        for k in range(len(t)):
            slopes[k] = share * (slopes[k] / value - (k == label))
        return share * (math.log(value) + (top - t[label]))
    for k in range(len(t)):
        part, slope = scalar_loss(code, t[k], targets[i, min(k, targets.shape[1] - 1)])
        value, slopes[k] = value + part, share * slope
    return share * value


@inlined
def row_dot(matrix: Any, i: int, x: Array) -> float:
    """`⟨a_i, x⟩`."""
    dense, starts, columns, entries = matrix
    total = x.dtype.type(0)
    if len(starts):
        for p in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):  # unsigned: no wraparound
            total += entries[p] * x[np.uint64(columns[p])]
    else:
        for j in range(dense.shape[1]):
            total += dense[i, j] * x[j]
    return total


@inlined
def row_add(matrix: Any, i: int, factor: float, x: Array) -> None:
    """`x += factor a_i`."""
    dense, starts, columns, entries = matrix
    factor = x.dtype.type(factor)
    if len(starts):
        for p in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            x[np.uint64(columns[p])] += factor * entries[p]
    else:
        for j in range(dense.shape[1]):
            x[j] += factor * dense[i, j]


@jit
def pass_over(problem: Any, weight: Array, bias: Array, t: Array, first: int, last: int, total: Array) -> float:
    """The pass over some rows. `total` has a row per output: the weight's gradient, then the bias's."""
    matrix, features = problem[0], weight.shape[1]
    slopes, loss = np.empty(len(weight)), 0.0
    for i in range(first, last):
        for k in range(len(weight)):
            t[i, k] = row_dot(matrix, i, weight[k]) + bias[k]
        loss += sample_loss(problem, i, t[i], slopes)
        for k in range(len(weight)):
            row_add(matrix, i, slopes[k], total[k])
            total[k, features] += slopes[k]
    return loss


@threaded
def pass_in_parts(matrix_0: Array, matrix_1: Array, matrix_2: Array, matrix_3: Array, code: int, targets: Array, shares: Array, weight: Array, bias: Array, t: Array, totals: Array) -> Array:
    """One thread for each of `totals`. A parallel loop takes no nested tuples."""
    parts, rows = len(totals), len(t)
    losses = np.zeros(parts)
    for part in numba.prange(parts):
        problem = (matrix_0, matrix_1, matrix_2, matrix_3), code, targets, shares
        first, last = rows * np.int64(part) // parts, rows * (np.int64(part) + 1) // parts
        losses[part] = pass_over(problem, weight, bias, t, first, last, totals[part])
    return losses


def full_pass(problem: Any, weight: Array, bias: Array, t: Array, threads: int) -> tuple[float, Array, Array]:
    """Fill `t`, and return the summed loss and its gradients. Each row is read from memory once."""
    # The padding keeps the threads off each other's cache lines.
    totals = np.zeros((threads, len(weight), weight.shape[1] + 32), weight.dtype)
    losses = pass_in_parts(*problem[0], *problem[1:], weight, bias, t, totals)
    with np.errstate(all="ignore"):
        total = totals.sum(0)
    return sum(losses.tolist()), total[:, : weight.shape[1]], total[:, weight.shape[1]]


@jit
def table_prox(anchor: Any, penalty: Any, drift: Array, shift: Array, total: float, factor: float, x: Array) -> None:
    """`Table.prox`, into `x`. `factor` is `∇h(u) / u`."""
    (u, gradient, _), (terms, balls, quartic, quadratic) = anchor, penalty
    metric = 1.0 if quartic else quadratic
    scale, step = factor / metric, 1 / (total * metric)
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
def sweep(problem: Any, places: Any, anchor: Any, penalty: Any, table: Any, tests: Any) -> Any:
    """`Table.visit` for each block in turn.

    Returns the new `1 / γ̂`, intercept and spread, the samples evaluated, and the outcome.
    """
    weight_at, bias_at, edges, order = places
    u, _, predictions = anchor
    quartic, quadratic = penalty[2], penalty[3]
    drift, shift, inverses, total = table
    adaptive, extent, steepness, eps, budget = tests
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
                return total, intercept, spread, spent, STUCK if attempt == MAX_SHRINKS else OUT_OF_BUDGET
            spent += count
            table_prox(anchor, penalty, drift, shift, total, factor, x)  # step 9
            for j in range(len(u)):
                step[j] = x[j] - u[j]
            old = new = slope = bend = 0.0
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
                    bend += changes[row, k] * rise[k] / count
            squared = inner(step, step) if adaptive or quartic else 0.0
            growth = squared + 2 * inner(step, u) if quartic else 0.0  # ‖x‖² − ‖u‖²
            if not adaptive:
                break
            constant, length = inverses[block] / share, math.sqrt(squared)
            noise = loss_noise(old, length, constant * factor, extent, eps)
            excess = loss_change(old, new, slope, slope + bend, noise, eps) - slope
            distance = factor * squared / 2 + quartic * growth * growth / 4
            over = excess - constant * distance if math.isfinite(new + bend) else math.nan
            if not exceeds(over, length, constant * factor, extent, steepness, eps):
                intercept += share * (excess - bend)
                spread += inverses[block] * (distance + quartic * growth * squared / 2)
                break
            total += inverses[block] * (1 / SIGMA - 1)  # test 9.b
            inverses[block] /= SIGMA
        for row in range(count):  # step 10
            for k in range(outputs):
                row_add(matrix, first + row, changes[row, k] / samples, drift[weight_at + k * features :])
                if bias_at >= 0:
                    drift[bias_at + k] += changes[row, k] / samples
        along, outward = inverses[block] * factor, inverses[block] * quartic * growth
        for j in range(len(u)):
            shift[j] += along * step[j] + outward * x[j]
    return total, intercept, spread, spent, DONE
