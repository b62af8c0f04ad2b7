"""Each form of the Jacobian: dense, sparse and banded, or products alone; also behind NumPy."""

import numpy as np
import pytest
import scipy.optimize
import torch
from sklearn.isotonic import IsotonicRegression
from torch.testing import assert_close

from torch_spiral import SPIRAL, Constraint, prox
from torch_spiral._constraints import band, jacobian

from ..step.models import draw
from .test_solve import ACCURACY, dtypes, solve, unknown


class InNumPy(torch.autograd.Function):
    """`A w + (A w)³ / 10`, which neither a batch nor a second derivative can pass."""

    @staticmethod
    def forward(context, w, A):
        t = A @ w.numpy(force=True)
        context.jacobian = (1 + 0.3 * t * t)[:, None] * A
        return w.new_tensor(t + t**3 / 10)

    @staticmethod
    def backward(context, weights):
        return weights.new_tensor(weights.numpy(force=True) @ context.jacobian), None


def nearest(y, A, high):
    """The nearest point with `A w ≤ high`, from the dual by SciPy's nonnegative least squares."""
    A, y = A.double().numpy(force=True), y.double().numpy(force=True)
    system = np.vstack([-A.T, A @ y - high])
    residual = system @ scipy.optimize.nnls(system, np.eye(len(y) + 1)[-1])[0]
    return torch.tensor(y + residual[:-1] / (1 - residual[-1]))


@dtypes
@pytest.mark.parametrize("code", ["torch", "NumPy", "partly NumPy"])
@pytest.mark.parametrize("form", ["wide", "tall", "sparse", "products"])
def test_every_form_with_every_kind_of_code(dtype, code, form, monkeypatch):
    shape = {"wide": (20, 200), "tall": (300, 6), "sparse": (150, 151), "products": (20, 50)}[form]
    A, y = draw(0, *shape).to(dtype) / 4, 2 * draw(1, shape[1]).to(dtype)
    A = (4 * A).triu().tril(2) if form == "sparse" else A
    monkeypatch.setattr(jacobian, "MOST_ENTRIES", 0 if form == "products" else 1 << 20)
    monkeypatch.setattr(jacobian, "LEAST_ROWS", 0)
    w, matrix = unknown(torch.zeros(shape[1]), dtype), A.numpy(force=True)
    rows = {
        "torch": lambda: A @ w + (A @ w) ** 3 / 10,
        "NumPy": lambda: InNumPy.apply(w, matrix),
        "partly NumPy": lambda: (InNumPy.apply(w, matrix) + A @ w + (A @ w) ** 3 / 10) / 2,
    }[code]
    result = solve(w, lambda: (w - y).square().sum(), Constraint(rows, high=1.1))
    assert result.status == "converged" and result.passes <= 60
    assert_close(w.detach(), nearest(y, A, 1.0).to(dtype), **ACCURACY[dtype])


@dtypes
def test_ten_thousand_rows_take_a_few_passes_and_products(dtype):
    y, w, products = draw(0, 10_000).to(dtype), unknown(torch.zeros(10_000), dtype), []

    def itself():
        (values := w * 1).register_hook(products.append)
        return values

    weights = torch.logspace(0, 2, len(y), dtype=dtype)
    result = solve(w, lambda: weights @ (w - y).square(), Constraint(itself, low=0))
    assert result.status == "converged" and result.passes <= 20 and len(products) <= 100
    assert_close(w.detach(), y.clamp(min=0), **ACCURACY[dtype])


@dtypes
@pytest.mark.parametrize("order", ["natural", "shuffled"])
def test_a_long_monotone_fit(dtype, order):
    y = (torch.linspace(0, 3, 2000) + draw(0, 2000) / 2).to(dtype)
    places = torch.arange(2000) if order == "natural" else draw(1, 2000).argsort()
    w = unknown(torch.zeros(2000), dtype)
    rises = Constraint(lambda: w[places].diff(), low=0)
    result = solve(w, lambda: (w[places] - y).square().mean(), rises)
    expected = IsotonicRegression().fit_transform(np.arange(2000), y.numpy(force=True))
    assert result.status == "converged" and result.passes <= 20
    np.testing.assert_allclose(w.detach()[places], expected, **ACCURACY[dtype])


