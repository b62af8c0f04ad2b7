"""Every sum that `+` accepts, against solvers that never compose two proxes."""

import functools
import itertools
import math
import operator
import pickle

import numpy as np
import pytest
import torch

from torch_spiral import SPIRAL, SPIRALW, LinearModel, prox

from ..problems import minimise

WEIGHTS = torch.tensor([0.0, 0.5, 2.0], dtype=torch.float64)
CONVEX = [
    *(prox.L1(0.3), prox.L1(WEIGHTS), prox.SquaredL2(0.7), prox.SquaredL2(WEIGHTS)),
    *(prox.NonNegative(), prox.Box(-0.2, 0.6), prox.Box(None, 0), prox.Box(-WEIGHTS, 1)),
    *(prox.GroupL1(0.5, 0), prox.GroupL1(0.4, 1), prox.SparseGroupL1(0.1, 0.6, None)),
    *(prox.L2Ball(1.2), prox.NonNegativeBall(0.7, 1), prox.L1Ball(0.9, 1), prox.Simplex()),
    *(prox.TotalVariation(0.3), prox.TotalVariation(0.2, (0, 1), high=0.9), prox.Nuclear(0.5)),
    prox.TotalVariation(0.2, (0, 1), isotropic=True),
]
NONCONVEX = [prox.L0(0.3), prox.TopK(2), prox.TopGroups(1), prox.MCP(0.4, 2.0), prox.Rank(1)]


def exact(*rules):
    try:
        (total := functools.reduce(operator.add, rules)).prox(torch.ones(2, 3), 1.0)
    except ValueError:
        return False
    return total


PAIRS = [pair for pair in itertools.combinations(CONVEX, 2) if exact(*pair)]
TRIPLES = [three for three in itertools.combinations(CONVEX, 3) if exact(*three)][::5]


def by_consensus(rules, x, step):
    """The prox of the sum by ADMM, in which each rule has its own copy of the unknown."""
    duals, z = [torch.zeros_like(x) for _ in rules], x
    for _ in range(3000):
        copies = [rule.prox(z - dual, step) for rule, dual in zip(rules, duals, strict=True)]
        z, before = (x + sum(copies) + sum(duals)) / (1 + len(rules)), z
        duals = [dual + own - z for dual, own in zip(duals, copies, strict=True)]
        if max((own - z).abs().max() for own in (before, *copies)) < 1e-8:
            return z
    raise AssertionError("ADMM has not converged")


@pytest.mark.parametrize("rules", PAIRS + TRIPLES, ids=str)
def test_a_convex_sum_has_the_prox_that_admm_finds(rules):
    x, total = 0.3 + torch.randn(2, 3, dtype=torch.float64), exact(*rules)
    found = total.prox(x, 0.8)
    torch.testing.assert_close(found, by_consensus(rules, x, 0.8), atol=1e-6, rtol=0)
    torch.testing.assert_close(exact(*reversed(rules)).prox(x, 0.8), found)
    assert total.value(found) == pytest.approx(sum(rule.value(found) for rule in rules))
    assert total.value(found) < math.inf and total.convex


@pytest.mark.parametrize(
    "rules", [(a, b) for a in NONCONVEX for b in CONVEX + NONCONVEX if exact(a, b)], ids=str
)
def test_no_point_beats_the_prox_of_a_nonconvex_sum(rules):
    (sparse, other), x = rules, 1.5 * torch.randn(2, 3, dtype=torch.float64)
    masks = torch.tensor([*itertools.product((0, 1), repeat=6)]).view(-1, 2, 3)
    found = exact(*rules).prox(x, 0.8)
    near = found + torch.randn(200, 2, 3) * torch.logspace(-3, 0, 200)[:, None, None]
    rivals = [other.prox(x * mask, 0.8) for mask in masks]
    rivals += [other.prox(sparse.prox(own, 1e-9), 1e-9) for own in near]

    def cost(w):
        return sparse.value(w) + other.value(w) + (w - x).square().sum().item() / 1.6

    assert cost(found) <= min(map(cost, rivals)) + 1e-10 < math.inf


