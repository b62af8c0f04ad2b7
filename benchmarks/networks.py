"""`SPIRAL` on networks: the objective and the test figures after a few passes, against AdamW."""

import functools
import math
import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path

from . import network_tasks
from .network_peers import ADAM, LOOP, OURS, Point, train
from .network_tasks import Task
from .report import Cost, Ratio, heading, row, unless_missing
from .tuning import remembered, search_rate

SEEDS, BUDGETS, MAIN = range(3), (5, 15), ("MLP", "CNN", "transformer")


@functools.cache
def trace(task: Task, name: str, passes: int, seed: int) -> list[Point]:
    """Ours needs no horizon, so one run serves all budgets."""
    return train(task, name, 1.0, passes, seed, lambda _: True)


def adams_end(task: Task, rate: float, passes: int, seed: int) -> Point:
    def run() -> Point:
        return train(task, ADAM, rate, passes, seed, lambda made: made == passes)[-1]

    key = f"objective of {task.label}, {passes} passes, AdamW, rate {rate:.2g}, seed {seed}"
    return Point(*remembered(key, run))


def tuned(task: Task, name: str, passes: int, first: float = 1e-2) -> list[Point]:
    """The end of each seed's run. AdamW gets the rate that is best on the first."""
    if name == ADAM:
        rate = search_rate(lambda rate: adams_end(task, rate, passes, 0).objective, first)
        return [adams_end(task, rate, passes, seed) for seed in SEEDS]
    runs = (trace(task, name, BUDGETS[-1] if passes in BUDGETS else passes, seed) for seed in SEEDS)
    return [[point for point in run if point.passes <= passes][-1] for run in runs]


def median(points: Sequence[Point]) -> Point:
    return Point(*map(statistics.median, zip(*points, strict=True)))


@functools.cache
def seconds_a_pass(task: Task) -> dict[str, float]:
    """In turns, so that a drift of the machine's speed strikes all alike. The first is left out."""
    runs = {name: [] for name in (*OURS, ADAM)}
    for name in [*runs] * 3:
        first, last = train(task, name, 1e-3, 3, 0, lambda made: made != 2)
        runs[name].append((last.seconds - first.seconds) / (last.passes - first.passes))
    return {name: statistics.median(times) for name, times in runs.items()}


def passes_to(task: Task, name: str, level: float) -> float:
    if name == ADAM:
        return BUDGETS[-1]
    runs = (trace(task, name, BUDGETS[-1], seed) for seed in SEEDS)
    reached = (next((p.passes for p in run if p.objective <= level), math.inf) for run in runs)
    return statistics.median(reached)


def main_networks(tasks: dict[str, Task]) -> Iterator[Ratio]:
    heading(
        "Networks: after 5 and 15 passes",
        [
            *("network", "optimizer", "objective, 5", "15", "test loss, 5", "15"),
            *("test accuracy, 5", "15", "seconds a pass", "passes to AdamW's 15", "seconds"),
        ],
    )
    for label, task in tasks.items():
        level, times, costs = median(tuned(task, ADAM, 15)).objective, seconds_a_pass(task), {}
        for name in (*OURS, ADAM):
            points = [median(tuned(task, name, passes))[2:] for passes in BUDGETS]
            figures = (figure for pair in zip(*points, strict=True) for figure in pair)
            passes = float(passes_to(task, name, level))
            costs[name] = passes * times[name]
            seconds = costs[name] if passes < math.inf else ""
            row(label * (name == LOOP), name, *figures, times[name], passes, seconds)
        yield Ratio.of(f"{label}: AdamW", Cost([costs[LOOP]]), Cost([costs[ADAM]]))


def against_adam(tasks: dict[str, Task]) -> Iterator[Ratio]:
    heading(
        "Networks: our ratio to tuned AdamW",
        [
            *("network", "objective, 5", "15", "with a bare step(), 5", "15", "test loss, 5", "15"),
            *("seconds a pass", "with a bare step()"),
        ],
    )
    for label, task in tasks.items():

        def ratio(name: str, passes: int, field: str, task: Task = task) -> Cost:
            pairs = zip(tuned(task, name, passes), tuned(task, ADAM, passes), strict=True)
            return Cost([getattr(ours, field) / getattr(adams, field) for ours, adams in pairs])

        cells = [ratio(name, passes, "objective") for name in OURS for passes in BUDGETS]
        cells += [ratio(LOOP, passes, "test_loss").median for passes in BUDGETS]
        times = seconds_a_pass(task)
        row(label, *cells, *(times[name] / times[ADAM] for name in OURS))
        yield Ratio.of(f"{label}: a pass of AdamW", Cost([times[LOOP]]), Cost([times[ADAM]]))


def fine_tuning() -> None:
    heading(
        "Fine-tuning for 3 passes",
        ["optimizer", "objective", "test loss", "test accuracy"],
    )
    with unless_missing("all"):
        task = network_tasks.docstrings()
        for name in (*OURS, ADAM):
            points = tuned(task, name, 3, 1e-3)
            middle, accuracy = median(points), Cost([point.accuracy for point in points])
            row(name, middle.objective, middle.test_loss, accuracy)


def run(folder: Path | None) -> list[Ratio]:
    tasks = network_tasks.built(folder)
    ratios = [*main_networks({label: tasks[label] for label in MAIN})]
    ratios += against_adam(tasks)
    fine_tuning()
    return ratios
