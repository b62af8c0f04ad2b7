"""SPIRALW against tuned AdamW, with the same arguments, by the loss on held-out data."""

import math
import statistics
from collections.abc import Callable, Iterator
from pathlib import Path

from ..report import Cost, Ratio, geometric_mean, heading, row, unless_missing
from ..tuning import remembered, search_rate
from . import fresh_jobs, jobs
from .contenders import ADAM, OURS, PRODIGY, Curve, train
from .jobs import Job

SEEDS = range(3)
TIMED, TIMED_POINTS = ("language", "wide language"), 30


def last_loss(label: str, job: Job, name: str, rate: float, seed: int) -> float:
    """A peer's."""
    key = f"{label}, {job.steps} steps, {name}, rate {rate:.2g}, seed {seed}"
    return remembered(key, lambda: train(job, name, rate, seed).losses[-1])


def best_rate(label: str, job: Job, name: str) -> float:
    """On the first seed."""
    if name == PRODIGY:
        return 1.0
    return search_rate(lambda rate: last_loss(label, job, name, rate, 0), job.rate)


def tuned(label: str, job: Job, name: str) -> list[float]:
    rate = best_rate(label, job, name)
    return [last_loss(label, job, name, rate, seed) for seed in SEEDS]


def race(label: str, job: Job) -> Iterator[tuple[Curve, Curve]]:
    """Our run and AdamW's for each seed, in turns, so that a drift in speed strikes both."""
    rate = best_rate(label, job, ADAM)
    for seed in SEEDS:
        yield train(job, OURS, rate, seed, TIMED_POINTS), train(job, ADAM, rate, seed)


def losses(builders: dict[str, Callable[[], Job]]) -> dict[str, list]:
    """Print a table, and return the races that were run for it."""
    heading("The last validation loss", ["job", "rate", OURS, ADAM, "ratio"])
    races, ratios = {}, []
    for label, build in builders.items():
        with unless_missing(label):
            rate = best_rate(label, job := build(), ADAM)
            if label in TIMED:
                races[label] = [*race(label, job)]
                curves = [ours for ours, _ in races[label]]
            else:
                curves = [train(job, OURS, rate, seed) for seed in SEEDS]
            ours = statistics.fmean(curve.losses[-1] for curve in curves)
            theirs = statistics.fmean(tuned(label, job, ADAM))
            ratios.append(ours / theirs)
            row(label, rate, f"{ours:.4g}", f"{theirs:.4g}", f"{ratios[-1]:.3f}")
    row("geometric mean", "", "", "", f"{geometric_mean(ratios):.3f}")
    return races


def seconds(races: dict[str, list[tuple[Curve, Curve]]]) -> Iterator[Ratio]:
    heading(
        "Seconds to AdamW's last validation loss",
        ["job", "AdamW", OURS, "ratio", "our whole run over AdamW's"],
    )
    for label, pairs in races.items():
        reached = [
            next((t for t, loss in zip(*ours, strict=True) if loss <= adams.losses[-1]), math.inf)
            for ours, adams in pairs
        ]
        ours, theirs = Cost(reached), Cost([adams.seconds[-1] for _, adams in pairs])
        whole = statistics.median(a.seconds[-1] / b.seconds[-1] for a, b in pairs)
        row(label, theirs, ours, ours.median / theirs.median, whole)
        yield Ratio.of(f"{label}: AdamW", ours, theirs)


def run(folder: Path | None) -> list[Ratio]:
    return [*seconds(losses(jobs.jobs(folder) | fresh_jobs.jobs(folder)))]
