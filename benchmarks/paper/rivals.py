"""The stochastic methods that the paper compares with, one sample at a time, compiled with numba.

Each is a generator that yields the epochs it has just spent and its iterate. An epoch is N
gradients of single samples, counted as the paper does: a stored inner product makes one free. The
stepsizes are those of the paper's authors, for the mean loss. Theory sets them, not tuning.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numba
import numpy as np

SQUARED, PHASE_RETRIEVAL, PCA = range(3)
Run = Iterator[tuple[float, np.ndarray]]


class Problem(NamedTuple):
    """The lasso and phase retrieval have an L1 term; PCA has the nonnegative unit ball."""

    A: np.ndarray
    b: np.ndarray
    loss: int
    strength: float

    def constants(self) -> np.ndarray:
        squares = (self.A**2).sum(1)
        return squares * (3 * squares + abs(self.b)) if self.loss == PHASE_RETRIEVAL else squares


@numba.njit(cache=True, fastmath=True)
def slope(p: Problem, i: int, z: np.ndarray) -> float:
    """The gradient of sample `i` is this times its row."""
    t = 0.0
    for j in range(len(z)):
        t += p.A[i, j] * z[j]
    return t - p.b[i] if p.loss == SQUARED else -t if p.loss == PCA else (t * t - p.b[i]) * t


@numba.njit(cache=True)
def slopes(p: Problem, z: np.ndarray) -> np.ndarray:
    return np.array([slope(p, i, z) for i in range(len(p.A))])


@numba.njit(cache=True)
def mirror(p: Problem, z: np.ndarray) -> np.ndarray:
    """`∇h(z)`: the kernel is quartic for phase retrieval, and Euclidean otherwise."""
    return z * (1 + z @ z) if p.loss == PHASE_RETRIEVAL else z


@numba.njit(cache=True)
def backward(p: Problem, s: np.ndarray, step: float) -> np.ndarray:
    """The minimiser of `step g(w) + h(w) − ⟨s, w⟩`."""
    if p.loss == PCA:
        w = np.maximum(s, 0.0)
        return w / max(math.sqrt(w @ w), 1.0)
    w = s - np.minimum(np.maximum(s, -step * p.strength), step * p.strength)
    size = math.sqrt(3 * (w @ w)) if p.loss == PHASE_RETRIEVAL else 0.0
    if size > 0:
        w *= 2 / size * math.sinh(math.asinh(1.5 * size) / 3)  # the root of ‖w‖² t³ + t = 1
    return w


def gap(p: Problem, z: np.ndarray, step: float) -> float:
    """The paper's measure `‖z − v‖`."""
    return float(
        np.linalg.norm(z - backward(p, mirror(p, z) - step * slopes(p, z) @ p.A / len(p.A), step))
    )


@numba.njit(cache=True)
def _sgd_epoch(p: Problem, z: np.ndarray, step: float, draws: np.ndarray) -> np.ndarray:
    for i in draws:
        z = backward(p, mirror(p, z) - step * slope(p, i, z) * p.A[i], step)
    return z


def _draws(p: Problem, seed: int) -> Iterator[np.ndarray]:
    rng = np.random.default_rng(seed)
    while True:
        yield rng.integers(len(p.A), size=len(p.A))


def prox_sgd(p: Problem, z: np.ndarray, seed: int = 0) -> Run:
    """The stepsize in epoch `t` is `0.1 / (1 + t/2)`."""
    for epoch, draws in enumerate(_draws(p, seed)):
        yield 1, (z := _sgd_epoch(p, z, 0.1 / (1 + epoch / 2), draws))


def smd(p: Problem, z: np.ndarray, seed: int = 0) -> Run:
    """Stochastic mirror descent. The stepsize in epoch `t = 1, 2, …` is `0.999 / (N L t)`."""
    first = 0.999 / (len(p.A) * p.constants().max())
    for epoch, draws in enumerate(_draws(p, seed)):
        yield 1, (z := _sgd_epoch(p, z, first / (1 + epoch), draws))


