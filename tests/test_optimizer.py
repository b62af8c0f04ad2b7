"""The three ways of calling, `solve`, and being a `torch.optim.Optimizer`."""

import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from torch_spiral import SPIRAL, AdaSPIRAL, ConvergenceWarning, directions, prox

from .problems import PAPER, WAYS, Fit, assert_identical, backward_closure


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("problem", ["lasso", "logistic"])
@pytest.mark.parametrize(("dtype", "atol"), [(torch.float64, 1e-7), (torch.float32, 2e-5)])
def test_every_way_reaches_scikit_learns_solution(way, problem, dtype, atol):
    fit = Fit(problem, dtype)
    fit.iterate(fit.optimizer(way), way, times=35)
    fit.assert_solved(atol)


@pytest.mark.parametrize("options", [{}, PAPER], ids=["default", "paper"])
def test_the_loop_and_the_closure_give_the_same_bits(options):
    fits = Fit(), Fit()
    for fit, way in zip(fits, ("loop", "closure"), strict=True):
        fit.iterate(fit.optimizer(way, **options), way, times=6)
    assert torch.equal(fits[0].weights(), fits[1].weights())


@pytest.mark.parametrize("kind", [SPIRAL, AdaSPIRAL])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("problem", ["lasso", "logistic"])
def test_solve_reports_what_happened(kind, dtype, problem):
    fit = Fit(problem, dtype)
    records = []
    result = fit.optimizer(kind=kind).solve(fit.losses, progress=False, callback=records.append)
    assert result.status == "converged" and result.passes == fit.seen / 70 <= 24
    assert records == result.history and len(records) == result.iterations
    assert result.objective == pytest.approx(
        fit.objective(), rel=1e-6 if dtype == torch.float32 else 1e-14
    )
    assert np.diff([record.objective for record in records]).max() < 1e-6
    fit.assert_solved(1e-4 if dtype == torch.float32 else 1e-6)


@pytest.mark.parametrize(
    "direction",
    [
        directions.LBFGS(),
        directions.Broyden(),
        directions.Newton(),
        directions.NoDirection(),
        directions.BFGS(),
        directions.SelfScaledBroyden(),
    ],
    ids=lambda d: type(d).__name__,
)
@pytest.mark.parametrize("sweep", ["auto", "shuffled", "random"])
def test_every_direction_with_every_sweep(direction, sweep):
    fit = Fit()
    assert (
        fit.optimizer(direction=direction, sweep=sweep).solve(fit.loss, progress=False).status
        == "converged"
    )
    fit.assert_solved()


def test_a_step_costs_one_pass_and_returns_the_loss_at_the_models_weights():
    fit = Fit()
    opt = fit.optimizer()
    fit.iterate(opt, times=2)
    for _ in range(5):
        fit.seen = 0
        loss = opt.step(fit.loss)
        assert fit.seen == 70
        assert loss.item() == pytest.approx(fit.loss((fit.X, fit.y)).item(), rel=1e-14)


def test_sweeps_cut_the_passes_on_many_blocks():
    X = torch.randn(32768, 100, dtype=torch.float64)
    for j in range(1, 100):
        X[:, j] = 0.95 * X[:, j - 1] + 0.3 * X[:, j]
    y = torch.bernoulli(torch.sigmoid(X[:, ::10] @ torch.randn(10, dtype=torch.float64)))
    passes = []
    for size in (256, 32768):
        w = torch.zeros(100, dtype=torch.float64, requires_grad=True)
        opt = SPIRAL([w], list(zip(X.split(size), y.split(size), strict=True)))
        result = opt.solve(
            lambda b, w=w: F.binary_cross_entropy_with_logits(b[0] @ w, b[1]),
            tol=1e-4,
            progress=False,
        )
        passes.append(
            next(
                r.passes
                for r in result.history
                if r.measured and r.objective < 1.01 * result.objective
            )
        )
    assert passes[0] < 0.8 * passes[1]


