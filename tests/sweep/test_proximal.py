"""The proximal sweep: that it pays, gives way, and keeps the contracts of an iteration."""

import copy
import io

import numpy as np
import pytest
import scipy.optimize
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader, TensorDataset

from torch_spiral import SPIRAL, prox
from torch_spiral._solver.proximal import guard

from ..problems import assert_identical, iterate
from .scans import SIDE, Scan, geometry, solution

budgeted = pytest.mark.filterwarnings("ignore::torch_spiral.ConvergenceWarning")
VARIATION = prox.TotalVariation(2e-3, (0, 1), low=0)


@pytest.fixture(params=["table", "second evaluation"])
def memory(request, monkeypatch):
    if request.param != "table":
        monkeypatch.setattr(guard, "TABLE_VECTORS", 0)
        monkeypatch.setattr(guard, "TABLE_BYTES", 0)


@budgeted
@pytest.mark.parametrize("subsets", [12, 24, 48])
def test_sweeps_gain_more_than_full_passes(subsets, memory):
    gaps = []
    for sweep in ("auto", "none"):
        scan = Scan(subsets)
        scan.optimizer(sweep=sweep).solve(scan.misfit, max_passes=6)
        gaps.append(scan.gap())
    assert gaps[0] < gaps[1]


@pytest.mark.parametrize("first_steps", [0, 1])
def test_the_direction_finishes_with_exact_zeros(first_steps, memory):
    opt = (scan := Scan()).optimizer()
    for _ in range(first_steps):
        opt.step(scan.misfit)
    scan.seen = 0
    result = opt.solve(scan.misfit)
    assert result.status == "converged" and result.passes == pytest.approx(scan.seen / scan.samples)
    scan.assert_solved()
    objectives = [record.objective for record in result.history]
    assert all(record.measured for record in result.history) and max(np.diff(objectives)) < 1e-14


@budgeted
@pytest.mark.parametrize(("scale", "unit"), [(1e-8, 1), (1e8, 1), (1, 1e-5), (1e4, 1e5)])
def test_units_do_not_matter_in_float32(scale, unit):
    plain, scan = Scan(), Scan(dtype=torch.float32, scale=scale, unit=unit)
    plain.optimizer().solve(plain.misfit, max_passes=6)
    (opt := scan.optimizer()).solve(scan.misfit, max_passes=6)
    assert scan.gap() == pytest.approx(plain.gap(), rel=0.01)
    assert opt.solve(scan.misfit).status == "converged"
    scan.assert_solved(2e-3)


@budgeted
@pytest.mark.parametrize("subsets", [4, 8, 24])
@pytest.mark.parametrize("passes", [1, 1.5, 2, 2.5, 3, 4, 5, 7.5])
def test_a_budget_is_kept_and_ends_on_a_measured_point(subsets, passes):
    scan = Scan(subsets)
    start, result = scan.gap(), scan.optimizer().solve(scan.misfit, max_passes=passes)
    assert result.passes == pytest.approx(scan.seen / scan.samples) and result.passes <= passes
    assert result.objective / solution()[1] - 1 == pytest.approx(scan.gap())
    assert scan.gap() < start / 10 if passes >= 3 and subsets > 4 else scan.gap() <= start


@budgeted
def test_a_sweep_that_ends_outside_the_domain_leaves_the_start():
    scan = Scan()

    def loss(batch):  # the pass that judges the sweep fails
        return scan.misfit(batch) * (np.nan if 2.5 < scan.seen / scan.samples < 2.6 else 1)

    result = scan.optimizer().solve(loss, max_passes=3)
    assert not scan.image.any() and result.objective / solution()[1] - 1 == pytest.approx(
        scan.gap()
    )


@budgeted
@pytest.mark.parametrize("passes", [3, 4, 20, 1000])
def test_a_good_start_is_not_spoilt(passes):
    scan = Scan()
    scan.image.detach().copy_(torch.tensor(1.001 * solution()[0]).view(SIDE, SIDE))
    start = scan.gap()
    scan.optimizer().solve(scan.misfit, max_passes=passes)
    assert scan.gap() <= (start if passes < 20 else start / 10)


@pytest.mark.parametrize("way", ["closure", "loop"])
def test_each_step_ends_feasible_and_lower(way):
    scan, gaps = Scan(), []
    opt = scan.optimizer()
    for _ in range(4):
        iterate(opt, way, scan.misfit)
        gaps.append(scan.gap())
        assert scan.image.min() == 0
    assert gaps == sorted(gaps, reverse=True) and gaps[-1] < 0.1


