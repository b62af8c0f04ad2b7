"""Losses and situations on which optimizers are known to fail."""

import numpy as np
import pytest
import scipy.optimize
import torch
import torch.nn.functional as F

from torch_spiral import SPIRAL, ConvergenceWarning, prox

from ..problems import (
    PAPER,
    STRENGTH,
    WAYS,
    Fit,
    assert_same_solution,
    backward_closure,
    iterate,
    minimise,
    reference,
)

modes = pytest.mark.parametrize("options", [{}, PAPER], ids=["default", "paper"])
dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


@modes
@dtypes
def test_a_trial_may_leave_the_domain(options, dtype):
    x, result = minimise(lambda x: (x - 10 * x.log()).sum(), [100.0], dtype=dtype, **options)
    assert result.status == "converged" and x.item() == pytest.approx(10, rel=1e-5)


@dtypes
@pytest.mark.parametrize(("start", "offset"), [(20.0, 0), (20.0, -1), (40.0, 0), (-30.0, 0)])
def test_a_start_on_a_cliff_does_not_pass_for_convergence(dtype, start, offset):
    x, result = minimise(
        lambda x: (x.exp() - x + offset).sum(), [start], dtype=dtype, max_passes=90
    )
    assert result.status == "converged" and abs(x.item()) < (
        1e-5 if dtype == torch.float32 else 1e-8
    )
    # The stepsize grew back, unless a step has hit the solution exactly before that.
    assert result.history[-1].stepsize > 0.1 or not (x.is_cpu or result.residual)


