"""Under constraints every status is true, and a run that fails names what is at fault."""

import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

from torch_spiral import SPIRAL, Constraint, ConvergenceWarning, prox

from ..step.models import draw
from .test_solve import ACCURACY, dtypes, solve, unknown

TIME = 1.7e9


def q(x):
    return (x[0] - 1) ** 2 + (x[1] - 2) ** 2


def solved(w, loss, *constraints, **options):
    result = solve(w, loss, *constraints, **options)
    assert result.status == "converged"
    return w.detach()


@dtypes
@pytest.mark.parametrize("start", [-60, 0, 15, 20, 80])
def test_a_steep_row_holds_from_any_start(dtype, start):
    x = unknown([start, start], dtype)
    found = solved(x, lambda: q(x), Constraint(lambda: x.exp().sum(), high=2), max_passes=100)
    assert_close(found, x.new_tensor([-0.219876, 0.180137]), rtol=0, atol=1e-5)


@dtypes
@pytest.mark.parametrize("start", [0, 1e-9, 1e5, -1e9])
def test_a_ball_holds_from_any_start(dtype, start):
    x = unknown([start, start], dtype)
    found = solved(x, lambda: q(x), Constraint(lambda: x @ x, high=1), max_passes=100)
    assert_close(found, x.new_tensor([1, 2]) / math.sqrt(5), **ACCURACY[dtype])


@dtypes
@pytest.mark.parametrize("rate", [0.0, 0.08])
def test_large_weights_do_not_excuse_the_row_of_a_small_one(dtype, rate):
    x = unknown([1.1e7, 0.9e7, rate], dtype)

    def loss():
        return (x[:2] / 1e7 - 1).square().sum() + (x[2] / 0.08 - 1) ** 2

    found = solved(x, loss, Constraint(lambda: x[2], high=0.05))
    assert found.tolist() == pytest.approx([1e7, 1e7, 0.05], rel=1e-5)


@dtypes
def test_nor_do_they_in_the_same_units(dtype):
    x = unknown([1e7, 1e7, 0.0], dtype)
    target = x.new_tensor([1e7 + 2, 1e7 - 3, 0.08])
    found = solved(x, lambda: (x - target).square().sum(), Constraint(lambda: x[2], high=0.05))
    assert found[2].item() == pytest.approx(0.05, rel=1e-6)


@pytest.mark.parametrize("start", [[TIME, TIME], [TIME, TIME + 100], [0, 0]], ids=str)
def test_two_unix_times_keep_their_gap(start):
    t = unknown(start)
    found = solved(t, lambda: (t - TIME).square().sum(), Constraint(t.diff, low=10))
    assert (found - TIME).tolist() == pytest.approx([-5, 5], abs=1e-5)


def test_a_gap_of_unix_times_cannot_be_both_ten_and_zero():
    t = unknown([TIME, TIME])
    rows = Constraint(t.diff, low=10), Constraint(t.diff, high=0)
    with pytest.warns(ConvergenceWarning, match="cannot all hold"):
        assert solve(t, lambda: (t - TIME).square().sum(), *rows).status == "infeasible"


def test_a_gap_that_float32_cannot_resolve_is_told():
    t = unknown([TIME, TIME], torch.float32)
    with pytest.warns(ConvergenceWarning, match="float64"):
        result = solve(t, lambda: (t - TIME).square().sum(), Constraint(t.diff, low=10))
    assert result.status == "stalled"


@dtypes
@pytest.mark.parametrize("start", [-20, -50, -200, -2000])
@pytest.mark.parametrize("high", [None, 1], ids=["at least", "equal"])
def test_a_row_whose_slope_has_all_but_vanished_is_met(dtype, start, high):
    x = unknown([start, start / 2], dtype)
    found = solved(x, lambda: (x - start).square().sum(), Constraint(x.exp, low=1, high=high))
    assert found.abs().max() < 1e-6


@dtypes
def test_a_row_with_no_slope_at_the_start_is_met(dtype):
    x = unknown([0, 0], dtype)
    found = solved(x, lambda: x[0] ** 2 + 2 * x[1] ** 2, Constraint(lambda: x @ x, low=1))
    assert_close(found.abs(), x.new_tensor([1, 0]), **ACCURACY[dtype])


def test_a_saddle_of_the_violation_is_no_proof():
    x = unknown([0, 0, 0])
    row = Constraint(lambda: x[0] * x[1] - x[2] ** 2, low=1)
    assert solved(x, lambda: x @ x, row).abs().tolist() == pytest.approx([1, 1, 0], abs=1e-6)


