"""General constraints: CUTEst's small problems, and a large one."""

import math
import multiprocessing
import time
import warnings
from pathlib import Path

import numpy as np
import scipy.optimize
import torch

from torch_spiral import SPIRAL, Constraint, prox

from .constrained_problems import SOLVERS, Outcome, Problem, names
from .report import Cost, Ratio, geometric_mean, heading, row, timed

ACCURACY, VIOLATION = 1e-5, 1e-6
FALSE = 1e-4  # a relative violation or residual beyond which a claim of convergence is false
FLAT = 1e-6  # of the objective; a smaller residual is stationary in any case
SIZE, ROWS, PATIENCE = 2000, 100, 120  # of the large problem; and the seconds that a peer gets


def is_false(p: Problem, outcome: Outcome) -> bool:
    """Whether a claimed solution is infeasible, or no multipliers of the right signs balance it.

    Each unknown counts in units of its size, or of 1 if that is larger.
    """
    x, start = outcome.x, p.at(p.start)[1]
    loss, gradient, values, jacobian = p.at(x)
    units = np.maximum(abs(x), 1)
    normals = np.vstack([jacobian * units, np.diag(units)])
    spans = np.linalg.norm(normals, axis=1).clip(min=1)
    values = np.append(values, x)
    below, above = (
        (np.append(p.low, p.lower) - values) / spans,
        (values - np.append(p.high, p.upper)) / spans,
    )
    if not max(below.max(), above.max()) <= FALSE:
        return True
    normals = normals / spans[:, None]
    active = np.vstack([-normals[below >= -FALSE], normals[above >= -FALSE], np.zeros(len(x))])
    found = scipy.optimize.lsq_linear(active.T, -gradient * units, (0, math.inf), "bvls")
    scale = max(np.linalg.norm(gradient * units), FALSE * np.linalg.norm(start * units), 1)
    return np.linalg.norm(found.fun) > max(FALSE * scale, FLAT * abs(loss))


def compare(name: str) -> dict[str, tuple[Outcome, float, float, bool]]:
    """Each solver's outcome, with its objective, its violation, and whether it claims falsely."""
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    p, found = Problem(name), {}
    for solver, run in SOLVERS.items():
        own = p.run(run)
        found[solver] = own, p.at(own.x)[0], p.violation(own.x), own.claimed and is_false(p, own)
    return found


def summarise(title: str, problems: list[str]) -> None:
    with multiprocessing.get_context("spawn").Pool() as pool:
        results = dict(zip(problems, pool.map(compare, problems, 1), strict=True))
    costs = {solver: {} for solver in SOLVERS}  # of what each has solved: to its end, and to there
    for name, found in results.items():
        best = min((f for _, f, violation, _ in found.values() if violation < VIOLATION), default=0)
        level = best + ACCURACY * max(abs(best), 1)
        for solver, (outcome, *end, _) in found.items():
            good = [f <= level and v < VIOLATION for f, v in (*outcome.trace, end)]
            if good[-1]:
                costs[solver][name] = len(outcome.trace), good.index(True) + 1
    columns = ["solver", "solves", "evaluations over SLSQP's", "until first accurate"]
    heading(title, [*columns, "claims convergence", "falsely"])
    for solver, own in costs.items():
        both = [np.divide(own[name], cost) for name, cost in costs["SLSQP"].items() if name in own]
        claims = sum(found[solver][0].claimed for found in results.values())
        false = [name for name, found in results.items() if found[solver][3]]
        row(
            solver,
            f"{len(own)} of {len(problems)}",
            *map(geometric_mean, zip(*both, strict=True)),
            claims,
            len(false),
        )
        if solver == "SPIRAL":
            print(f"Unsolved: {sorted(set(problems) - set(own))}. Falsely claimed: {false}.")


