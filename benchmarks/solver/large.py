"""Large sums in float32, by closure: the gap to the optimum after so many passes and seconds."""

import contextlib
import functools
import math
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_spiral import SPIRAL, Record, prox

from .. import datasets
from ..report import Cost, Ratio, heading, row, unless_missing

RATES = (1e-3, 3e-3, 1e-2, 3e-2)
CONVEX = ("softmax, Fashion-MNIST", "L1 logistic, Fashion-MNIST", "L1 logistic, flights")
PATIENCE = 4  # a peer is stopped at this many times our seconds
Trace = list[tuple[float, float, float]]  # passes, seconds and the objective


@dataclass(eq=False)
class Task:
    """A classifier whose weights, but not its biases, have a decay or an L1 penalty."""

    X: Tensor
    y: Tensor
    decay: float = 0.0
    l1: float = 0.0

    def model(self) -> nn.Module:
        torch.manual_seed(0)
        last = nn.Linear(self.X.shape[1], 1 if self.y.is_floating_point() else 10)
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


def spiral(task: Task, size: int, passes: float, level: float = 0.0) -> Trace:
    model, trace = task.model(), []
    weights, biases = ([p for p in model.parameters() if p.ndim == n] for n in (2, 1))
    penalised = {"weight_decay": task.decay, "regularizer": prox.L1(task.l1) if task.l1 else None}
    opt = SPIRAL([{"params": weights, **penalised}, {"params": biases}], task.batches(size))

    def note(record: Record) -> bool:
        if record.measured:
            trace.append((record.passes, time.perf_counter() - start, record.objective))
        return record.measured and record.objective <= level

    start = time.perf_counter()
    result = opt.solve(
        lambda b: task.loss(model, *b), max_passes=passes, progress=False, callback=note
    )
    return [*trace, (result.passes, time.perf_counter() - start, result.objective)]


@functools.cache
def adam(task: Task, rate: float, passes: int, size: int = 256) -> tuple[float, float]:
    """The objective and the seconds after a cosine schedule."""
    model, batches = task.model(), task.batches(size)
    opt, steps = torch.optim.Adam(model.parameters(), rate, fused=True), passes * len(batches)
    start = time.perf_counter()
    for step in range(steps):
        opt.param_groups[0]["lr"] = rate * (1 + math.cos(math.pi * step / steps)) / 2
        opt.zero_grad()
        (task.loss(model, *batches[step % len(batches)]) + task.penalty(model)).backward()
        opt.step()
    seconds = time.perf_counter() - start
    return task.objective(model), seconds


def adam_to(task: Task, level: float, most: float) -> tuple[Cost, int]:
    """The seconds and passes of the fastest schedule to `level`, or of one over `most` seconds."""
    found = []
    for size in (256, 4096):
        rates = RATES
        for passes in (1, 2, 3, 5, 10, 20, 40, 80, 160, 320):
            runs = sorted((*adam(task, rate, passes, size), rate) for rate in rates)
            (value, seconds, _), rates = (
                runs[0],
                [run[2] for run in runs[: 2 if passes >= 10 else 4]],
            )
            if value <= level or seconds > most:
                break
        found.append((Cost([seconds], value > level), passes))
    return min(found, key=lambda item: item[0].median)


def lbfgs_to(task: Task, level: float, most: float) -> tuple[float, int, bool]:
    """The seconds and passes of `torch.optim.LBFGS`, and whether it has stopped above `level`."""
    model, values, start = task.model(), [], time.perf_counter()

    def closure() -> Tensor:
        model.zero_grad()
        (value := task.loss(model, task.X, task.y) + task.penalty(model)).backward()
        values.append(value.item())
        if value <= level or time.perf_counter() - start > most:
            raise StopIteration
        return value

    with contextlib.suppress(StopIteration):
        limits = 10**4, 10**4, 0, 0
        torch.optim.LBFGS(model.parameters(), 1, *limits, 100, "strong_wolfe").step(closure)
    return time.perf_counter() - start, len(values), min(values) > level


def build(name: str, folder: Path | None) -> Task:
    if "flights" in name:
        A, delay = datasets.flights()
        X, late = torch.from_numpy(A.astype("f").toarray()), torch.tensor(delay > 15).float()
        return Task(X, late, l1=1e-4)
    X, y = map(torch.from_numpy, datasets.fashion_mnist(folder))
    if "L1" in name:
        return Task(X, (y % 2).float(), l1=1e-4)
    return Task(X, y, decay=1e-4)


def first(trace: Trace, level: float) -> tuple[float, float]:
    return next((point[:2] for point in trace if point[2] <= level), (math.inf, math.inf))


def gaps(name: str, task: Task) -> tuple[float, int]:
    """Write its row, and return the optimum and our faster batch size."""
    traces = {256: spiral(task, 256, 60), 4096: spiral(task, 4096, 100)}
    best, cells = min(trace[-1][2] for trace in traces.values()), []
    for passes in (3, 10):
        _, seconds, value = spiral(task, 256, passes)[-1]
        theirs = min(adam(task, rate, passes, 256) for rate in RATES)
        cells += [f"{gap - best:.2g} in {spent:.2g} s" for gap, spent in ((value, seconds), theirs)]
    cells += ["{:.1f} in {:.2g} s".format(*first(trace, best + 1e-5)) for trace in traces.values()]
    row(name, *cells)
    return best, min(traces, key=lambda size: first(traces[size], best + 1e-4)[1])


def race(name: str, task: Task, best: float, size: int) -> Ratio:
    level = best + 1e-4
    passes, times, _ = zip(*(spiral(task, size, 100, level)[-1] for _ in range(3)), strict=True)
    most = PATIENCE * (ours := Cost(times)).median
    runs = [lbfgs_to(task, level, most)]
    runs += [lbfgs_to(task, level, most) for _ in range(2 * (not runs[0][2]))]
    theirs, tuned = Cost([run[0] for run in runs], runs[0][2]), adam_to(task, level, most)
    ratio = Ratio.of(f"{name}: Adam, torch.optim.LBFGS", ours, theirs, tuned[0])
    row(name, ours, passes[0], *tuned, theirs, runs[0][1], ratio)
    return ratio


def run(folder: Path | None) -> list[Ratio]:
    warnings.simplefilter("ignore")
    heading(
        "Large sums: the gap to the optimum",
        [
            *("problem", "after 3 passes", "Adam's", "after 10", "Adam's"),
            *("passes to 1e-5", "with batches of 4096"),
        ],
    )
    solved = []
    for name in CONVEX:
        with unless_missing(name):
            solved.append((name, task := build(name, folder), *gaps(name, task)))
    heading(
        "Large sums: seconds to a gap of 1e-4",
        ["problem", "SPIRAL", "passes", "Adam", "passes", "torch.optim.LBFGS", "passes", "ratio"],
    )
    ratios = [race(*arguments) for arguments in solved]
    return ratios
