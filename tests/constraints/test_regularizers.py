"""Every kind of regularizer stays exact under rows."""

import pytest
import torch
from torch.testing import assert_close

from torch_spiral import Constraint, prox

from ..problems import minimise
from ..step.models import draw
from .test_solve import dtypes, solve, unknown


class Plain:
    """A regularizer of which only `value` and `prox` are known, and that takes one dtype."""

    def __init__(self, inner, dtype):
        self.value, self._inner, self._one = inner.value, inner, torch.eye(3, dtype=dtype)

    def prox(self, x, step):
        return self._inner.prox(x @ self._one, step)


CONVEX = [
    prox.ElasticNet(0.1, 0.3),
    prox.L1(0.1, nonnegative=True),
    prox.SparseGroupL1(0.05, 0.3),
    prox.L2Ball(1.0),
    prox.L1Ball(2.0),
    prox.Simplex(dim=1, high=0.8),
    prox.Nuclear(0.5),
    prox.TotalVariation(0.2),
]
NONCONVEX = [prox.TopK(4), prox.L0(0.05), prox.MCP(0.2, 3.0), prox.Rank(1)]


class Fit:
    def __init__(self, dtype):
        self.X, self.a = draw(0, 40, 12).to(dtype), draw(1, 4, 3).to(dtype)
        self.y = self.X @ (draw(2, 12) * (draw(3, 12) > 0)).to(dtype)
        self.w = unknown(torch.zeros(4, 3), dtype)

    def loss(self, w):
        return (self.X @ w.flatten() - self.y).square().mean()

    def row(self, w):
        return (self.a * w).sum() + w.square().sum() / 10

    def solve(self, rule):
        row = Constraint(lambda: self.row(self.w), high=-2.2)
        result = solve(self.w, lambda: self.loss(self.w), row, regularizer=rule)
        assert result.status == "converged" and result.passes <= 100
        assert self.row(self.w).item() == pytest.approx(-2.2, abs=1e-5)
        return result


@dtypes
@pytest.mark.parametrize("known", [True, False], ids=["built in", "plain"])
@pytest.mark.parametrize("rule", CONVEX, ids=lambda rule: type(rule).__name__)
def test_the_solution_minimises_the_lagrangian_with_the_same_zeros(dtype, known, rule):
    (multiplier,) = (fit := Fit(dtype)).solve(rule if known else Plain(rule, dtype)).multipliers
    exact, w = Fit(torch.float64), fit.w.detach()
    expected, _ = minimise(
        lambda w: exact.loss(w) + multiplier * exact.row(w), torch.zeros(4, 3), regularizer=rule
    )
    assert multiplier > 0 and rule.value(w) < torch.inf and torch.equal(w == 0, expected == 0)
    assert_close(w.double(), expected, rtol=0, atol=1e-6 if dtype == torch.float64 else 1e-3)


@dtypes
@pytest.mark.parametrize("rule", NONCONVEX, ids=lambda rule: type(rule).__name__)
def test_under_a_nonconvex_one_it_is_a_fixed_point_of_the_prox(dtype, rule):
    (multiplier,) = (fit := Fit(dtype)).solve(rule).multipliers
    (gradient,) = torch.autograd.grad(fit.loss(fit.w) + multiplier * fit.row(fit.w), fit.w)
    w = fit.w.detach()
    assert_close(rule.prox(w - 0.01 * gradient, 0.01), w, rtol=0, atol=1e-5)


def test_a_limit_on_size_finds_the_entries_that_matter():
    y, w = torch.tensor([0.1, 3.0, -0.2, 0.0, 2.0]).double(), unknown([1, 0, 1, 0, 0])
    row = Constraint(w.sum, 4, 4)
    result = solve(w, lambda: (w - y).square().sum(), row, regularizer=prox.TopK(2))
    assert result.status == "converged" and w.tolist() == pytest.approx([0, 2.5, 0, 0, 1.5])
