"""Training runs of SPIRAL and its peers on a network, all in the loop that Adam's users write."""

import math
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple
from unittest import mock

import torch
from torch import nn
from torch.optim import Optimizer
from torch.utils.data import DataLoader, TensorDataset

from torch_spiral import SPIRAL

from .network_tasks import Task

OURS = LOOP, BARE = "SPIRAL", "SPIRAL, bare step()"
ADAM, SCHEDULE_FREE, PRODIGY, MUON = "AdamW", "Schedule-Free AdamW", "Prodigy", "Muon"


class Point(NamedTuple):
    """A run after an epoch. Judging it is not timed."""

    passes: float
    seconds: float
    objective: float
    test_loss: float
    accuracy: float


class MuonAndAdam:
    """Muon for the hidden layers' weights, which it needs as matrices, and Adam for the rest."""

    def __init__(self, model: nn.Module, rate: float) -> None:
        tables = {id(m.weight) for m in model.modules() if isinstance(m, nn.Embedding)}
        trained = [p for p in model.parameters() if p.requires_grad]
        self.hidden = [p for p in trained if p.ndim > 1 and id(p) not in tables][:-1]
        self.matrices = [p.detach().flatten(1) for p in self.hidden]
        rest = [p for p in trained if all(p is not own for own in self.hidden)]
        muon = torch.optim.Muon(self.matrices, rate, 0.0, adjust_lr_fn="match_rms_adamw")
        self.parts = muon, torch.optim.AdamW(rest, rate, weight_decay=0.0, fused=True)
        self.param_groups = [group for part in self.parts for group in part.param_groups]

    def step(self) -> None:
        for matrix, p in zip(self.matrices, self.hidden, strict=True):
            matrix.grad = p.grad.flatten(1)
        # In float32: with its own bfloat16 a pass takes many times as long on a CPU without that.
        with mock.patch.object(torch.Tensor, "bfloat16", torch.Tensor.clone):
            for part in self.parts:
                part.step()


def peer(name: str, model: nn.Module, rate: float, steps: int) -> Optimizer | MuonAndAdam:
    trained = [p for p in model.parameters() if p.requires_grad]
    if name == SCHEDULE_FREE:
        from schedulefree import AdamWScheduleFree

        return AdamWScheduleFree(trained, rate, warmup_steps=min(steps, 20))
    if name == PRODIGY:
        from prodigyopt import Prodigy

        return Prodigy(trained, rate)
    if name == MUON:
        return MuonAndAdam(model, rate)
    return torch.optim.AdamW(trained, rate, weight_decay=0.0, fused=True)


def peers_epochs(
    task: Task, model: nn.Module, name: str, rate: float, passes: int
) -> Iterator[int]:
    """The decay goes into the gradient, since a decoupled one would minimise another objective."""
    batches = math.ceil(len(task.train[0]) / task.batch_size)
    opt, step = peer(name, model, rate, batches), 0
    trained = [p for p in model.parameters() if p.requires_grad]
    values = [p.detach() for p in trained]
    for epoch in range(passes):
        if name == SCHEDULE_FREE:
            opt.train()
        for x, y in task.epoch():
            for group in opt.param_groups if name != SCHEDULE_FREE else ():
                group["lr"] = rate * (1 + math.cos(math.pi * step / (passes * batches))) / 2
            model.zero_grad()
            task.loss(model(x), y).backward()
            if task.decay:
                torch._foreach_add_([p.grad for p in trained], values, alpha=task.decay)
            opt.step()
            step += 1
        if name == SCHEDULE_FREE:
            opt.eval()
        yield epoch + 1


def our_epochs(task: Task, model: nn.Module, name: str, seed: int, passes: int) -> Iterator[float]:
    loader = DataLoader(TensorDataset(*task.train), task.batch_size, shuffle=True)
    data = loader if name == LOOP else None
    opt, made = SPIRAL(model.parameters(), data, weight_decay=task.decay, seed=seed), 0.0
    while made < passes:
        for x, y in opt.batches() if name == LOOP else task.epoch():
            opt.zero_grad()
            (loss := task.loss(model(x), y)).backward()
            opt.step(loss=loss if name == LOOP else None)
        yield (made := opt.last.passes if name == LOOP else made + 1)


def train(
    task: Task, name: str, rate: float, passes: int, seed: int, judged: Callable[[float], bool]
) -> list[Point]:
    """The points after those numbers of passes that are `judged`."""
    model, points, seconds = task.model(seed), [], 0.0
    if name in OURS:
        epochs = our_epochs(task, model, name, seed, passes)
    else:
        epochs = peers_epochs(task, model, name, rate, passes)
    start = time.perf_counter()
    for made in epochs:
        seconds += time.perf_counter() - start
        if judged(made):
            points.append(Point(made, seconds, *task.judge(model)))
        start = time.perf_counter()
    return points
