"""General constraints, against closed forms, SciPy and scikit-learn."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch
from torch.testing import assert_close

from torch_spiral import SPIRAL, Constraint, ConvergenceWarning, LinearModel, prox

from ..problems import STRENGTH, Fit, backward_closure
from ..step.models import draw

dtypes = pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
scales = pytest.mark.parametrize(("outer", "inner"), [(1, 1), (1e6, 1e-6), (1e-6, 1e6)])
ACCURACY = {
    torch.float64: {"rtol": 1e-6, "atol": 1e-6},
    torch.float32: {"rtol": 1e-3, "atol": 3e-4},
}


def unknown(values, dtype=torch.float64):
    return torch.as_tensor(values, dtype=dtype).clone().requires_grad_()


def solve(w, loss, *constraints, regularizer=None, **options):
    opt = SPIRAL([w], regularizer=regularizer)
    return opt.solve(backward_closure(loss), constraints=constraints, progress=False, **options)


class Projection:
    """The nearest point to `y` with `A w = b`, and its multipliers in closed form."""

    def __init__(self, dtype=torch.float64, rows=5, columns=20, outer=1, inner=1):
        A, y, b = draw(0, rows, columns).double(), draw(1, columns).double(), draw(2, rows).double()
        multipliers = torch.linalg.solve(A @ A.T, A @ y - b)
        self.expected, self.multipliers = (y - A.T @ multipliers).to(dtype), multipliers.to(dtype)
        self.A, self.y, self.b = A.to(dtype), y.to(dtype), b.to(dtype)
        self.w = w = unknown(torch.zeros(columns), dtype)
        self.loss = lambda: outer * (w - self.y).square().sum() / 2
        self.constraint = Constraint(lambda: inner * (self.A @ w), inner * b, inner * b)

    def solve(self, opt=None, **options):
        opt, closure = opt or SPIRAL([self.w]), backward_closure(self.loss)
        return opt.solve(closure, constraints=[self.constraint], **{"progress": False} | options)


@dtypes
@scales
def test_linear_equalities_and_their_multipliers(dtype, outer, inner):
    result = (problem := Projection(dtype, outer=outer, inner=inner)).solve()
    assert result.status == "converged" and result.passes <= 8
    assert_close(problem.w.detach(), problem.expected, **ACCURACY[dtype])
    assert_close(result.multipliers[0] * inner / outer, problem.multipliers, **ACCURACY[dtype])
    assert result.objective == pytest.approx(problem.loss().item())
    excess = problem.constraint.function() - (inner * problem.b).to(dtype)
    assert result.violation == pytest.approx(excess.abs().max().item(), abs=1e-6 * inner)


@pytest.mark.parametrize("start", [1.0, 1 + 1e-9, 1e-8], ids=["least", "near it", "tiny"])
def test_starts_that_show_no_scale(start):
    problem = Projection()
    problem.w.detach().copy_(start * problem.y)
    assert problem.solve(max_passes=100).status == "converged"
    assert_close(problem.w.detach(), problem.expected, **ACCURACY[torch.float64])


def test_the_sign_of_a_multiplier_tells_which_bound_binds():
    w, target = unknown([[0.0] * 3] * 2), torch.tensor([[5.0, -5.0, 0.5], [0.0, 0.0, 3.0]])
    low = [[-1, -1, -1], [2, -math.inf, -math.inf]]
    constraints = Constraint(lambda: w, low, [[1], [math.inf]]), Constraint(w.sum, high=100)
    result = solve(w, lambda: (w - target).square().sum() / 2, *constraints)
    assert_close(result.multipliers[0], w.new_tensor([[4, -4, 0], [-2, 0, 0]]), rtol=1e-6, atol=0)
    assert result.multipliers[1].shape == () and result.multipliers[1] == 0


@dtypes
@pytest.mark.parametrize("start", [0, 1e-3, 1, 1e3])
def test_the_leading_eigenvector_from_any_start(dtype, start):
    matrix, w = (root := draw(0, 8, 8).to(dtype)) @ root.T, unknown(start * draw(1, 8), dtype)
    result = solve(w, lambda: -w @ matrix @ w, Constraint(lambda: w @ w, 1, 1))
    assert result.status == "converged"
    assert_close(result.multipliers[0], torch.linalg.eigvalsh(matrix)[-1], **ACCURACY[dtype])


@scales
def test_hock_and_schittkowskis_problem_71(outer, inner):
    w = unknown([1, 5, 5, 1])
    rows = Constraint(lambda: inner * w.prod(), low=25 * inner), Constraint(lambda: w @ w, 40, 40)
    box = prox.Box(1, 5)
    result = solve(w, lambda: outer * (w[0] * w[3] * w[:3].sum() + w[2]), *rows, regularizer=box)
    assert result.status == "converged" and result.passes <= 15 and w[0] == 1
    assert w.tolist() == pytest.approx([1, 4.7429996, 3.8211500, 1.3794083], abs=1e-6)


@dtypes
def test_a_linear_program_has_scipys_vertex_and_duals(dtype):
    A, gains = draw(0, 10, 15).abs().to(dtype), draw(1, 15).abs().to(dtype)
    w, rule = unknown(torch.zeros(15), dtype), prox.NonNegative()
    result = solve(w, lambda: -gains @ w, Constraint(lambda: A @ w, high=1), regularizer=rule)
    found = scipy.optimize.linprog(-gains.numpy(force=True), A.numpy(force=True), np.ones(10))
    assert result.status == "converged" and (w == 0).tolist() == (found.x == 0).tolist()
    np.testing.assert_allclose(w.detach(), found.x, **ACCURACY[dtype])
    np.testing.assert_allclose(result.multipliers[0], -found.ineqlin.marginals, **ACCURACY[dtype])


def test_a_portfolio_under_a_capped_simplex():
    factors, returns = draw(0, 30, 4).double() / 10, draw(1, 30).double().abs() / 20
    risk = factors @ factors.T + torch.eye(30) / 100
    w, rule = unknown(torch.zeros(30)), prox.Simplex(high=0.1)
    result = solve(w, lambda: w @ risk @ w, Constraint(lambda: returns @ w, 0.07), regularizer=rule)
    R, rows = risk.cpu().numpy(), np.stack([np.ones(30), returns.cpu()])
    found = scipy.optimize.minimize(
        lambda x: (1e3 * x @ R @ x, 2e3 * R @ x),
        np.full(30, 1 / 30),
        jac=True,
        method="SLSQP",
        bounds=[(0, 0.1)] * 30,
        constraints=[
            scipy.optimize.LinearConstraint(rows[0], 1, 1),
            scipy.optimize.LinearConstraint(rows[1], 0.07),
        ],
        tol=1e-14,
    )
    assert result.status == "converged" and w.max() == 0.1 and w.min() == 0
    np.testing.assert_allclose(w.detach(), found.x, atol=1e-6)


@pytest.mark.parametrize("way", ["batches", "LinearModel"])
def test_a_lasso_on_data_whose_weights_sum_to_one(way):
    fit, calls = Fit(), []
    weight, bias = fit.model.weight, fit.model.bias
    data = (
        fit.loader if way == "batches" else LinearModel(fit.X, fit.y, weight, bias, loss="squared")
    )
    total = Constraint(lambda: calls.append(0) or weight.sum(), 1, 1)
    closure = fit.loss if way == "batches" else None
    result = SPIRAL(fit.groups(), data).solve(closure, constraints=[total], progress=False)
    assert result.status == "converged" and len(calls) <= result.passes + 3
    assert way != "batches" or fit.seen == result.passes * fit.samples
    # The conditions of Karush, Kuhn and Tucker, by hand.
    misfit = (fit.model(fit.X)[:, 0] - fit.y).detach()
    slopes, w = misfit @ fit.X / len(misfit) + result.multipliers[0], weight.detach()[0]
    assert abs(w.sum() - 1) < 1e-7 and abs(misfit.mean()) < 1e-6 and (w == 0).any()
    assert_close(slopes[w != 0], -STRENGTH * w[w != 0].sign(), rtol=0, atol=1e-6)
    assert slopes[w == 0].abs().max() <= STRENGTH


def test_trials_outside_the_domains_are_rejected():
    w = unknown([5.0, 0.2])

    def logs():
        return torch.distributions.Exponential(w).log_prob(torch.zeros(2)).sum()

    assert solve(w, lambda: w[0] + 4 * w[1], Constraint(logs, low=0)).status == "converged"
    assert w.tolist() == pytest.approx([2, 0.5], rel=1e-6)


def test_with_no_objective_it_solves_the_equations():
    w = unknown([2.0, 1.0])
    rows = Constraint(lambda: torch.stack([w @ w, w.prod()]), [25, 12], [25, 12])
    assert solve(w, lambda: 0 * w.sum(), rows).status == "converged"
    assert w.tolist() == pytest.approx([4, 3], rel=1e-7)


@dtypes
def test_a_feasible_set_that_is_far_off_is_found(dtype):
    w, box = unknown([0, 0], dtype), prox.Box(None, torch.tensor([math.inf, 1.0]))
    row = Constraint(lambda: 1e-4 * w[0] + w[1], low=5)
    assert solve(w, lambda: w @ w, row, regularizer=box).status == "converged"
    assert w.tolist() == pytest.approx([4e4, 1], rel=1e-4)


@dtypes
@scales
@pytest.mark.parametrize("kind", ["opposed", "negative square", "box", "simplex"])
def test_constraints_that_cannot_hold_end_soon_and_name_the_row(dtype, outer, inner, kind):
    w, y = unknown(draw(0, 5), dtype), draw(1, 5).to(dtype)
    quantity, low, high, rule = {
        "opposed": (w.sum, 9, math.inf, None),
        "negative square": (lambda: w @ w, -math.inf, -1, None),
        "box": (w.sum, 6, 7, prox.Box(-1, 0.1)),
        "simplex": (lambda: y @ w, 5, 5, prox.Simplex()),
    }[kind]
    bounds = [-math.inf, inner * low], [1e3, inner * high]
    pair = Constraint(lambda: torch.stack([w[0], inner * quantity()]), *bounds)
    with pytest.warns(ConvergenceWarning, match="cannot all hold"):
        rows = Constraint(w.sum, high=1), pair
        result = solve(w, lambda: outer * (w - y).square().sum(), *rows, regularizer=rule)
    assert result.status == "infeasible" and result.passes < 150 and result.violation > 0
    assert "row 1 of constraints[1]" in result.message or kind == "opposed"


@pytest.mark.filterwarnings("ignore::torch_spiral.ConvergenceWarning")
def test_no_minimum_or_no_precision_is_not_converged():
    w = unknown([1.0, 1.0, 1.0])
    assert solve(w, lambda: w[0], Constraint(lambda: w[1:].sum(), 1, 1)).status == "stalled"
    result = Projection(torch.float32).solve(tol=1e-12)
    assert result.status == "stalled" and "float64" in result.message


def test_solutions_that_form_a_continuum():
    torch.manual_seed(2)
    X, W = torch.randn(200, 50).double(), torch.randn(50, 5).double().requires_grad_()
    C, eye = X.T @ X / 200, torch.eye(5).double()
    result = SPIRAL([W], [None]).solve(
        lambda _: -(W * (C @ W)).sum(),
        constraints=[Constraint(lambda: W.T @ W, eye, eye)],
        max_passes=200,
        progress=False,
    )
    assert -result.objective == pytest.approx(torch.linalg.eigvalsh(C)[-5:].sum().item(), rel=1e-6)
