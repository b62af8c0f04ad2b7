"""Numba versions of a `LinearModel`'s full pass and of the paper's sweep. Imported on first use.

`problem` is always (matrix arrays, loss code, targets, sample weights or an empty array).
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from .. import _bregman
from .._algorithm import rounding
from .._algorithm.sweep import MAX_SHRINKS, SIGMA
from .losses import PCA, Logistic, Multinomial, Squared

Array = Any
DONE, OUT_OF_BUDGET, STUCK = range(3)
SQUARED, LOGISTIC, MULTINOMIAL, PRINCIPAL = Squared.code, Logistic.code, Multinomial.code, PCA.code

# Sums may be reordered, which lets them vectorise. NaN and inf keep their meaning.
OPTIONS: dict[str, Any] = {
    "cache": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
}
jit = numba.njit(**OPTIONS)
inlined = numba.njit(inline="always", **OPTIONS)

cubic_root = jit(_bregman.cubic_root)
loss_noise, loss_change, exceeds = map(
    jit, (rounding.loss_noise, rounding.loss_change, rounding.exceeds)
)


def threaded(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a parallel loop that runs on as many threads as torch does."""
    kernel = numba.njit(parallel=True, **OPTIONS)(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        threads = torch.get_num_threads()
        before = numba.get_num_threads()
        numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))
        try:
            return kernel(*arguments)
        finally:
            numba.set_num_threads(before)
            if torch.get_num_threads() != threads:  # numba's start resets the OpenMP they share
                torch.set_num_threads(threads)

    return call


