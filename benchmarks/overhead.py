"""The optimizer's own time: on a network, and on many or large tensors."""

import time
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_spiral import SPIRAL, prox

from .report import Ratio, heading, row, timed


def own_time(opt: SPIRAL, loss: Callable, iterations: int = 10) -> tuple[float, float]:
    """Milliseconds a pass in the loss with its gradient, and outside, once the memory is full."""
    inside = 0.0

    def counted(function: Callable) -> Callable:
        def call(*args: object, **kwargs: object) -> object:
            nonlocal inside
            start = time.perf_counter()
            result = function(*args, **kwargs)
            inside += time.perf_counter() - start
            return result

        return call

    with mock.patch("torch.autograd.backward", counted(torch.autograd.backward)):
        for _ in range(22):
            opt.step(loss)
        inside, before = 0.0, opt.last.passes
        spent = timed(lambda: [opt.step(counted(loss)) for _ in range(iterations)], 1).median
    made = opt.last.passes - before
    return 1e3 * inside / made, 1e3 * (spent - inside) / made


def network(samples: int, hidden: int, regularizer: object) -> tuple[SPIRAL, Callable, int]:
    """In one batch, so that every iteration is a quasi-Newton step."""
    torch.manual_seed(0)
    X = torch.randn(samples, 784)
    y = (X @ torch.randn(784, 10) + 20 * torch.randn(samples, 10)).argmax(1)
    model = nn.Sequential(nn.Linear(784, hidden), nn.Tanh(), nn.Linear(hidden, 10))
    opt = SPIRAL(model.parameters(), [(X, y)], regularizer=regularizer)
    size = sum(p.numel() for p in model.parameters())
    return opt, lambda b: F.cross_entropy(model(b[0]), b[1]), size


def networks() -> None:
    heading(
        "A network in float32: the optimizer's own time",
        ["parameters", "penalty", "loss, ms a pass", "optimizer, ms a pass", "share"],
    )
    penalties = {"none": None, "L1": prox.L1(1e-5), "groups": prox.GroupL1(1e-4)}
    for hidden, name in [*((128, name) for name in penalties), (1280, "L1")]:
        opt, loss, size = network(10_000, hidden, penalties[name])
        inside, own = own_time(opt, loss)
        row(size, name, inside, own, f"{own / inside:.0%}")


def quadratic(tensors: int, rows: int, regularizer: object, iterations: int = 10) -> float:
    torch.manual_seed(0)
    parameters = [torch.zeros(rows, 8, requires_grad=True) for _ in range(tensors)]
    weights, targets = torch.rand(tensors * rows, 8) ** 3 + 1e-4, torch.randn(tensors * rows, 8)

    def loss(_: None) -> Tensor:
        return (weights * (torch.cat(parameters) - targets).square()).sum()

    return own_time(SPIRAL(parameters, [None], regularizer=regularizer), loss, iterations)[1]


def shapes() -> None:
    heading(
        "64000 parameters: the optimizer's own milliseconds a pass",
        ["penalty", "one tensor", "1000 tensors of 8 x 8", "ratio"],
    )
    for name, rule in {"none": None, "L1": prox.L1(0.01), "groups": prox.GroupL1(0.03)}.items():
        one, many = quadratic(1, 8000, rule), quadratic(1000, 8, rule)
        row(name, one, many, many / one)
    heading("One tensor with L1: the optimizer's own milliseconds a pass", ["parameters", "ms"])
    for size in (10**5, 10**6, 10**7):
        row(size, quadratic(1, size // 8, prox.L1(0.01), 3))


def run(folder: Path) -> list[Ratio]:
    networks()
    shapes()
    return []