def test_rosenbrock():
    x, result = minimise(
        lambda x: (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum(),
        [-1.2, 1.0] * 5,
        max_passes=125,
    )
    np.testing.assert_allclose(x, 1, atol=1e-5)
    assert result.status == "converged"


@modes
def test_huber_in_its_linear_zone_and_a_batch_of_zeros(options):
    fit = Fit()
    X = torch.cat([fit.X, 0 * fit.X[:10]])
    y = torch.cat([fit.X @ torch.full((10,), 200.0).double() + fit.y, 0 * fit.y[:10]])
    w = torch.zeros(10, dtype=torch.float64, requires_grad=True)
    opt = SPIRAL([w], list(zip(X.split(10), y.split(10), strict=True)), **options)
    assert (
        opt.solve(
            lambda b: F.huber_loss(b[0] @ w, b[1]),
            tol=1e-10,
            max_passes=240 if options else 76,
            progress=False,
        ).status
        == "converged"
    )
    A, b, expected = X.numpy(force=True), y.numpy(force=True), np.zeros(10)
    for _ in range(500):  # iteratively reweighted least squares
        weighted = A.T / abs(A @ expected - b).clip(1)
        expected = np.linalg.solve(weighted @ A, weighted @ b)
    np.testing.assert_allclose(w.detach(), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("way", "options"), [("loop", {}), ("plain", {"lipschitz": 5.0}), ("closure", PAPER)]
)
@pytest.mark.parametrize(
    ("dtype", "offset"), [(torch.float32, 0), (torch.float32, 1e6), (torch.float64, 1e6)]
)
def test_steps_past_convergence_keep_the_solution_and_the_stepsize(way, options, dtype, offset):
    fit = Fit(dtype=dtype, batch_size=40)
    opt = fit.optimizer(way, **options)
    fit.iterate(opt, way, times=230, loss=lambda batch: fit.loss(batch) + offset)
    fit.assert_solved(1e-4 if dtype == torch.float32 else 1e-9)
    assert 0.02 < opt.last.stepsize < 5


@modes
@pytest.mark.parametrize("strength", [STRENGTH, 50.0, 0.0])
def test_a_start_at_the_optimum_converges_at_once(options, strength):
    fit = Fit()
    ones = torch.cat([fit.X, torch.ones(70, 1)], 1)
    optimum = {
        STRENGTH: reference(),
        50.0: np.append(np.zeros(10), fit.y.mean()),
        0.0: torch.linalg.lstsq(ones, fit.y).solution.numpy(force=True),
    }[strength]
    torch.nn.utils.vector_to_parameters(torch.tensor(optimum), fit.model.parameters())
    opt = SPIRAL(fit.groups(strength), fit.loader, **options)
    result = opt.solve(fit.loss, progress=False)
    assert (result.status, result.iterations) == ("converged", 0)
    fit.iterate(opt, times=3)
    opt.load_state_dict(opt.state_dict())
    fit.iterate(opt, "loop", times=3)
    np.testing.assert_allclose(fit.weights(), optimum, atol=1e-10)


@pytest.mark.parametrize("regularizer", [None, prox.L1(9.0), prox.Nuclear(9.0)], ids=repr)
def test_a_solution_of_zero(regularizer):
    targets = torch.randn(50, 2, 2, dtype=torch.float64)
    targets -= targets.mean(0)
    for start in (0.0, 1.0):
        x, result = minimise(
            lambda x: (x - targets).square().mean(),
            torch.full((2, 2), start),
            regularizer=regularizer,
        )
        assert result.status == "converged" and x.abs().max() <= (0 if regularizer else 1e-14)


@modes
def test_float32_stalls_soon_at_a_tolerance_it_cannot_reach(options):
    fit = Fit(dtype=torch.float32)
    with pytest.warns(ConvergenceWarning, match="limit of the floating-point precision.*float64"):
        result = fit.optimizer(**options).solve(fit.loss, tol=1e-14, progress=False)
    assert result.status == "stalled" and result.passes < 115
    fit.assert_solved(1e-5)


@modes
@dtypes
@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_scale_of_the_objective_does_not_matter(options, dtype, scale):
    fit = Fit("logistic", dtype)
    opt = SPIRAL(fit.groups(STRENGTH * scale), fit.loader, **options)
    assert opt.solve(lambda batch: scale * fit.loss(batch), progress=False).status == "converged"
    fit.assert_solved(1e-4 if dtype == torch.float32 else 1e-6)


def test_zero_weights_leave_coordinates_unpenalised():
    fit = Fit()
    X = torch.cat([fit.X, torch.ones(70, 1)], 1)
    x, _ = minimise(
        lambda x: (X @ x - fit.y).square().mean() / 2,
        np.zeros(11),
        regularizer=prox.L1([STRENGTH] * 10 + [0]),
    )
    assert_same_solution(x, reference())


@pytest.mark.parametrize("way", WAYS)
@modes
@pytest.mark.parametrize("change", ["weights", "loss", "scale", "regularizer"])
def test_changes_between_steps_are_taken_up(way, options, change):
    fit = Fit(batch_size=40)
    opt = fit.optimizer(way, **options)
    old = {
        "loss": lambda b: fit.loss((b[0].flip(1), -b[1])),
        "scale": lambda b: 1e6 * fit.loss(b),
    }.get(change)
    opt.param_groups[0]["regularizer"].strength = 0.5 if change == "regularizer" else STRENGTH
    fit.iterate(opt, way, times=30, loss=old)
    opt.param_groups[0]["regularizer"].strength = STRENGTH
    if change == "weights":
        fit.model.reset_parameters()
    before = fit.objective()
    fit.iterate(opt, way)
    assert (
        opt.last.objective == pytest.approx(fit.objective()) and opt.last.objective < before - 1e-3
    )
    fit.iterate(opt, way, times=45)
    fit.assert_solved()


def test_solve_does_not_trust_the_last_solve():
    fit = Fit()
    opt = fit.optimizer()
    for loss in (
        lambda b: 1e9 * fit.loss((b[0], -b[1])),
        lambda b: fit.loss((b[0].flip(1), b[1])),
        fit.loss,
    ):
        assert opt.solve(loss, max_passes=21, progress=False).status == "converged"
    fit.assert_solved()
    assert opt.solve(fit.loss, progress=False).iterations == 0


def test_points_may_be_resampled_before_every_step():
    w = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    opt = SPIRAL([w])
    for _ in range(40):
        x = torch.rand(50, dtype=torch.float64)

        def error(x=x):
            return (torch.vander(x, 3) @ w - (x - 1) ** 2).square().mean()

        before = error().item()
        after = opt.step(backward_closure(error)).item()
        assert after == error().item() <= before + 1e-25
    np.testing.assert_allclose(w.detach(), [1, -2, 1], atol=1e-6)


def stall(function, start, message, most=600, **options):
    with pytest.warns(ConvergenceWarning, match=message):
        x, result = minimise(function, start, **options)
    assert result.status == "stalled" and result.passes <= most and x.isfinite().all()
    return x


@dtypes
@pytest.mark.parametrize(
    "function",
    [torch.sum, lambda x: -x.square().sum(), lambda x: x[0] ** 2 - x[1], lambda x: -x.exp().sum()],
)
def test_an_unbounded_objective_is_named(dtype, function):
    stall(function, [1.0, 2.0], "unbounded", 110, dtype=dtype)


@pytest.mark.parametrize("options", [{}, PAPER])
def test_a_wrong_lipschitz_is_named(options):
    x = stall(
        lambda x: 50 * x.square().sum(),
        [1.0, 2.0],
        "lipschitz is too small",
        20,
        lipschitz=1.0,
        **options,
    )
    assert x.tolist() == [1.0, 2.0]


def test_a_nonsmooth_loss_is_named():
    fit = Fit("logistic")
    hinge = lambda w: F.relu(1 - (2 * fit.y - 1) * (fit.X @ w)).mean()  # noqa: E731
    margins = ((2 * fit.y - 1)[:, None] * fit.X).numpy(force=True)
    bounds = [(None, None)] * 10 + [(0, None)] * 70
    best = scipy.optimize.linprog(
        [0] * 10 + [1 / 70] * 70, -np.hstack([margins, np.eye(70)]), -np.ones(70), bounds=bounds
    )
    assert hinge(stall(hinge, np.zeros(10), "nonsmooth")) < 1.01 * best.fun


def test_a_budget_spent_along_a_kink_names_it_too():
    X, y = torch.randn(200, 40).double(), torch.randn(200).double()
    with pytest.warns(ConvergenceWarning, match="max_passes=400 ran out.*nonsmooth"):
        minimise(lambda w: (X @ w - y).abs().mean(), np.zeros(40), max_passes=400)


def test_a_narrow_but_smooth_bend_is_no_kink():
    X, y = torch.randn(60, 4).double(), torch.randn(60).double()
    _, result = minimise(lambda w: ((X @ w - y).square() + 1e-10).sqrt().mean(), np.zeros(4))
    assert result.status == "converged"


def test_a_kink_at_a_start_of_zero_is_no_convergence():
    stall(lambda x: (5 + torch.maximum(x, -2 * x) + 0.1 * x.flip(0)).sum(), [0.0, 0.0], "nonsmooth")


def test_a_noisy_loss_is_named():
    rng = np.random.default_rng(0)

    def noisy(x):
        return (x - torch.tensor(rng.normal(1, 0.1, 5))).square().sum()

    stall(noisy, np.zeros(5), "not repeatable", 340)
    x = torch.zeros(5, dtype=torch.float64, requires_grad=True)
    opt = SPIRAL([x], [None])
    with pytest.warns(ConvergenceWarning, match="not repeatable") as caught:
        for _ in range(20):
            iterate(opt, "loop", lambda _: noisy(x))
    assert len(caught) == 1
