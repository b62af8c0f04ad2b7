"""The compact forms of the quasi-Newton matrices against plain ones."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import torch

from torch_spiral import SPIRAL, prox
from torch_spiral.directions import _face
from torch_spiral.directions._matrix import InverseHessian
from torch_spiral.directions._pairs import Pairs


def history(size, count, memory):
    """Pairs from ever different Hessians, a diagonal, and the matrix that BFGS makes of them."""
    pairs, diagonal = Pairs(memory), torch.rand(size, dtype=torch.float64) + 0.5
    B = diagonal.diag()
    for index in range(count):
        s = torch.randn_like(diagonal)
        y = s * (0.2 + 3 * torch.rand_like(s))
        if index >= count - memory:
            B = B - torch.outer(B @ s, B @ s) / (s @ B @ s) + torch.outer(y, y) / (s @ y)
        pairs.add(s, y)
    return pairs, diagonal, B


@pytest.mark.parametrize("count", [1, 4, 11])
def test_the_pairs_invert_the_bfgs_matrix_also_after_pickling(count):
    pairs, diagonal, B = history(9, count, memory=4)
    q = torch.randn_like(diagonal)
    for each in (pairs, pickle.loads(pickle.dumps(pairs))):
        torch.testing.assert_close(each.solve(q, diagonal), torch.linalg.solve(B, q))


def test_conjugate_pairs_learn_a_quadratic_from_any_steps():
    root = torch.randn(6, 6, dtype=torch.float64)
    hessian, pairs = root @ root.T + torch.eye(6), Pairs(6)
    for s in torch.randn_like(root):
        pairs.add(s, hessian @ s, conjugate=True)
    torch.testing.assert_close(pairs.solve(hessian @ root[0], 1.0), root[0])


PENALTIES = {
    "L1": (prox.L1(0.3), lambda x: 0.3 * x.abs().sum()),
    "elastic net": (prox.ElasticNet(0.3, 2), lambda x: (0.3 * x.abs() + x.square()).sum()),
    "rows": (prox.GroupL1(0.9, dim=1), lambda x: 0.9 * (x.square().sum(1) + 1e-60).sqrt().sum()),
    "columns": (prox.GroupL1(1.1, dim=0), lambda x: 1.1 * (x.square().sum(0) + 1e-60).sqrt().sum()),
    "simplex": (prox.Simplex(1.0), lambda x: 0 * x.square().sum()),
}


@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize("short", [0, 20], ids=["torch", "NumPy where it applies"])
def test_a_face_step_solves_the_dense_system_before_and_after_pinning(
    name, full, short, monkeypatch
):
    monkeypatch.setattr("torch_spiral._run.engine.SHORT", short)
    regularizer, g = PENALTIES[name]
    w, target = torch.zeros(5, 4, dtype=torch.float64, requires_grad=True), torch.randn(5, 4) / 2
    opt = SPIRAL([w], [None], regularizer=regularizer, lipschitz=3.0)
    opt.step(lambda _: (w - target).square().sum() / 2)
    point, (pairs, diagonal, B) = opt._run.engine.state.point, history(20, 7, memory=5)
    z, v, free = point.z, point.v, point.arrays.in_tensors().free.clone()
    assert 2 < free.sum() < 20
    slope = torch.autograd.functional.jacobian(lambda x: g(x.view(5, 4)), v)
    curvature = torch.autograd.functional.hessian(lambda x: g(x.view(5, 4)), v)

    def expected(held):
        """The minimiser of the model among `held` plus the moves that the face allows."""
        rules = torch.eye(20, dtype=torch.float64)[~free]
        if name == "simplex":
            rules = torch.cat([rules, torch.ones(1, 20)])
            held = held + free * (1 - held.sum()) / free.sum()
        basis = torch.as_tensor(scipy.linalg.null_space(rules.numpy(force=True)))
        force = point.gradient + B @ (held - z) + slope + curvature @ (held - v)
        inner = basis.T @ (B + curvature * torch.outer(free, free)) @ basis
        return held - basis @ torch.linalg.solve(inner, basis.T @ (force * free))

    system = _face.CompactSystem(point, pairs.use(point.xp), point.xp.array(diagonal))
    if full:
        system = _face.DenseSystem(point, InverseHessian(B.inverse()))
    np.testing.assert_allclose(z + system.xp.tensor(system.solve()), expected(v), atol=1e-10)
    pinned = free.nonzero()[:2, 0]
    listed = torch.cat([pinned, free.nonzero()[2:3, 0]])
    system.pin(*map(system.xp.array, (listed, torch.arange(len(listed)) < 2, -z[listed])))
    free[pinned] = False
    np.testing.assert_allclose(z + system.xp.tensor(system.solve()), expected(v * free), atol=1e-10)


@pytest.mark.parametrize("free", [0.05, 0.5, 0.95])
def test_a_long_face_step_meets_the_conditions_for_a_minimum(free):
    size, w = 20_000, torch.zeros(20_000, dtype=torch.float64, requires_grad=True)
    target = torch.rand(size).double() + free - 1
    opt = SPIRAL([w], [None], regularizer=prox.NonNegative(), lipschitz=3.0)
    opt.step(lambda _: (w - target).square().sum() / 2)
    point, pairs, diagonal = opt._run.engine.state.point, Pairs(3), torch.rand(size).double() + 1
    for s in torch.randn(3, size).double():
        pairs.add(s, s * (0.2 + 3 * torch.rand_like(s)))
    d = _face.CompactSystem(point, pairs, diagonal).solve()
    for s, y in zip(pairs.steps, pairs.changes, strict=True):
        assert torch.isclose(s @ y, torch.tensor(1.0).double())
    times = lambda x, terms: diagonal * x + sum(c * u * (u @ x) for c, u in terms)  # noqa: E731
    terms = []
    for s, y in zip(pairs.steps, pairs.changes, strict=True):
        image = times(s, terms)
        terms += [(-1 / (s @ image), image), (1, y)]
    assert abs(point.arrays.free.double().mean() - free) < 0.02 and not d[~point.arrays.free].any()
    assert (point.gradient + times(d, terms))[point.arrays.free].abs().max() < 1e-10
