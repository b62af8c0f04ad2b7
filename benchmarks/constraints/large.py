"""Large constrained problems, in float64. `trust-constr` gets exact and sparse derivatives."""

import math
import time
import warnings
from pathlib import Path

import numpy as np
import scipy.optimize
import torch
from scipy import sparse

from torch_spiral import SPIRAL, Constraint, Result, prox

from ..report import Cost, Ratio, heading, row, timed
from .small import ACCURACY, VIOLATION

PATIENCE = 120  # the seconds that a peer gets
FEW = 100  # rows, up to which SLSQP runs; beyond, its dense step takes minutes


class Nearest:
    """The point nearest to `target` whose `rows` lie within their bounds."""

    low, high, limit = 0.0, math.inf, math.inf
    solution: np.ndarray | None

    def __init__(self, target: np.ndarray) -> None:
        self.target, self.start = target, np.zeros_like(target)

    def loss(self, x, array=np.asarray):
        return ((x - array(self.target)) ** 2).sum()

    def gradient(self, x):
        return 2 * (x - self.target)

    def hessian_times(self, x, v):
        return 2 * v

    def violation(self, x) -> float:
        values = self.rows(torch.from_numpy(x)).numpy()
        return max(abs(values - values.clip(self.low, self.high)).max(), abs(x).max() - self.limit)


class Positive(Nearest):
    name, count = "10000 rows `x ≥ 0`", 10000

    def __init__(self, rng) -> None:
        super().__init__(rng.standard_normal(self.count))
        self.solution = self.target.clip(0)

    def rows(self, w):
        return w

    def for_scipy(self) -> list:
        return [scipy.optimize.LinearConstraint(sparse.eye(self.count, format="csr"), 0)]


class Monotone(Nearest):
    name, count = "A monotone fit of 2000 points", 1999

    def __init__(self, rng) -> None:
        super().__init__(np.linspace(0, 3, 2000) + rng.standard_normal(2000) / 2)
        self.solution = scipy.optimize.isotonic_regression(self.target).x

    def rows(self, w):
        return w.diff()

    def for_scipy(self) -> list:
        steps = sparse.diags([-1.0, 1.0], [0, 1], (self.count, self.count + 1), format="csr")
        return [scipy.optimize.LinearConstraint(steps, 0)]


class Orthogonal(Nearest):
    """The peers get only the upper triangle, since they need independent rows."""

    name, count = "The nearest 30 x 5 with `WᵀW = I`", 25
    low = high = np.eye(5)

    def __init__(self, rng) -> None:
        super().__init__(rng.standard_normal(150))
        left, _, right = np.linalg.svd(self.target.reshape(30, 5), full_matrices=False)
        self.start, self.solution = rng.standard_normal(150), (left @ right).ravel()

    def rows(self, w):
        return w.reshape(30, 5).T @ w.reshape(30, 5)

    def for_scipy(self) -> list:
        i, j = upper = np.triu_indices(5)

        def jacobian(x):
            columns, unit = x.reshape(30, 5).T[:, :, None], np.eye(5)[:, None]
            return (columns[i] * unit[j] + columns[j] * unit[i]).reshape(len(i), -1)

        def hessian(x, multipliers):
            half = sparse.coo_array((multipliers, upper), (5, 5))
            return sparse.kron(sparse.eye(30), half + half.T, "csr")

        values, bound = lambda x: self.rows(x)[upper], self.low[upper]
        return [scipy.optimize.NonlinearConstraint(values, bound, bound, jacobian, hessian)]


