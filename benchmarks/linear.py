"""`LinearModel` against solvers made for the lasso and L1-logistic regression: seconds to 1e-8.

Each solver runs in a worker process, which is replaced if it overruns. It gets the data in the
layout it likes best and a warm-up for its compiler, neither of them timed. Its tolerance is the
loosest power of ten at which its answer passes our own optimality test.
"""

import functools
import math
import multiprocessing
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import scipy.special
from sklearn import linear_model

from . import problems
from .report import Ratio, heading, row

ACCURACY, SHARE = 1e-8, 0.01  # the strength is this share of the least that zeroes everything
DATA = ("mnist5k", "60000 x 784", "581012 x 54", "1000 x 10000", "sparse 200000 x 50000")


@functools.lru_cache(maxsize=1)
def dataset(folder: Path, name: str, loss: str) -> tuple[Any, np.ndarray]:
    if name == "mnist5k":
        A, digits = problems.load(folder, name)
        return A / 255, np.where(digits < 5, 1.0, -1.0)
    make = problems.word_counts if name.startswith("sparse") else problems.correlated
    A = make(*(int(word) for word in name.split() if word.isdigit()))
    return A, problems.planted(A, loss)


def violation(A: Any, b: np.ndarray, loss: str, strength: float, w: np.ndarray) -> np.ndarray:
    """The subgradient of least norm."""
    t = A @ w
    gradient = (t - b if loss == "squared" else -b * scipy.special.expit(-b * t)) @ A / len(b)
    return np.where(w, gradient + strength * np.sign(w), (abs(gradient) - strength).clip(0))


def spiral(A: Any, b: np.ndarray, loss: str, strength: float, tol: float) -> np.ndarray:
    import torch

    from torch_spiral import SPIRAL, LinearModel, prox

    w = torch.zeros(A.shape[1], dtype=torch.float64, requires_grad=True)
    SPIRAL([w], LinearModel(A, b, w, loss=loss), regularizer=prox.L1(strength)).solve(
        tol=tol, progress=False
    )
    return w.detach().numpy()


def coordinate_descent(A: Any, b: np.ndarray, loss: str, strength: float, tol: float) -> np.ndarray:
    gram = not scipy.sparse.issparse(A) and A.shape[0] > A.shape[1]
    fit = linear_model.Lasso(
        strength, fit_intercept=False, precompute=gram, copy_X=False, tol=tol, max_iter=10**6
    )
    return fit.fit(A, b).coef_


def scikit_logistic(
    solver: str, A: Any, b: np.ndarray, loss: str, strength: float, tol: float
) -> np.ndarray:
    fit = linear_model.LogisticRegression(
        C=1 / (strength * len(b)),
        l1_ratio=1,
        solver=solver,
        fit_intercept=False,
        tol=tol,
        max_iter=10**5,
        random_state=0,
    )
    return fit.fit(A, b).coef_[0]


def skglm(A: Any, b: np.ndarray, loss: str, strength: float, tol: float) -> np.ndarray:
    from skglm import Lasso, SparseLogisticRegression

    kind = Lasso if loss == "squared" else SparseLogisticRegression
    return (
        kind(strength, fit_intercept=False, tol=tol * strength / SHARE, max_iter=200)
        .fit(A, b)
        .coef_.ravel()
    )


def celer(A: Any, b: np.ndarray, loss: str, strength: float, tol: float) -> np.ndarray:
    from celer import celer_path

    if loss == "squared":
        return celer_path(A, b, "lasso", alphas=[strength], tol=tol, max_iter=200, prune=1)[1][:, 0]
    return celer_path(
        A, b, "logreg", alphas=[strength * len(b)], tol=tol, max_iter=200, use_PN=True
    )[1][:, 0]


def cyanure(A: Any, b: np.ndarray, loss: str, strength: float, tol: float) -> np.ndarray:
    from cyanure.estimators import Classifier, Regression

    kind = Regression if loss == "squared" else functools.partial(Classifier, loss="logistic")
    fit = kind(
        penalty="l1", lambda_1=strength, fit_intercept=False, tol=tol, max_iter=5000, verbose=False
    )
    fit.fit(A, b)
    return np.ravel(fit.coef_)