def test_a_row_that_stays_flat_is_not_called_infeasible():
    x = unknown([0.0])
    with pytest.warns(ConvergenceWarning, match=r"constraints\[0\].*no slope"):
        row = Constraint(lambda: (-((x - 1234.5) ** 2)).exp(), low=0.5)
        assert solve(x, lambda: x @ x, row).status == "stalled"


@dtypes
@pytest.mark.parametrize("rank", [0, 3, 6], ids=["maximum", "saddle", "next to the least"])
def test_a_start_on_the_wrong_eigenvector_leaves_it(dtype, rank):
    matrix = ((root := draw(0, 8, 8)) @ root.T).to(dtype)
    values, vectors = torch.linalg.eigh(matrix)
    w = unknown(vectors[:, rank], dtype)
    result = solve(w, lambda: -w @ matrix @ w, Constraint(lambda: w @ w, 1, 1))
    assert result.status == "converged"
    assert result.objective == pytest.approx(-values[-1].item(), rel=1e-5)


@pytest.mark.parametrize("rule", [None, prox.NonNegative()], ids=["rows", "rows and a face"])
def test_a_symmetric_start_leaves_the_symmetry(rule):
    w = unknown(torch.full((6,), 1 / 6))
    rows = [Constraint(w.sum, 1, 1), *[Constraint(lambda: w, low=0)] * (rule is None)]
    found = solved(w, lambda: -w @ w, *rows, regularizer=rule)
    assert sorted(found.tolist()) == pytest.approx([0] * 5 + [1], abs=1e-12)


@pytest.mark.parametrize("rule", [None, prox.NonNegative()], ids=["rows", "a face"])
def test_a_bound_that_does_not_pull_is_left_for_negative_curvature(rule):
    w = unknown([0, 0])
    rows = [Constraint(w.sum, high=2), *[Constraint(lambda: w, low=0)] * (rule is None)]
    assert solved(w, lambda: -w.prod(), *rows, regularizer=rule).tolist() == pytest.approx([1, 1])


@dtypes
@pytest.mark.parametrize("seed", range(6))
def test_rows_on_the_weights_themselves_give_the_positive_parts(dtype, seed):
    y, x = draw(seed, 100).to(dtype), unknown(torch.zeros(100), dtype)
    found = solved(x, lambda: (x - y).square().sum(), Constraint(lambda: x, low=0), max_passes=10)
    assert_close(found, y.clamp(min=0), **ACCURACY[dtype])
    assert found.min() == 0


@dtypes
@pytest.mark.parametrize("huge", [1e20, 1e300, np.finfo(float).max])
def test_a_huge_bound_is_as_none(dtype, huge):
    x = unknown([0, 0], dtype)
    rows = Constraint(x.sum, low=5, high=huge), Constraint(lambda: x, -huge, huge)
    assert_close(solved(x, lambda: q(x), *rows), x.new_tensor([2, 3]), **ACCURACY[dtype])


@dtypes
@pytest.mark.parametrize("seed", range(3))
def test_a_row_with_a_kink_is_named_and_the_loss_is_not_blamed(dtype, seed):
    factors, held = draw(seed, 20, 4).to(dtype), torch.full((20,), 0.05, dtype=dtype)
    risk, w = factors @ factors.T + torch.eye(20), unknown(held, dtype)
    rows = Constraint(w.sum, 1, 1), Constraint(lambda: (w - held).abs().sum(), high=0.1)
    with pytest.warns(ConvergenceWarning, match=r"constraints\[1\].* has a kink"):
        result = solve(w, lambda: w @ risk @ w, *rows)
    assert result.status == "stalled" and "loss" not in result.message


@pytest.mark.parametrize("bound", [1, 1e9], ids=["binding", "slack"])
def test_a_line_through_raw_data_under_a_row(bound):
    ticks = torch.arange(12.0).double()
    t, y = TIME + 86400 * ticks, 3 * ticks + 0.1 * torch.tensor([1, -1, -1, 1] * 3)
    w = unknown([0, 0, 0])

    def loss():
        return (w[0] * t + w[1] - y).square().mean() + (w[2] - 2) ** 2

    found = solved(w, loss, Constraint(lambda: w[2], high=bound))
    assert (found[0] * 86400).item() == pytest.approx(3, rel=1e-5)


