"""Which losses count as networks. Theirs is the only sweep that is left unmeasured."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint

from torch_spiral import SPIRAL

pytestmark = pytest.mark.filterwarnings("ignore::torch_spiral.ConvergenceWarning")


def tensors(*shapes):
    return [(torch.randn(shape) / 3).requires_grad_() for shape in shapes]


def of_tensors(function, *shapes):
    own = tensors(*shapes)
    return own, lambda x: function(x, *own)


def of_module(module, call=lambda module, x: module(x)):
    return list(module.parameters()), lambda x: call(module, x)


def mlp(*middle):
    return nn.Sequential(nn.Linear(12, 16), *middle, nn.Linear(16, 12))


NETWORKS = {
    "modules": lambda: of_module(mlp(nn.GELU())),
    "tensors": lambda: of_tensors(lambda x, a, b: (x @ a).sin() @ b, (12, 9), (9, 12)),
    "one flat vector": lambda: of_tensors(
        lambda x, w: (x @ w[:120].view(12, 10)).relu() @ w[120:].view(10, 12), (240,)
    ),
    "recurrent": lambda: of_module(nn.GRU(12, 12), lambda module, x: module(x)[0]),
    "hidden by a checkpoint": lambda: of_module(
        mlp(nn.Tanh()),
        lambda module, x: checkpoint(module, x.clone().requires_grad_(), use_reentrant=True),
    ),
}
OTHERS = {
    "two matrices": lambda: of_tensors(lambda x, a, b: x @ a @ b, (12, 9), (9, 12)),
    "two linear modules": lambda: of_module(mlp()),
    "positive factors": lambda: of_tensors(
        lambda x, a, b: x @ (F.softplus(a) @ b.exp()), (12, 9), (9, 12)
    ),
    "a link function": lambda: of_tensors(lambda x, a, b: (x @ a).sigmoid() * b, (12, 12), (1, 12)),
    "an image and a kernel": lambda: of_tensors(
        lambda x, image, kernel: x @ F.conv2d(image, kernel)[0], (1, 14, 14), (1, 1, 3, 3)
    ),
}


@pytest.mark.parametrize("max_passes", [6, 101])
@pytest.mark.parametrize("name", [*NETWORKS, *OTHERS])
def test_only_a_network_takes_the_averaged_step(name, max_passes):
    parameters, model = (NETWORKS | OTHERS)[name]()
    result = SPIRAL(parameters, list(torch.randn(16, 8, 12))).solve(
        lambda x: F.mse_loss(model(x), x.tanh()),
        max_passes=max_passes,
        callback=lambda record: record.iteration == 3,
    )
    assert [record.measured for record in result.history[:2]] == [name in OTHERS] * 2
