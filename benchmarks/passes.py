"""Any closure: passes until the proximal gradient residual is 1e-8 of its first value.

The residual takes the step `1/L` and is computed here in NumPy, not by any solver. SPIRAL gets a
closure, batches of 1024 and no constants. FISTA gets the exact `L`. L-BFGS-B gets its best memory,
and split variables for an L1 term.
"""

import contextlib
import itertools
import math
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import scipy.optimize
import torch
import torch.nn.functional as F
from sklearn import datasets

from torch_spiral import SPIRAL, prox

from . import problems
from .report import Ratio, geometric_mean, heading, row

MOST = 3000


@dataclass
class Problem:
    """A linear model with the strength `share` of that at which all weights are zero."""

    name: str
    A: np.ndarray
    b: np.ndarray
    loss: str
    share: float
    penalty: str = "L1"  # or "elastic net", "groups", "bounds"
    ceiling: int = field(default=MOST, kw_only=True)  # the most passes that the default may take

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


def collection(folder: Path) -> list[Problem]:
    def unit(name: str) -> tuple[np.ndarray, np.ndarray]:
        A, b = problems.load(folder, name)
        return problems.unit_columns(A), b

    a1a, (pixels, digits) = problems.load(folder, "a1a"), problems.load(folder, "mnist5k")
    cancer, wine, small = (
        load(return_X_y=True)
        for load in (datasets.load_breast_cancer, datasets.load_wine, datasets.load_digits)
    )
    cancer, wine = ((problems.standardised(A), b) for A, b in (cancer, wine))
    small = small[0] / 16, small[1]
    return [
        Problem("mg", *unit("mg"), "lasso", 1e-3, ceiling=12),
        Problem("housing", *unit("housing"), "lasso", 1e-3, ceiling=23),
        Problem("triazines", *problems.load(folder, "triazines"), "lasso", 1e-3, ceiling=57),
        Problem("cadata", *problems.load(folder, "cadata"), "lasso", 1e-5, ceiling=15),
        Problem("a1a", *a1a, "logistic", 1e-2, ceiling=57),
        Problem("mnist5k", pixels / 255, digits < 5, "logistic", 1e-2, ceiling=236),
        Problem(
            "Nesterov 10000 x 400", *problems.nesterov(10000, 400)[:2], "lasso", 1e-2, ceiling=27
        ),
        Problem("breast cancer", *cancer, "logistic", 1e-2, ceiling=59),
        Problem("digits", *small, "softmax", 1e-2, ceiling=167),
        Problem(
            "diabetes",
            *datasets.load_diabetes(return_X_y=True),
            "lasso",
            1e-3,
            "elastic net",
            ceiling=18,
        ),
        Problem("a1a", *a1a, "logistic", 1e-3, "elastic net", ceiling=101),
        Problem("wine", *wine, "softmax", 1e-2, "groups", ceiling=50),
        Problem("digits", *small, "softmax", 3e-2, "groups", ceiling=152),
        Problem("breast cancer", *cancer, "logistic", 1.0, "bounds", ceiling=57),
        Problem(
            "triazines", *problems.load(folder, "triazines"), "lasso", 0.05, "bounds", ceiling=12
        ),
    ]


def run(folder: Path) -> list[Ratio]:
    heading(
        "Closures: passes to 1e-8",
        ["problem", "penalty", "SPIRAL", "its ceiling", "L-BFGS-B", "FISTA"],
    )
    to_lbfgsb, to_fista = [], []
    for p in collection(folder):
        ours, accelerated, shown = spiral(p), fista(p), ""
        if p.penalty != "groups":
            theirs, solved = min(
                (lbfgsb(p, memory) for memory in (10, 20, 50)), key=lambda r: (not r[1], r[0])
            )
            to_lbfgsb.append(ours / theirs)
            shown = theirs if solved else f"gave up at {theirs}"
        to_fista.append(ours / min(accelerated, MOST))
        row(
            f"{p.loss}, {p.name}",
            p.penalty,
            ours,
            p.ceiling,
            shown,
            accelerated if accelerated <= MOST else f"> {MOST}",
        )
        if ours > p.ceiling:
            raise SystemExit(f"{p.name} took {ours} passes, above its ceiling of {p.ceiling}.")
    ratios = [
        Ratio("closures, passes: L-BFGS-B", geometric_mean(to_lbfgsb)),
        Ratio("closures, passes: FISTA", geometric_mean(to_fista)),
    ]
    row("geometric mean of our ratio", "", "", "", *(ratio.value for ratio in ratios))
    row("our worst ratio", "", "", "", max(to_lbfgsb), max(to_fista))
    return ratios
