"""`compat.LBFGS` against torch's own class, in the same scripts."""

import copy
import inspect
import pickle
import random

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from torch_spiral import SPIRAL, ConvergenceWarning, prox
from torch_spiral.compat import LBFGS

from .problems import Fit, assert_identical


def test_the_constructor_starts_as_torchs_does():
    ours, theirs = (inspect.signature(k).parameters.values() for k in (LBFGS, torch.optim.LBFGS))
    assert [(p.name, p.default) for p in ours][:8] == [(p.name, p.default) for p in theirs][:8]
    assert isinstance(LBFGS(Fit().model.parameters()), torch.optim.LBFGS)
    assert inspect.signature(LBFGS.step).parameters["closure"].default is inspect.Parameter.empty


def temperature():
    logits, t = 4 * torch.randn(300, 5), torch.full((1,), 1.5, requires_grad=True)
    labels = torch.multinomial((logits / 3).softmax(1), 1)[:, 0]
    return [t], lambda: F.cross_entropy(logits / t, labels)


def network():
    model = torch.nn.Sequential(torch.nn.Linear(1, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1))
    x = torch.linspace(-2, 2, 64)[:, None]
    return list(model.parameters()), lambda: F.mse_loss(model(x), (2 * x).sin())


def clamped_image():
    image, blur = torch.rand(200).requires_grad_(), torch.randn(200, 200) / 14 + torch.eye(200)
    target = blur @ (2 * torch.rand(200) - 0.5)

    def loss():
        with torch.no_grad():
            image.clamp_(0, 1)
        return F.mse_loss(blur @ image, target)

    return [image], loss


def script(kind, problem, steps, **options):
    torch.manual_seed(0)
    parameters, loss = problem()
    opt = kind(parameters, **options)

    def closure():
        opt.zero_grad()
        value = loss()
        value.backward()
        return value

    firsts = [opt.step(closure).item() for _ in range(steps)]
    return firsts[0], loss().item()


@pytest.mark.parametrize("problem", [temperature, network, clamped_image])
@pytest.mark.parametrize(
    "options", [{}, {"lr": 0.1, "max_iter": 50}, {"line_search_fn": "strong_wolfe"}], ids=str
)
def test_an_unchanged_script_ends_at_least_as_low(problem, options):
    ours, theirs = (script(k, problem, 10, **options) for k in (LBFGS, torch.optim.LBFGS))
    assert ours[0] == theirs[0] and not ours[1] > theirs[1] * (1 + 1e-6) and ours[1] < ours[0]


def counted(fit, convert=lambda loss: loss):
    def closure():
        fit.model.zero_grad()
        loss = fit.loss((fit.X, fit.y))
        loss.backward()
        return convert(loss)

    return closure


@pytest.mark.parametrize(
    ("options", "iterations", "evaluations"),
    [
        ({"max_iter": 3, "max_eval": 99}, 3, 4),
        ({"max_iter": 1}, 1, 2),
        ({"max_eval": 5}, 4, 5),
        ({"tolerance_change": 1e3}, 2, 3),
        ({"tolerance_grad": 1e3}, 1, 1),
    ],
)
def test_the_limits_bound_one_step(options, iterations, evaluations):
    opt = LBFGS((fit := Fit()).model.parameters(), **options)
    opt.step(counted(fit))
    state = opt.state_dict()["state"][0]
    assert (state["n_iter"], state["func_evals"], fit.seen / 70) == (iterations, *[evaluations] * 2)


def test_it_takes_a_float_and_leaves_the_gradient_and_the_rate():
    opt = LBFGS((fit := Fit()).model.parameters(), 0.3, 4)
    start = fit.loss((fit.X, fit.y)).item()
    assert opt.step(counted(fit, lambda loss: loss.item())) == start
    left = [p.grad for p in fit.model.parameters()]
    counted(fit)()
    assert_identical(left, [p.grad for p in fit.model.parameters()])
    assert opt.param_groups[0]["lr"] == 0.3
    with pytest.raises(TypeError, match="returns the loss"):
        opt.step(counted(fit, lambda loss: None))


def test_groups_with_a_regularizer_reach_scikit_learns_solution():
    fit = Fit()
    LBFGS(fit.groups(), max_iter=50, tolerance_change=0).step(counted(fit))
    fit.assert_solved()


def test_bounds_hold_in_every_evaluation():
    w = torch.zeros(2, requires_grad=True)

    def closure():
        assert w.abs().max() <= 1
        (loss := (w - torch.tensor([3.0, 0.5])).square().sum()).backward()
        return loss

    LBFGS([w], regularizer=prox.Box(-1, 1)).step(closure)
    assert w.tolist() == pytest.approx([1, 0.5])


