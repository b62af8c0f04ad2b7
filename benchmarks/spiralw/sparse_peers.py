"""Training runs that leave a network sparse: ours, proximal Adam, and Adam with pruning."""

import dataclasses
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils import prune
from torch.utils.data import DataLoader, TensorDataset

from torch_spiral import SPIRAL, SPIRALW, prox

from ..network_tasks import Task

PASSES = 15
SOLVER, FOUND = "SPIRAL", "SPIRALW, no rate"
Way = str | float  # one of those two, or a rate for SPIRALW


class Outcome(NamedTuple):
    """A network after its last pass."""

    objective: float
    zeros: float  # their share of the weights
    accuracy: float
    seconds: float


class Size(NamedTuple):
    """So large a `share` of the weights, or of each hidden layer's units, must be zero."""

    share: float
    units: bool

    def __str__(self) -> str:
        return f"{self.share:.0%} of the {'units' if self.units else 'weights'}"

    def kept(self, model: nn.Module) -> dict[nn.Module, int]:
        """For each layer. Its share of the weights goes by the sum of its sides."""
        if self.units:
            return {m: round((1 - self.share) * len(m.weight)) for m in layers(model)[:-1]}
        rest, found = (
            sorted(layers(model), key=lambda m: m.weight.numel() / sum(m.weight.shape)),
            {},
        )
        left = round((1 - self.share) * sum(m.weight.numel() for m in rest))
        for index, m in enumerate(rest):
            share = sum(m.weight.shape) / sum(sum(other.weight.shape) for other in rest[index:])
            found[m] = min(round(share * left), m.weight.numel())
            left -= found[m]
        return found


def layers(model: nn.Module) -> list[nn.Module]:
    return [m for m in model.modules() if isinstance(m, nn.Linear | nn.Conv2d)]


def inputs(weight: Tensor) -> tuple[int, ...]:
    """The dimensions of a group that holds all that leaves one input."""
    return (0, *range(2, weight.ndim))


def judged(task: Task, model: nn.Module, strength: float, start: float) -> Outcome:
    seconds, weights = time.perf_counter() - start, [m.weight.detach() for m in layers(model)]
    objective, _, accuracy = task.judge(model)
    norms = sum(torch.linalg.vector_norm(w, dim=inputs(w)).sum().item() for w in weights)
    zeros = sum(int((w == 0).sum()) for w in weights) / sum(w.numel() for w in weights)
    return Outcome(objective + strength * norms, zeros, accuracy, seconds)


def ours(
    task: Task,
    model: nn.Module,
    rules: dict[nn.Module, object],
    strength: float,
    seed: int,
    way: Way,
) -> Outcome:
    groups = [{"params": [m.weight], "regularizer": rule} for m, rule in rules.items()]
    rest = [p for p in model.parameters() if all(p is not m.weight for m in rules)]
    if way != SOLVER:
        return by_spiralw(task, model, [*groups, {"params": rest}], strength, way)
    loader = DataLoader(TensorDataset(*task.train), task.batch_size, shuffle=True)
    opt = SPIRAL([*groups, {"params": rest}], loader, weight_decay=task.decay, seed=seed)
    start = time.perf_counter()
    while opt.last is None or opt.last.passes < PASSES:
        for x, y in opt.batches():
            (loss := task.loss(model(x), y)).backward()
            opt.step(loss=loss)
    return judged(task, model, strength, start)


def by_spiralw(
    task: Task, model: nn.Module, groups: list[dict], strength: float, way: Way
) -> Outcome:
    """With a cosine schedule if it has a rate. The task's decay is a term of the loss."""
    opt = SPIRALW(groups, None if way == FOUND else way, weight_decay=0)
    steps = PASSES * math.ceil(len(task.train[0]) / task.batch_size)
    schedule = None if way == FOUND else torch.optim.lr_scheduler.CosineAnnealingLR(opt, steps)
    start = time.perf_counter()
    for x, y in (batch for _ in range(PASSES) for batch in task.epoch()):
        opt.zero_grad()
        task.loss(model(x), y).backward()
        for p in model.parameters():
            p.grad.add_(p.detach(), alpha=task.decay)
        opt.step()
        if schedule:
            schedule.step()
    return judged(task, model, strength, start)