@pytest.mark.parametrize(
    "rules",
    [
        (prox.GroupL1(0.5, 0), prox.NonNegative()),
        (prox.L1(0.3), prox.Box(-0.2, 0.6)),
        (prox.L1(0.3), prox.L2Ball(0.4, 1), prox.SquaredL2(0.2)),
        (prox.L1Ball(0.5, 1), prox.NonNegative()),
        (prox.GroupL1(0.3, 1), prox.GroupL1(0.3, None)),
        (prox.TotalVariation(0.2), prox.L1(0.2)),
        (prox.TotalVariation(0.1, (0, 1)), prox.L1(0.2, nonnegative=True)),
        (prox.TotalVariation(0.1, (0, 1), isotropic=True), prox.NonNegative()),
        (prox.Nuclear(0.3), prox.L2Ball(0.5)),
    ],
    ids=str,
)
def test_a_solve_ends_where_proximal_gradient_steps_do(rules):
    A, b = torch.randn(12, 6, dtype=torch.float64), 2 * torch.randn(12, dtype=torch.float64)
    total, expected = exact(*rules), torch.zeros(2, 3, dtype=torch.float64)
    step = 6 / torch.linalg.matrix_norm(A, 2).item() ** 2
    for _ in range(400):
        gradient = (A.T @ (A @ expected.flatten() - b) / 6).view(2, 3)
        expected = total.prox(expected - step * gradient, step)
    x, result = minimise(
        lambda x: (A @ x.flatten() - b).square().mean(), torch.ones(2, 3), regularizer=total
    )
    assert result.status == "converged" and result.passes < 60
    np.testing.assert_allclose(x, expected, atol=1e-6)
    np.testing.assert_array_equal(x == 0, expected == 0)


@pytest.mark.parametrize(
    "rules",
    [
        (prox.GroupL1(1), prox.Box(0, 1)),
        (prox.Nuclear(1), prox.NonNegative()),
        (prox.TotalVariation(1, (0, 1), isotropic=True), prox.L1(1)),
        (prox.TotalVariation(1), prox.L1(WEIGHTS)),
        (prox.L2Ball(1, 0), prox.L2Ball(1, 1)),
        (prox.L1(1), type("Own", (prox.L1,), {"prox": lambda self, x, step: x})(1)),
    ],
    ids=str,
)
def test_any_other_sum_is_refused_with_a_remedy(rules):
    with pytest.raises(ValueError, match=r"no exact prox.*prior="):
        rules[0] + rules[1]


def test_groups_that_cross_are_refused_once_the_shape_is_known():
    crossing = prox.GroupL1(1, dim=0) + prox.GroupL1(1, dim=-1)
    SPIRAL([torch.ones(3, requires_grad=True)], regularizer=crossing)
    with pytest.raises(ValueError, match="overlap"):
        SPIRAL([torch.ones(2, 3, requires_grad=True)], regularizer=crossing)
    with pytest.raises(ValueError, match="empty"):
        prox.NonNegative() + prox.Box(-2, -1)
    with pytest.raises(TypeError):
        prox.L1(1) + 1.0


def test_a_sum_follows_edits_to_its_terms_and_pickles_by_public_names():
    groups, x = prox.GroupL1(1.0), torch.tensor([3.0, 4.0, -1.0])
    total = groups + prox.NonNegative()
    assert total.prox(x, 1.0).tolist() == pytest.approx([2.4, 3.2, 0])
    groups.strength = 2.5
    assert b"prox._" not in (saved := pickle.dumps(total))
    assert pickle.loads(saved).prox(x, 1.0).tolist() == total.prox(x, 1.0).tolist() == [1.5, 2, 0]


def test_a_sum_serves_a_linear_model_and_spiralw():
    X = torch.randn(200, 6, dtype=torch.float64)
    y, total = X @ X.new_tensor([2, -1, 0, 0.3, 0, 0]), prox.L1(0.1) + prox.Box(0, 1)
    own, plain, trained = (X.new_zeros(6).requires_grad_() for _ in range(3))
    SPIRAL([own], LinearModel(X, y, own, loss="squared"), regularizer=total).solve()
    SPIRAL([plain], [None], regularizer=total).solve(lambda _: (X @ plain - y).square().mean() / 2)
    opt = SPIRALW([trained], weight_decay=0, regularizer=total)
    for _ in range(500):
        opt.zero_grad()
        ((X @ trained - y).square().mean() / 2).backward()
        opt.step()
    torch.testing.assert_close(own, plain, atol=1e-6, rtol=0)
    torch.testing.assert_close(trained, plain, atol=0.05, rtol=0)
    assert own[0] == trained[0] == 1 and own[1] == trained[1] == 0