@pytest.mark.parametrize("workers", [0, 1], ids=["in place", "workers"])
def test_a_loader_that_shuffles(workers):
    scan, (A, b, _) = Scan(), map(torch.tensor, geometry())
    loader = DataLoader(TensorDataset(A.flatten(0, 1), b.flatten()), 50, True, num_workers=workers)
    opt = scan.optimizer(loader)
    for _ in range(2):
        opt.step(scan.misfit)
    assert scan.gap() < 1 and 5 < opt.last.passes < 6.5  # from a gap of 1700


@pytest.mark.parametrize("steps", [1, 2, 6])
@pytest.mark.parametrize("rule", [prox.NonNegative(), VARIATION], ids=["bound", "variation"])
def test_a_resumed_run_is_the_same_bit_for_bit(steps, rule, memory, device):
    if rule is VARIATION and device == "cuda":
        pytest.skip("CUDA sums the entries of a flat region in another order each time")
    first, second = Scan(), Scan()
    opt, other = (scan.optimizer(regularizer=rule) for scan in (first, second))
    for _ in range(steps):
        opt.step(first.misfit)
    torch.save(opt.state_dict(), file := io.BytesIO())
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    second.image.detach().copy_(first.image)
    for _ in range(2):
        opt.step(first.misfit)
        other.step(second.misfit)
    assert torch.equal(first.image, second.image)
    assert_identical(opt.state_dict(), other.state_dict())


@pytest.mark.parametrize("steps", [0, 1])
@pytest.mark.parametrize("calls", [0, 20, 60])
def test_an_interrupted_sweep_leaves_no_trace(steps, calls):
    scan, countdown = Scan(), iter(range(calls))
    opt = scan.optimizer(regularizer=VARIATION)
    for _ in range(steps):
        opt.step(scan.misfit)
    before = copy.deepcopy((scan.image.detach(), opt.state_dict()))

    def failing(batch):
        if next(countdown, None) is None:
            raise KeyboardInterrupt
        return scan.misfit(batch)

    with pytest.raises(KeyboardInterrupt):
        opt.step(failing)
    assert_identical(before, (scan.image.detach(), opt.state_dict()))


@pytest.mark.parametrize("change", ["weights", "loss", "regularizer"])
def test_a_change_between_two_sweeps_is_followed(change):
    scan = Scan(scale=100.0 if change == "loss" else 1.0)
    opt = scan.optimizer(regularizer=VARIATION if change == "regularizer" else prox.NonNegative())
    opt.step(scan.misfit)
    scan.scale, opt.param_groups[0]["regularizer"] = 1.0, prox.NonNegative()
    if change == "weights":
        scan.image.detach().normal_()
    for _ in range(80):
        opt.step(scan.misfit)
    assert scan.gap() < 1e-7


def test_steps_that_leave_the_domain_are_cut():
    """A Poisson likelihood with no background is infinite wherever a ray with counts is dark."""
    A = torch.tensor(geometry()[0]).flatten(0, 1)
    A, truth = A[A.sum(1) > 0], 0.01 + 30 * torch.rand(SIDE**2, dtype=A.dtype) ** 20
    counts, image = torch.poisson(A @ truth), torch.full_like(truth, 5, requires_grad=True)
    opt = SPIRAL([image], [(A[i::24], counts[i::24]) for i in range(24)], regularizer=prox.L1(0.0))

    def loss(batch):
        return ((mean := batch[0] @ image) - (batch[1] + 1) * mean.log()).mean()

    losses = [loss((A, counts)).item(), *(opt.step(loss).item() for _ in range(4))]
    assert losses == sorted(losses, reverse=True) and losses[1] < losses[0] - 1


@pytest.mark.parametrize(
    "rule",
    [
        *(prox.GroupL1(1e-2), prox.GroupL1(3e-3, 0) + prox.NonNegative(), prox.L2Ball(4, dim=1)),
        *(prox.L1Ball(150), prox.Simplex(12, dim=1), prox.Nuclear(0.02), VARIATION),
        *(prox.TotalVariation(2e-3), prox.TotalVariation(2e-3, (0, 1), isotropic=True)),
    ],
    ids=str,
)
def test_sweeps_under_any_convex_regularizer_head_for_its_solution(rule):
    scan, other = Scan(), Scan()
    best = other.optimizer(regularizer=rule, sweep="none").solve(other.misfit, tol=1e-4).objective
    opt = scan.optimizer(regularizer=rule, weight_decay=0.0)
    for _ in range(4):
        opt.step(scan.misfit)
    assert opt.last.objective < 1.02 * best and rule.value(scan.image.detach()) < np.inf


