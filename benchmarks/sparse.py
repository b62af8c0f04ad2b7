"""Sparse networks: a group lasso against proximal Adam, and fixed sizes against pruning."""

import statistics
from pathlib import Path

from . import network_tasks, sparse_peers
from .network_tasks import Task
from .report import Cost, heading, row
from .sparse_peers import Outcome, Size
from .tuning import remembered, search_rate

SEEDS, STRENGTH, FIRST_RATE = range(3), 4e-3, 3e-3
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
    """The best rate, and then the best schedule and scope, by the first seed's test accuracy."""

    def run(rate: float, way: tuple = (SCHEDULES[1], False), seed: int = 0) -> Outcome:
        return peer("pruned_adam", task, size, rate, *way, seed)

    rate = search_rate(lambda rate: -run(rate).accuracy, FIRST_RATE)
    ways = [(epochs, False) for epochs in SCHEDULES] + [(SCHEDULES[1], True)] * (not size.units)
    way = max(ways, key=lambda way: run(rate, way).accuracy)
    return [run(rate, way, seed) for seed in SEEDS]


def spread(outcomes: list[Outcome], field: str) -> Cost:
    return Cost([getattr(outcome, field) for outcome in outcomes])


def group_lasso(tasks: dict[str, Task]) -> None:
    heading(
        "A group lasso after 15 passes",
        [
            *(
                "network",
                "objective",
                "proximal Adam's",
                "ratio",
                "zero weights",
                "proximal Adam's",
            ),
            *("test accuracy", "proximal Adam's", "seconds a pass, over no regularizer"),
        ],
    )
    for label, task in tasks.items():
        ours = [sparse_peers.our_group_lasso(task, STRENGTH, seed) for seed in SEEDS]
        theirs = tuned_proximal_adam(task)
        cells = [
            spread(side, field).median
            for field in ("objective", "zeros", "accuracy")
            for side in (ours, theirs)
        ]
        ratio = Cost([a.objective / b.objective for a, b in zip(ours, theirs, strict=True)])
        turns = (
            [sparse_peers.our_group_lasso(task, s, 0, 3).seconds for s in (STRENGTH, 0)]
            for _ in range(3)
        )
        row(label, *cells[:2], ratio, *cells[2:], statistics.median(a / b for a, b in turns))


def pruning(tasks: dict[str, Task], output: Path) -> None:
    import matplotlib.pyplot as plt

    names = "SPIRAL", "Adam with pruning"
    heading("Test accuracy at a fixed size, after 15 passes", ["network", "zero", *names])
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained", sharey=True)
    for colour, (label, task) in enumerate(tasks.items()):
        found = {}
        for size in SIZES:
            ours = [sparse_peers.our_pruning(task, size, seed) for seed in SEEDS]
            found[size] = [spread(side, "accuracy") for side in (ours, tuned_pruning(task, size))]
            row(label * (size == SIZES[0]), str(size), *found[size])
        for units, panel in enumerate(panels):
            sizes = [size for size in SIZES if size.units == units]
            for side, style in enumerate(("o-", "s--")):
                kept, accuracies = zip(
                    *((100 * (1 - s.share), found[s][side].median) for s in sizes), strict=True
                )
                panel.plot(
                    kept, accuracies, style, color=f"C{colour}", label=f"{label}, {names[side]}"
                )
            panel.set(xlabel=f"{'units' if units else 'weights'} kept, %")
    panels[0].set(ylabel="test accuracy")
    panels[1].legend()
    figure.savefig(output / "sparse.png", dpi=100)


def run(folder: Path | None, output: Path) -> None:
    tasks = network_tasks.built(folder, "MLP", "CNN")
    group_lasso(tasks)
    pruning(tasks, output)
