"""CUTEst's problems with general constraints, and the solvers that are compared on them."""

import contextlib
import csv
import importlib
import io
import math
import re
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch

from torch_spiral import SPIRAL, Constraint, prox

from ..solver.cutest import CachedRows

ITERATIONS, EVALUATIONS = 1000, 5000
INFINITE = 1e20  # a bound from which CUTEst means none


class Outcome(NamedTuple):
    x: np.ndarray
    claimed: bool  # the solver says that it has converged
    trace: list[tuple[float, float]]  # the objective and the violation at each point evaluated
    seconds: float
    status: str = ""
    counts: tuple[float, ...] = ()  # our passes, and our calls of the rows' function


def home() -> Path:
    import optiprofiler

    return Path(optiprofiler.__file__).parent / "problem_libs/s2mpj"


def names(*, hock_schittkowski: bool) -> list[str]:
    """The others have an objective, and up to 20 unknowns and 40 constraints."""
    table = csv.DictReader((home() / "probinfo_python.csv").read_text().splitlines())
    rows = [row for row in table if row["ptype"] in "ln"]
    if hock_schittkowski:
        return [row["problem_name"] for row in rows if re.fullmatch(r"HS\d+", row["problem_name"])]
    small = (row for row in rows if int(row["dim"]) <= 20 and int(row["mcon"]) <= 40)
    found = (row["problem_name"] for row in small if row["isfeasibility"] == "0")
    return [name for name in found if not re.match(r"HS\d", name)]


