"""Regularizers that have only a prox: passes and seconds until the objective is within 1e-8."""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import torch
import torch.nn.functional as F
from matplotlib import cbook
from matplotlib.image import imread
from sklearn.datasets import load_digits
from torch import Tensor

from torch_spiral import SPIRAL, Record, prox

from ..report import Cost, Ratio, heading, row

MOST = 1500
Trace = list[tuple[float, float, float]]  # passes, seconds and the objective


class OwnL1:
    """As a user would write it."""

    def value(self, x: Tensor) -> Tensor:
        return 1e-3 * x.abs().sum()

    def prox(self, x: Tensor, step: float) -> Tensor:
        return F.softshrink(x, 1e-3 * step)


class Problem(NamedTuple):
    name: str
    start: Tensor
    loss: Callable[[Tensor], Tensor]
    rule: object
    accuracy: float = 1e-8


def problems() -> Iterator[Problem]:
    X, y = map(torch.tensor, load_digits(return_X_y=True))
    X, zero = X / 16, torch.zeros(10, 64).double()
    rules = {"L1": prox.L1(1e-3), "a user's L1": OwnL1(), "Nuclear": prox.Nuclear(1e-2)}
    for name, rule in rules.items():
        yield Problem(f"softmax, {name}", zero, lambda w: F.cross_entropy(X @ w.T, y), rule)
    torch.manual_seed(0)
    images, seen = X[:300], torch.rand(300, 64) < 0.3

    def misfit(w: Tensor) -> Tensor:
        return (w - images)[seen].square().sum() / 2

    yield Problem("completion, Nuclear", 0 * images, misfit, prox.Nuclear(1.0))
    yield Problem("completion, Rank", 0 * images, misfit, prox.Rank(2))
    A = torch.randn(100, 200, dtype=torch.complex128).cumsum(1) / 30
    b = A[:, ::20].sum(1)
    yield Problem(
        "complex L1", 0 * A[0], lambda w: (A @ w - b).abs().square().mean(), prox.L1(1e-3)
    )


def deblurring() -> Problem:
    """The problem of `examples/deblur.py`."""
    torch.manual_seed(0)
    with cbook.get_sample_data("grace_hopper.jpg") as file:
        photo = torch.tensor(imread(file)[:512]).mean(-1, dtype=torch.float32) / 255
    bell = torch.arange(-4.0, 5).square().div(-2 * 1.5**2).softmax(0)

    def blur(image: Tensor) -> Tensor:
        padded = F.pad(image[None, None], [4] * 4, mode="reflect")
        return F.conv2d(padded, torch.outer(bell, bell)[None, None])[0, 0]

    seen = blur(F.avg_pool2d(photo[None], 4)[0]) + 0.01 * torch.randn(128, 128)
    rule = prox.TotalVariation(1e-3, (0, 1), low=0, high=1)
    return Problem(
        "deblurring, TotalVariation",
        seen.clamp(0, 1),
        lambda image: (blur(image) - seen).square().sum() / 2,
        rule,
        1e-4,
    )


def spiral(p: Problem, level: float = -math.inf) -> Trace:
    w, trace, start = p.start.clone().requires_grad_(), [], time.perf_counter()

    def note(record: Record) -> bool:
        trace.append((record.passes, time.perf_counter() - start, record.objective))
        return record.objective <= level

    opt = SPIRAL([w], [None], regularizer=p.rule)
    opt.solve(
        lambda _: p.loss(w), tol=p.accuracy / 10, max_passes=MOST, progress=False, callback=note
    )
    return trace


def fista(p: Problem, level: float) -> Trace:
    """With backtracking and restart. Only gradients count as passes, and values are free."""
    x, ahead, t, L, trace, start = p.start, p.start, 1.0, 1e-3, [], time.perf_counter()
    while len(trace) < MOST and not (trace and trace[-1][2] <= level):
        value = p.loss(ahead := ahead.detach().requires_grad_())
        (gradient,), ahead = torch.autograd.grad(value, ahead), ahead.detach()
        while True:
            step = (new := p.rule.prox(ahead - gradient / L, 1 / L)) - ahead
            bound = value.item() + (gradient.conj() * step).sum().real + L / 2 * step.norm() ** 2
            if (loss := p.loss(new).item()) <= bound + 8 * torch.finfo(value.dtype).eps * abs(loss):
                break
            L *= 2
        t = 1.0 if (step.conj() * (new - x)).sum().real < 0 else t
        t, before = (1 + math.sqrt(1 + 4 * t * t)) / 2, t
        x, ahead, L = new, new + (before - 1) / t * (new - x), 0.95 * L
        trace.append((len(trace) + 1, time.perf_counter() - start, loss + float(p.rule.value(x))))
    return trace


def compare(p: Problem) -> Ratio:
    best = spiral(p)[-1][2]
    best = min(best, fista(p, best + p.accuracy * max(abs(best), 1) / 10)[-1][2])
    level, cells = best + p.accuracy * max(abs(best), 1), []
    for solver in (spiral, fista):
        passes, times, values = zip(*(solver(p, level)[-1] for _ in range(3)), strict=True)
        cells += [Cost(passes[:1], values[0] > level), Cost(times, values[0] > level)]
    ratio = Ratio.of(f"{p.name}: FISTA", cells[1], cells[3])
    row(p.name, *cells, ratio)
    return ratio


def run(folder: Path | None) -> list[Ratio]:
    warnings.simplefilter("ignore")
    heading(
        "Regularizers without a face",
        ["problem", "SPIRAL, passes", "seconds", "FISTA, passes", "seconds", "ratio of seconds"],
    )
    return [compare(p) for p in (*problems(), deblurring())]