@pytest.mark.parametrize("draw", [lambda: torch.rand(()).item(), np.random.rand, random.random])
def test_a_step_draws_once_from_the_users_streams(draw):
    w, seen = torch.zeros((), dtype=torch.float64, requires_grad=True), []

    def closure():
        seen[-1].add(target := draw())
        (loss := (w - target).square()).backward()
        return loss

    def reseed():
        torch.manual_seed(1), np.random.seed(1), random.seed(1)

    opt = LBFGS([w])
    reseed()
    for _ in range(3):
        seen.append(set())
        opt.step(closure)
        assert w.item() == pytest.approx(min(seen[-1]))
    reseed()
    assert seen == [{draw()} for _ in range(3)]


def test_checkpoints_and_pickles_resume_and_torchs_are_accepted():
    fits = [Fit("logistic") for _ in range(2)]
    first, second = (LBFGS(fit.groups(), max_iter=3) for fit in fits)
    first.step(counted(fits[0]))
    fits[1].model.load_state_dict(fits[0].model.state_dict())
    second.load_state_dict(copy.deepcopy(first.state_dict()))
    for fit, opt in (
        (fits[1], second),
        pickle.loads(pickle.dumps((fits[0], first))),
        (fits[0], first),
    ):
        opt.step(counted(fit))
        assert_identical(opt.state_dict(), second.state_dict())
    theirs = torch.optim.LBFGS(fits[0].model.parameters(), max_iter=2)
    theirs.step(counted(fits[0]))
    (ours := LBFGS(fits[0].model.parameters())).load_state_dict(theirs.state_dict())
    ours.step(counted(fits[0]))
    assert ours.param_groups[0]["max_iter"] == 2
    assert ours.state_dict()["state"][0]["n_iter"] == theirs.state_dict()["state"][0]["n_iter"] + 1


@pytest.mark.parametrize("arguments", [{"max_iter": 5}, {"line_search_fn": None}, {"data": 0.1}])
def test_spiral_points_here(arguments):
    with pytest.raises(TypeError, match="compat"):
        SPIRAL(Fit().model.parameters(), **arguments)


class Script:
    """One tensor, a loss of it, and a count of the evaluations."""

    def __init__(self, kind, start, loss, **options):
        self.w, self.loss, self.calls = start.clone().requires_grad_(), loss, 0
        self.opt = kind([self.w], line_search_fn="strong_wolfe", **options)

    def closure(self):
        self.calls += 1
        self.opt.zero_grad()
        (value := self.loss(self.w)).backward()
        return value

    def run(self, steps=1):
        """The evaluations that it took."""
        before = self.calls
        for _ in range(steps):
            self.opt.step(self.closure)
        return self.calls - before


class LibraryError(RuntimeError):
    pass


def fenced(error, raised):
    """Nearly linear up to its minimum at 10, so that trials overshoot; it raises beyond 11."""

    def loss(w):
        if w.max() > 11:
            raised.append(error)
            raise error("not positive definite")
        return (w - 10).exp().sum() - w.sum()

    return loss


def test_a_librarys_error_at_a_trial_rejects_it():
    (own := Script(LBFGS, torch.zeros(2), fenced(LibraryError, raised := []))).run(3)
    assert raised
    torch.testing.assert_close(own.w, torch.full((2,), 10.0), atol=1e-3, rtol=0)


@pytest.mark.parametrize("error", [RuntimeError, IndexError, type("Missing", (KeyError,), {})])
def test_any_other_error_at_a_trial_surfaces(error):
    with pytest.raises(error, match="not positive definite"):
        Script(LBFGS, torch.zeros(2), fenced(error, [])).run(3)


@pytest.mark.parametrize("failing", [range(3, 99), [3]], ids=["from then on", "once"])
def test_a_librarys_error_that_the_weights_do_not_cause_surfaces(failing):
    def loss(w):
        if own.calls in failing:
            raise LibraryError("the disk is full")
        return (w - 1).pow(4).sum()

    with pytest.raises(LibraryError, match="disk"):
        (own := Script(LBFGS, torch.zeros(2), loss)).run()
    assert (own.w - 1).pow(4).sum() <= 2


def test_errors_that_block_the_way_down_are_reported():
    def loss(w):
        if w.max() > 1:
            raise LibraryError
        return (w - 5).square().sum()

    with pytest.warns(ConvergenceWarning, match="keeps raising LibraryError"):
        Script(LBFGS, torch.zeros(2), loss, max_iter=200).run(3)


