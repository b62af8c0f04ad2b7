"""The parts of the step, against their plain formulas."""

import numpy as np
import pytest
import scipy.linalg
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from torch_spiral import SPIRALW
from torch_spiral._step import buckets, roots

from .models import train, weights


@pytest.mark.parametrize("rank", [1, 5, 200])
def test_the_inverse_root_is_scipys(rank):
    factors = torch.randn(3, 32, rank) * torch.logspace(0, -2, 32)[:, None]
    covariance = factors @ factors.mT
    found = roots.inverse_root(covariance[None], 0.01)[0].cpu().numpy()
    scaled = (covariance / covariance.diagonal(dim1=1, dim2=2).mean()).cpu().double().numpy()
    for root, block in zip(found, scaled, strict=True):
        damped = block + (roots.DAMPING * np.linalg.norm(block) + 0.01) * np.eye(32)
        np.testing.assert_allclose(root @ scipy.linalg.sqrtm(damped), np.eye(32), atol=0.03)


def test_tensors_step_alike_alone_and_in_one_bucket(monkeypatch):
    def trained():
        torch.manual_seed(0)
        layers = [nn.Linear(16, 130), *(nn.Linear(130, 130) for _ in range(2)), nn.Linear(130, 1)]
        model = nn.Sequential(*layers).double()
        train(model, SPIRALW(model.parameters()), 20)
        return weights(model)

    together = trained()
    monkeypatch.setattr(buckets, "LARGEST_ON_A_CPU", 1)
    torch.testing.assert_close(trained(), together, rtol=0, atol=1e-5)


class RoundedProducts(TorchDispatchMode):
    """As under `torch.set_float32_matmul_precision` on a GPU, with so many bits of each input."""

    def __init__(self, bits):
        super().__init__()
        self.unit = 2.0**bits

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.__name__.split(".")[0] in ("mm", "bmm", "baddbmm"):
            pairs = map(torch.frexp, args[-2:])
            args = *args[:-2], *(((m * self.unit).round() / self.unit).ldexp(e) for m, e in pairs)
        return function(*args, **kwargs or {})


@pytest.mark.cpu("it has a dispatch mode of its own")
@pytest.mark.parametrize("bits", [11, 8])
@pytest.mark.parametrize("width", [4, 16, 128])
def test_the_root_stays_positive_and_bounded_when_products_round_their_inputs(bits, width):
    factors = torch.randn(20, 1, width, 2)
    exact = torch.linalg.eigvalsh(roots.inverse_root(factors @ factors.mT, 0.01))
    with RoundedProducts(bits):
        root = roots.inverse_root(factors @ factors.mT, 0.01)
    found = torch.linalg.eigvalsh(root + root.mT) / 2
    assert (found > 0).all() and (found[..., -1] < 2 * exact[..., -1]).all()
