"""A direction's rough calls of an SVD must leave the answer exact."""

import pytest
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits

from torch_spiral import SPIRAL, prox

from ..raw_data import OwnL1


def complete(rule, target, seen):
    w = torch.zeros_like(target).requires_grad_()
    opt = SPIRAL([w], [None], regularizer=rule)
    result = opt.solve(lambda _: ((w - target) * seen).abs().square().sum() / 2, progress=False)
    assert result.status == "converged" and result.passes < 150
    return w.detach()


def low_rank(shape, values, dtype=torch.float64):
    left, right = (torch.linalg.qr(torch.randn(n, len(values), dtype=dtype)).Q for n in shape)
    return left * torch.tensor(values) @ right.mH


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
@pytest.mark.parametrize("shape", [(60, 40), (32, 70)])
def test_completion_under_nuclear_is_the_limit_of_soft_thresholding(shape, dtype):
    target, seen = low_rank(shape, [40.0, 20, 5], dtype), torch.rand(shape) < 0.7
    x = torch.zeros_like(target)
    for _ in range(200):
        left, values, right = torch.linalg.svd(torch.where(seen, target, x), full_matrices=False)
        x = left * (values - 1).clamp(min=0) @ right
    found = complete(prox.Nuclear(1.0), target, seen)
    torch.testing.assert_close(found, x, atol=1e-3 if dtype == torch.float32 else 1e-6, rtol=0)
    assert torch.linalg.matrix_rank(found, rtol=1e-5) == torch.linalg.matrix_rank(x, rtol=1e-5)


@pytest.mark.parametrize("values", [[30.0, 20], [1e3, 1e-2]], ids=str)
def test_a_weighted_fit_under_rank_recovers_the_matrix(values):
    target = low_rank((50, 40), values)
    found = complete(prox.Rank(2), target, 0.2 + torch.rand(50, 40))
    torch.testing.assert_close(found, target, atol=1e-6 * values[0], rtol=0)
    assert prox.Rank(2).value(found) == 0


def test_a_stale_stepsize_does_not_use_up_the_trials_of_a_search_without_faces():
    X, y = map(torch.tensor, load_digits(return_X_y=True))
    w = torch.zeros(10, 64, dtype=torch.float64, requires_grad=True)
    opt = SPIRAL([w], [(X / 16, y)], regularizer=OwnL1(2e-3))
    for _ in range(5):
        opt.step(lambda batch: F.cross_entropy(batch[0] @ w.T, batch[1]))
    assert opt.last.passes <= 12 and opt.last.objective < 0.9
