"""Against `torch.optim.LBFGS`: seconds until the objective first falls below a level."""

import contextlib
import math
import statistics
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import Tensor, nn

from torch_spiral import SPIRAL, ConvergenceWarning

from .. import problems
from ..report import Cost, Ratio, heading, row

HISTORIES, SEEDS = (10, 30, 100), 5
Task = Callable[[], tuple[nn.Module, Callable[[], Tensor]]]
Trace = list[tuple[float, float]]  # seconds and loss of each evaluation


class ReachedError(Exception):
    pass


def classifier(X: Tensor, y: Tensor, hidden: int) -> Task:
    def build() -> tuple[nn.Module, Callable[[], Tensor]]:
        layers = [nn.Linear(X.shape[1], hidden), nn.Tanh()] if hidden else []
        model = nn.Sequential(*layers, nn.Linear(hidden or X.shape[1], 10)).double()
        return (
            model,
            lambda: (
                F.cross_entropy(model(X), y)
                + 5e-5 * sum(p.square().sum() for p in model.parameters())
            ),
        )

    return build


def poisson() -> tuple[nn.Module, Callable[[], Tensor]]:
    """`u'' = −(2π)² sin(2πt)` with `u(±1) = 0`."""
    model = nn.Sequential(
        nn.Linear(1, 20), nn.Tanh(), nn.Linear(20, 20), nn.Tanh(), nn.Linear(20, 1)
    ).double()
    t = torch.linspace(-1, 1, 256, dtype=torch.float64).unsqueeze(1).requires_grad_()

    def loss() -> Tensor:
        u = model(t)
        (slope,) = torch.autograd.grad(u.sum(), t, create_graph=True)
        (bend,) = torch.autograd.grad(slope.sum(), t, create_graph=True)
        error = bend / (2 * math.pi) ** 2 + torch.sin(2 * math.pi * t)
        return error.square().mean() + u[[0, -1]].square().mean()

    return model, loss


def trace(
    task: Task, seed: int, history: int | None, evaluations: int, level: float = -math.inf
) -> Trace:
    """Run `torch.optim.LBFGS` with some history, or else SPIRAL."""
    torch.manual_seed(seed)
    (model, loss), points = task(), []

    def closure() -> Tensor:
        model.zero_grad()
        value = loss()
        value.backward()
        points.append((time.perf_counter() - start, value.item()))
        if points[-1][1] <= level:
            raise ReachedError
        return value

    start = time.perf_counter()
    with contextlib.suppress(ReachedError):
        if history is None:
            SPIRAL(model.parameters()).solve(closure, tol=0, max_passes=evaluations, progress=False)
        else:
            torch.optim.LBFGS(
                model.parameters(), 1, evaluations, evaluations, 0, 0, history, "strong_wolfe"
            ).step(closure)
    return points


def cost_to(points: Trace, level: float) -> tuple[float, float]:
    """The seconds and the evaluations."""
    reached = ((seconds, i + 1) for i, (seconds, loss) in enumerate(points) if loss <= level)
    return next(reached, (math.inf, math.inf))


def smooth(tasks: dict[str, tuple[Task, int]]) -> list[Ratio]:
    """The level is the best loss of any history within a number of evaluations."""
    heading(
        "Smooth losses: seconds to the same loss",
        ["problem", "SPIRAL", "passes", "torch.optim.LBFGS", "passes", "ratio", "its range"],
    )
    ratios = []
    for name, (task, evaluations) in tasks.items():
        costs = []
        trace(task, 0, None, 3)
        for seed in range(SEEDS):
            runs = [trace(task, seed, history, evaluations) for history in HISTORIES]
            level = min(loss for points in runs for _, loss in points) * (1 + 1e-6)
            # A shorter history may get there sooner in time, with more evaluations.
            runs += [
                trace(task, seed, history, 2 * evaluations, level) for history in HISTORIES[:2]
            ]
            ours = cost_to(trace(task, seed, None, 10 * evaluations, level), level)
            costs.append((*ours, *min(cost_to(points, level) for points in runs)))
        each = [ours / theirs for ours, _, theirs, _ in costs]
        # Seeds differ by more than noise, so a range that spans 1 is no tie.
        middle = Cost([statistics.median(each)])
        ratios.append(Ratio.of(f"{name}: torch.optim.LBFGS", middle, Cost([1.0])))
        spread = f"{min(each):.2g}–{max(each):.2g}"
        row(name, *map(statistics.median, zip(*costs, strict=True)), ratios[-1], spread)
    row("geometric mean", "", "", "", "", Ratio.mean("", ratios), "")
    return ratios


def run(folder: Path) -> list[Ratio]:
    warnings.simplefilter("ignore", ConvergenceWarning)
    (A, b), (X, y) = problems.load(folder, "mnist5k"), load_digits(return_X_y=True)
    data = {
        "digits": (torch.tensor(X / 16), torch.tensor(y)),
        "mnist5k": (torch.tensor(A / 255), torch.tensor(b).long()),
    }
    tasks = {
        "softmax, digits": (classifier(*data["digits"], 0), 200),
        "softmax, mnist5k": (classifier(*data["mnist5k"], 0), 200),
        "tanh network, digits": (classifier(*data["digits"], 32), 200),
        "physics-informed network": (poisson, 400),
    }
    return smooth(tasks)
