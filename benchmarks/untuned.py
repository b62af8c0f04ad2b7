"""SPIRALW against AdamW with the same arguments, where those are not the best ones."""

import statistics
from pathlib import Path

from . import jobs
from .contenders import ADAM, OURS, train
from .jobs import Job
from .report import Ratio, geometric_mean, heading, row, unless_missing
from .validation import SEEDS, best_rate, last_loss

WAYS = {"at a tenth of the rate": (0.1, True), "with no schedule": (1.0, False)}


def ratio(label: str, job: Job, share: float, scheduled: bool) -> float:
    rate = share * best_rate(label, job, ADAM)
    ours = (train(job, OURS, rate, seed, scheduled=scheduled).losses[-1] for seed in SEEDS)
    theirs = (last_loss(label, job, ADAM, rate, seed, scheduled=scheduled) for seed in SEEDS)
    return statistics.fmean(ours) / statistics.fmean(theirs)


def run(folder: Path | None) -> list[Ratio]:
    heading("Untuned: the last validation loss over AdamW's", ["job", *WAYS])
    table = []
    for label, build in (jobs.jobs(folder) | jobs.unseen_jobs(folder)).items():
        with unless_missing(label):
            job = build()
            table.append([ratio(label, job, *way) for way in WAYS.values()])
            row(label, *(f"{x:.3f}" for x in table[-1]))
    row("geometric mean", *(f"{geometric_mean(x):.3f}" for x in zip(*table, strict=True)))
    return []