class Large:
    """A convex loss under bounds, 50 linear equalities and 50 convex quadratic inequalities."""

    def __init__(self) -> None:
        rng, half = np.random.default_rng(0), ROWS // 2
        self.curvature, self.target = np.geomspace(1, 30, SIZE), rng.standard_normal(SIZE)
        self.factors = rng.standard_normal((20, SIZE)) / 10
        self.A, self.B = rng.standard_normal((half, SIZE)), rng.random((half, SIZE)) ** 4
        inside = rng.uniform(-0.8, 0.8, SIZE)
        self.low = np.append(self.A @ inside, np.full(half, -math.inf))
        self.high = np.append(self.A @ inside, self.B @ inside**2)

    def loss(self, x, array=np.asarray):
        away = array(self.curvature) @ (x - array(self.target)) ** 2 / 2
        return away + ((array(self.factors) @ x) ** 2).sum() / 2 + (x**4).sum() / 4

    def gradient(self, x):
        return self.curvature * (x - self.target) + self.factors.T @ (self.factors @ x) + x**3

    def hessian_times(self, x, v):
        return (self.curvature + 3 * x**2) * v + self.factors.T @ (self.factors @ v)

    def rows(self, x):
        return np.append(self.A @ x, self.B @ x**2)

    def violation(self, x) -> float:
        return max(
            abs(self.rows(x) - self.rows(x).clip(self.low, self.high)).max(), abs(x).max() - 1
        )

    def spiral(self) -> np.ndarray:
        w, tensor = torch.zeros(SIZE, dtype=torch.float64, requires_grad=True), torch.from_numpy
        rows = Constraint(
            lambda: torch.cat([tensor(self.A) @ w, tensor(self.B) @ w.square()]),
            self.low,
            self.high,
        )
        opt = SPIRAL([w], [None], regularizer=prox.Box(-1, 1))
        opt.solve(lambda _: self.loss(w, tensor), constraints=[rows], progress=False)
        return w.detach().numpy()

    def scipy(self, method: str, level: float, **given) -> Cost:
        """Its seconds until it is accurate. `trust-constr` gets exact second derivatives."""
        start, half, reached = time.perf_counter(), ROWS // 2, []

        def watch(intermediate_result) -> None:
            x = intermediate_result.x
            if self.loss(x) <= level and self.violation(x) < VIOLATION:
                reached.append(True)
            if reached or time.perf_counter() - start > PATIENCE:
                raise StopIteration

        equalities = scipy.optimize.LinearConstraint(self.A, self.low[:half], self.high[:half])
        inequalities = scipy.optimize.NonlinearConstraint(
            lambda x: self.B @ x**2,
            -math.inf,
            self.high[half:],
            lambda x: 2 * self.B * x,
            lambda x, multipliers: scipy.sparse.diags(2 * multipliers @ self.B),
        )
        scipy.optimize.minimize(
            self.loss,
            np.zeros(SIZE),
            jac=self.gradient,
            method=method,
            bounds=scipy.optimize.Bounds(-1, 1),
            constraints=[equalities, inequalities],
            callback=watch,
            tol=1e-12,
            **given,
        )
        return Cost([time.perf_counter() - start], stopped=not reached)


def large() -> Ratio:
    p, columns = (
        Large(),
        ["SPIRAL", "its violation", "SLSQP", "trust-constr", "ratio to the faster"],
    )
    heading("Constraints: seconds for 2000 unknowns and 100 rows", columns)
    level = p.loss(x := p.spiral()) * (1 + ACCURACY)
    sparse = {"hessp": p.hessian_times, "options": {"sparse_jacobian": True}}
    ours, peers = (
        timed(p.spiral),
        (p.scipy("SLSQP", level), p.scipy("trust-constr", level, **sparse)),
    )
    row(ours, p.violation(x), *peers, ratio := Ratio.of("2000 unknowns: SciPy", ours, *peers))
    return ratio


def run(folder: Path) -> list[Ratio]:
    warnings.simplefilter("ignore")
    summarise("Constraints: Hock and Schittkowski's problems", names(hock_schittkowski=True))
    summarise("Constraints: CUTEst's other small problems", names(hock_schittkowski=False))
    return [large()]