@pytest.mark.parametrize("kind", ["convex", "grid", "with a dense row", "too wide a band"])
def test_other_sparse_rows(kind, monkeypatch):
    rows = {
        "convex": lambda w: -w.diff(n=2),
        "with a dense row": lambda w: torch.cat([w.diff(), w.mean()[None] + 1]) - 0 * w,
    }.get(kind, lambda w: torch.cat([w.view(12, 12).diff(dim=d).flatten() for d in (0, 1)]))
    if kind == "too wide a band":
        monkeypatch.setattr(band, "MOST_ENTRIES", 0)
    w, y = unknown(torch.zeros(144)), draw(0, 144).double() - torch.linspace(0, 2, 144) ** 2
    A = torch.stack([rows(axis) - rows(0 * axis) for axis in torch.eye(144).double()], 1)
    result = solve(w, lambda: (w - y).square().sum(), Constraint(lambda: rows(w), high=0))
    assert result.status == "converged" and result.passes <= 30
    assert_close(w.detach(), nearest(y, A, -rows(0 * y).numpy(force=True)), rtol=0, atol=1e-6)


@dtypes
def test_sparse_rows_in_very_different_units_are_all_seen(dtype):
    y, w = draw(0, 200).to(dtype), unknown(torch.zeros(200), dtype)
    units = torch.tensor([1e-10, 1e10] * 100, dtype=dtype)[1:]
    rows = Constraint(lambda: units * w.diff().sinh(), low=0)
    assert solve(w, lambda: (w - y).square().sum(), rows).status == "converged"
    expected = IsotonicRegression().fit_transform(np.arange(200), y.numpy(force=True))
    np.testing.assert_allclose(w.detach(), expected, **ACCURACY[dtype])


@dtypes
@pytest.mark.parametrize("start", [0, 1])
def test_the_nearest_orthogonal_matrix(dtype, start):
    y, eye = draw(0, 30, 5).to(dtype), torch.eye(5)
    W = unknown(start * draw(1, 30, 5), dtype)
    result = solve(W, lambda: (W - y).square().sum(), Constraint(lambda: W.T @ W, eye, eye))
    left, _, right = torch.linalg.svd(y, full_matrices=False)
    assert result.status == "converged" and result.passes <= 40
    assert_close(W.detach(), left @ right, **ACCURACY[dtype])


def test_many_small_constraints_and_an_empty_one():
    y, w = draw(0, 40).double(), unknown(torch.zeros(40))
    rows = [Constraint(lambda i=i: w[i + 1] - w[i], low=0) for i in range(39)]
    empty = Constraint(lambda: w[:0], low=0)
    assert solve(w, lambda: (w - y).square().sum(), empty).violation == 0
    assert solve(w, lambda: (w - y).square().sum(), *rows, empty).status == "converged"
    expected = IsotonicRegression().fit_transform(np.arange(40), y.numpy(force=True))
    np.testing.assert_allclose(w.detach(), expected, atol=1e-8)


@pytest.mark.parametrize("rule", [None, prox.L1(0.2)], ids=["plain", "L1"])
def test_complex_weights_beside_real_ones_of_another_dtype(rule):
    y = torch.view_as_complex(draw(0, 6, 2).double())
    z, r = torch.ones_like(y, requires_grad=True), unknown([0, 0, 0], torch.float32)
    rows = Constraint(lambda: torch.cat([(z * z.conj()).real, r.double()]), 1, 1)
    opt = SPIRAL([{"params": [r]}, {"params": [z], "regularizer": rule}], [None])
    result = opt.solve(lambda _: (z - y).abs().square().sum() + r @ r, constraints=rows)
    assert result.status == "converged" and r.tolist() == pytest.approx([1, 1, 1])
    assert_close(z.detach(), y.sgn(), rtol=0, atol=1e-3)