class Dense(Nearest):
    """A convex loss under bounds, 50 linear equalities and 50 convex quadratic inequalities."""

    name, count, limit, solution = "2000 unknowns and 100 dense rows", 100, 1.0, None

    def __init__(self, rng) -> None:
        super().__init__(rng.standard_normal(size := 2000))
        self.curvature = np.geomspace(1, 30, size)
        self.factors = rng.standard_normal((20, size)) / 10
        self.A, self.B = rng.standard_normal((50, size)), rng.random((50, size)) ** 4
        inside = rng.uniform(-0.8, 0.8, size)
        self.low = np.append(self.A @ inside, np.full(50, -math.inf))
        self.high = np.append(self.A @ inside, self.B @ inside**2)

    def loss(self, x, array=np.asarray):
        away = array(self.curvature) @ (x - array(self.target)) ** 2 / 2
        return away + ((array(self.factors) @ x) ** 2).sum() / 2 + (x**4).sum() / 4

    def gradient(self, x):
        return self.curvature * (x - self.target) + self.factors.T @ (self.factors @ x) + x**3

    def hessian_times(self, x, v):
        return (self.curvature + 3 * x**2) * v + self.factors.T @ (self.factors @ v)

    def rows(self, w):
        return torch.cat([torch.from_numpy(self.A) @ w, torch.from_numpy(self.B) @ w.square()])

    def for_scipy(self) -> list:
        inequalities = scipy.optimize.NonlinearConstraint(
            lambda x: self.B @ x**2,
            -math.inf,
            self.high[50:],
            lambda x: 2 * self.B * x,
            lambda x, multipliers: sparse.diags(2 * multipliers @ self.B),
        )
        return [scipy.optimize.LinearConstraint(self.A, self.low[:50], self.low[:50]), inequalities]


def spiral(p: Nearest) -> tuple[np.ndarray, Result]:
    w = torch.tensor(p.start, requires_grad=True)
    box = prox.Box(-p.limit, p.limit) if p.limit < math.inf else None
    rows = Constraint(lambda: p.rows(w), p.low, p.high)
    result = SPIRAL([w], [None], regularizer=box).solve(
        lambda _: p.loss(w, torch.from_numpy), constraints=rows, progress=False
    )
    return w.detach().numpy(), result


def peer(p: Nearest, method: str, level: float, **given) -> Cost:
    """Its seconds until it is accurate: of five runs, unless the first is long."""
    constraints, reached = p.for_scipy(), []

    def once() -> None:
        def watch(intermediate_result) -> None:
            x = intermediate_result.x
            if p.loss(x) <= level and p.violation(x) < VIOLATION:
                reached.append(True)
                raise StopIteration
            if time.perf_counter() > deadline:
                raise StopIteration

        deadline = time.perf_counter() + PATIENCE
        scipy.optimize.minimize(
            p.loss,
            p.start,
            jac=p.gradient,
            method=method,
            bounds=scipy.optimize.Bounds(-p.limit, p.limit) if p.limit < math.inf else None,
            constraints=constraints,
            callback=watch,
            tol=1e-12,
            **given,
        )

    runs = timed(once, 1).runs
    return Cost([*runs, *timed(once, 4 * (runs[0] < 10)).runs], stopped=not reached)


def run(folder: Path) -> list[Ratio]:
    warnings.simplefilter("ignore")
    columns = ["problem", "passes", "row evaluations", "violation", "SPIRAL", "trust-constr"]
    heading("Constraints: seconds for large problems", [*columns, "ratio", "SLSQP"])
    ratios = []
    for kind in (Positive, Monotone, Orthogonal, Dense):
        x, result = spiral(p := kind(np.random.default_rng(0)))
        level = p.loss(x if p.solution is None else p.solution) * (1 + ACCURACY)
        if result.status != "converged" or p.loss(x) > level:
            raise SystemExit(f"{p.name} was not solved: {result.message}")
        exact = {"hessp": p.hessian_times, "options": {"sparse_jacobian": True}}
        ours, trust = timed(lambda p=p: spiral(p)), peer(p, "trust-constr", level, **exact)
        slsqp = [peer(p, "SLSQP", level)] if p.count <= FEW else []
        counts = int(result.passes), result.row_evaluations, float(p.violation(x))
        row(p.name, *counts, ours, trust, Ratio.of("", ours, trust), *(slsqp or [""]))
        ratios.append(Ratio.of(f"{p.name}: SciPy", ours, trust, *slsqp))
    return ratios
