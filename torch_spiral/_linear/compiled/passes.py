"""The full pass: the loss and its gradient in one read of the data."""

import math

import numba
import numpy as np

from .compiler import Array, Arrays, inlined, jit, prefetch, threaded
from .rows import LOGISTIC, row_add, row_dot, sample_loss, scalar_loss

# Rows whose losses are summed at a time. One long sum rounds by more than the linesearch allows.
RUN = 256


@jit
def pass_over(
    problem: Arrays, weight: Array, bias: Array, t: Array, first: int, last: int, total: Array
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


@inlined
def eight_dots(dense: Array, i: int, w: Array, sums: Array) -> None:
    """`sums = dense[i : i + 8] w`, in one loop."""
    a = b = c = d = e = f = g = h = w.dtype.type(0)
    for j in range(len(w)):
        a, b = a + dense[i, j] * w[j], b + dense[i + 1, j] * w[j]
        c, d = c + dense[i + 2, j] * w[j], d + dense[i + 3, j] * w[j]
        e, f = e + dense[i + 4, j] * w[j], f + dense[i + 5, j] * w[j]
        g, h = g + dense[i + 6, j] * w[j], h + dense[i + 7, j] * w[j]
    sums[0], sums[1], sums[2], sums[3] = a, b, c, d
    sums[4], sums[5], sums[6], sums[7] = e, f, g, h


@inlined
def eight_adds(dense: Array, i: int, factors: Array, x: Array) -> None:
    """`x += factorsᵀ dense[i : i + 8]`, in one loop."""
    a, b, c, d = factors[0], factors[1], factors[2], factors[3]
    e, f, g, h = factors[4], factors[5], factors[6], factors[7]
    for j in range(dense.shape[1]):
        part = a * dense[i, j] + b * dense[i + 1, j] + c * dense[i + 2, j] + d * dense[i + 3, j]
        part += e * dense[i + 4, j] + f * dense[i + 5, j]
        x[j] += part + g * dense[i + 6, j] + h * dense[i + 7, j]


@jit
def quick_pass_over(
    problem: Arrays, weight: Array, bias: Array, t: Array, first: int, last: int, total: Array
) -> float:
    """`pass_over` for one output, eight rows at a time, which keeps up with the memory."""
    matrix, code, targets, shares = problem
    dense, w, gradient = matrix[0], weight[0], total[0]
    sparse, end = len(matrix[1]) > 0, last - (last - first) % 8
    span = dense.shape[1] * dense.itemsize
    sums, slopes, loss, along = np.empty(8), np.empty(8, w.dtype), 0.0, 0.0
    for i in range(first, end, 8):
        if sparse:
            for r in range(8):
                sums[r] = row_dot(matrix, i + r, w)
        else:
            eight_dots(dense, i, w, sums)
        product = 0.0  # Π (1 + small) − 1: the logistic loss takes one logarithm for all eight
        for r in range(8):
            if 0 < span <= 2048:  # rows this short are too many streams for the hardware to foresee
                ahead = np.intp(dense.ctypes.data) + (i + r + 16) * dense.strides[0]
                for offset in range(0, span, 64):
                    prefetch(ahead + offset)
            t[i + r, 0], b = sums[r] + bias[0], targets[i + r, 0]
            if code == LOGISTIC and not len(shares):
                margin = t[i + r, 0] * b
                small = math.exp(-abs(margin))
                product += small + product * small
                value, slope = max(-margin, 0.0), -b * (small if margin > 0 else 1.0) / (1 + small)
            else:
                value, slope = scalar_loss(code, t[i + r, 0], b)
            share = shares[i + r] if len(shares) else 1.0
            loss, along, slopes[r] = loss + share * value, along + share * slope, share * slope
        loss += math.log1p(product) if product else 0.0
        if sparse:
            for r in range(8):
                row_add(matrix, i + r, slopes[r], gradient)
        else:
            eight_adds(dense, i, slopes, gradient)
    gradient[len(w)] += along
    return loss + pass_over(problem, weight, bias, t, end, last, total)


@threaded
def pass_in_parts(
    dense: Array,
    starts: Array,
    columns: Array,
    entries: Array,
    code: int,
    targets: Array,
    shares: Array,
    weight: Array,
    bias: Array,
    t: Array,
    totals: Array,
) -> Array:
    """The loss of each run, on one thread for each of `totals`. It can take no nested tuples."""
    parts, size = len(totals), min(RUN, -(-len(t) // len(totals)))
    losses = np.empty(-(-len(t) // size))
    for part in numba.prange(parts):
        problem, total = ((dense, starts, columns, entries), code, targets, shares), totals[part]
        share = np.int64(part) * len(losses)
        for run in range(share // parts, (share + len(losses)) // parts):
            first, last = run * size, min((run + 1) * size, len(t))
            if len(weight) == 1:
                losses[run] = quick_pass_over(problem, weight, bias, t, first, last, total)
            else:
                losses[run] = pass_over(problem, weight, bias, t, first, last, total)
    return losses


def full_pass(
    problem: Arrays, weight: Array, bias: Array, t: Array, threads: int
) -> tuple[float, Array, Array]:
    """Fill `t`, and return the summed loss and its gradients."""
    # The padding keeps the threads off each other's cache lines.
    totals = np.zeros((threads, len(weight), weight.shape[1] + 32), weight.dtype)
    losses = pass_in_parts(*problem[0], *problem[1:], weight, bias, t, totals)
    with np.errstate(all="ignore"):
        loss, total = float(losses.sum()), totals.sum(0)
    return loss, total[:, : weight.shape[1]], total[:, weight.shape[1]]
