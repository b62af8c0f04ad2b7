"""Large sums in float32, by closure: the gap to the optimum after so many passes and seconds."""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_spiral import SPIRAL, prox

from . import datasets
from .report import Ratio, heading, row

RATES = (1e-3, 3e-3, 1e-2, 3e-2)
Trace = list[tuple[float, float, float]]  # passes, seconds and the objective


@dataclass
class Task:
    """A classifier whose weights, but not its biases, have a decay or an L1 penalty."""

    name: str
    X: Tensor
    y: Tensor
    decay: float = 0.0
    l1: float = 0.0
    hidden: int = 0

    def model(self) -> nn.Module:
        torch.manual_seed(0)
        last = nn.Linear(self.hidden or self.X.shape[1], 1 if self.y.is_floating_point() else 10)
        if self.hidden:
            return nn.Sequential(nn.Linear(self.X.shape[1], self.hidden), nn.Tanh(), last)
        for p in last.parameters():
            nn.init.zeros_(p)
        return last

    def loss(self, model: nn.Module, x: Tensor, y: Tensor) -> Tensor:
        if y.is_floating_point():
            return F.binary_cross_entropy_with_logits(model(x)[:, 0], y)
        return F.cross_entropy(model(x), y)

    def penalty(self, model: nn.Module) -> Tensor:
        weights = [p for p in model.parameters() if p.ndim == 2]
        return sum(
            self.decay / 2 * w.square().sum() if self.decay else self.l1 * w.abs().sum()
            for w in weights
        )

    def batches(self, size: int) -> list[tuple[Tensor, Tensor]]:
        return list(zip(self.X.split(size), self.y.split(size), strict=True))

    @torch.no_grad()
    def objective(self, model: nn.Module) -> float:
        losses = (self.loss(model, x, y).item() * len(y) for x, y in self.batches(4096))
        return sum(losses) / len(self.y) + self.penalty(model).item()


def spiral(task: Task, size: int, passes: float) -> Trace:
    model, trace = task.model(), []
    weights, biases = ([p for p in model.parameters() if p.ndim == n] for n in (2, 1))
    penalised = {"weight_decay": task.decay, "regularizer": prox.L1(task.l1) if task.l1 else None}
    opt = SPIRAL([{"params": weights, **penalised}, {"params": biases}], task.batches(size))
    start = time.perf_counter()
    opt.solve(
        lambda batch: task.loss(model, *batch),
        max_passes=passes,
        progress=False,
        callback=lambda r: trace.append((r.passes, time.perf_counter() - start, r.objective)),
    )
    return trace


def adam(task: Task, rate: float, passes: int) -> tuple[float, float]:
    """The seconds and the objective after a cosine schedule, with batches of 256."""
    model, batches = task.model(), task.batches(256)
    opt, steps = torch.optim.Adam(model.parameters(), rate, fused=True), passes * len(batches)
    start = time.perf_counter()
    for step in range(steps):
        opt.param_groups[0]["lr"] = rate * (1 + math.cos(math.pi * step / steps)) / 2
        opt.zero_grad()
        (task.loss(model, *batches[step % len(batches)]) + task.penalty(model)).backward()
        opt.step()
    return time.perf_counter() - start, task.objective(model)


def lbfgs(task: Task, level: float, evaluations: int) -> float:
    """The seconds of `torch.optim.LBFGS` until it is at `level`, or those that it had."""
    model, start = task.model(), time.perf_counter()

    def closure() -> Tensor:
        model.zero_grad()
        (value := task.loss(model, task.X, task.y) + task.penalty(model)).backward()
        if value <= level:
            raise StopIteration
        return value

    try:
        limits = evaluations, evaluations, 0, 0
        torch.optim.LBFGS(model.parameters(), 1, *limits, 100, "strong_wolfe").step(closure)
    except StopIteration:
        return time.perf_counter() - start
    return start - time.perf_counter()  # negative, for a bound


def tasks(folder: Path | None) -> Iterator[Callable[[], Task]]:
    def fashion(name: str, binary: bool = False, **settings: float) -> Task:
        X, y = map(torch.from_numpy, datasets.fashion_mnist(folder))
        return Task(name, X, (y % 2).float() if binary else y, **settings)

    def flights() -> Task:
        A, delay = datasets.flights()
        X, late = torch.from_numpy(A.astype("f").toarray()), torch.tensor(delay > 15).float()
        return Task("L1 logistic, flights", X, late, l1=1e-4)

    yield lambda: fashion("softmax, Fashion-MNIST", decay=1e-4)
    yield lambda: fashion("L1 logistic, Fashion-MNIST", True, l1=1e-4)
    yield flights
    yield lambda: fashion("tanh network, Fashion-MNIST", decay=1e-4, hidden=64)


def first(trace: Trace, level: float, column: int) -> float:
    return next((point[column] for point in trace if point[2] <= level), math.inf)


def run(folder: Path | None) -> list[Ratio]:
    warnings.simplefilter("ignore")
    *convex, network = (build() for build in tasks(folder))
    heading(
        "Large sums: the gap to the optimum",
        [
            *("problem", "after 3 passes", "Adam's", "after 10", "Adam's"),
            *("passes to 1e-5", "with batches of 4096", "seconds to 1e-4", "torch.optim.LBFGS's"),
        ],
    )
    ratios = []
    for task in convex:
        long, wide = spiral(task, 256, 60), spiral(task, 4096, 150)
        best, gaps = min(point[2] for point in long + wide), []
        for passes in (3, 10):
            gaps.append(spiral(task, 256, passes)[-1][2] - best)
            gaps.append(min(adam(task, rate, passes)[1] for rate in RATES) - best)
        ours = min(first(trace, best + 1e-4, 1) for trace in (long, wide))
        theirs = lbfgs(task, best + 1e-4, 200)
        counts = (first(trace, best + 1e-5, 0) for trace in (long, wide))
        row(task.name, *gaps, *counts, ours, theirs if theirs > 0 else f"> {-theirs:.3g}")
        ratios.append(Ratio(f"{task.name}, seconds: torch.optim.LBFGS", ours / abs(theirs)))
    heading(
        "A network after 30 passes", ["problem", "SPIRAL", "its seconds", "Adam", "its seconds"]
    )
    _, seconds, ours = spiral(network, 256, 30)[-1]
    tuned = min((adam(network, rate, 30) for rate in RATES[:3]), key=lambda result: result[1])
    row(network.name, ours, seconds, *reversed(tuned))
    return ratios
