"""The choice between sweeps and full passes, and what happens when sweeps do harm."""

import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from sklearn.linear_model import Lasso
from torch import nn

from torch_spiral import SPIRAL, ConvergenceWarning, prox

from ..problems import assert_identical, assert_same_solution, iterate
from .networks import Net, tuned_adam

budgeted = pytest.mark.filterwarnings("ignore::torch_spiral.ConvergenceWarning")


def regression(noise=0.3, units=1.0, **options):
    X = torch.randn(2048, 40, dtype=torch.float64)
    y = X[:, :5].sum(1) + noise * torch.randn(2048, dtype=torch.float64)
    X, w = X * units, torch.zeros(40, dtype=torch.float64, requires_grad=True)
    opt = SPIRAL([w], list(zip(X.split(32), y.split(32), strict=True)), **options)
    return X, y, w, opt, lambda b: F.mse_loss(b[0] @ w, b[1]) / 2


@pytest.mark.parametrize("way", ["loop", "closure", "solve"])
def test_a_convex_fit_is_handed_over_and_ends_exact(way):
    X, y, w, opt, loss = regression(regularizer=prox.L1(0.02))
    if way == "solve":
        result = opt.solve(loss, progress=False)
        assert result.status == "converged" and result.passes < 20
        assert all(record.measured for record in result.history)
    for _ in range(20 * (way != "solve")):
        iterate(opt, way, loss)
    expected = Lasso(0.02, fit_intercept=False, tol=1e-14).fit(X, y).coef_
    assert_same_solution(w.detach(), expected)
    assert opt.last.measured and opt.last.residual < 1e-8


@pytest.mark.parametrize(("decades", "max_passes"), [(0, 100), (0, 1000), (5, 1000)])
def test_an_exact_fit_and_raw_units_converge(decades, max_passes):
    units = torch.logspace(0, decades, 40, dtype=torch.float64)
    _, _, w, opt, loss = regression(0.0, units)
    assert opt.solve(loss, max_passes=max_passes, progress=False).status == "converged"
    np.testing.assert_allclose(w.detach() * units, [1] * 5 + [0] * 35, atol=1e-5)


@pytest.mark.parametrize("way", ["loop", "solve"])
def test_a_smooth_network_reaches_the_closed_form(way):
    X = torch.randn(512, 12, dtype=torch.float64)
    Y = X @ torch.randn(12, 6, dtype=torch.float64) + torch.randn(512, 6)
    model = nn.Sequential(nn.Linear(12, 8, bias=False), nn.Linear(8, 6, bias=False)).double()
    opt = SPIRAL(model.parameters(), list(zip(X.split(32), Y.split(32), strict=True)))
    loss = lambda b: F.mse_loss(model(b[0]), b[1])  # noqa: E731
    if way == "solve":
        assert opt.solve(loss, progress=False).status == "converged"
    for _ in range(80 * (way == "loop")):
        iterate(opt, way, loss)
    product = (model[1].weight @ model[0].weight).detach().T
    np.testing.assert_allclose(product, np.linalg.lstsq(X, Y, rcond=None)[0], atol=1e-6)


def test_sweeps_come_back_when_the_direction_gains_less():
    """One table looks like a single layer, so the direction gets an early trial."""
    truth, table = torch.randn(400, 6), (0.1 * torch.randn(400, 6)).requires_grad_()
    pairs = torch.multinomial(1 / torch.arange(1.0, 401), 8192, True).view(-1, 2)
    scores = truth[pairs].prod(1).sum(1)
    opt, kinds = SPIRAL([table], list(zip(pairs.split(32), scores.split(32), strict=True))), ""
    for _ in range(16):
        iterate(opt, "loop", lambda b: F.l1_loss(table[b[0]].prod(1).sum(1), b[1]))
        kinds += "sM"[opt.last.measured]
    assert kinds.startswith("sMM") and "Mss" in kinds


@budgeted
@pytest.mark.parametrize("passes", [1, 2, 2.5, 3, 6])
def test_solve_keeps_its_budget_and_ends_on_a_measured_point(passes):
    net = Net()
    start, opt = net.objective(), net.optimizer()
    result = opt.solve(net.loss, max_passes=passes, progress=False)
    assert passes - 1 < result.passes == len(net.seen) / 16 <= passes and opt.last.measured
    assert result.objective == pytest.approx(net.objective(), rel=1e-5)
    assert result.objective <= start * (1 + 1e-6) and result.residual < math.inf
    assert passes < 6 or result.objective < tuned_adam(Net, 6)