def our_group_lasso(task: Task, strength: float, seed: int, way: Way) -> Outcome:
    model = task.model(seed)
    rules = {m: prox.GroupL1(strength, inputs(m.weight)) for m in layers(model) if strength}
    return ours(dataclasses.replace(task, decay=0.0), model, rules, strength, seed, way)


def our_pruning(task: Task, size: Size, seed: int, way: Way) -> Outcome:
    model, rules = task.model(seed), {}
    for m, k in size.kept(model).items():
        rules[m] = prox.TopGroups(k, tuple(range(1, m.weight.ndim))) if size.units else prox.TopK(k)
    return ours(task, model, rules, 0.0, seed, way)


def adam_epochs(
    task: Task, model: nn.Module, rate: float, after_step: Callable[[torch.optim.Adam], None]
) -> Iterator[int]:
    """With a cosine schedule. It yields before each epoch."""
    opt = torch.optim.Adam(model.parameters(), rate, weight_decay=task.decay, fused=True)
    steps = PASSES * math.ceil(len(task.train[0]) / task.batch_size)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, steps)
    for epoch in range(PASSES):
        yield epoch
        for x, y in task.epoch():
            opt.zero_grad()
            task.loss(model(x), y).backward()
            opt.step()
            after_step(opt)
            schedule.step()


def proximal_adam(task: Task, strength: float, rate: float, seed: int) -> Outcome:
    """One second moment for each group, so that the prox is exact in Adam's metric."""
    task, model = dataclasses.replace(task, decay=0.0), task.model(seed)

    @torch.no_grad()
    def shrink(opt: torch.optim.Adam) -> None:
        for w in (m.weight for m in layers(model)):
            state, dims, step = opt.state[w], inputs(w), opt.param_groups[0]["lr"]
            first, second = (1 - beta ** state["step"].item() for beta in opt.defaults["betas"])
            squares, momentum = state["exp_avg_sq"] / second, state["exp_avg"] / first
            shared = step / (squares.mean(dims, keepdim=True).sqrt() + 1e-8)
            w += momentum * (step / (squares.sqrt() + 1e-8) - shared)  # in place of Adam's step
            norms = torch.linalg.vector_norm(w, dim=dims, keepdim=True)
            w *= (1 - shared * strength / norms.clamp(min=1e-30)).clamp(min=0)

    start = time.perf_counter()
    for _ in adam_epochs(task, model, rate, shrink):
        pass
    return judged(task, model, strength, start)


def pruned_adam(
    task: Task, size: Size, rate: float, epochs: Sequence[int], jointly: bool, seed: int
) -> Outcome:
    """Prune before each of the `epochs`, on a cubic schedule; if `jointly`, across layers."""
    model = task.model(seed)
    start, kept = time.perf_counter(), size.kept(model)
    totals = {m: len(m.weight) if size.units else m.weight.numel() for m in kept}
    gone = dict.fromkeys(kept, 0)
    for epoch in adam_epochs(task, model, rate, lambda _: None):
        if epoch not in epochs:
            continue
        share = 1 - (1 - (epochs.index(epoch) + 1) / len(epochs)) ** 3
        amounts = {m: round(share * (totals[m] - kept[m])) - gone[m] for m in kept}
        gone = {m: gone[m] + amounts[m] for m in kept}
        if jointly:
            tensors = [(m, "weight") for m in kept]
            prune.global_unstructured(tensors, prune.L1Unstructured, amount=sum(amounts.values()))
        for m, amount in () if jointly else amounts.items():
            if size.units:
                prune.ln_structured(m, "weight", amount, 2, 0)
            else:
                prune.l1_unstructured(m, "weight", amount)
    for m in kept:
        prune.remove(m, "weight")
    return judged(task, model, 0.0, start)
