"""Training runs of SPIRAL and AdamW on one objective, in the loop that Adam's users write."""

import math
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_spiral import SPIRAL

from ..network_tasks import Task

OURS, ADAM = "SPIRAL", "AdamW"


class Point(NamedTuple):
    """A run after an epoch. Judging it is not timed."""

    passes: float
    seconds: float
    objective: float
    test_loss: float
    accuracy: float


def adams_epochs(task: Task, model: nn.Module, rate: float, passes: int) -> Iterator[int]:
    """The decay goes into the gradient, since a decoupled one would minimise another objective."""
    batches = math.ceil(len(task.train[0]) / task.batch_size)
    trained = [p for p in model.parameters() if p.requires_grad]
    opt = torch.optim.AdamW(trained, rate, weight_decay=0.0, fused=True)
    values, step = [p.detach() for p in trained], 0
    for epoch in range(passes):
        for x, y in task.epoch():
            opt.param_groups[0]["lr"] = (
                rate * (1 + math.cos(math.pi * step / (passes * batches))) / 2
            )
            model.zero_grad()
            task.loss(model(x), y).backward()
            if task.decay:
                torch._foreach_add_([p.grad for p in trained], values, alpha=task.decay)
            opt.step()
            step += 1
        yield epoch + 1


def our_epochs(task: Task, model: nn.Module, seed: int, passes: int) -> Iterator[float]:
    loader = DataLoader(TensorDataset(*task.train), task.batch_size, shuffle=True)
    opt, made = SPIRAL(model.parameters(), loader, weight_decay=task.decay, seed=seed), 0.0
    while made < passes:
        for x, y in opt.batches():
            opt.zero_grad()
            (loss := task.loss(model(x), y)).backward()
            opt.step(loss=loss)
        yield (made := opt.last.passes)


def train(
    task: Task, name: str, rate: float, passes: int, seed: int, judged: Callable[[float], bool]
) -> list[Point]:
    """The points after those numbers of passes that are `judged`."""
    model, points, seconds = task.model(seed), [], 0.0
    if name == OURS:
        epochs = our_epochs(task, model, seed, passes)
    else:
        epochs = adams_epochs(task, model, rate, passes)
    start = time.perf_counter()
    for made in epochs:
        seconds += time.perf_counter() - start
        if judged(made):
            points.append(Point(made, seconds, *task.judge(model)))
        start = time.perf_counter()
    return points
