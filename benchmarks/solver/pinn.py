"""Physics-informed networks: the best loss within 2000 evaluations, after 200 steps of Adam."""

import copy
import math
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor, nn

from torch_spiral import SPIRAL, ConvergenceWarning

from ..report import Ratio, geometric_mean, heading, row

EVALUATIONS, SEEDS = 2000, 2
Loss = Callable[[nn.Module], Tensor]


def network(inputs: int, depth: int) -> nn.Module:
    widths = [inputs] + [20] * depth
    layers = [m for width in widths[:-1] for m in (nn.Linear(width, 20), nn.Tanh())]
    return nn.Sequential(*layers, nn.Linear(20, 1)).double()


def gradient(u: Tensor, x: Tensor) -> Tensor:
    return torch.autograd.grad(u.sum(), x, create_graph=True)[0]


def poisson() -> tuple[nn.Module, Loss]:
    """`−Δu = 2π² sin(πx) sin(πy)` on the unit square, and zero on its edge."""
    inside, edge = torch.rand(400, 2).double().requires_grad_(), torch.rand(100, 2).double()
    edge[:50, 0], edge[50:, 1] = edge[:50, 0].round(), edge[50:, 1].round()
    source = torch.sin(math.pi * inside.detach()).prod(1)

    def loss(model: nn.Module) -> Tensor:
        slope = gradient(model(inside), inside)
        laplacian = sum(gradient(slope[:, i], inside)[:, i] for i in range(2))
        return (laplacian / (2 * math.pi**2) + source).square().mean() + model(edge).square().mean()

    return network(2, 2), loss


def burgers() -> tuple[nn.Module, Loss]:
    """`u_t + u u_x = 0.1 u_xx` for `|x| ≤ 1` and `t ≤ 1`, from `−sin(πx)`, and zero at the ends."""
    inside, edge = (torch.rand(n, 2).double() * torch.tensor([2, 1]) for n in (400, 100))
    inside[:, 0], edge[:, 0] = inside[:, 0] - 1, edge[:, 0] - 1
    edge[:50, 0], edge[50:, 1] = edge[:50, 0].sign(), 0
    inside.requires_grad_()

    def loss(model: nn.Module) -> Tensor:
        u = model(inside)[:, 0]
        u_x, u_t = gradient(u, inside).T
        error = u_t + u * u_x - 0.1 * gradient(u_x, inside)[:, 0]
        miss = model(edge)[:, 0] + torch.sin(math.pi * edge[:, 0])
        return error.square().mean() + miss.square().mean()

    return network(2, 3), loss


def pendulum() -> tuple[nn.Module, Loss]:
    """`θ'' + θ'/2 + 9 sin θ = 0` for `t ≤ 4`, from rest at `θ = 2`."""
    t = torch.linspace(0, 4, 200).double().unsqueeze(1).requires_grad_()

    def loss(model: nn.Module) -> Tensor:
        angle = model(t - 2)
        speed = gradient(angle, t)
        error = (gradient(speed, t) + speed / 2) / 9 + angle.sin()
        return error.square().mean() + (angle[0, 0] - 2).square() + speed[0, 0].square() / 9

    return network(1, 3), loss


def warmed_up(equation: Callable[[], tuple[nn.Module, Loss]], seed: int) -> tuple[nn.Module, Loss]:
    torch.manual_seed(seed)
    model, loss = equation()
    adam = torch.optim.Adam(model.parameters(), 1e-2)
    for _ in range(200):
        adam.zero_grad()
        loss(model).backward()
        adam.step()
    return model, loss


def train(model: nn.Module, loss: Loss, history: int | None, **options: object) -> list[float]:
    """The best loss, evaluations and seconds of torch's LBFGS with some history, or else SPIRAL."""
    model, values = copy.deepcopy(model), []

    def closure() -> Tensor:
        model.zero_grad()
        value = loss(model)
        value.backward()
        values.append(value.item())
        return value

    start = time.perf_counter()
    if history is None:
        optimizer = SPIRAL(model.parameters(), **options)
        optimizer.solve(closure, max_passes=EVALUATIONS, progress=False)
    else:
        limits = EVALUATIONS, EVALUATIONS, 0, 0
        torch.optim.LBFGS(model.parameters(), 1, *limits, history, "strong_wolfe").step(closure)
    return [min(values[:EVALUATIONS]), len(values), time.perf_counter() - start]


def run(folder: Path) -> list[Ratio]:
    warnings.simplefilter("ignore", ConvergenceWarning)
    spent = "evaluations", "seconds"
    heading(
        "Physics-informed networks: the loss after 2000 evaluations",
        ["equation", "seed", "SPIRAL", *spent, "torch.optim.LBFGS", *spent],
    )
    losses, times = [], []
    for equation in (poisson, burgers, pendulum):
        for seed in range(SEEDS):
            model, loss = warmed_up(equation, seed)
            ours, theirs = train(model, loss, None), train(model, loss, 100)
            row(equation.__name__, seed, *ours, *theirs)
            losses.append(ours[0] / theirs[0])
            times.append(Ratio("", ours[2] / theirs[2]))
    ratio = Ratio.mean("physics-informed networks, seconds a run: torch.optim.LBFGS", times)
    row("our ratio, geometric mean", "", geometric_mean(losses), "", ratio, "", "", "")
    return [ratio]