@pytest.mark.parametrize("rule", [prox.TopK(5), prox.L0(0.01), prox.MCP(0.1, 3.0)], ids=str)
def test_sweeps_under_a_nonconvex_regularizer_find_the_support(rule):
    X, w = torch.randn(2000, 100, dtype=torch.float64), torch.randn(100).double().requires_grad_()
    y = X[:, :5].sum(1) + 0.1 * torch.randn(2000)
    opt = SPIRAL([w], list(zip(X.split(50), y.split(50), strict=True)), regularizer=rule)
    assert opt.solve(lambda b: F.mse_loss(b[0] @ w, b[1]), max_passes=40).status == "converged"
    np.testing.assert_allclose(w.detach()[:5], torch.linalg.lstsq(X[:, :5], y).solution, atol=1e-6)
    assert not w[5:].any()


def test_complex_weights():
    A, w = torch.randn(1200, 60, dtype=torch.complex128), torch.zeros(60).cdouble().requires_grad_()
    b = A[:, :6].sum(1) + 0.1 * torch.randn(1200, dtype=A.dtype)
    expected, rule = torch.zeros_like(w), prox.L1(0.02)
    for _ in range(100):
        expected = rule.prox(expected - 0.6 * A.mH @ (A @ expected - b) / 1200, 0.3)
    opt = SPIRAL([w], list(zip(A.split(30), b.split(30), strict=True)), regularizer=rule)
    result = opt.solve(lambda batch: (batch[0] @ w - batch[1]).abs().square().mean())
    assert result.status == "converged" and result.passes < 25
    torch.testing.assert_close(w.detach(), expected, atol=1e-7, rtol=0)
    assert torch.equal(w == 0, expected == 0)


@budgeted
def test_sweeps_give_way_at_once_where_each_block_has_weights_of_its_own():
    X = torch.rand(640, 4) @ torch.rand(4, 30)
    codes, atoms = torch.rand(640, 4, requires_grad=True), torch.rand(4, 30, requires_grad=True)
    opt = SPIRAL([codes, atoms], torch.arange(640).split(16), regularizer=prox.NonNegative())
    result = opt.solve(lambda rows: F.mse_loss(codes[rows] @ atoms, X[rows]), max_passes=101)
    assert result.history[0].passes < 5 and result.history[5].passes < 12
    assert result.objective < X.var() / 100


def test_sweeps_give_way_on_a_well_conditioned_sum():
    X, y = torch.randn(4000, 40, dtype=torch.float64), torch.randn(4000, dtype=torch.float64)
    w = X.new_zeros(40).requires_grad_()
    opt = SPIRAL([w], list(zip(X.split(100), y.split(100), strict=True)))
    result = opt.solve(lambda batch: F.mse_loss(batch[0] @ w, batch[1]))
    assert result.status == "converged" and result.passes < 20
    assert result.history[2].passes - result.history[1].passes == pytest.approx(1)
    torch.testing.assert_close(w.detach(), torch.linalg.lstsq(X, y).solution, atol=1e-7, rtol=0)


def test_data_that_is_sorted_by_class_costs_few_passes_more():
    X, y = torch.randn(1500, 30, dtype=torch.float64) + 2, torch.arange(1500) // 500
    X[:, :3] += F.one_hot(y)

    def loss(w, X, y):
        return F.cross_entropy(X @ w.view(30, 3), y) + w.square().sum() / 200

    def with_gradient(flat):
        value = loss(w := torch.tensor(flat, requires_grad=True), X, y)
        return value.item(), torch.autograd.grad(value, w)[0].numpy(force=True)

    best, passes = scipy.optimize.minimize(with_gradient, np.zeros(90), jac=True, tol=1e-8).fun, []
    for sweep in ("auto", "none"):
        w = X.new_zeros(90).requires_grad_()
        opt = SPIRAL([w], list(zip(X.split(50), y.split(50), strict=True)), sweep=sweep)
        result = opt.solve(lambda batch, w=w: loss(w, *batch))
        assert result.status == "converged" and result.objective == pytest.approx(best, rel=1e-9)
        passes.append(result.passes)
    assert passes[0] <= passes[1] + 10


def test_without_sweeps_every_evaluation_is_part_of_a_full_pass():
    X, w, calls = torch.randn(20000, 70), torch.zeros(70, requires_grad=True), []
    y, blocks = X[:, 0] + torch.randn(20000), torch.arange(20000).split(500)

    def loss(rows):
        calls.append(int(rows[0]) // 500)
        return F.mse_loss(X[rows] @ w, y[rows])

    result = SPIRAL([w], list(blocks), sweep="none").solve(loss)
    assert result.status == "converged" and calls == [*range(40)] * int(result.passes)
