"""CUTEst's unconstrained and bounded problems: evaluations until the objective is within 1e-8.

That is, until it has made all but 1e-8 of the greatest fall that either solver finds. The problems
are those of S2MPJ (Gratton and Toint), as `optiprofiler` ships them. Every other one of the draw
was held out while the default was tuned.
"""

import contextlib
import csv
import inspect
import io
import math
import multiprocessing
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.optimize
import torch

from torch_spiral import SPIRAL, prox

from ..report import Ratio, geometric_mean, heading, row

PROBLEMS, EVALUATIONS, ACCURACY = 160, 1000, 1e-8
LARGEST = 500  # parameters
TOO_SLOW = ("TRIGON1B_100",)  # half a second an evaluation
MOST_TERMS = 1200  # groups and elements, since S2MPJ evaluates each in Python
Trace = list[tuple[float, float]]
Costs = list[tuple[float, float]]  # the evaluations and the seconds of each solver


class CachedRows:
    """A sparse matrix that remembers its slices. Taking them is most of S2MPJ's time."""

    def __init__(self, matrix: object) -> None:
        self.shape, self._rows = matrix.shape, matrix.toarray()[:, :, None]

    def __getitem__(self, key: tuple[int, slice]) -> "CachedRows":
        self._row = self._rows[key[0]]
        return self

    @property
    def T(self) -> "CachedRows":
        return self

    def toarray(self) -> np.ndarray:
        return self._row


class Problem:
    """Keeps the value of each evaluation, and when it ended."""

    def __init__(self, name: str) -> None:
        from optiprofiler.problem_libs.s2mpj import s2mpj_load

        loaded = s2mpj_load(name)
        self.name, self.low, self.high = name, loaded.xl, loaded.xu
        self.start, self.bounded = loaded.x0.clip(self.low, self.high), loaded.ptype == "b"
        # Its own object gives the value and the gradient at once.
        self._native = native = inspect.getclosurevars(loaded._grad).nonlocals["p"]
        self.terms = len(getattr(native, "objgrps", ())) + len(getattr(native, "elftype", ()))
        if hasattr(native, "A") and self.terms <= MOST_TERMS:
            native.A = CachedRows(native.A)
        self.values: Trace = []

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                value, gradient = self._native.fgx(x.copy())
            value, gradient = float(np.ravel(value)[0]), np.asarray(gradient, float).ravel()
        except (ArithmeticError, ValueError, TypeError):
            value, gradient = math.nan, np.full(len(x), math.nan)
        self.values.append((value if math.isfinite(value) else math.inf, time.process_time()))
        return value, gradient


def draw() -> Iterator[Problem]:
    """In a seeded order. Half of those that come in several sizes get their largest that fits."""
    import optiprofiler

    table = Path(optiprofiler.__file__).parent / "problem_libs/s2mpj/probinfo_python.csv"
    rows = [
        entry
        for entry in csv.DictReader(table.read_text().splitlines())
        if entry["ptype"] in "ub" and entry["isfeasibility"] == "0" and int(entry["dim"]) <= LARGEST
    ]
    rng = np.random.default_rng(0)
    for index in rng.permutation(len(rows)):
        name, sizes = rows[index]["problem_name"], map(int, rows[index]["dims"].split())
        larger = [n for n in sizes if int(rows[index]["dim"]) < n <= LARGEST] * (rng.random() < 0.5)
        candidates = map(Problem, [*(f"{name}_{n}" for n in sorted(larger)[::-1]), name])
        if problem := next((p for p in candidates if p.terms <= MOST_TERMS), None):
            yield problem


def spiral(p: Problem) -> Trace:
    w, p.values = torch.tensor(p.start, requires_grad=True), []

    def closure() -> torch.Tensor:
        value, gradient = p.evaluate(w.detach().numpy())
        w.grad = torch.from_numpy(gradient)
        return torch.tensor(value, dtype=torch.float64)

    optimizer = SPIRAL([w], regularizer=prox.Box(p.low, p.high) if p.bounded else None)
    optimizer.solve(closure, max_passes=EVALUATIONS, progress=False)
    return p.values


def lbfgsb(p: Problem) -> Trace:
    p.values = []
    options = {"maxcor": 25, "ftol": 0, "gtol": 0, "maxfun": EVALUATIONS, "maxiter": EVALUATIONS}
    bounds = scipy.optimize.Bounds(p.low, p.high)
    scipy.optimize.minimize(
        p.evaluate, p.start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return p.values[:EVALUATIONS]


def compare(name: str) -> Costs:
    """Both are infinite for a solver that fails."""
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    SPIRAL([torch.zeros(1, requires_grad=True)])  # torch's first optimizer takes a second to import
    p = Problem(name)
    starts, runs = zip(
        *((time.process_time(), solver(p)) for solver in (spiral, lbfgsb)), strict=True
    )
    best = min(value for run in runs for value, _ in run)
    level, never = best + ACCURACY * (runs[0][0][0] - best), (math.inf, math.inf)
    return [
        next(((i + 1, end - start) for i, (f, end) in enumerate(run) if f <= level), never)
        for start, run in zip(starts, runs, strict=True)
    ]


def summarise(name: str, results: list[Costs]) -> list[Ratio]:
    table = np.array(results)
    solved = np.isfinite(table[:, :, 0])
    both = table[solved.all(1)]
    counts, seconds = (both[:, 0] / both[:, 1]).T
    ratio = Ratio.mean(f"{name}: L-BFGS-B", [Ratio("", value) for value in seconds])
    row(
        name,
        len(results),
        *solved.sum(0),
        Ratio("", geometric_mean(counts)),
        (counts > 2).sum(),
        ratio,
    )
    return [ratio]


def run(folder: Path) -> list[Ratio]:
    heading(
        "CUTEst: evaluations to 1e-8",
        [
            "problems",
            "count",
            "SPIRAL solves",
            "L-BFGS-B solves",
            "ratio",
            "lost by 2 times",
            "ratio of seconds",
        ],
    )
    warnings.simplefilter("ignore")
    drawn = [p for _, p in zip(range(PROBLEMS), draw(), strict=False)]
    tuned, held = ([p for p in drawn[half::2] if p.name not in TOO_SLOW] for half in (0, 1))
    with multiprocessing.get_context("spawn").Pool() as pool:
        found = pool.map(compare, [p.name for p in tuned + held], 1)
    results = dict(zip(tuned + held, found, strict=True))
    summarise("tuned on", [results[p] for p in tuned])
    ratios = summarise("held out", [results[p] for p in held])
    summarise("held out, unconstrained", [results[p] for p in held if not p.bounded])
    summarise("held out, bounded", [results[p] for p in held if p.bounded])
    summarise("held out, 50 parameters or more", [results[p] for p in held if len(p.start) >= 50])
    return ratios
