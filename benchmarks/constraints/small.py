"""General constraints: CUTEst's small problems."""

import math
import multiprocessing
import warnings
from pathlib import Path

import numpy as np
import scipy.optimize
import torch

from ..report import Ratio, geometric_mean, heading, row
from .problems import SOLVERS, Outcome, Problem, names

ACCURACY, VIOLATION = 1e-5, 1e-6
FALSE = 1e-4  # a relative violation or residual beyond which a claim of convergence is false
FLAT = 1e-6  # of the objective; a smaller residual is stationary in any case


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
    heading(title, [*columns, "passes", "row evaluations", "claims convergence", "falsely"])
    for solver, own in costs.items():
        both = [np.divide(own[name], cost) for name, cost in costs["SLSQP"].items() if name in own]
        claims = sum(found[solver][0].claimed for found in results.values())
        false = [name for name, found in results.items() if found[solver][3]]
        counts = [
            np.divide(results[name][solver][0].counts, cost[0])
            for name, cost in costs["SLSQP"].items()
            if name in own and solver == "SPIRAL"
        ]
        row(
            solver,
            f"{len(own)} of {len(problems)}",
            *map(geometric_mean, zip(*both, strict=True)),
            *([*map(geometric_mean, zip(*counts, strict=True))] or ["", ""]),
            claims,
            len(false),
        )
        if solver == "SPIRAL":
            print(f"Unsolved: {sorted(set(problems) - set(own))}. Falsely claimed: {false}.")


def run(folder: Path) -> list[Ratio]:
    warnings.simplefilter("ignore")
    summarise("Constraints: Hock and Schittkowski's problems", names(hock_schittkowski=True))
    summarise("Constraints: CUTEst's other small problems", names(hock_schittkowski=False))
    return []
