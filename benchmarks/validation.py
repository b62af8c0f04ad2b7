"""SPIRALW against tuned peers, by the loss on held-out data."""

import math
import statistics
from collections.abc import Callable, Iterator
from pathlib import Path

from . import jobs
from .contenders import ADAM, LEFT_IN, MUON, OURS, PRODIGY, SCHEDULE_FREE, Curve, train
from .jobs import Job
from .report import Cost, Ratio, geometric_mean, heading, row, unless_missing
from .tuning import remembered, search_rate

SEEDS, PEERS = range(3), (ADAM, MUON, SCHEDULE_FREE, PRODIGY)
TIMED, POINTS, TIMED_POINTS = ("language", "wide language"), 6, 30


def last_loss(label: str, job: Job, name: str, rate: float, seed: int) -> float:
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
        yield train(job, OURS, 1.0, seed, TIMED_POINTS), train(job, ADAM, rate, seed)


def losses(title: str, builders: dict[str, Callable[[], Job]]) -> dict[str, list]:
    """Print a table, and return the races that were run for it."""
    columns = "over AdamW's", "over Muon's", "over its own least", "with AdamW's arguments"
    heading(title, ["job", OURS, *PEERS, *columns])
    races, table = {}, []
    for label, build in builders.items():
        with unless_missing(label):
            job = build()
            if label in TIMED:
                races[label] = [*race(label, job)]
                curves = [ours for ours, _ in races[label]]
            else:
                curves = [train(job, OURS, 1.0, seed, POINTS) for seed in SEEDS]
            ours = statistics.fmean(curve.losses[-1] for curve in curves)
            least = statistics.fmean(min(curve.losses) for curve in curves)
            theirs = [statistics.fmean(tuned(label, job, name)) for name in PEERS]
            left_in = train(job, LEFT_IN, best_rate(label, job, ADAM), 0).losses[-1]
            ratios = (
                ours / theirs[0],
                ours / theirs[1],
                ours / least,
                left_in / curves[0].losses[-1],
            )
            table.append([*(loss / theirs[0] for loss in (ours, *theirs)), *ratios])
            row(label, *(f"{loss:.4g}" for loss in (ours, *theirs)), *(f"{x:.3f}" for x in ratios))
    row(
        "geometric mean, as a ratio",
        *(f"{geometric_mean(x):.3f}" for x in zip(*table, strict=True)),
    )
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
    races = losses("The last validation loss", jobs.jobs(folder))
    losses("The last validation loss on unseen jobs", jobs.unseen_jobs(folder))
    return [*seconds(races)]
