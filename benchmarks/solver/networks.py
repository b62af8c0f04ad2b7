"""`SPIRAL` on networks: the objective and the test figures after a few passes, against AdamW."""

import functools
import math
import statistics
from collections.abc import Iterator
from pathlib import Path

from .. import network_tasks
from ..network_tasks import Task
from ..report import Cost, Ratio, heading, row
from ..tuning import remembered, search_rate
from .network_peers import ADAM, OURS, Point, train

SEEDS, BUDGETS = range(3), (5, 15)


@functools.cache
def trace(task: Task, seed: int) -> list[Point]:
    """Ours needs no horizon, so one run serves all budgets."""
    return train(task, OURS, 1.0, BUDGETS[-1], seed, lambda _: True)


def adams_end(task: Task, rate: float, passes: int, seed: int) -> Point:
    def run() -> Point:
        return train(task, ADAM, rate, passes, seed, lambda made: made == passes)[-1]

    key = f"objective of {task.label}, {passes} passes, AdamW, rate {rate:.2g}, seed {seed}"
    return Point(*remembered(key, run))


def tuned(task: Task, name: str, passes: int) -> list[Point]:
    """The end of each seed's run. AdamW gets the rate that is best on the first."""
    if name == ADAM:
        rate = search_rate(lambda rate: adams_end(task, rate, passes, 0).objective, 1e-2)
        return [adams_end(task, rate, passes, seed) for seed in SEEDS]
    runs = (trace(task, seed) for seed in SEEDS)
    return [[point for point in run if point.passes <= passes][-1] for run in runs]


@functools.cache
def seconds_a_pass(task: Task) -> dict[str, float]:
    """In turns, so that a drift of the machine's speed strikes all alike. The first is left out."""
    runs = {name: [] for name in (OURS, ADAM)}
    for name in [*runs] * 3:
        first, last = train(task, name, 1e-3, 3, 0, lambda made: made != 2)
        runs[name].append((last.seconds - first.seconds) / (last.passes - first.passes))
    return {name: statistics.median(times) for name, times in runs.items()}


def passes_to_adams_end(task: Task) -> float:
    """Ours, until the objective is that of tuned AdamW after the longer budget."""
    level = statistics.median(point.objective for point in tuned(task, ADAM, BUDGETS[-1]))
    runs = (trace(task, seed) for seed in SEEDS)
    reached = (next((p.passes for p in run if p.objective <= level), math.inf) for run in runs)
    return float(statistics.median(reached))


def run(folder: Path | None) -> Iterator[Ratio]:
    heading(
        "Networks: our ratio to tuned AdamW",
        [
            *("network", "objective, 5", "15", "test loss, 5", "15"),
            *("seconds a pass", "seconds to its objective at 15"),
        ],
    )
    for label, task in network_tasks.built(folder).items():

        def ratio(passes: int, field: str, task: Task = task) -> float:
            pairs = zip(tuned(task, OURS, passes), tuned(task, ADAM, passes), strict=True)
            return statistics.median(getattr(a, field) / getattr(b, field) for a, b in pairs)

        cells = [ratio(passes, field) for field in ("objective", "test_loss") for passes in BUDGETS]
        ours, theirs = (Cost([seconds]) for seconds in seconds_a_pass(task).values())
        whole = Cost([passes_to_adams_end(task) * ours.median / BUDGETS[-1]])
        row(label, *cells, ours.median / theirs.median, whole.median / theirs.median)
        yield Ratio.of(f"{label}: a pass of AdamW", ours, theirs)
        yield Ratio.of(f"{label}: AdamW", whole, theirs)
