"""The loss and the products of one sample."""

import math

import numpy as np

from ..losses import PCA, Logistic, Multinomial, PhaseRetrieval, Squared
from .compiler import Array, Arrays, inlined

SQUARED, LOGISTIC, MULTINOMIAL, PRINCIPAL = Squared.code, Logistic.code, Multinomial.code, PCA.code
PHASE = PhaseRetrieval.code


def require_known(code: int) -> None:
    """Raise unless the loops here have the formulas for this loss. They cannot raise themselves."""
    if code not in (SQUARED, LOGISTIC, MULTINOMIAL, PRINCIPAL, PHASE):
        raise NotImplementedError(
            f"The compiled loops have no loss with the code {code}. Add it to scalar_loss."
        )


@inlined
def scalar_loss(code: int, t: float, b: float) -> tuple[float, float]:
    """The value and the derivative of a loss that takes each output alone."""
    if code == SQUARED:
        return (t - b) * (t - b) / 2, t - b
    if code == LOGISTIC:
        margin = t * b
        small = math.exp(-abs(margin))
        slope = -b * (small if margin > 0 else 1.0) / (1 + small)
        return math.log1p(small) + max(-margin, 0.0), slope
    if code == PRINCIPAL:
        return -t * t / 2, -t
    if code == PHASE:
        return (t * t - b) * (t * t - b) / 4, (t * t - b) * t
    return math.nan, math.nan


@inlined
def sample_loss(problem: Arrays, i: int, t: Array, slopes: Array) -> float:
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
def row_dot(matrix: Arrays, i: int, x: Array) -> float:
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
def row_add(matrix: Arrays, i: int, factor: float, x: Array) -> None:
    """`x += factor a_i`."""
    dense, starts, columns, entries = matrix
    factor = x.dtype.type(factor)
    if len(starts):
        for p in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            x[np.uint64(columns[p])] += factor * entries[p]
    else:
        for j in range(dense.shape[1]):
            x[j] += factor * dense[i, j]
