"""The parts of the step, against their plain formulas, and what a step costs."""

import numpy as np
import pytest
import scipy.linalg
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from torch_spiral import SPIRALW, prox
from torch_spiral._step import roots
from torch_spiral._step.rate import averaging, table

from .models import mlp, train, weights


@pytest.mark.parametrize("rank", [1, 5, 200])
def test_the_inverse_root_is_scipys(rank):
    factors = torch.randn(3, 32, rank) * torch.logspace(0, -2, 32)[:, None]
    covariance = factors @ factors.mT
    found = roots.inverse_root(covariance[None], 0.01)[0].cpu().numpy()
    scaled = (covariance / covariance.diagonal(dim1=1, dim2=2).mean()).cpu().double().numpy()
    for root, block in zip(found, scaled, strict=True):
        damped = block + (roots.DAMPING * np.linalg.norm(block) + 0.01) * np.eye(32)
        np.testing.assert_allclose(root @ scipy.linalg.sqrtm(damped), np.eye(32), atol=0.03)


def test_the_momentum_form_is_the_mean_of_schedule_free():
    x = z = torch.randn(5)
    y, momentum, age, lead, one = x.clone(), torch.zeros(5), *torch.tensor([[0.0], [0.0], [1.0]])
    for count in range(1, 60):
        direction, share = torch.randn(5), 3 / (count + 2)
        z = z - 0.1 * direction - 0.02 * z
        x = (1 - share) * x + share * z
        shares = averaging.mix(age, lead, one / (count + 1), one)
        by = averaging.Coefficients(0.1 * one, 0.02 * one, *shares)
        y += averaging.advance(direction, y, momentum, by, None)
        torch.testing.assert_close((y, y + momentum), (x + lead * (z - x), z))


def test_tensors_step_alike_alone_and_packed_together(monkeypatch):
    def trained():
        torch.manual_seed(0)
        layers = [nn.Linear(16, 130), *(nn.Linear(130, 130) for _ in range(2)), nn.Linear(130, 1)]
        model = nn.Sequential(*layers).double()
        train(model, SPIRALW(model.parameters()), 20)
        return weights(model)

    together = trained()
    monkeypatch.setattr(table, "LARGEST_PACK", 1)
    torch.testing.assert_close(trained(), together, rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    "shape", [(256, 256), (384, 1536), (5000, 64), (128, 64, 3, 3), (509, 521)]
)
def test_the_state_is_about_two_copies_at_most(shape):
    w = torch.zeros(shape, requires_grad=True)
    opt, w.grad = SPIRALW([w]), torch.ones(shape)
    opt.step()
    assert sum(x.numel() for x in opt.state[w].values()) < 2.1 * w.numel()


@pytest.mark.parametrize("rule", [None, prox.L1(1e-4)], ids=repr)
def test_one_late_step_in_ten_reads_from_the_device(rule, monkeypatch):
    model, reading = mlp(width=8), set()
    train(model, opt := SPIRALW(model.parameters(), max_lr=0.1, regularizer=rule), 100)
    for name in ("item", "tolist", "numpy", "__bool__", "__float__", "__int__"):
        real = getattr(torch.Tensor, name)
        monkeypatch.setattr(torch.Tensor, name, lambda x, real=real: reading.add(step) or real(x))
    for step in range(50):  # noqa: B007
        opt.step()
    assert len(reading) == 5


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
