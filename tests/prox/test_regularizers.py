"""One contract for every regularizer, against brute force."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch

from torch_spiral import SPIRAL, directions, prox

from ..problems import minimise


def within(condition):
    return np.where(condition, 0.0, np.inf)


def scad(a, lam=0.4, gamma=3.7):
    middle = (2 * gamma * lam * a - a**2 - lam**2) / (2 * (gamma - 1))
    return np.where(a <= lam, lam * a, np.where(a <= gamma * lam, middle, lam**2 * (gamma + 1) / 2))


def total(x):
    return x.sum((-2, -1))


def norms(x, axis):
    return np.sqrt((x**2).sum(axis))


def singular(x):
    return np.linalg.svd(x, compute_uv=False)


WEIGHTS = np.array([0.0, 0.5, 2.0])
TINY = 1e-12
# Each with its definition on a stack of 2 x 3 matrices.
CASES = [
    (prox.L1(0.4), lambda x: 0.4 * total(abs(x))),
    (prox.L1(WEIGHTS), lambda x: total(WEIGHTS * abs(x))),
    (prox.L1(0.4, nonnegative=True), lambda x: 0.4 * total(x) + within(total(x < 0) == 0)),
    (prox.ElasticNet(0.4, 0.7), lambda x: total(0.4 * abs(x) + 0.35 * x**2)),
    (prox.SquaredL2(WEIGHTS), lambda x: total(WEIGHTS * x**2) / 2),
    (prox.Box(-0.2, WEIGHTS), lambda x: within(total((x < -0.2) | (x > WEIGHTS)) == 0)),
    (prox.Box(None, 0.3), lambda x: within(total(x > 0.3) == 0)),
    (prox.NonNegative(), lambda x: within(total(x < 0) == 0)),
    (prox.GroupL1(0.6, dim=0), lambda x: 0.6 * norms(x, -2).sum(-1)),
    (prox.GroupL1(WEIGHTS, dim=0), lambda x: (WEIGHTS * norms(x, -2)).sum(-1)),
    (prox.GroupL1(0.6), lambda x: 0.6 * norms(x, -1).sum(-1)),
    (prox.GroupL1(0.6, dim=None), lambda x: 0.6 * norms(x, (-2, -1))),
    (
        prox.SparseGroupL1(0.2, 0.4, dim=0),
        lambda x: 0.2 * total(abs(x)) + 0.4 * norms(x, -2).sum(-1),
    ),
    (prox.L2Ball(1.2), lambda x: within(norms(x, (-2, -1)) <= 1.2 + TINY)),
    (
        prox.NonNegativeBall(),
        lambda x: within((norms(x, (-2, -1)) <= 1 + TINY) & (total(x < 0) == 0)),
    ),
    (prox.L1Ball(1.5), lambda x: within(total(abs(x)) <= 1.5 + TINY)),
    (prox.L2Ball(1.2, dim=0), lambda x: within(norms(x, -2).max(-1) <= 1.2 + TINY)),
    (
        prox.NonNegativeBall(dim=1),
        lambda x: within((norms(x, -1).max(-1) <= 1 + TINY) & (total(x < 0) == 0)),
    ),
    (prox.L1Ball(0.5, dim=0), lambda x: within(abs(x).sum(-2).max(-1) <= 0.5 + TINY)),
    (prox.Simplex(2.0), lambda x: within((abs(total(x) - 2) <= TINY) & (total(x < 0) == 0))),
    (
        prox.Simplex(dim=1),
        lambda x: within((abs(x.sum(-1) - 1).max(-1) <= TINY) & (total(x < 0) == 0)),
    ),
    (prox.Nuclear(0.6), lambda x: 0.6 * singular(x).sum(-1)),
    (prox.Rank(1), lambda x: within(singular(x)[..., 1] <= TINY)),
    (prox.TotalVariation(0.3), lambda x: 0.3 * total(abs(np.diff(x)))),
    (prox.L0(0.3), lambda x: 0.3 * total(x != 0)),
    (prox.TopK(2), lambda x: within(total(x != 0) <= 2)),
    (prox.TopGroups(2, dim=0), lambda x: within((x != 0).any(-2).sum(-1) <= 2)),
    (prox.TopGroups(1), lambda x: within((x != 0).any(-1).sum(-1) <= 1)),
    (prox.Lp(0.4, 1 / 2), lambda x: 0.4 * total(abs(x) ** (1 / 2))),
    (prox.Lp(0.4, 2 / 3), lambda x: 0.4 * total(abs(x) ** (2 / 3))),
    (prox.MCP(0.4, 2.0), lambda x: total(np.where(abs(x) <= 0.8, 0.4 * abs(x) - x**2 / 4, 0.16))),
    (prox.SCAD(0.4), lambda x: total(scad(abs(x)))),
]
every = pytest.mark.parametrize(
    ("rule", "definition"), CASES, ids=[repr(rule) for rule, _ in CASES]
)


def rivals(found, x, rng):
    """Points near and far, with every support, also scaled onto the surfaces of the constraints."""
    masks = (np.arange(64)[:, None] >> np.arange(6) & 1).reshape(64, 2, 3)
    near = found + rng.standard_normal((1500, 2, 3)) * np.geomspace(1e-4, 2, 1500)[:, None, None]
    lines = np.concatenate(
        [
            np.where(
                np.arange(6).reshape(2, 3) == j, x * np.linspace(0, 1, 200)[:, None, None], found
            )
            for j in range(6)
        ]
    )
    points = np.concatenate([near, near * (found != 0), x * masks, found * masks, lines])
    left = np.linalg.svd(near)[0][..., :1]
    sizes = (
        total(abs(points)) / 1.5,
        total(points) / 2,
        norms(points, (-2, -1)),
        norms(points, (-2, -1)) / 1.2,
    )
    with np.errstate(all="ignore"):
        scaled = [points / size[:, None, None] for size in sizes] + [
            points / points.sum(-1, keepdims=True)
        ]
    points = np.concatenate([points, *scaled, left @ left.swapaxes(1, 2) @ near])
    return points[np.isfinite(points).all((1, 2))]


def test_every_regularizer_is_covered():
    assert {type(rule).__name__ for rule, _ in CASES} == set(prox.__all__) - {"Regularizer"}


@every
def test_no_point_beats_the_prox(rule, definition):
    rng = np.random.default_rng(0)
    for step in (0.05, 0.7, 2.0, 2.7, 6.0):
        x = rng.standard_normal((2, 3)) * rng.choice([0.5, 2.0])
        tensor = torch.tensor(x)
        found = rule.prox(tensor, step).numpy(force=True)
        assert np.array_equal(tensor, x)
        for point in (x, found):
            assert rule.value(torch.tensor(point)) == pytest.approx(definition(point))
        points = np.concatenate([found[None], rivals(found, x, rng)])
        costs = definition(points) + total((points - x) ** 2) / (2 * step)
        assert np.isfinite(costs).sum() > 20
        assert costs[0] <= costs.min() + 1e-10 < math.inf


@every
def test_traits_are_true_and_float32_is_kept(rule, definition):
    x, y = torch.randn(2, 2, 3, dtype=torch.float64)
    single = rule.prox(x.float(), 0.7)
    assert single.dtype == torch.float32 and rule.value(single) < math.inf
    np.testing.assert_allclose(single, rule.prox(x, 0.7), atol=1e-5)
    a, b = rule.prox(x, 0.1).numpy(force=True), rule.prox(y, 0.1).numpy(force=True)
    if rule.convex:
        assert definition((a + b) / 2) <= (definition(a) + definition(b)) / 2 + 1e-12
    if rule.homogeneous:
        assert definition(3 * a) == pytest.approx(3 * definition(a))
    if rule.separable:
        steps = torch.rand(2, 3, dtype=torch.float64) * 4
        found = rule.prox(x, steps).numpy(force=True)
        points = np.concatenate(
            [found[None], rivals(found, x.numpy(force=True), np.random.default_rng(0))]
        )
        costs = definition(points) + total(
            (points - x.numpy(force=True)) ** 2 / (2 * steps.numpy(force=True))
        )
        assert costs[0] <= costs.min() + 1e-10


@every
@pytest.mark.parametrize("weight_decay", [0.0, 0.3])
@pytest.mark.parametrize("direction", [None, directions.LBFGS()], ids=["default", "lbfgs"])
def test_a_solve_ends_feasible_and_stationary(rule, definition, weight_decay, direction):
    A = torch.randn(12, 6, dtype=torch.float64) * torch.linspace(0.5, 2, 6)
    b = 2 * torch.randn(12, dtype=torch.float64)
    x, result = minimise(
        lambda x: (A @ x.flatten() - b).square().mean(),
        torch.ones(2, 3),
        regularizer=rule,
        weight_decay=weight_decay,
        direction=direction,
        max_passes=60 if direction is None else 85,
    )
    assert result.status == "converged"
    gradient = (A.T @ (A @ x.flatten() - b) / 6).view(2, 3) + weight_decay * x
    step = 0.5 / (torch.linalg.matrix_norm(A, 2).item() ** 2 / 6 + weight_decay)
    np.testing.assert_allclose(rule.prox(x - step * gradient, step), x, atol=1e-7)
    expected = (A @ x.flatten() - b).square().mean() + weight_decay / 2 * x.square().sum()
    assert result.objective == pytest.approx(expected.item() + definition(x.numpy(force=True)))


def test_bounds_agree_with_scipy():
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((40, 15)), rng.standard_normal(40)
    expected = scipy.optimize.lsq_linear(A, b, (-0.1, 0.15), method="bvls", tol=1e-14)
    x, _ = minimise(
        lambda x: (torch.tensor(A) @ x - torch.tensor(b)).square().mean(),
        np.zeros(15),
        regularizer=prox.Box(-0.1, 0.15),
    )
    np.testing.assert_allclose(x, expected.x, atol=1e-8)
    np.testing.assert_array_equal((x == -0.1) | (x == 0.15), expected.active_mask != 0)


def test_a_class_with_two_methods_is_a_regularizer():
    class Hinge:
        def value(self, x):
            return x.clamp(min=0).sum()

        def prox(self, x, step):
            return x - x.clamp(0, step)

    target = torch.tensor([-2.0, 0.5, 3.0], dtype=torch.float64)
    x, result = minimise(
        lambda x: (x - target).square().sum() / 2, [1.0, 1.0, 1.0], regularizer=Hinge()
    )
    assert result.status == "converged" and x[1] == 0
    np.testing.assert_allclose(x, [-2, 0, 2], atol=1e-7)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: prox.L1(-1), "at least 0"),
        (lambda: prox.L1(math.nan), "NaN"),
        (lambda: prox.L1("a"), "number or a tensor"),
        (lambda: prox.Box(1, 0), "empty"),
        (lambda: prox.Box(torch.zeros(3), torch.ones(5)), r"low.*\(3,\).*high.*\(5,\)"),
        (lambda: prox.L2Ball(0), "radius"),
        (lambda: prox.TopK(1.5), "integer"),
        (lambda: prox.Lp(1, 1), "p must"),
        (lambda: prox.SCAD(1, 1), "gamma"),
        (lambda: prox.L1, "prox.L1"),
        (lambda: 0.1, "two|methods"),
        (lambda: prox.L1(torch.ones(4)), "does not broadcast"),
        (lambda: prox.GroupL1(1, dim=1), "out of range"),
        (lambda: prox.Rank(1), "needs a matrix"),
    ],
)
def test_bad_regularizers_are_refused(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        SPIRAL([torch.zeros(3, requires_grad=True)], regularizer=build())
