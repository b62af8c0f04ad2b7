"""Against PyTorch's own optimizers: seconds until the objective first falls below a level."""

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

from torch_spiral import SPIRAL, ConvergenceWarning, prox

from . import problems
from .report import Cost, Ratio, heading, row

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


class SparseSoftmax:
    """L1 softmax regression in float32. Judging the objective is not timed."""

    STRENGTH = 1e-3

    def __init__(self, X: Tensor, y: Tensor) -> None:
        order = torch.randperm(len(y), generator=torch.Generator().manual_seed(0))
        self.X, self.y = X[order].float(), y[order]
        w = torch.zeros(10, X.shape[1], dtype=torch.float64, requires_grad=True)
        opt = SPIRAL([w], [(self.X.double(), self.y)], regularizer=prox.L1(self.STRENGTH))
        best = opt.solve(
            lambda b: F.cross_entropy(b[0] @ w.T, b[1]), tol=1e-7, progress=False
        ).objective
        # Weak duality, with the scaled residual as the dual point, vouches for that value.
        probabilities = (self.X.double() @ w.detach().T).softmax(1)
        onehot = F.one_hot(self.y).double()
        pull = ((probabilities - onehot).T @ self.X.double()).abs().max() / len(y)
        bound = (
            torch.special.entr(onehot.lerp(probabilities, min(self.STRENGTH / pull.item(), 1)))
            .sum(1)
            .mean()
        )
        assert best - bound < 1e-5 * best
        self.level = best * (1 + 1e-4)

    def is_solved(self, w: Tensor) -> bool:
        return (
            F.cross_entropy(self.X @ w.detach().T, self.y) + self.STRENGTH * w.detach().abs().sum()
            <= self.level
        )

    def spiral(self) -> tuple[float, float]:
        """The seconds and the passes."""
        w = torch.zeros(10, self.X.shape[1], requires_grad=True)
        batches = list(zip(self.X.split(1024), self.y.split(1024), strict=True))
        opt, spent = SPIRAL([w], batches, regularizer=prox.L1(self.STRENGTH)), 0.0
        for _ in range(2000):
            start = time.perf_counter()
            opt.step(lambda b: F.cross_entropy(b[0] @ w.T, b[1]))
            spent += time.perf_counter() - start
            if self.is_solved(w):
                return spent, opt.last.passes
        return math.inf, math.inf

    def first_order(self, name: str, lr: float, size: int, seconds: float) -> tuple[float, float]:
        """Adam on the subgradient, or proximal SGD with momentum; `lr` fades over `seconds`."""
        w = torch.zeros(10, self.X.shape[1], requires_grad=True)
        adam, previous, spent = torch.optim.Adam([w], lr, fused=True), torch.zeros_like(w), 0.0
        x, passes = previous, 0
        while spent < seconds:
            passes += 1
            start, rate = time.perf_counter(), lr * (1 + math.cos(math.pi * spent / seconds)) / 2
            for inputs, labels in zip(self.X.split(size), self.y.split(size), strict=True):
                (gradient,) = torch.autograd.grad(F.cross_entropy(inputs @ w.T, labels), w)
                with torch.no_grad():
                    if name == "Adam":
                        w.grad = gradient.add_(w.sign(), alpha=self.STRENGTH)
                        adam.param_groups[0]["lr"] = rate
                        adam.step()
                    else:
                        x, previous = F.softshrink(w - rate * gradient, rate * self.STRENGTH), x
                        w.copy_(previous.lerp(x, 1.9))
            spent += time.perf_counter() - start
            if self.is_solved(w if name == "Adam" else x):
                return spent, passes
        return math.inf, math.inf

    def tuned(self, name: str, ours: float) -> tuple[Cost, object]:
        """The best of a grid, with a schedule of 1, 2 and 4 times our time."""
        rates = (0.01, 0.03, 0.1, 0.3) if name == "Adam" else (0.1, 0.3, 1.0, 3.0)
        for factor in (1, 2, 4):
            best = min(
                self.first_order(name, lr, size, factor * ours)
                for lr in rates
                for size in (256, len(self.y))
            )
            if best[0] < math.inf:
                return Cost([best[0]]), best[1]
        return Cost([factor * ours], stopped=True), ""


def sparse(data: dict[str, tuple[Tensor, Tensor]]) -> list[Ratio]:
    heading(
        "L1 softmax: seconds to within 1e-4 of the optimum",
        [
            "problem",
            "SPIRAL",
            "passes",
            "Adam",
            "passes",
            "proximal SGD",
            "passes",
            "ratio to the faster",
        ],
    )
    ratios = []
    for name, (X, y) in data.items():
        problem = SparseSoftmax(X, y)
        times, passes = zip(*(problem.spiral() for _ in range(5)), strict=True)
        adam, sgd = (problem.tuned(peer, Cost(times).median) for peer in ("Adam", "proximal SGD"))
        label = f"L1 softmax, {name}: Adam, proximal SGD"
        ratios.append(Ratio.of(label, Cost(times), adam[0], sgd[0]))
        row(name, Cost(times), passes[0], *adam, *sgd, ratios[-1])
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
    return smooth(tasks) + sparse(data)
