"""The status "converged" means a minimum: a run leaves a maximum, a saddle or a symmetry."""

import math

import numpy as np
import pytest
import torch

from torch_spiral import SPIRAL, prox

from ..problems import PAPER, minimise
from ..step.models import draw

dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)


def solved(function, start, **options):
    x, result = minimise(function, start, **options)
    assert result.status == "converged"
    return x, result


@dtypes
@pytest.mark.parametrize(("units", "options"), [(1e-4, {}), (1, {}), (1e4, {}), (1, PAPER)])
def test_phase_retrieval_from_zero(dtype, units, options):
    A, truth = draw(0, 60, 5).to(dtype) * units, draw(1, 5).to(dtype) / units
    squares = (A @ truth).square()
    x, _ = solved(
        lambda x: ((A @ x).square() - squares).square().mean(), np.zeros(5), dtype=dtype, **options
    )
    assert min((x - truth).norm(), (x + truth).norm()) < 1e-3 * truth.norm()


FLAT = {
    "a maximum": (lambda x: x.cos().sum(), [0, 2 * math.pi, 0], -3),
    "a saddle at an objective of zero": (
        lambda x: x[0] ** 2 - x[1] ** 2 + x[1] ** 4,
        [0, 0],
        -0.25,
    ),
    "the way into a saddle": (lambda x: x[0] ** 2 - x[1] ** 2 + x[1] ** 4, [1, 0], -0.25),
    "a flat maximum": (lambda x: (x**4 - 1).square().sum() + 1, [0], 1),
    "an inflection": (lambda x: (x**4 + 4 * x**3).sum(), [0], -27),
    "its mirror image": (lambda x: (x**4 - 4 * x**3).sum(), [0], -27),
    "three layers of zeros": (lambda x: (x.prod() - 2) ** 2 + 1, [0, 0, 0], 1),
    "two equal weights": (lambda x: (x.sum() - 3) ** 2 + (x.prod() - 2) ** 2 + 1, [1, 1], 1),
}


@dtypes
@pytest.mark.parametrize("name", FLAT)
def test_small_cases(dtype, name):
    function, start, least = FLAT[name]
    assert solved(function, start, dtype=dtype)[1].objective == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("size", [2, 10, 25])
@pytest.mark.parametrize("distance", [0, 1], ids=["on it", "on its stable manifold"])
def test_a_saddle_in_rotated_coordinates(size, distance):
    rotation = torch.linalg.qr(draw(0, size, size).double())[0]
    centre, curvatures = draw(1, size).double(), torch.linspace(1, 5, size - 1).double()

    def function(x):
        t = rotation @ (x - centre)
        return (t[0] ** 2 - 1) ** 2 / 4 + curvatures @ t[1:].square() + 1

    start = centre + distance * draw(2, size - 1).double() @ rotation[1:]
    assert solved(function, start)[1].objective == pytest.approx(1)


@dtypes
@pytest.mark.parametrize("rule", [None, prox.NonNegative()], ids=["free", "nonnegative"])
@pytest.mark.parametrize("start", [0.0, 0.5], ids=["zeros", "equal columns"])
def test_a_factorisation_reaches_its_rank(dtype, rule, start):
    target = (draw(0, 12, 3).abs() @ draw(1, 3, 10).abs() + draw(2, 12, 10) / 20).to(dtype)
    _, result = minimise(
        lambda x: (x[:12] @ x[12:].T - target).square().sum(),
        torch.full((22, 3), start),
        dtype=dtype,
        regularizer=rule,
        max_passes=3000,
    )
    values = torch.linalg.svdvals(target).square()
    assert result.status == "converged" and result.objective < values[3:].sum() + values[2] / 10


def test_two_tied_weights_among_many():
    target, curvatures = draw(0, 2000).double(), torch.logspace(0, 1.5, 2000).double()

    def function(x):
        pair = (x[:2].sum() - 3) ** 2 + (x[:2].prod() - 2) ** 2
        return pair / 100 + curvatures @ (x[2:] - target).square() + 1

    x, _ = solved(function, torch.cat([torch.ones(2), draw(1, 2000)]))
    assert sorted(x[:2].tolist()) == pytest.approx([1, 2], abs=1e-3)


def test_a_true_minimum_at_zero_is_kept():
    for function, rule in ((lambda x: x @ x + 1, None), (lambda x: (x @ x - 1) ** 2, prox.L1(0.1))):
        x, result = solved(function, np.zeros(4), regularizer=rule)
        assert not x.any() and result.passes <= 4


def test_the_callback_and_the_history_see_a_run_that_goes_on():
    x, records = torch.zeros(3, dtype=torch.float64, requires_grad=True), []
    result = SPIRAL([x], [None]).solve(
        lambda _: (x @ x - 1) ** 2 + x[0] ** 2, callback=records.append
    )
    assert result.status == "converged" and result.objective < 1e-12 and records == result.history
