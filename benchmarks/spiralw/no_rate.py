"""SPIRALW with no rate against tuned peers, by the loss on held-out data."""

import statistics
from collections.abc import Callable
from pathlib import Path

from ..report import Ratio, geometric_mean, heading, row, unless_missing
from . import fresh_jobs, jobs
from .contenders import ADAM, FOUND, MUON, PRODIGY, SCHEDULE_FREE, train
from .jobs import Job
from .validation import SEEDS, TIMED, TIMED_POINTS, tuned

PEERS, POINTS = (ADAM, MUON, SCHEDULE_FREE, PRODIGY), 6


def losses(title: str, builders: dict[str, Callable[[], Job]]) -> None:
    heading(title, ["job", FOUND, *PEERS, "over AdamW's", "over Muon's", "over its own least"])
    table = []
    for label, build in builders.items():
        with unless_missing(label):
            job, points = build(), TIMED_POINTS if label in TIMED else POINTS
            curves = [train(job, FOUND, 1.0, seed, points) for seed in SEEDS]
            ours = statistics.fmean(curve.losses[-1] for curve in curves)
            least = statistics.fmean(min(curve.losses) for curve in curves)
            theirs = [statistics.fmean(tuned(label, job, name)) for name in PEERS]
            ratios = ours / theirs[0], ours / theirs[1], ours / least
            table.append([*(loss / theirs[0] for loss in (ours, *theirs)), *ratios])
            row(label, *(f"{loss:.4g}" for loss in (ours, *theirs)), *(f"{x:.3f}" for x in ratios))
    means = map(geometric_mean, zip(*table, strict=True))
    row("geometric mean, as a ratio", *(f"{x:.3f}" for x in means))


def run(folder: Path | None) -> list[Ratio]:
    losses("With no rate: the last validation loss", jobs.jobs(folder))
    losses("With no rate: the last validation loss on fresh jobs", fresh_jobs.jobs(folder))
    return []
