"""Solvers of the lasso and of L1-logistic regression with an intercept, behind one signature.

Each fits some strengths in turn, from its last answer where it can. Its result has a row for each
strength: the weights, and then the intercept. Labels are 0 and 1.
"""

import functools
import os
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse


class Fit(NamedTuple):
    A: Any
    b: np.ndarray
    loss: str  # "squared" or "logistic"
    strengths: np.ndarray
    tol: float


def _in_turn(estimator: Any, name: str, values: Iterable[float], fit: Fit) -> np.ndarray:
    rows = []
    for value in values:
        estimator.set_params(**{name: value}).fit(fit.A, fit.b)
        rows.append(np.append(estimator.coef_, estimator.intercept_))
    return np.array(rows)


def spiral(fit: Fit, passes: list[float] | None = None) -> np.ndarray:
    import torch

    from torch_spiral import SPIRAL, LinearModel, prox

    w, bias = (torch.zeros(n, dtype=torch.float64, requires_grad=True) for n in (fit.A.shape[1], 1))
    penalties, rows = [prox.L1(strength) for strength in fit.strengths], []
    groups = [{"params": [w], "regularizer": penalties[0]}, {"params": [bias]}]
    opt = SPIRAL(groups, LinearModel(fit.A, fit.b, w, bias, loss=fit.loss))
    for result in opt.path(penalties, tol=fit.tol):
        rows.append(torch.cat([w, bias]).detach().numpy())
        if passes is not None:
            passes.append(result.passes)
    return np.array(rows)


def coordinate_descent(fit: Fit) -> np.ndarray:
    from sklearn.linear_model import Lasso, lasso_path

    (A, b, _, strengths, tol), most = fit, 10**6
    if scipy.sparse.issparse(A) or A.shape[0] < A.shape[1]:
        return _in_turn(Lasso(tol=tol, max_iter=most, warm_start=True), "alpha", strengths, fit)
    # Its fastest way on tall data is a Gram matrix, which is centred here without a copy of `A`.
    means, b = A.mean(0), b - (level := b.mean())
    given = {"precompute": A.T @ A - len(b) * np.outer(means, means), "Xy": b @ A}
    weights = lasso_path(
        A, b, alphas=strengths, tol=tol, max_iter=most, copy_X=False, check_input=False, **given
    )[1].T
    return np.column_stack([weights, level - weights @ means])


def scikit_logistic(solver: str, fit: Fit) -> np.ndarray:
    from sklearn.linear_model import LogisticRegression

    # liblinear penalises the intercept. A large scale makes that negligible, but slows it.
    estimator = LogisticRegression(
        l1_ratio=1,
        solver=solver,
        intercept_scaling=min(0.1 / fit.tol, 1e6),
        tol=fit.tol,
        max_iter=10**5,
        random_state=0,
    )
    return _in_turn(estimator, "C", 1 / (fit.strengths * len(fit.b)), fit)


def skglm(fit: Fit) -> np.ndarray:
    from skglm import Lasso, SparseLogisticRegression

    kind = Lasso if fit.loss == "squared" else SparseLogisticRegression
    estimator = kind(tol=100 * fit.tol * fit.strengths[-1], max_iter=200, warm_start=True)
    return _in_turn(estimator, "alpha", fit.strengths, fit)


def celer(fit: Fit) -> np.ndarray:
    from celer import Lasso

    estimator = Lasso(tol=fit.tol, max_iter=200, prune=True, warm_start=True)
    return _in_turn(estimator, "alpha", fit.strengths, fit)


def cyanure(fit: Fit) -> np.ndarray:
    from cyanure.estimators import Classifier, Regression

    kind = Regression if fit.loss == "squared" else functools.partial(Classifier, loss="logistic")
    estimator = kind(penalty="l1", fit_intercept=True, tol=fit.tol, max_iter=5000, verbose=False)
    return _in_turn(estimator, "lambda_1", fit.strengths, fit)


def adelie(fit: Fit) -> np.ndarray:
    import adelie as ad

    threads = int(os.environ.get("OMP_NUM_THREADS", 1))
    kind = ad.matrix.sparse if scipy.sparse.issparse(fit.A) else ad.matrix.dense
    state = ad.grpnet(
        kind(fit.A, n_threads=threads),
        (ad.glm.gaussian if fit.loss == "squared" else ad.glm.binomial)(fit.b),
        lmda_path=fit.strengths,
        tol=fit.tol**2,  # both bound squares
        irls_tol=fit.tol**2,
        max_iters=10**7,
        early_exit=False,
        progress_bar=False,
        n_threads=threads,
    )
    return np.column_stack([state.betas.toarray(), state.intercepts])


def glum(fit: Fit) -> np.ndarray:
    from glum import GeneralizedLinearRegressor

    estimator = GeneralizedLinearRegressor(
        family="normal" if fit.loss == "squared" else "binomial",
        alpha=list(fit.strengths),
        alpha_search=True,
        l1_ratio=1,
        gradient_tol=100 * fit.tol * fit.strengths[-1],
        max_iter=1000,
    ).fit(fit.A, fit.b)
    return np.column_stack([estimator.coef_path_, estimator.intercept_path_])


class Solver(NamedTuple):
    run: Callable[[Fit], np.ndarray]
    losses: tuple[str, ...] = ("squared", "logistic")
    by_columns: bool = True  # the layout that it likes best
    has_paths: bool = True


SOLVERS = {
    "SPIRAL": Solver(spiral, by_columns=False),
    "scikit-learn CD": Solver(coordinate_descent, ("squared",)),
    "liblinear": Solver(
        functools.partial(scikit_logistic, "liblinear"), ("logistic",), False, False
    ),
    "SAGA": Solver(functools.partial(scikit_logistic, "saga"), ("logistic",), False, False),
    "skglm": Solver(skglm),
    "celer": Solver(celer, ("squared",)),  # its logistic regression has no intercept
    "cyanure": Solver(cyanure, by_columns=False, has_paths=False),
    "adelie": Solver(adelie),
    "glum": Solver(glum),
}
