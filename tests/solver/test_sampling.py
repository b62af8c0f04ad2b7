"""Large sums, and regularizers that have only a prox."""

import copy
import functools

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from sklearn.linear_model import Lasso, LogisticRegression

from torch_spiral import SPIRAL, LinearModel, prox

from ..problems import assert_identical, iterate, minimise

ROWS, STRENGTH = 16384, 1e-3
pytestmark = pytest.mark.filterwarnings("ignore::torch_spiral.ConvergenceWarning")


@functools.cache
def data():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((ROWS, 80)).cumsum(1) / 6
    y = X[:, ::8] @ rng.standard_normal(10) + rng.logistic(size=ROWS) > 0
    return torch.tensor(X), torch.tensor(y).double()


def build(size, regularizer=None, rows=slice(None), **options):
    X, y = (part[rows] for part in data())
    w = torch.zeros(80, dtype=torch.float64, requires_grad=True)
    batches = list(zip(X.split(size), y.split(size), strict=True))
    opt = SPIRAL([w], batches, regularizer=regularizer, **options)
    return w, opt, lambda b: F.binary_cross_entropy_with_logits(b[0] @ w, b[1])


@functools.cache
def ridge():
    fit = LogisticRegression(
        C=1 / (STRENGTH * ROWS), fit_intercept=False, solver="newton-cholesky", tol=1e-12
    )
    return fit.fit(*data()).coef_[0]


@pytest.mark.parametrize("size", [256, 2048])
def test_the_first_passes_count_and_the_end_is_exact(size):
    w, opt, loss = build(size, weight_decay=STRENGTH)
    result = opt.solve(loss, progress=False)
    np.testing.assert_allclose(w.detach(), ridge(), atol=1e-5)
    objectives = [record.objective for record in result.history]
    assert result.status == "converged" and (np.diff(objectives) < 1e-14).all()
    whole = build(ROWS, weight_decay=STRENGTH)
    slow = whole[1].solve(whole[2], max_passes=12, progress=False).objective - result.objective
    fast = [r.objective for r in result.history if r.passes <= 12][-1] - result.objective
    assert fast < slow / 3


def gap_after(passes, size, start=0.0, **options):
    w, opt, loss = build(size, weight_decay=STRENGTH, **options)
    w.detach().add_(start)
    best = torch.tensor(ridge())
    X, y = data()
    least = F.binary_cross_entropy_with_logits(X @ best, y) + STRENGTH / 2 * best @ best
    return opt.solve(loss, max_passes=passes, progress=False).objective - least.item()


def test_samples_pay_on_data_that_is_sorted_by_class():
    assert gap_after(10, 256, rows=data()[1].argsort()) < gap_after(10, ROWS) / 3


def test_samples_pay_from_a_start_near_the_solution():
    start = 0.98 * torch.tensor(ridge())
    assert gap_after(10, 256, start) < gap_after(10, ROWS, start) / 3


def test_zeros_are_exact_also_for_a_linear_model_with_several_outputs():
    X, y = data()
    expected = (
        Lasso(0.01, fit_intercept=False, precompute=True, tol=1e-12, max_iter=10**5).fit(X, y).coef_
    )
    w = torch.zeros(2, 80, dtype=torch.float64, requires_grad=True)
    opt = SPIRAL(
        [w], LinearModel(X, torch.stack([y, -y], 1), w, loss="squared"), regularizer=prox.L1(0.01)
    )
    assert (
        opt.solve(progress=False).status == "converged"
        and opt.state_dict()["spiral"]["scalars"]["damping"]
    )
    np.testing.assert_allclose(w.detach(), [expected, -expected], atol=1e-6)
    np.testing.assert_array_equal(w[0] == 0, expected == 0)


@pytest.mark.parametrize("rule", [prox.Box(-0.1, 0.1), prox.GroupL1(0.01)], ids=repr)
def test_the_loop_a_checkpoint_and_an_interruption_give_the_same_run(rule):
    (w, opt, loss), (twin, other, twin_loss) = build(512, rule), build(512, rule, measure=True)

    def confined(batch):
        assert rule.value(w.detach()) < np.inf
        return loss(batch)

    opt.step(confined)
    twin.detach().copy_(w.detach())
    other.load_state_dict(copy.deepcopy(opt.state_dict()))
    for count, batch in enumerate(other.batches()):
        (value := twin_loss(batch)).backward()
        other.step(loss=value)
        if count == 20:
            break
    for _ in range(2):
        opt.step(confined)
        iterate(other, "loop", twin_loss)
    assert_identical((twin, other.state_dict()), (w, opt.state_dict()))


@pytest.mark.parametrize("passes", [2, 3, 4.7])
def test_a_small_budget_is_used_and_kept(passes):
    _, opt, loss = build(256)
    result = opt.solve(loss, max_passes=passes, progress=False)
    assert passes - 1 < result.passes <= passes and result.objective < np.log(2)


def test_a_users_own_l1_takes_at_most_twice_the_passes():
    class Own:
        def value(self, x):
            return STRENGTH * x.abs().sum()

        def prox(self, x, step):
            return F.softshrink(x, STRENGTH * step)

    X, y = (part[:500] for part in data())
    (ours, built_in), (theirs, own) = (
        minimise(
            lambda w: F.binary_cross_entropy_with_logits(X @ w, y), np.zeros(80), regularizer=r
        )
        for r in (prox.L1(STRENGTH), Own())
    )
    assert own.status == "converged" and own.passes <= 2 * built_in.passes
    torch.testing.assert_close(theirs, ours, atol=1e-5, rtol=0)
    assert torch.equal(theirs == 0, ours == 0)


def test_rounds_that_fail_give_way_to_steps_on_the_whole_sum():
    """One block holds all the curvature of half the weights, so most samples mislead."""
    X, y = data()
    X = torch.cat([X[:, :40], X[:, 40:] * 30 * (torch.arange(ROWS) < 1024)[:, None]], 1)
    w = torch.zeros(80, dtype=torch.float64, requires_grad=True)
    opt = SPIRAL([w], list(zip(X.split(1024), y.split(1024), strict=True)))
    result = opt.solve(lambda b: F.mse_loss(b[0] @ w, b[1]), progress=False)
    assert result.status == "converged" and result.passes < 100
    np.testing.assert_allclose(w.detach(), np.linalg.lstsq(X, y, rcond=None)[0], atol=1e-5)
