"""Any closure: passes until the proximal gradient residual is 1e-8 of its first value.

The residual takes the step `1/L` and is computed here in NumPy, not by any solver. SPIRAL gets a
closure, batches of 1024 and no constants. FISTA gets the exact `L`. L-BFGS-B gets its best memory,
and split variables for an L1 term.
"""

import contextlib
import functools
import itertools
import math
import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.optimize
import torch
import torch.nn.functional as F
from sklearn import datasets

from torch_spiral import SPIRAL, prox

from .. import problems
from ..report import Cost, Ratio, heading, row, timed, unless_missing

MOST = 3000
PEERS = "L-BFGS-B", "FISTA"
Data = tuple[np.ndarray, np.ndarray]


@dataclass
class Problem:
    """A linear model with the strength `share` of that at which all weights are zero."""

    A: np.ndarray
    b: np.ndarray
    loss: str
    share: float
    penalty: str = "L1"  # or "elastic net", "groups", "bounds"

    def __post_init__(self) -> None:
        self.X, self.y = torch.tensor(self.A), torch.tensor(self.b, dtype=torch.float64)
        self.shape = (int(self.b.max()) + 1 if self.loss == "softmax" else 1, self.A.shape[1])
        bound = {"lasso": 1, "logistic": 0.25, "softmax": 0.5}[self.loss]
        self.L = bound * np.linalg.eigvalsh(self.A.T @ self.A)[-1] / len(self.b)
        zero = np.zeros(self.shape)
        gradient = self.evaluate(zero)[1]
        self.l1 = 0.0 if self.penalty == "bounds" else self.share * abs(gradient).max()
        self.l2 = self.l1 if self.penalty == "elastic net" else 0.0
        self.limit = self.share if self.penalty == "bounds" else math.inf
        self.goal = 1e-8 * np.linalg.norm(self.step(zero, gradient))

    def batch_loss(self, w: torch.Tensor, x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        t = x @ w.T
        if self.loss == "softmax":
            return F.cross_entropy(t, y.long())
        if self.loss == "logistic":
            return F.binary_cross_entropy_with_logits(t[:, 0], (y > 0).double())
        return F.mse_loss(t[:, 0], y) / 2

    def evaluate(self, w: np.ndarray) -> tuple[float, np.ndarray]:
        tensor = torch.tensor(w, requires_grad=True)
        loss = self.batch_loss(tensor, self.X, self.y)
        return loss.item(), torch.autograd.grad(loss, tensor)[0].numpy()

    def step(self, w: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        x = w - gradient / self.L
        size = np.linalg.norm(x, axis=0) if self.penalty == "groups" else abs(x)
        x = x * (size - self.l1 / self.L).clip(0) / size.clip(1e-300)
        return (x / (1 + self.l2 / self.L)).clip(-self.limit, self.limit)

    def is_solved(self, w: np.ndarray, gradient: np.ndarray) -> bool:
        return bool(np.linalg.norm(w - self.step(w, gradient)) <= self.goal)


def spiral(p: Problem, stop: float | None = None) -> float:
    """Its passes. For timing, it does not test but ends after `stop` passes."""
    w = torch.zeros(p.shape, dtype=torch.float64, requires_grad=True)
    regularizer = {
        "groups": prox.GroupL1(p.l1, dim=0),
        "bounds": prox.Box(-p.limit, p.limit),
        "L1": prox.L1(p.l1),
    }
    batches = list(zip(p.X.split(1024), p.y.split(1024), strict=True))
    opt = SPIRAL([w], batches, regularizer=regularizer.get(p.penalty, prox.ElasticNet(p.l1, p.l2)))
    if stop is not None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            limits = {"tol": 0, "max_passes": stop, "progress": False}
            return opt.solve(lambda batch: p.batch_loss(w, *batch), **limits).passes
    while opt.last is None or opt.last.passes < MOST:
        opt.step(lambda batch: p.batch_loss(w, *batch))
        if p.is_solved(w.detach().numpy(), p.evaluate(w.detach().numpy())[1]):
            return opt.last.passes
    return math.inf


def fista(p: Problem) -> float:
    w, ahead, t = np.zeros(p.shape), np.zeros(p.shape), 1.0
    for passes in range(1, MOST + 1):
        gradient = p.evaluate(ahead)[1]
        if p.is_solved(ahead, gradient):
            return passes
        w, previous = p.step(ahead, gradient), w
        t = 1.0 if np.vdot(ahead - w, w - previous) > 0 else t  # restart
        t, before = (1 + math.sqrt(1 + 4 * t * t)) / 2, t
        ahead = w + (before - 1) / t * (w - previous)
    return math.inf


def lbfgsb(p: Problem, memory: int, stop: int | None = None) -> tuple[int, bool]:
    """Its passes, and whether it got there. It gives up where function values run out of digits."""
    n, split, counter, solved = math.prod(p.shape), p.penalty != "bounds", itertools.count(1), []

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        w = (x[:n] - x[n:] if split else x).reshape(p.shape)
        (loss, gradient), passes = p.evaluate(w), next(counter)
        if p.is_solved(w, gradient) if stop is None else passes == stop:
            solved.append(passes)
            raise StopIteration
        loss = loss + p.l1 * x.sum() + p.l2 / 2 * np.vdot(w, w)
        gradient = (gradient + p.l2 * w).ravel()
        return loss, np.concatenate([p.l1 + gradient, p.l1 - gradient]) if split else gradient

    bounds = scipy.optimize.Bounds(0 if split else -p.limit, p.limit)
    options = {"maxcor": memory, "ftol": 0, "gtol": 0, "maxfun": MOST, "maxiter": MOST}
    with contextlib.suppress(StopIteration):
        scipy.optimize.minimize(
            objective,
            np.zeros(n * (1 + split)),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options=options,
        )
    return next(counter) - 1, bool(solved)


def _standardised(load: Callable) -> Data:
    A, b = load(return_X_y=True)
    return problems.standardised(A), b


def data(folder: Path, name: str) -> Data:
    if name == "digits":
        return (found := datasets.load_digits()).data / 16, found.target
    if name == "diabetes":
        return datasets.load_diabetes(return_X_y=True)
    if name in ("breast cancer", "wine"):
        return _standardised(datasets.load_wine if name == "wine" else datasets.load_breast_cancer)
    if name.startswith("synthetic"):
        return problems.nesterov(10000, 400)[:2]
    A, b = problems.load(folder, name)
    if name == "mnist5k":
        return A / 255, b < 5
    return problems.unit_columns(A) if name in ("mg", "housing") else A, b


# The data, the loss, the share, the penalty, and the most passes that the default may take.
COLLECTION = (
    ("mg", "lasso", 1e-3, "L1", 12),
    ("housing", "lasso", 1e-3, "L1", 23),
    ("triazines", "lasso", 1e-3, "L1", 57),
    ("cadata", "lasso", 1e-5, "L1", 15),
    ("a1a", "logistic", 1e-2, "L1", 57),
    ("mnist5k", "logistic", 1e-2, "L1", 236),
    ("synthetic 10000 x 400", "lasso", 1e-2, "L1", 27),
    ("breast cancer", "logistic", 1e-2, "L1", 59),
    ("digits", "softmax", 1e-2, "L1", 167),
    ("diabetes", "lasso", 1e-3, "elastic net", 18),
    ("a1a", "logistic", 1e-3, "elastic net", 101),
    ("wine", "softmax", 1e-2, "groups", 50),
    ("digits", "softmax", 3e-2, "groups", 152),
    ("breast cancer", "logistic", 1.0, "bounds", 57),
    ("triazines", "lasso", 0.05, "bounds", 12),
)


def milliseconds(run: Callable[[], object], *, stopped: bool = False) -> Cost:
    """Of five runs, or of fewer if they are long."""
    runs = timed(run, 1, 1e-3).runs
    more = timed(run, 4 if runs[0] < 500 else 2 * (not stopped), 1e-3).runs
    return Cost([*runs, *more], stopped)


def best_lbfgsb(p: Problem) -> tuple[Cost, Cost]:
    """Its fewest passes and its least time, each with the memory that is best for that."""
    found = {memory: lbfgsb(p, memory) for memory in (10, 20, 50)}
    failed = not any(solved for _, solved in found.values())
    counts = {memory: count for memory, (count, solved) in found.items() if solved or failed}
    runs = (functools.partial(lbfgsb, p, memory, count) for memory, count in counts.items())
    fastest = min(runs, key=lambda run: timed(run, 1).median)
    return Cost([min(counts.values())], failed), milliseconds(fastest, stopped=failed)


def run(folder: Path) -> list[Ratio]:
    heading(
        "Closures: passes and milliseconds to 1e-8",
        [
            "problem",
            "penalty",
            "SPIRAL",
            "ms",
            "L-BFGS-B",
            "ms",
            "FISTA",
            "ms",
            "time over L-BFGS-B's",
        ],
    )
    ratios = defaultdict(list)
    for name, loss, share, penalty, ceiling in COLLECTION:
        with unless_missing(label := f"{loss}, {name}"):
            p = Problem(*data(folder, name), loss, share, penalty)
            if (passes := spiral(p)) > ceiling:
                raise SystemExit(f"{name} took {passes} passes, above its ceiling of {ceiling}.")
            ours = Cost([int(passes)]), milliseconds(functools.partial(spiral, p, passes))
            start, count = time.perf_counter(), fista(p)
            spent = 1e3 * (time.perf_counter() - start)
            peers = {"FISTA": [Cost([x], count > MOST) for x in (min(count, MOST), spent)]}
            if penalty != "groups":
                peers["L-BFGS-B"] = best_lbfgsb(p)
            for peer, theirs in peers.items():
                for unit, *costs in zip(("passes", "seconds"), ours, theirs, strict=True):
                    ratios[peer, unit].append(Ratio.of(f"{label}, {penalty}: {peer}", *costs))
            last = ratios["L-BFGS-B", "seconds"][-1] if "L-BFGS-B" in peers else ""
            row(label, penalty, *ours, *peers.get("L-BFGS-B", ["", ""]), *peers["FISTA"], last)
    means = (Ratio.mean("", ratios[key]) for key in itertools.product(PEERS, ("passes", "seconds")))
    row("geometric mean of our ratio", "", "", "", *means, "")
    return [ratio for peer in PEERS for ratio in ratios[peer, "seconds"]]