@pytest.mark.parametrize(
    "options", [{}, PAPER, {"direction": directions.Newton()}], ids=["default", "paper", "newton"]
)
@pytest.mark.parametrize("budget", [1, 2, 3, 4.5, 7, 10])
def test_max_passes_is_never_exceeded(options, budget):
    fit = Fit()
    with pytest.warns(ConvergenceWarning, match="max_passes"):
        result = fit.optimizer(**options).solve(fit.loss, max_passes=budget, progress=False)
    assert result.status == "budget" and result.passes == fit.seen / 70 <= budget
    assert result.objective == pytest.approx(fit.objective())


def test_the_callback_can_stop_the_run_and_the_bar_shows(capsys):
    fit = Fit()
    result = fit.optimizer().solve(fit.loss, progress=True, callback=lambda r: r.iteration == 3)
    assert (result.status, result.iterations) == ("budget", 3)
    assert "residual=" in capsys.readouterr().err


def test_step_hooks_fire_once_for_each_step():
    fit, calls = Fit(), []
    opt = fit.optimizer(kind=AdaSPIRAL)
    opt.register_step_pre_hook(lambda *_: calls.append("pre"))
    opt.register_step_post_hook(lambda *_: calls.append("post"))
    opt.step(fit.loss)
    assert calls == ["pre", "post"]
    assert opt.solve(fit.loss, progress=False).iterations == calls.count("post") - 1


def test_lr_reports_the_stepsize_and_a_scheduler_does_no_harm():
    plain, fit = Fit(), Fit()
    plain.iterate(plain.optimizer(), times=5)
    opt = fit.optimizer()
    scheduler = torch.optim.lr_scheduler.ExponentialLR(opt, 0.1)
    with pytest.warns(UserWarning, match="no effect") as caught:
        for _ in range(5):
            opt.step(fit.loss)
            assert opt.param_groups[1]["lr"] == opt.last.stepsize
            scheduler.step()
    assert len(caught) == 1 and torch.equal(fit.weights(), plain.weights())
    assert fit.optimizer(lipschitz=4.0).param_groups[0]["lr"] == pytest.approx(0.999 / 4)


@pytest.mark.parametrize("lr", [1e-30, 1e-3, 1e30])
def test_any_first_guess_will_do(lr):
    fit = Fit()
    assert fit.optimizer(lr=lr).solve(fit.loss, max_passes=36, progress=False).status == "converged"
    fit.assert_solved()


def test_weight_decay_is_ridge_regression():
    fit = Fit()
    w = torch.zeros(10, dtype=torch.float64, requires_grad=True)
    SPIRAL([w], fit.loader, weight_decay=0.3).solve(
        lambda b: (b[0] @ w - b[1]) ** 2 / 2, progress=False
    )
    expected = torch.linalg.solve(fit.X.T @ fit.X / 70 + 0.3 * torch.eye(10), fit.X.T @ fit.y / 70)
    np.testing.assert_allclose(w.detach(), expected, atol=1e-7)


@pytest.mark.parametrize("way", WAYS)
def test_groups_may_be_empty_or_added_later(way):
    fit = Fit()
    opt = SPIRAL([fit.groups()[0], {"params": []}], None if way == "plain" else fit.loader)
    fit.iterate(opt, way, times=5)
    with pytest.raises(TypeError, match="regularizer"):
        opt.add_param_group({"params": [fit.model.bias], "regularizer": 3})
    opt.add_param_group({"params": [fit.model.bias]})
    fit.iterate(opt, way, times=25)
    fit.assert_solved()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sweep": "sorted"}, "sweep must be one of"),
        ({"sweep_length": 3}, "needs sweep='random'"),
        ({"beta": 1}, "beta"),
        ({"max_backtracks": -1}, "max_backtracks"),
        ({"lr": 0}, "lr"),
        ({"lipschitz": -1}, "lipschitz"),
        ({"lipschitz": 0}, "lipschitz"),
        ({"lipschitz": torch.ones(5)}, "5 entries for 70 samples"),
        ({"direction": directions.LBFGS}, "direction must be"),
        ({"kernel": "quartic"}, "kernel must be"),
        ({"weight_decay": -1}, "weight_decay"),
        ({"seed": None}, "seed"),
        ({"process_group": "world"}, "init_process_group"),
    ],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        Fit().optimizer(**options)


