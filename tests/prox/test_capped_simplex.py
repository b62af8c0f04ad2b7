"""The simplex with caps, against bisection and SciPy."""

import numpy as np
import pytest
import scipy.optimize
import torch

from torch_spiral import SPIRAL, prox

from ..problems import minimise


def by_bisection(x, high, total):
    level = scipy.optimize.brentq(
        lambda t: (x - t).clip(0, high).sum() - total, x.min() - 9, x.max(), xtol=1e-15
    )
    return (x - level).clip(0, high)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("spread", [0, 1e-3, 1, 1e6])
@pytest.mark.parametrize("high", [0.02, 0.05, 0.033, 5.0, np.linspace(0, 0.1, 50)], ids=np.mean)
def test_the_projection(dtype, spread, high):
    x, rule = (
        spread * torch.randn(50, 3, dtype=dtype),
        prox.Simplex(1, 0, np.reshape(high, (-1, 1))),
    )
    found = rule.prox(x, 1.0)
    assert rule.value(found) == 0
    for column, own in zip(x.T.double().numpy(force=True), found.T, strict=True):
        np.testing.assert_allclose(own, by_bisection(column, high, 1 - 1e-12), atol=2e-7)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("high", [0.05, 0.07])
@pytest.mark.parametrize("curvature", [0, 1])
def test_a_fit_has_exact_zeros_and_caps(dtype, high, curvature):
    root, gains = curvature * torch.randn(60, 60, dtype=dtype) / 3, torch.randn(60, dtype=dtype)

    def loss(x):
        return (root @ x).square().sum() - gains @ x

    x, result = minimise(loss, np.zeros(60), dtype=dtype, regularizer=prox.Simplex(high=high))
    assert result.status == "converged" and result.passes < 100 and x.max() == high and x.min() == 0
    slope = (2 * root.T @ (root @ x) - gains).double().numpy(force=True)
    best = scipy.optimize.linprog(slope, A_eq=np.ones((1, 60)), b_eq=[1], bounds=(0, high))
    assert slope @ x.numpy(force=True) - best.fun < 1e-5  # which bounds the gap to the minimum


def test_caps_that_leave_no_room_are_refused():
    with pytest.raises(ValueError, match=r"caps sum to 0\.5"):
        SPIRAL([torch.zeros(10, requires_grad=True)], regularizer=prox.Simplex(high=0.05))
    with pytest.raises(ValueError, match="at least 0"):
        prox.Simplex(high=[1, -1])
