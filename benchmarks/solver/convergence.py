"""What the word "converged" costs on large problems, beyond the passes that reach the answer."""

from pathlib import Path

import torch
import torch.nn.functional as F

from torch_spiral import SPIRAL, prox

from ..datasets import fashion_mnist
from ..report import Ratio, heading, row, unless_missing


def multinomial(folder: Path):
    X, y = (torch.tensor(part[:17000]) for part in fashion_mnist(folder))
    W, bias = torch.zeros(10, 784, requires_grad=True), torch.zeros(10, requires_grad=True)
    groups = [
        {"params": [W], "regularizer": prox.SparseGroupL1(2e-4, 1e-3, dim=0)},
        {"params": [bias]},
    ]
    opt = SPIRAL(groups, list(zip(X.split(1000), y.split(1000), strict=True)))
    return opt, lambda batch: F.cross_entropy(F.linear(batch[0], W, bias), batch[1])


def decays(folder: Path):
    torch.manual_seed(0)
    t, (a, k, c) = torch.linspace(0, 5, 30).double(), torch.rand(3, 2000, 1).double()
    y = (1 + 4 * a) * (-(0.3 + 2 * k) * t).exp() + c + torch.randn(2000, 30) / 20
    w = torch.ones(3, 2000, 1, dtype=torch.float64, requires_grad=True)
    return SPIRAL([w], [None]), lambda _: (w[0] * (-w[1] * t).exp() + w[2] - y).square().mean()


def run(folder: Path) -> list[Ratio]:
    columns = ["problem", "status", "passes", "objective", "a loop of `step`", "its passes to 1e-6"]
    heading("Passes until converged", columns)
    for name, build in (("Multinomial", multinomial), ("2000 decays", decays)):
        with unless_missing(name):
            opt, loss = build(folder)
            result, (opt, loss), seen = opt.solve(loss, progress=False), build(folder), []
            while not seen or seen[-1].passes < result.passes:
                opt.step(loss)
                seen.append(opt.last)
            level = seen[-1].objective * (1 + 1e-6)
            near = next(record.passes for record in seen if record.objective <= level)
            objectives = (f"{own.objective:.7g}" for own in (result, seen[-1]))
            row(name, result.status, round(result.passes), *objectives, round(near))
    return []