@intrinsic
def prefetch(context: Any, address: Any) -> Any:
    """Ask the processor to start loading the cache line at an address, which need not be valid."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, integer = cgutils.voidptr_t, cgutils.int32_t
        kind = ir.FunctionType(ir.VoidType(), [pointer, integer, integer, integer])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(
            function, [builder.inttoptr(arguments[0], pointer), integer(0), integer(2), integer(1)]
        )

    return numba.void(numba.intp), generate


@inlined
def scalar_loss(code: int, t: float, b: float) -> tuple[float, float]:
    """The value and the derivative of a loss that takes each output alone."""
    if code == SQUARED:
        return (t - b) * (t - b) / 2, t - b
    if code == LOGISTIC:
        margin = t * b
        small = math.exp(-abs(margin))
        return math.log1p(small) + max(-margin, 0.0), -b * (small if margin > 0 else 1.0) / (
            1 + small
        )
    if code == PRINCIPAL:
        return -t * t / 2, -t
    return (t * t - b) * (t * t - b) / 4, (t * t - b) * t


@inlined
def sample_loss(problem: Any, i: int, t: Array, slopes: Array) -> float:
    """Return the loss of sample `i` at predictions `t`, and write its derivative to `slopes`."""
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
def pass_over(
    problem: Any, weight: Array, bias: Array, t: Array, first: int, last: int, total: Array
) -> float:
    """The pass over some rows. A row of `total` is the weight's gradient, then the bias's."""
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


@jit
def quick_pass_over(
    problem: Any, weight: Array, bias: Array, t: Array, first: int, last: int, total: Array
) -> float:
    """`pass_over` for one output, eight rows at a time, which keeps up with the memory."""
    matrix, code, targets, shares = problem
    dense, w, g, real = matrix[0], weight[0], total[0], weight.dtype.type
    sparse, features, end = len(matrix[1]) > 0, len(w), last - (last - first) % 8
    span = dense.shape[1] * dense.itemsize
    sums, slopes, loss, along = np.empty(8), np.empty(8, w.dtype), 0.0, 0.0
    for i in range(first, end, 8):
        if sparse:
            for r in range(8):
                sums[r] = row_dot(matrix, i + r, w)
        else:
            a = b = c = d = e = f = h = k = real(0)
            for j in range(features):
                x = w[j]
                a, b, c, d = (
                    a + dense[i, j] * x,
                    b + dense[i + 1, j] * x,
                    c + dense[i + 2, j] * x,
                    d + dense[i + 3, j] * x,
                )
                e, f, h, k = (
                    e + dense[i + 4, j] * x,
                    f + dense[i + 5, j] * x,
                    h + dense[i + 6, j] * x,
                    k + dense[i + 7, j] * x,
                )
            sums[0], sums[1], sums[2], sums[3], sums[4], sums[5], sums[6], sums[7] = (
                a,
                b,
                c,
                d,
                e,
                f,
                h,
                k,
            )
        product = (
            0.0  # Π (1 + small) − 1, so that the logistic loss takes one logarithm for all eight
        )
        for r in range(8):
            if 0 < span <= 2048:  # rows this short are too many streams for the hardware to foresee
                ahead = np.intp(dense.ctypes.data) + (i + r + 16) * dense.strides[0]
                for offset in range(0, span, 64):
                    prefetch(ahead + offset)
            t[i + r, 0] = sums[r] + bias[0]
            if code == LOGISTIC and not len(shares):
                margin = t[i + r, 0] * targets[i + r, 0]
                small = math.exp(-abs(margin))
                product += small + product * small
                value, slope = (
                    max(-margin, 0.0),
                    -targets[i + r, 0] * (small if margin > 0 else 1.0) / (1 + small),
                )
            else:
                value, slope = scalar_loss(code, t[i + r, 0], targets[i + r, 0])
            share = shares[i + r] if len(shares) else 1.0
            loss, along, slopes[r] = loss + share * value, along + share * slope, share * slope
        loss += math.log1p(product) if product else 0.0
        if sparse:
            for r in range(8):
                row_add(matrix, i + r, slopes[r], g)
        else:
            a, b, c, d, e, f, h, k = (
                slopes[0],
                slopes[1],
                slopes[2],
                slopes[3],
                slopes[4],
                slopes[5],
                slopes[6],
                slopes[7],
            )
            for j in range(features):
                upper = (
                    a * dense[i, j]
                    + b * dense[i + 1, j]
                    + c * dense[i + 2, j]
                    + d * dense[i + 3, j]
                )
                g[j] += (
                    upper
                    + e * dense[i + 4, j]
                    + f * dense[i + 5, j]
                    + h * dense[i + 6, j]
                    + k * dense[i + 7, j]
                )
    g[features] += along
    return loss + pass_over(problem, weight, bias, t, end, last, total)


@threaded
def pass_in_parts(
    matrix_0: Array,
    matrix_1: Array,
    matrix_2: Array,
    matrix_3: Array,
    code: int,
    targets: Array,
    shares: Array,
    weight: Array,
    bias: Array,
    t: Array,
    totals: Array,
) -> Array:
    """One thread for each of `totals`. A parallel loop takes no nested tuples."""
    parts, rows = len(totals), len(t)
    losses = np.zeros(parts)
    for part in numba.prange(parts):
        problem = (matrix_0, matrix_1, matrix_2, matrix_3), code, targets, shares
        first, last = rows * np.int64(part) // parts, rows * (np.int64(part) + 1) // parts
        if len(weight) == 1:
            losses[part] = quick_pass_over(problem, weight, bias, t, first, last, totals[part])
        else:
            losses[part] = pass_over(problem, weight, bias, t, first, last, totals[part])
    return losses


def full_pass(
    problem: Any, weight: Array, bias: Array, t: Array, threads: int
) -> tuple[float, Array, Array]:
    """Fill `t`, and return the summed loss and its gradients. Each row is read from memory once."""
    # The padding keeps the threads off each other's cache lines.
    totals = np.zeros((threads, len(weight), weight.shape[1] + 32), weight.dtype)
    losses = pass_in_parts(*problem[0], *problem[1:], weight, bias, t, totals)
    with np.errstate(all="ignore"):
        total = totals.sum(0)
    return sum(losses.tolist()), total[:, : weight.shape[1]], total[:, weight.shape[1]]


@threaded
def gather(
    dense: Array, first: int, stride: int, columns: Array, roots: Array, part: Array
) -> None:
    """Copy some columns of some rows into `part`, each row times its root. Column −1 is ones."""
    for r in numba.prange(len(part)):
        row = dense[first + np.int64(r) * stride]
        for j in range(len(columns)):
            part[r, j] = roots[r] * (row[np.uint64(columns[j])] if columns[j] >= 0 else 1)


@threaded
def sparse_gram(
    matrix: Any, features: int, members: Array, weights: Array, stride: int, parts: int
) -> Array:
    """As `gram.gram`, at a cost of the square of each row's entries among the `members`."""
    _, starts, columns, entries = matrix
    size, rows = len(members), len(weights)
    places = np.full(features + 1, size, np.uint32)  # the last is that of column −1
    for j in range(size):
        places[members[j]] = j
    totals = np.zeros((parts, size, size), entries.dtype)
    for part in numba.prange(parts):
        found, values, total = (
            np.empty(size + 1, np.uint32),
            np.empty(size + 1, entries.dtype),
            totals[part],
        )
        for r in range(rows * np.int64(part) // parts, rows * (np.int64(part) + 1) // parts):
            found[0], values[0] = places[features], 1
            count = int(found[0] < size)
            for p in range(np.uint64(starts[r * stride]), np.uint64(starts[r * stride + 1])):
                found[count], values[count] = places[np.uint64(columns[p])], entries[p]
                count += found[count] < size
            for a in range(count):
                line, factor = total[found[a]], weights[r] * values[a]
                line[found[a]] += factor * values[a] / 2
                for b in range(a):
                    line[found[b]] += factor * values[b]
    result = totals.sum(0)
    return result + result.T


@jit
def table_prox(
    anchor: Any, penalty: Any, drift: Array, shift: Array, total: float, factor: float, x: Array
) -> None:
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
                return (
                    total,
                    intercept,
                    spread,
                    spent,
                    STUCK if attempt == MAX_SHRINKS else OUT_OF_BUDGET,
                )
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
    return total, intercept, spread, spent, DONE