@budgeted
def test_a_second_solve_works_on_its_own_loss():
    net = Net()
    opt = net.optimizer()
    opt.solve(net.loss, max_passes=8, progress=False)
    net.y.copy_(net.y.roll(1))
    start = net.objective()
    result = opt.solve(net.loss, max_passes=5, progress=False)
    assert result.objective == pytest.approx(net.objective(), rel=1e-5) and result.objective < start


def test_weights_that_sweeps_have_decayed_are_not_taken_for_raw_units():
    X, y = map(torch.tensor, load_digits(return_X_y=True))  # some pixels are always zero
    model = nn.Sequential(nn.Linear(64, 16), nn.Tanh(), nn.Linear(16, 10)).double()
    batches = list(zip((X / 16).split(512), y.split(512), strict=True))
    opt = SPIRAL(model.parameters(), batches, weight_decay=1e-3)
    result = opt.solve(lambda b: F.cross_entropy(model(b[0]), b[1]), progress=False)
    assert result.status == "converged" and result.passes < 600


def test_a_callback_that_stops_a_sweep_gets_a_measured_result():
    net = Net()
    result = net.optimizer().solve(net.loss, progress=False, callback=lambda r: r.iteration == 3)
    assert [record.measured for record in result.history] == [False, False, True]
    assert result.objective == pytest.approx(net.objective(), rel=1e-5)


@budgeted
@pytest.mark.parametrize("passes", [2, 3, 4, 20, 1000])
def test_a_start_at_the_solution_is_kept(passes):
    X, y, w, opt, loss = regression()
    w.detach().copy_(best := torch.linalg.lstsq(X, y[:, None])[0][:, 0])
    result = opt.solve(loss, max_passes=passes, progress=False)
    torch.testing.assert_close(w.detach(), best, atol=1e-9, rtol=0)
    assert passes < 20 or (result.status == "converged" and result.passes <= 8)


@budgeted
def test_a_path_of_networks_yields_measured_points():
    net, strengths = Net(), (1e-2, 1e-3)
    opt = net.optimizer(regularizer=prox.L1(1.0))
    results = opt.path(map(prox.L1, strengths), net.loss, max_passes=6)
    for strength, result in zip(strengths, results, strict=True):
        expected = net.objective() + strength * net.weights().abs().sum().item()
        assert result.objective == pytest.approx(expected, rel=1e-5) and (net.weights() == 0).any()


def test_a_loss_with_dropout_sweeps_to_the_end_and_says_so():
    net = Net(nn.Dropout(0.5), batch_size=128)
    with pytest.warns(ConvergenceWarning, match="new random numbers"):
        result = net.optimizer().solve(net.loss, max_passes=60, progress=False)
    assert sum(record.measured for record in result.history) <= 3


@pytest.mark.parametrize("way", ["loop", "closure"])
@pytest.mark.parametrize("wall", [math.nan, 1e6])
def test_a_sweep_that_does_harm_is_undone(way, wall):
    net = Net(nn.BatchNorm1d(32))
    opt = net.train(net.optimizer(), way, 3)
    before, good, length = net.objective(), net.weights(), opt.state_dict()
    edge = good.abs().max()

    def loss(batch):  # its gradient leads over an edge
        top = max(p.abs().max() for p in net.model.parameters())
        beyond = top.item() > 1.01 * edge
        x = batch[0] * wall if beyond else batch[0]
        return net.loss((x, *batch[1:])) + (wall if beyond else 0) - (top - top.detach())

    net.train(opt, way, loss=loss)
    assert opt.last.measured and net.weights().abs().max() <= 1.01 * edge
    assert net.objective() < 2 * before
    old, new = (s["spiral"]["sweeps"]["steps"]["ratio"] for s in (length, opt.state_dict()))
    assert old > 2 * new


def test_a_loss_that_the_user_raises_is_no_harm():
    calm, net = Net(), Net()
    calm.train(calm.optimizer(), epochs=10)
    opt = net.train(net.optimizer(), epochs=2)
    for offset in range(1, 9):
        net.train(opt, loss=lambda batch, offset=offset: net.loss(batch) + offset)
    assert torch.equal(net.weights(), calm.weights()) and 10 < opt.last.passes <= 10 + 3 * 2


def test_nan_in_the_data_is_named_and_loses_nothing():
    net = Net()
    net.X[100, 3] = math.nan
    opt = net.optimizer()
    before = net.weights(), opt.state_dict()
    with pytest.raises(ValueError, match="Check the data for NaN"):
        opt.step(net.loss)
    assert_identical((net.weights(), opt.state_dict()), before)
    with pytest.raises(ValueError, match="Check the data for NaN"):
        net.train(opt)
    assert net.weights().isfinite().all()