def evidence(seed):
    """That of a Gaussian process, whose factorization leaves few digits of float32."""
    torch.manual_seed(seed)
    X = torch.rand(100, 3)
    y = (6 * X[:, 0]).sin() + X[:, 1] + 0.01 * torch.randn(100)

    def loss(w):
        scales = F.softplus(w)
        squares = ((X[:, None] - X) / scales[:3]).square().sum(-1)
        covariance = scales[3] * (-squares / 2).exp() + (scales[4] + 1e-3) * torch.eye(100)
        lower = torch.linalg.cholesky(covariance)
        return y @ torch.cholesky_solve(y[:, None], lower)[:, 0] / 200 + lower.diag().log().mean()

    return loss


@pytest.mark.cpu("the noise is that of the CPU's kernels")
def test_it_stops_at_the_noise_floor_of_float32():
    calls = {LBFGS: 0, torch.optim.LBFGS: 0}
    for loss in map(evidence, range(8)):
        ours, theirs = (Script(kind, torch.zeros(5), loss, max_iter=500) for kind in calls)
        calls[LBFGS] += ours.run()
        calls[torch.optim.LBFGS] += theirs.run()
        assert loss(ours.w) <= loss(theirs.w) + 2e-3
    assert calls[LBFGS] <= 1.5 * calls[torch.optim.LBFGS]


def noisy_evidence(seed):
    """With distances from inner products, as GPyTorch has them: two digits are left."""
    torch.manual_seed(seed)
    X = torch.rand(100, 3) - 0.5
    y = (6 * X[:, 0] + 3).sin() + (X[:, 1] + 0.5) ** 2 + 0.01 * torch.randn(100)

    def loss(w):
        scales, residuals = F.softplus(w), y - w[5:]
        norms = (Z := X / scales[:3]).square().sum(1)
        kernel = scales[3] * (Z @ Z.T - (norms[:, None] + norms) / 2).clamp(max=0).exp()
        for jitter in 10.0 ** torch.arange(-4, 1):
            lower, failed = torch.linalg.cholesky_ex(kernel + (scales[4] + jitter) * torch.eye(100))
            if not failed:
                break
        fit = residuals @ torch.cholesky_solve(residuals[:, None], lower)[:, 0]
        return fit / 200 + lower.diag().log().mean()

    return loss


@pytest.mark.cpu("the noise is that of the CPU's kernels")
def test_it_goes_on_while_the_slopes_show_a_gain_through_the_noise():
    gaps = []
    for loss in map(noisy_evidence, range(10)):
        ours, theirs = (Script(kind, torch.zeros(6), loss) for kind in (LBFGS, torch.optim.LBFGS))
        ours.run(10), theirs.run(10)
        assert loss(ours.w) <= loss(theirs.w) + 5e-3  # which is the noise
        (exact := Script(torch.optim.LBFGS, theirs.w.detach().double(), loss)).run(5)
        gaps.append((loss(ours.w.double()) - loss(exact.w)).item())
    assert np.median(gaps) < 5e-3  # torch's class leaves 5e-2


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_step_after_convergence_costs_one_evaluation_until_the_loss_changes(dtype):
    X, y = 30 * torch.randn(60, 8, dtype=dtype), 100 * torch.randn(60, dtype=dtype)
    own = Script(LBFGS, X.new_zeros(8), lambda w: F.mse_loss(X @ w, y))
    own.run(5)
    assert own.run(20) == 20
    y += X[:, 0]
    own.run(2)
    best = torch.linalg.lstsq(X, y[:, None]).solution[:, 0]
    torch.testing.assert_close(own.w.detach(), best, atol=1e-3, rtol=0)


def test_a_long_step_that_gains_little_does_not_land_on_a_plateau():
    def attack(kind, seed):
        """An adversarial image under `tanh`, whose pixels a long step saturates."""
        torch.manual_seed(seed)
        layers = torch.nn.Linear(64, 32), torch.nn.Tanh(), torch.nn.Linear(32, 10)
        net, image = torch.nn.Sequential(*layers).double(), 0.05 + 0.9 * torch.rand(64).double()

        def loss(w):
            misread = F.cross_entropy(60 * net(x := (w.tanh() + 1) / 2), torch.tensor(seed % 10))
            return (x - image).square().sum() + misread

        (own := Script(kind, (2 * image - 1).atanh(), loss)).run(3)
        return loss(own.w).item()

    ratios = [attack(LBFGS, seed) / attack(torch.optim.LBFGS, seed) for seed in range(14)]
    assert np.mean(ratios) < 1.05
