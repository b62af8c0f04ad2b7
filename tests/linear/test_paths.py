"""Paths on a Gram matrix, and supports too large to factorise often, against outside answers."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import Lasso, LogisticRegression

from torch_spiral import SPIRAL, LinearModel, prox

from ..problems import L1_PENALTY


def problem(A, b, loss="squared", **options):
    w, bias = (torch.zeros(n, dtype=torch.float64, requires_grad=True) for n in (A.shape[1], 1))
    model = LinearModel(A, b, w, bias, loss=loss, **options)
    opt = SPIRAL([{"params": [w], "regularizer": prox.L1(1.0)}, {"params": [bias]}], model)
    return opt, model, w, bias


def tall(kind="plain"):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((2000, 12))
    b = A[:, :5] @ rng.standard_normal(5) + (1e-6 if kind == "close" else 1) * rng.normal(size=2000)
    if kind == "raw":
        A = A * np.logspace(-2, 3, 12) + np.eye(12)[3] * 2020
    if kind == "duplicate":
        A[:, 1] = A[:, 0]
    return A, b + 1e4 * (kind == "offset")


def assert_is_lasso(A, b, w, bias, strength, weights=None):
    theirs = Lasso(strength, tol=1e-12, max_iter=10**5).fit(A, b, sample_weight=weights)
    ours = A @ w.numpy(force=True) + bias.item()
    np.testing.assert_allclose(ours, theirs.predict(A), atol=1e-6 * b.std(), rtol=0)


@pytest.mark.parametrize("given", [list, iter, lambda rules: (rule for rule in rules)])
@pytest.mark.parametrize("weighted", [False, True])
def test_a_path_on_tall_data_reads_it_a_few_times_in_all(given, weighted):
    A, b = tall()
    weights = np.random.default_rng(1).uniform(0.5, 1.5, len(b)) if weighted else None
    weights = weights / weights.mean() if weighted else None
    opt, _, w, bias = problem(A, b, sample_weight=weights)
    strengths, passes = np.geomspace(1, 1e-3, 30), 0
    for strength, result in zip(
        strengths, opt.path(given([*map(prox.L1, strengths)])), strict=True
    ):
        assert_is_lasso(A, b, w, bias, strength, weights)
        passes += result.passes
    assert passes < 8


@pytest.mark.parametrize("kind", ["raw", "duplicate", "close", "offset"])
def test_a_path_stays_right_where_the_gram_matrix_would_lose_digits(kind):
    A, b = tall(kind)
    opt, _, w, bias = problem(A, b)
    strengths = np.geomspace(1, 1e-8, 20)
    for strength, result in zip(strengths, opt.path(map(prox.L1, strengths)), strict=True):
        assert_is_lasso(A, b, w, bias, strength)
        errors, size = A @ w.numpy(force=True) + bias.item() - b, w.abs().sum().item()
        assert result.objective == pytest.approx((errors**2).mean() / 2 + strength * size, rel=1e-8)


@pytest.mark.cpu("only there are the arrays not copied")
@pytest.mark.parametrize("edited", ["targets", "column"])
def test_a_gram_matrix_is_dropped_when_the_data_is_edited(edited):
    A, b = tall()
    opt, _, w, bias = problem(A, b)
    for _ in opt.path([prox.L1(0.5), prox.L1(0.2), prox.L1(0.1)]):
        pass
    (b if edited == "targets" else A[:, 0])[5] += 30
    for _ in opt.path([prox.L1(0.1), prox.L1(0.05)]):
        pass
    assert_is_lasso(A, b, w, bias, 0.05)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_wide_problem_with_a_large_support_takes_few_passes(loss):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((800, 1600)) * rng.uniform(0.5, 2, 1600)
    b = A[:, :400] @ rng.standard_normal(400) / 20 + rng.standard_normal(800)
    opt, model, w, bias = problem(A, b := b if loss == "squared" else (b > 0) * 1.0, loss)
    strength = model.critical_strength() / (20 if loss == "squared" else 50)
    (result,) = opt.path([prox.L1(strength)])
    assert result.status == "converged" and result.passes <= 25 and w.count_nonzero() > 400
    if loss == "squared":
        return assert_is_lasso(A, b, w, bias, strength)
    theirs = LogisticRegression(
        C=1 / (800 * strength), solver="liblinear", intercept_scaling=1e3, tol=1e-6, **L1_PENALTY
    ).fit(A, b)
    np.testing.assert_allclose(w.numpy(force=True), theirs.coef_[0], atol=1e-3)


def test_a_large_gram_matrix_of_raw_columns_keeps_its_digits():
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((600, 400)) + rng.choice([0, 5, 100], 400), rng.standard_normal(600)
    opt, _, w, _ = problem(A, b)
    (result,) = opt.path([None])
    best = np.linalg.lstsq(A - A.mean(0), b - b.mean(), rcond=None)[0]
    np.testing.assert_allclose(w.numpy(force=True), best, atol=1e-6)
    assert result.passes <= 6