@dtypes
@pytest.mark.parametrize("bound", [0.5, 100], ids=["binding", "slack"])
def test_separable_classes_still_have_no_minimiser(dtype, bound):
    margins, w = torch.tensor([1.0, 2.0, 3.5], dtype=dtype), unknown([0, 0], dtype)
    with pytest.warns(ConvergenceWarning, match="no minimiser"):
        loss = lambda: F.softplus(-w[0] * margins).mean() + (w[1] - 1) ** 2  # noqa: E731
        assert solve(w, loss, Constraint(lambda: w[1], high=bound)).status == "stalled"


@dtypes
@pytest.mark.parametrize("kind", ["linear", "curved", "offset"])
@pytest.mark.parametrize("seed", range(6))
def test_an_objective_that_falls_without_limit_along_the_rows_never_converges(dtype, kind, seed):
    start, slope, *A = draw(seed, 3 + seed % 2, 4 + seed).to(dtype)
    w = unknown(start + 1e4 * (kind == "offset"), dtype)
    rows = {"curved": Constraint(lambda: w[1:].square().sum(), high=1)}.get(
        kind, Constraint(lambda: torch.stack(A) @ w, 1, 1)
    )
    with pytest.warns(ConvergenceWarning, match="unbounded"):
        assert SPIRAL([w], [None]).solve(lambda _: slope @ w, constraints=rows).status == "stalled"


@dtypes
@pytest.mark.parametrize("limit", [1e3, 1e6, 1e10, 1e13])
def test_a_far_bound_ends_such_a_fall(dtype, limit):
    w = unknown([1.0, 1.0, 1.0], dtype)
    rows = [Constraint(lambda: w[1:].sum(), 1, 1), Constraint(lambda: w[0], low=-limit)]
    assert SPIRAL([w], [None]).solve(lambda _: w[0], constraints=rows).status == "converged"
    assert w[0].item() == pytest.approx(-limit)


def test_a_kink_of_the_loss_is_no_convergence():
    X, y, w = draw(0, 30, 4).double(), draw(1, 30).double(), unknown(torch.zeros(4))
    with pytest.warns(ConvergenceWarning, match="loss may be nonsmooth"):
        solve(w, lambda: (X @ w - y).abs().mean(), Constraint(w.sum, 1, 1))


def test_a_gradient_that_does_not_fit_the_loss_is_named():
    w = unknown([0, 0, 0])
    with pytest.warns(ConvergenceWarning, match="does not deliver"):
        loss = lambda: q(w) + w[2] ** 2 + 9 * (w - w.detach())[0]  # noqa: E731
        assert solve(w, loss, Constraint(w.sum, 1, 1)).status == "stalled"


def test_a_loss_that_is_not_repeatable_is_named():
    w, rng = unknown([0, 0]), np.random.default_rng(0)
    with pytest.warns(ConvergenceWarning, match="not repeatable"):
        result = solve(w, lambda: q(w + rng.normal(0, 0.1)), Constraint(w.sum, high=1))
    assert result.status == "stalled"


def test_new_random_numbers_leave_nothing_to_converge_to_unless_they_are_held():
    w = unknown([0, 0])

    def closure():
        (loss := q(w + torch.randn(2) / 10)).backward()
        return loss

    options = {"constraints": Constraint(w.sum, high=1), "max_passes": 40}
    with pytest.warns(ConvergenceWarning, match="new random numbers"):
        assert SPIRAL([w]).solve(closure, **options).status == "budget"
    assert SPIRAL([w], redraw=False).solve(closure, **options).status == "converged"


@pytest.mark.filterwarnings("ignore::torch_spiral.ConvergenceWarning")
@pytest.mark.parametrize("kind", ["cusp", "one point"])
def test_rows_that_have_no_multipliers_end_soon_and_near_the_solution(kind):
    x = unknown([0.5, 0.1])
    row, best = {
        "cusp": (Constraint(lambda: torch.stack([(1 - x[0]) ** 3 - x[1], x[1]]), low=0), [1, 0]),
        "one point": (Constraint(lambda: x @ x, high=0), [0, 0]),
    }[kind]
    result = solve(x, lambda: (x[0] - 2) ** 2 + x[1] ** 2, row)
    assert result.status == "converged" or "no multipliers" in result.message
    assert result.passes < 200 and x.tolist() == pytest.approx(best, abs=2e-3)
