"""Small networks on fresh batches from a random smooth function, and the loop that trains them."""

import copy
import functools
import io

import pytest
import torch
from torch import nn

from torch_spiral import SPIRALW

finding = functools.partial(SPIRALW, find_rate=True)
WAYS = {"given": functools.partial(SPIRALW, lr=1e-2), "found": SPIRALW}
both_ways = pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)
KINDS = {"AdamW": torch.optim.AdamW, "given": functools.partial(SPIRALW, find_rate=False)}
with_adamw = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)


def mlp(outputs=1, width=48, seed=0):
    torch.manual_seed(seed)
    hidden = nn.Linear(16, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU()
    return nn.Sequential(*hidden, nn.Linear(width, outputs))


@functools.cache
def smooth(outputs=1, seed=0):
    """A function of 16 inputs, with a variance of 1."""
    first, second, sample = (draw(seed, *shape) for shape in ((16, 8), (8, outputs), (1024, 16)))
    spread = ((sample @ first / 4).tanh() @ second).std()
    return lambda x: (x @ first / 4).tanh() @ second / spread


def draw(seed, *shape):
    """It leaves the global stream alone."""
    drawn = torch.randn(shape, generator=torch.Generator("cpu").manual_seed(seed), device="cpu")
    return drawn.to(torch.get_default_device())


def error(model, target, x):
    return (model(x.to(model[0].weight.dtype)).float() - target(x)).square().mean()


def backward(model, step=0, target=None):
    """Each `step` has a batch of its own."""
    model.zero_grad()
    (loss := error(model, target or smooth(), draw(1000 + step, 32, 16))).backward()
    return loss


def train(model, opt, steps, target=None, after=lambda: None):
    """Return the error on held-out inputs. `steps` is their number, or a range of them."""
    target = target or smooth()
    for step in range(steps) if isinstance(steps, int) else steps:
        backward(model, step, target)
        opt.step()
        after()
    return error(model, target, draw(999, 2048, 16)).item()


def weights(model):
    return [p.detach().clone() for p in model.parameters()]


def moves(model, before):
    """The root mean square of each tensor's."""
    pairs = zip(model.parameters(), before, strict=True)
    return [(p - old).square().mean().sqrt().item() for p, old in pairs]


def snapshot(model, opt):
    return weights(model), copy.deepcopy(opt.state_dict())


def stored(item):
    """As it comes back from a file, by torch's safe loader."""
    torch.save(item, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)