@numba.njit(cache=True)
def _corrected_epoch(
    p: Problem, z: np.ndarray, step: float, draws: np.ndarray, stored: np.ndarray, renew: bool
) -> np.ndarray:
    mean = stored @ p.A / len(p.A)
    for i in draws:
        change = slope(p, i, z) - stored[i]
        z = backward(p, z - step * (change * p.A[i] + mean), step)
        if renew:
            stored[i] += change
            mean += change / len(p.A) * p.A[i]
    return z


def prox_svrg(p: Problem, z: np.ndarray, seed: int = 0) -> Run:
    """The stepsize is `1 / (3 L N)`."""
    step = 1 / (3 * p.constants().max() * len(p.A))
    for draws in _draws(p, seed):
        yield 2, (z := _corrected_epoch(p, z, step, draws, slopes(p, z), False))


def prox_saga(p: Problem, z: np.ndarray, seed: int = 0) -> Run:
    """The stepsize is `1 / (3 L)` for a convex loss, and `1 / (5 L N)` otherwise.

    The authors count two epochs for `N` steps.
    """
    step = 1 / p.constants().max() / (3 if p.loss == SQUARED else 5 * len(p.A))
    stored = slopes(p, z)
    yield 1, z
    for draws in _draws(p, seed):
        yield 2, (z := _corrected_epoch(p, z, step, draws, stored, True))


@numba.njit(cache=True)
def _sarah_epoch(
    p: Problem, z: np.ndarray, step: float, weight: float, draws: np.ndarray
) -> np.ndarray:
    estimate = slopes(p, z) @ p.A / len(p.A)
    for i in draws:
        previous, z = z, z + weight * (backward(p, z - step * estimate, step) - z)
        estimate += (slope(p, i, z) - slope(p, i, previous)) * p.A[i]
    return z


def prox_sarah(p: Problem, z: np.ndarray, seed: int = 0) -> Run:
    """With `r = √(1.5 N)`, the stepsize is `2 N r / (4 r + 1)` and the weight `1 / (N L r)`.

    That is the theory's choice for the summed loss. `L` is the root mean square of the constants.
    """
    count, r = len(p.A), math.sqrt(1.5 * len(p.A))
    weight = 1 / (count * math.sqrt((p.constants() ** 2).mean()) * r)
    for draws in _draws(p, seed):
        yield 2, (z := _sarah_epoch(p, z, 2 * count * r / (4 * r + 1), weight, draws))


@numba.njit(cache=True)
def _finito_epoch(
    p: Problem, inverses: np.ndarray, table: np.ndarray, draws: np.ndarray
) -> np.ndarray:
    s, step = table.sum(0), 1 / inverses.sum()
    for i in draws:
        z = backward(p, step * s, step)
        term = inverses[i] * mirror(p, z) - slope(p, i, z) / len(p.A) * p.A[i]
        s += term - table[i]
        table[i] = term
    return backward(p, step * s, step)


def _finito(p: Problem, z: np.ndarray, low_memory: bool) -> Run:
    inverses, table = p.constants() / (0.999 * len(p.A)), None
    while True:
        if fresh := low_memory or table is None:
            table = np.outer(inverses, mirror(p, z)) - slopes(p, z)[:, None] / len(p.A) * p.A
        yield 1 + fresh, (z := _finito_epoch(p, inverses, table, np.arange(len(p.A))))


def finito(p: Problem, z: np.ndarray) -> Run:
    """Cyclic Finito/MISO with `γ_i = 0.999 N / L_i`; for phase retrieval, its Bregman form."""
    return _finito(p, z, False)


def low_memory_finito(p: Problem, z: np.ndarray) -> Run:
    """The same with a full update before each sweep. It could drop the table."""
    return _finito(p, z, True)
