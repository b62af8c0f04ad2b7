"""Ordinary networks: the objective and the test figures after a few passes, against tuned peers."""

import functools
import math
import statistics
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import torch

from . import network_tasks
from .costs import peak_bytes
from .network_peers import ADAM, BARE, LOOP, MUON, OURS, PRODIGY, SCHEDULE_FREE, Point, train
from .network_tasks import Task
from .report import Cost, Ratio, heading, row, unless_missing

SEEDS, BUDGETS, MAIN = range(3), (5, 15), ("MLP", "CNN", "transformer")
PEERS = ADAM, SCHEDULE_FREE, PRODIGY, MUON


@functools.cache
def trace(task: Task, name: str, rate: float, passes: int, seed: int) -> list[Point]:
    """One that needs no horizon is judged after each pass, and the others at their end."""
    anytime = name in (*OURS, SCHEDULE_FREE)
    return train(task, name, rate, passes, seed, lambda made: anytime or made == passes)


def after(task: Task, name: str, rate: float, passes: int, seed: int) -> Point:
    length = BUDGETS[-1] if name in (*OURS, SCHEDULE_FREE) and passes in BUDGETS else passes
    return [p for p in trace(task, name, rate, length, seed) if p.passes <= passes][-1]


def search_rate(loss: Callable[[float], float], first: float) -> float:
    """The power of √10 that beats both of its neighbours. A loss that is not finite loses."""

    def value(power: int) -> float:
        return found if math.isfinite(found := loss(10 ** (power / 2))) else math.inf

    power = round(2 * math.log10(first))
    while (best := min((power, power - 1, power + 1), key=value)) != power:
        power = best
    return 10 ** (power / 2)


def best_rate(task: Task, name: str, passes: int, first: float) -> float:
    """On the first seed."""
    if name in (*OURS, PRODIGY):
        return 1.0
    return search_rate(lambda rate: after(task, name, rate, passes, 0).objective, first)


def tuned(task: Task, name: str, passes: int, first: float = 1e-2) -> list[Point]:
    rate = best_rate(task, name, passes, first)
    return [after(task, name, rate, passes, seed) for seed in SEEDS]


def median(points: Sequence[Point]) -> Point:
    return Point(*map(statistics.median, zip(*points, strict=True)))


def seconds_a_pass(task: Task, names: Sequence[str]) -> dict[str, float]:
    """In turns, so that a drift of the machine's speed strikes all alike. The first is left out."""
    runs = {name: [] for name in names}
    for name in [*names] * 3:
        first, last = train(task, name, 1e-3, 3, 0, lambda made: made != 2)
        runs[name].append((last.seconds - first.seconds) / (last.passes - first.passes))
    return {name: statistics.median(times) for name, times in runs.items()}


def passes_to(task: Task, name: str, level: float) -> float:
    if name not in (*OURS, SCHEDULE_FREE):  # only the two horizons were run
        return next(
            (n for n in BUDGETS if median(tuned(task, name, n)).objective <= level), math.inf
        )
    rate = best_rate(task, name, BUDGETS[-1], 1e-2)
    runs = (trace(task, name, rate, BUDGETS[-1], seed) for seed in SEEDS)
    reached = (next((p.passes for p in run if p.objective <= level), math.inf) for run in runs)
    return statistics.median(reached)


def against_all(tasks: dict[str, Task]) -> list[Ratio]:
    heading(
        "Networks: after 5 and 15 passes",
        [
            *("network", "optimizer", "objective, 5", "15", "test loss, 5", "15"),
            *("test accuracy, 5", "15", "seconds a pass", "passes to AdamW's 15", "seconds"),
        ],
    )
    ratios = []
    for label, task in tasks.items():
        level, times = median(tuned(task, ADAM, 15)).objective, seconds_a_pass(task, OURS + PEERS)
        costs = {}
        for name in OURS + PEERS:
            points = [median(tuned(task, name, passes))[2:] for passes in BUDGETS]
            figures = (figure for pair in zip(*points, strict=True) for figure in pair)
            passes = float(passes_to(task, name, level))
            costs[name] = passes * times[name]
            seconds = costs[name] if passes < math.inf else ""
            row(label * (name == LOOP), name, *figures, times[name], passes, seconds)
        for rival, names in (("AdamW", [ADAM]), ("the fastest peer", PEERS)):
            theirs = (Cost([costs[name]]) for name in names)
            ratios.append(Ratio.of(f"{label}: {rival}", Cost([costs[LOOP]]), *theirs))
    return ratios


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
        times = seconds_a_pass(task, (*OURS, ADAM))
        row(label, *cells, *(times[name] / times[ADAM] for name in OURS))
        yield Ratio.of(f"{label}: a pass of AdamW", Cost([times[LOOP]]), Cost([times[ADAM]]))


def fine_tuning() -> None:
    heading(
        "Fine-tuning for 3 passes",
        ["optimizer", "objective", "test loss", "test accuracy", "seconds a pass"],
    )
    with unless_missing("all"):
        task = network_tasks.docstrings()
        for name in (*OURS, ADAM):
            points = tuned(task, name, 3, 1e-3)
            middle, accuracy = median(points), Cost([point.accuracy for point in points])
            row(name, middle.objective, middle.test_loss, accuracy, middle.seconds / middle.passes)


def memory() -> None:
    heading(
        "Peak memory while training, in copies of the parameters, the gradient included",
        ["optimizer", "copies"],
    )
    rows = torch.randn(64, 1000), torch.arange(64) % 10
    task = Task(lambda: model, rows, rows, batch_size=4)
    for name in (LOOP, BARE, ADAM):
        model = network_tasks.mlp(1000, 500, 500, 500, 10)
        size = 4 * sum(p.numel() for p in model.parameters())
        row(
            name,
            peak_bytes(functools.partial(train, task, name, 1e-3, 8, 0, lambda _: False)) / size,
        )


def run(folder: Path | None) -> list[Ratio]:
    tasks = {label: build() for label, build in network_tasks.tasks(folder).items()}
    ratios = against_all({label: tasks[label] for label in MAIN})
    ratios += against_adam(tasks)
    fine_tuning()
    memory()
    return ratios
