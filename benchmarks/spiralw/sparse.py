"""Sparse networks: a group lasso against proximal Adam, and fixed sizes against pruning."""

import functools
import itertools
from collections.abc import Callable
from pathlib import Path

from .. import network_tasks
from ..network_tasks import Task
from ..report import Cost, Ratio, heading, row
from ..tuning import remembered, search_rate
from . import sparse_peers
from .sparse_peers import FOUND, SOLVER, Outcome, Size

SEEDS, STRENGTH, FIRST_RATE = range(3), 4e-3, 3e-3
OUR_FIRST_RATE = 1e-2
SIZES = Size(0.9, False), Size(0.98, False), Size(0.5, True), Size(0.75, True)
SCHEDULES = (5,), tuple(range(2, 11))  # at once, or gradually


def peer(name: str, task: Task, *arguments: object) -> Outcome:
    key = ", ".join(map(str, (name, task.label, *arguments)))
    return Outcome(*remembered(key, lambda: getattr(sparse_peers, name)(task, *arguments)))


def tuned_proximal_adam(task: Task) -> list[Outcome]:
    def run(rate: float, seed: int = 0) -> Outcome:
        return peer("proximal_adam", task, STRENGTH, rate, seed)

    rate = search_rate(lambda rate: run(rate).objective, FIRST_RATE)
    return [run(rate, seed) for seed in SEEDS]


def tuned_pruning(task: Task, size: Size) -> list[Outcome]:
    """The best rate on the first seed, and then the best schedule and scope on all of them."""

    def run(rate: float, way: tuple = (SCHEDULES[1], False), seed: int = 0) -> Outcome:
        return peer("pruned_adam", task, size, rate, *way, seed)

    rate = search_rate(lambda rate: -run(rate).accuracy, FIRST_RATE)
    ways = [(epochs, False) for epochs in SCHEDULES] + [(SCHEDULES[1], True)] * (not size.units)
    found = ([run(rate, way, seed) for seed in SEEDS] for way in ways)
    return max(found, key=lambda ends: spread(ends, "accuracy").median)


def spread(outcomes: list[Outcome], field: str) -> Cost:
    return Cost([getattr(outcome, field) for outcome in outcomes])


def our_ways(
    run: Callable[..., Outcome], loss: Callable[[Outcome], float]
) -> dict[str, list[Outcome]]:
    """`SPIRALW` gets the rate that is best on the first seed, as the peers do."""
    run = functools.cache(run)
    rate = search_rate(lambda rate: loss(run(0, rate)), OUR_FIRST_RATE)
    ways = {SOLVER: SOLVER, "SPIRALW": rate, FOUND: FOUND}
    return {name: [run(seed, way) for seed in SEEDS] for name, way in ways.items()}


def group_lasso(tasks: dict[str, Task]) -> None:
    heading(
        "A group lasso after 15 passes",
        ["network", "optimizer", "objective", "zero weights", "test accuracy"],
    )
    for label, task in tasks.items():
        found = our_ways(
            functools.partial(sparse_peers.our_group_lasso, task, STRENGTH),
            lambda end: end.objective,
        )
        for name, ends in (found | {"proximal Adam": tuned_proximal_adam(task)}).items():
            cells = (spread(ends, field).median for field in ("objective", "zeros", "accuracy"))
            row(label * (name == SOLVER), name, *cells)


def pruning(tasks: dict[str, Task]) -> None:
    names = SOLVER, "SPIRALW", FOUND, "Adam with pruning"
    heading("Test accuracy at a fixed size, after 15 passes", ["network", "zero", *names])
    for (label, task), size in itertools.product(tasks.items(), SIZES):
        run = functools.partial(sparse_peers.our_pruning, task, size)
        found = *our_ways(run, lambda end: -end.accuracy).values(), tuned_pruning(task, size)
        row(label * (size == SIZES[0]), str(size), *(spread(ends, "accuracy") for ends in found))


def run(folder: Path | None) -> list[Ratio]:
    tasks = network_tasks.built(folder, "MLP", "CNN")
    group_lasso(tasks)
    pruning(tasks)
    return []
