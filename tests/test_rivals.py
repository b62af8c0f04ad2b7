"""The benchmarks' own solvers and generators, against independent answers."""

import itertools

import numpy as np
import pytest
import scipy.optimize
from sklearn.linear_model import Lasso

from benchmarks import problems
from benchmarks.paper import rivals

METHODS = ("prox_sgd", "prox_svrg", "prox_saga", "prox_sarah", "finito", "low_memory_finito")


def after(run, iterations):
    return next(itertools.islice(run, iterations, None))[1]


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.slow
def test_each_rival_solves_the_lasso_and_nonnegative_pca(name):
    rng, method = np.random.default_rng(0), getattr(rivals, name)
    A = rng.standard_normal((30, 4))
    b = rng.standard_normal(30)
    atol = 0.02 if name == "prox_sgd" else 1e-6
    found = after(method(rivals.Problem(A, b, rivals.SQUARED, 0.05), np.zeros(4)), 3000)
    np.testing.assert_allclose(
        found, Lasso(0.05, fit_intercept=False, tol=1e-12).fit(A, b).coef_, atol=atol
    )
    A = abs(A) * [1, 2, 0.5, 1]
    found = after(method(rivals.Problem(A, b, rivals.PCA, 0.0), np.full(4, 0.5)), 3000)
    np.testing.assert_allclose(found, abs(np.linalg.eigh(A.T @ A)[1][:, -1]), atol=atol)


@pytest.mark.parametrize("name", ["finito", "low_memory_finito"])
@pytest.mark.slow
def test_each_bregman_finito_recovers_a_signal(name):
    rng = np.random.default_rng(0)
    A = problems.unit_columns(rng.standard_normal((3, 60))).T
    signal = np.array([1.0, -0.5, 0.3])
    found = after(
        getattr(rivals, name)(
            rivals.Problem(A, (A @ signal) ** 2, rivals.PHASE_RETRIEVAL, 0.0), signal + 0.2
        ),
        2000,
    )
    assert abs(found - signal).max() < 2e-7


def test_mirror_descent_takes_the_bregman_steps_of_its_schedule():
    a, b, z = np.array([0.6, -0.8]), 0.5, np.array([1.0, 2.0])
    run = rivals.smd(
        rivals.Problem(np.array([a, a]), np.full(2, b), rivals.PHASE_RETRIEVAL, 0.0), z
    )
    for epoch in (1, 1, 2, 2):
        step = 0.999 / (2 * (3 + b) * epoch)
        s = z * (1 + z @ z) - step * ((a @ z) ** 2 - b) * (a @ z) * a
        z = scipy.optimize.fsolve(lambda w, s=s: w * (1 + w @ w) - s, z, xtol=1e-12)
    np.testing.assert_allclose(after(run, 1), z, rtol=1e-9)


def test_nesterovs_generator_knows_its_solution():
    A, b, solution = problems.nesterov(60, 30, nonzeros=5)
    np.testing.assert_allclose(
        Lasso(1 / 60, fit_intercept=False, tol=1e-14).fit(A, b).coef_, solution, atol=1e-9
    )
