"""One run of a job, by SPIRALW or a peer, in the loop of a script that was written for AdamW."""

import math
import time
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch import nn

import torch_spiral

from .jobs import Job

OURS, FOUND = "SPIRALW", "SPIRALW, no rate"
ADAM, MUON, SCHEDULE_FREE, PRODIGY = "AdamW", "Muon", "Schedule-Free", "Prodigy"
KINDS = {ADAM: torch.optim.AdamW, OURS: torch_spiral.SPIRALW}  # which get the same arguments
DECAY, WARM_UP = 0.1, 0.05  # on matrices; the share of the steps


class Curve(NamedTuple):
    """A run at even intervals. The seconds leave out the validation."""

    seconds: list[float]
    losses: list[float]


class MuonAndAdam:
    """Muon for the hidden layers' weights, which it needs as matrices, and AdamW for the rest."""

    def __init__(self, model: nn.Module, rate: float, decay: float) -> None:
        tables = {id(m.weight) for m in model.modules() if isinstance(m, nn.Embedding)}
        trained = [p for p in model.parameters() if p.requires_grad]
        self.hidden = [p for p in trained if p.ndim > 1 and id(p) not in tables][:-1]
        self.matrices = [p.detach().flatten(1) for p in self.hidden]
        rest = [p for p in trained if all(p is not own for own in self.hidden)]
        self.parts = [torch.optim.AdamW(groups(rest, decay), rate, fused=True)]
        if self.hidden:
            muon = torch.optim.Muon(self.matrices, rate, decay, adjust_lr_fn="match_rms_adamw")
            self.parts.append(muon)
        self.param_groups = [group for part in self.parts for group in part.param_groups]

    def step(self) -> None:
        for matrix, p in zip(self.matrices, self.hidden, strict=True):
            matrix.grad = p.grad.flatten(1)
        # In float32: with its own bfloat16 a pass takes many times as long on a CPU without that.
        with mock.patch.object(torch.Tensor, "bfloat16", torch.Tensor.clone):
            for part in self.parts:
                part.step()


def groups(parameters: list[nn.Parameter], decay: float) -> list[dict[str, Any]]:
    """The usual two: matrices decay, and biases and gains do not."""
    return [
        {"params": [p for p in parameters if p.ndim > 1], "weight_decay": decay},
        {"params": [p for p in parameters if p.ndim < 2], "weight_decay": 0.0},
    ]


def optimizer(name: str, model: nn.Module, rate: float, steps: int, decay: float = DECAY) -> Any:
    trained = [p for p in model.parameters() if p.requires_grad]
    if name == FOUND:
        return torch_spiral.SPIRALW(trained)
    if name == SCHEDULE_FREE:
        from schedulefree import AdamWScheduleFree

        return AdamWScheduleFree(groups(trained, decay), rate, warmup_steps=round(WARM_UP * steps))
    if name == PRODIGY:
        from prodigyopt import Prodigy

        return Prodigy(groups(trained, decay), rate, safeguard_warmup=True)
    if name == MUON:
        return MuonAndAdam(model, rate, decay)
    return KINDS[name](groups(trained, decay), rate, fused=True)


def schedule(step: int, steps: int) -> float:
    """A linear warm-up, and a cosine to zero."""
    return min((step + 1) / (WARM_UP * steps), (1 + math.cos(math.pi * step / steps)) / 2)


def train(job: Job, name: str, rate: float, seed: int, points: int = 1) -> Curve:
    """With so many `points` on the curve."""
    model, curve, seconds = job.model(seed), Curve([], []), 0.0
    marks = {round(job.steps * (index + 1) / points) for index in range(points)}
    start = time.perf_counter()
    opt = optimizer(name, model, rate, job.steps)
    for step, (x, y) in enumerate(job.batches(seed)):
        if name == SCHEDULE_FREE:
            opt.train()
        elif name != FOUND:
            for group in opt.param_groups:
                group["lr"] = rate * schedule(step, job.steps)
        model.zero_grad()
        job.loss(model(x), y).backward()
        opt.step()
        if step + 1 in marks:
            curve.seconds.append(seconds := seconds + time.perf_counter() - start)
            if name == SCHEDULE_FREE:
                average(opt, model, job, seed)
            curve.losses.append(job.validation_loss(model))
            start = time.perf_counter()
    return curve


@torch.no_grad()
def average(opt: Any, model: nn.Module, job: Job, seed: int) -> None:
    """Move Schedule-Free's model to its mean, and renew BatchNorm there, as its manual asks."""
    opt.eval()
    if any(isinstance(module, nn.BatchNorm1d | nn.BatchNorm2d) for module in model.modules()):
        for _, (x, _) in zip(range(50), job.batches(seed), strict=False):
            model(x)