@pytest.mark.parametrize(
    ("key", "message"), [("regulariser", "Did you mean 'regularizer'"), ("sweep", "all groups")]
)
def test_wrong_group_keys_are_refused(key, message):
    with pytest.raises(ValueError, match=message):
        SPIRAL([{"params": Fit().model.parameters(), key: prox.L1(1)}])


def broken_closures(fit):
    outside = fit.loss((fit.X, fit.y))
    return {
        "float": (lambda b: fit.loss(b).item(), "floating-point tensor, got float"),
        "none": (lambda b: None, "got NoneType"),
        "detached": (lambda b: fit.loss(b).detach(), "no gradient"),
        "backward": (lambda b: backward_closure(fit.loss, b)(), "called backward"),
        "outside": (lambda b: outside, "outside the closure"),
        "matrix": (lambda b: (fit.model(b[0]) - b[1]) ** 2, r"shape \(16, 16\)"),
        "no argument": (lambda: fit.loss((fit.X, fit.y)), "takes a batch"),
        "missing": (None, "needs a closure"),
        "nan": (lambda b: fit.loss(b) * math.nan, "loss is nan at the starting point"),
        "nan gradient": (
            lambda b: fit.loss(b) + (0 * fit.model.bias).sqrt().sum(),
            "gradient holds NaN",
        ),
    }


@pytest.mark.parametrize("call", ["step", "solve"])
@pytest.mark.parametrize("name", broken_closures(Fit()))
def test_a_broken_closure_is_explained_and_changes_nothing(name, call):
    fit = Fit()
    opt = fit.optimizer()
    closure, message = broken_closures(fit)[name]
    before = fit.weights(), opt.state_dict()
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        getattr(opt, call)(closure)
    assert_identical((fit.weights(), opt.state_dict()), before)
    assert fit.model.weight.grad is None


@pytest.mark.parametrize("call", ["step", "solve"])
def test_broken_closures_without_data(call):
    fit = Fit()
    run, before = getattr(fit.optimizer("plain"), call), fit.weights()
    outside = fit.loss((fit.X, fit.y))
    with pytest.raises(RuntimeError, match="outside the closure"):
        run(backward_closure(lambda: outside))
    with pytest.raises(RuntimeError, match=r"call loss\.backward"):
        run(lambda: fit.loss((fit.X, fit.y)))
    with pytest.raises(TypeError, match="takes no argument"):
        run(fit.loss)
    assert torch.equal(fit.weights(), before)


def test_a_broken_loop_is_explained_and_changes_nothing():
    fit = Fit()
    opt, before = fit.optimizer(), fit.weights()
    with pytest.raises(RuntimeError, match="skipped"):
        list(opt.batches())
    with pytest.raises(TypeError, match="loss="):
        for _ in opt.batches():
            opt.step()
    with pytest.raises(RuntimeError, match=r"call loss\.backward"):
        for batch in opt.batches():
            opt.step(loss=fit.loss(batch))
    with pytest.raises(RuntimeError, match="no batch to answer"):
        for batch in opt.batches():
            opt.step(loss=fit.loss(batch))
            opt.step(loss=fit.loss(batch))
    with pytest.raises(RuntimeError, match=r"loop over batches\(\)"):
        opt.step(loss=fit.loss((fit.X, fit.y)))
    with pytest.raises(RuntimeError, match="needs a DataLoader"):
        fit.optimizer("plain").batches()
    assert torch.equal(fit.weights(), before)


@pytest.mark.parametrize("strength", [1.0, torch.ones(3)], ids=["number", "tensor"])
def test_a_regularizer_edited_in_place_takes_effect_at_once(strength):
    x, regularizer = torch.zeros(3, requires_grad=True), prox.L1(strength)
    opt = SPIRAL([x], [torch.tensor([4.0, -2.5, 0.5])], regularizer=regularizer)
    opt.solve(lambda target: (x - target).square().sum() / 2, progress=False)
    regularizer.strength *= 3
    opt.step(lambda target: (x - target).square().sum() / 2)
    assert x.tolist() == pytest.approx([1, 0, 0], abs=1e-5)