class Problem:
    """One *evaluation* is of the objective, the constraints and their gradients at a new point."""

    def __init__(self, name: str) -> None:
        sys.path.append(str(home() / "src"))
        native = self._native = getattr(importlib.import_module(f"python_problems.{name}"), name)()
        if hasattr(native, "A"):
            native.A = CachedRows(native.A)
        bounds = native.xlower, native.xupper, native.clower, native.cupper
        bounds = (np.asarray(bound, float).ravel() for bound in bounds)
        self.lower, self.upper, self.low, self.high = (
            np.where(abs(bound) >= INFINITE, np.copysign(math.inf, bound), bound)
            for bound in bounds
        )
        self.start = np.asarray(native.x0, float).ravel().clip(self.lower, self.upper)
        self.trace: list[tuple[float, float]] = []
        self._known: dict[bytes, tuple] = {}

    def at(self, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """The objective, its gradient, the constraints and their Jacobian."""
        if (key := x.tobytes()) not in self._known:
            try:
                with contextlib.redirect_stdout(io.StringIO()):
                    (f, g), (c, J) = self._native.fgx(x.copy()), self._native.cJx(x.copy())
                found = float(np.ravel(f)[0]), np.ravel(g).astype(float), np.ravel(c), J.toarray()
            except (ArithmeticError, ValueError, TypeError):
                J = np.full((len(self.low), len(x)), math.nan)
                found = math.nan, J[0], J[:, 0], J
            self._known = {key: found}
            self.trace.append((found[0], self.violation(x)))
        return self._known[key]

    def violation(self, x: np.ndarray) -> float:
        c = self.at(x)[2]
        return np.concatenate(
            [self.low - c, c - self.high, self.lower - x, x - self.upper, [0]]
        ).max()

    def run(self, solver) -> Outcome:
        self.trace, self._known, start = [], {}, time.process_time()
        try:
            x, claimed, *said = solver(self)
        except (ValueError, ArithmeticError, RuntimeError) as error:
            x, claimed, *said = self.start, False, repr(error)
        return Outcome(x, bool(claimed), [*self.trace], time.process_time() - start, *said)


class Rows(torch.autograd.Function):
    @staticmethod
    def forward(context, w, p):
        *_, values, jacobian = p.at(w.detach().numpy())
        context.jacobian = torch.from_numpy(jacobian)
        return torch.tensor(values)

    @staticmethod
    def backward(context, weights):
        return weights @ context.jacobian, None


def spiral(p: Problem):
    w = torch.tensor(p.start, requires_grad=True)

    def closure() -> torch.Tensor:
        value, gradient, *_ = p.at(w.detach().numpy())
        w.grad = torch.tensor(gradient)
        return torch.tensor(value, dtype=torch.float64)

    bounded = np.isfinite([p.lower, p.upper]).any()
    opt = SPIRAL([w], regularizer=prox.Box(p.lower, p.upper) if bounded else None)
    rows = Constraint(lambda: Rows.apply(w, p), p.low, p.high)
    result = opt.solve(closure, constraints=[rows], max_passes=EVALUATIONS, progress=False)
    counts = result.passes, result.row_evaluations
    return w.detach().numpy(), result.status == "converged", result.message, counts


def _scipy(p: Problem, method: str, **options):
    equal = p.low == p.high
    constraints = [
        scipy.optimize.NonlinearConstraint(
            lambda x, k=kind: p.at(x)[2][k],
            p.low[kind],
            p.high[kind],
            lambda x, k=kind: p.at(x)[3][k],
        )
        for kind in (equal, ~equal)
        if kind.any()
    ]
    found = scipy.optimize.minimize(
        lambda x: p.at(x)[0],
        p.start,
        jac=lambda x: p.at(x)[1].copy(),
        method=method,
        bounds=scipy.optimize.Bounds(p.lower, p.upper),
        constraints=constraints,
        options={"maxiter": ITERATIONS, **options},
    )
    return found.x, found.success, found.message


def slsqp(p: Problem):
    return _scipy(p, "SLSQP", ftol=1e-9)


def trust_constr(p: Problem):
    return _scipy(p, "trust-constr", gtol=1e-10, xtol=1e-12, barrier_tol=1e-10)


def ipopt(p: Problem):
    """As CasADi ships it, with its L-BFGS in place of second derivatives."""
    import casadi

    class Outside(casadi.Callback):
        """A function of `x` whose values, in these `shapes`, come from `Problem.at`."""

        def __init__(self, name: str, inputs: list, shapes: list, values) -> None:
            super().__init__()
            self.inputs, self.shapes, self.values = inputs, shapes, values
            self.construct(name, {})

        def get_n_in(self):
            return len(self.inputs)

        def get_n_out(self):
            return len(self.shapes)

        def get_sparsity_in(self, index):
            return casadi.Sparsity.dense(self.inputs[index], 1)

        def get_sparsity_out(self, index):
            return casadi.Sparsity.dense(*self.shapes[index])

        def eval(self, arguments):
            return self.values(*p.at(arguments[0].full().ravel()))

    n, m, x = len(p.start), len(p.low), casadi.MX.sym("x", len(p.start))
    both = Outside("values", [n], [(1, 1), (m, 1)], lambda f, g, c, J: [f, c])
    derivatives = {
        "grad_f": Outside("gradient", [n, 0], [(1, 1), (n, 1)], lambda f, g, c, J: [f, g]),
        "jac_g": Outside("jacobian", [n, 0], [(m, 1), (m, n)], lambda f, g, c, J: [c, J]),
    }
    own = {"hessian_approximation": "limited-memory", "limited_memory_max_history": 25}
    own |= {"max_iter": ITERATIONS, "print_level": 0, "sb": "yes", "bound_relax_factor": 0}
    quiet = {
        "print_time": False,
        "no_nlp_grad": True,
        "calc_lam_p": False,
        "show_eval_warnings": False,
    }
    f, c = both(x)
    solver = casadi.nlpsol(
        "ipopt", "ipopt", {"x": x, "f": f, "g": c}, derivatives | quiet | {"ipopt": own}
    )
    found = solver(x0=p.start, lbx=p.lower, ubx=p.upper, lbg=p.low, ubg=p.high)
    return found["x"].full().ravel(), solver.stats()["success"], solver.stats()["return_status"]


SOLVERS = {"SPIRAL": spiral, "SLSQP": slsqp, "trust-constr": trust_constr, "IPOPT": ipopt}