# Each with the losses it takes, and whether it wants columns contiguous.
SOLVERS: dict[str, tuple[Callable[..., np.ndarray], tuple[str, ...], bool]] = {
    "SPIRAL": (spiral, ("squared", "logistic"), False),
    "scikit-learn CD": (coordinate_descent, ("squared",), True),
    "liblinear": (functools.partial(scikit_logistic, "liblinear"), ("logistic",), False),
    "skglm": (skglm, ("squared", "logistic"), True),
    "celer": (celer, ("squared", "logistic"), True),
    "cyanure": (cyanure, ("squared", "logistic"), False),
    "SAGA": (functools.partial(scikit_logistic, "saga"), ("logistic",), False),
}


def serve(connection: Any, folder: Path) -> None:
    """The worker: announces each run before it starts, and sends the best time at the end."""
    warnings.simplefilter("ignore")
    while True:
        solver, name, loss = connection.recv()
        fit, _, by_columns = SOLVERS[solver]
        A, b = dataset(folder, name, loss)
        if by_columns:
            A = A.tocsc() if scipy.sparse.issparse(A) else np.asfortranarray(A)
        zero = np.zeros(A.shape[1])
        strength = SHARE * violation(A, b, loss, 0, zero).max()
        goal = ACCURACY * np.linalg.norm(violation(A, b, loss, strength, zero))
        rows = np.arange(0, len(b), max(len(b) // 4000, 1))
        small = (
            A[rows] if scipy.sparse.issparse(A) or not by_columns else np.asfortranarray(A[rows])
        )
        fit(small, b[rows], loss, 50 * strength, 1e-2)

        def timed(exponent: int) -> tuple[float, float]:
            time.sleep(0.2)  # for the threads of the optimality test to stop spinning
            connection.send(None)
            start = time.perf_counter()
            w = fit(A, b, loss, strength, 10.0**-exponent)  # noqa: B023
            spent = time.perf_counter() - start
            return spent, np.linalg.norm(violation(A, b, loss, strength, w)) / goal  # noqa: B023

        exponent, best = 8 if solver == "SPIRAL" else 6, math.inf
        while exponent <= 16 and best == math.inf:
            spent, excess = timed(exponent)
            if excess <= 1:
                best = min([spent] + [timed(exponent)[0] for _ in range(4 if spent < 1 else 0)])
            # No solver's error falls faster than its tolerance, so some powers can be skipped.
            exponent += max(int(math.log10(max(excess, 1))) - 1, 1) if math.isfinite(excess) else 1
        connection.send(best)


class Worker:
    def __init__(self, folder: Path) -> None:
        self.folder, self.process = folder, None

    def time(self, solver: str, name: str, loss: str, limit: float) -> float:
        """Infinite if one run takes longer than `limit`, or no tolerance reaches the accuracy."""
        if self.process is None:
            context = multiprocessing.get_context("spawn")
            self.connection, theirs = context.Pipe()
            self.process = context.Process(target=serve, args=(theirs, self.folder), daemon=True)
            self.process.start()
            theirs.close()
        self.connection.send((solver, name, loss))
        wait = 300.0  # for the data and the warm-up
        while self.connection.poll(wait):
            if (answer := self.connection.recv()) is not None:
                return answer
            wait = limit + 1
        self.close()
        return math.inf

    def close(self) -> None:
        if self.process is not None:
            self.process.kill()
            self.process = None


def run(folder: Path) -> list[Ratio]:
    heading("LinearModel: seconds to 1e-8", ["problem", *SOLVERS, "ratio to the fastest"])
    worker, ratios = Worker(folder), []
    for loss in ("squared", "logistic"):
        for name in DATA:
            times, cells = {}, []
            for solver, (_, losses, _) in SOLVERS.items():
                limit = max(10 * times.get("SPIRAL", 60), 5)
                if loss in losses:
                    times[solver] = worker.time(solver, name, loss, limit)
                cell = times.get(solver, "")
                cells.append(f"> {limit:.2g}" if cell == math.inf else cell)
            ours = times.pop("SPIRAL")
            label = f"{'lasso' if loss == 'squared' else loss}, {name}"
            ratios.append(Ratio(f"{label}: fastest peer", ours / min(*times.values(), limit)))
            row(label, *cells, ratios[-1].value)
    worker.close()
    return ratios
