"""Large regularised sums in ordered subsets: passes and seconds to the accuracy of each field."""

import math
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from torch_spiral import SPIRAL, Record

from .. import datasets
from ..report import Cost, Ratio, heading, row, shown, timed, unless_missing
from . import large, subset_jobs, subset_peers
from .subset_jobs import Job
from .subset_peers import Run

MOST = 400  # passes of our runs
PATIENCE = 4  # a peer is stopped at this many times our passes, and no sooner than 60
RELAXATIONS = (1.0, 2.0, 0.5, 4.0, 0.25, 8.0, 0.1)
PEERS = {
    "ordered subsets": (subset_peers.ordered_subsets, RELAXATIONS),
    "SAGA": (subset_peers.saga, RELAXATIONS),
    "SVRG": (subset_peers.svrg, RELAXATIONS),
    "FISTA": (subset_peers.fista, (*RELAXATIONS[:4], 8.0, 16.0)),
    "L-BFGS-B": (subset_peers.lbfgsb, (1e-2, 1e-3, 1e-4)),
}
RATES, BUDGETS = (0.003, 0.01, 0.03, 0.1, 0.3), (5, 10, 20, 40, 80, 160)
Trace = list[tuple[float, float, float]]  # passes, seconds and the objective


def spiral(job: Job, level: float = -math.inf, *, apart: bool = False, **options: Any) -> Trace:
    """With default options. The prior is in each batch's loss, unless it is `apart`."""
    x, trace = job.parameters(), []
    groups = [{"params": [p], "regularizer": rule} for p, rule in zip(x, job.rules, strict=True)]
    opt = SPIRAL(groups, job.batches, prior=(lambda: job.prior(*x)) if apart else None, **options)
    loss, start = job.loss if apart else job.whole_loss, time.perf_counter()

    def note(record: Record) -> bool:
        if record.measured:
            trace.append((record.passes, time.perf_counter() - start, record.objective))
        return record.measured and record.objective <= level

    opt.solve(lambda batch: loss(batch, *x), max_passes=MOST, callback=note, progress=False)
    return trace


def bare_pass(job: Job) -> float:
    """The seconds of the closure and its gradient, for all batches."""
    x = job.parameters()

    def once() -> None:
        for batch in job.batches:
            torch.autograd.grad(job.whole_loss(batch, *x), x)

    return timed(once, 9).median


def tuned(job: Job, level: float, most: float, name: str) -> Run | None:
    """The peer's run with the fewest passes. Adam gets the shortest schedule that suffices."""
    best = None
    if name == "Adam":
        for budget in (budget for budget in BUDGETS if budget < 2 * most):
            runs = [Run(job, level, budget).of(subset_peers.adam, rate) for rate in RATES]
            if reached := [run for run in runs if run.objective <= level]:
                return min(reached, key=lambda run: run.passes)
        return None
    peer, settings = PEERS[name]
    for setting in settings if job.smoothed or name != "L-BFGS-B" else settings[:1]:
        run = Run(job, level, best.passes - 0.5 if best else most).of(peer, setting)
        best = run if run.objective <= level else best
    return best


def compare(name: str, job: Job, least: float, *, apart: bool = False) -> Ratio | None:
    level, bare = least * (1 + job.level), bare_pass(job)
    ends = [spiral(job, level, apart=apart)[-1] for _ in range(3)]
    passes, ours = ends[0][0], Cost([seconds for _, seconds, _ in ends])
    most = max(PATIENCE * passes, 60) if passes < 60 else 2 * passes
    runs = [] if apart else [tuned(job, level, most, peer) for peer in (*PEERS, "Adam")]
    cells = [
        f"{run.passes:.0f} / {run.seconds / bare:.0f}" if run else f"> {most:.0f}" for run in runs
    ]
    # A peer that has not got there counts at a bound: its passes alone.
    costs = [Cost([run.seconds]) if run else Cost([most * bare], True) for run in runs]
    ratio = Ratio.of(f"{name}: the best peer", ours, *costs) if runs else None
    own = f"{passes:.0f} / {ours.median / bare:.0f}"
    row(name, f"{job.level:.0e}", shown(1e3 * bare), own, *(cells or [""] * 6), ratio or "")
    return ratio


def run(folder: Path | None) -> list[Ratio]:
    warnings.simplefilter("ignore")
    jobs = {"CT": subset_jobs.ct(), "PET": subset_jobs.pet()}
    jobs["ptychography"] = subset_jobs.ptychography()
    columns = ["job", "gap", "a bare pass, ms", "SPIRAL", *PEERS, "Adam", "ratio of seconds"]
    heading("Ordered subsets: passes / seconds in bare passes", columns)
    with unless_missing("factorisation and multinomial"):
        images, labels = map(torch.from_numpy, datasets.fashion_mnist(folder))
        jobs["factorisation"] = subset_jobs.factorisation(images[:5000])
        jobs["multinomial"] = subset_jobs.multinomial(images, labels)
    traces = {name: spiral(job) for name, job in jobs.items()}
    least = {name: min(value for *_, value in trace) for name, trace in traces.items()}
    ratios = [compare(name, job, least[name]) for name, job in jobs.items()]
    compare("PET, with `prior=`", jobs["PET"], least["PET"], apart=True)
    scale()
    return ratios


def scale() -> None:
    columns = ["job", "unknowns", "subsets", "to 1e-2", "to 1e-4", "to 1e-6", "none: 1e-2", "1e-6"]
    heading("Other sizes, doses and subsets: passes / seconds in bare passes", columns)
    for name, job in variants():
        bare, own, plain = bare_pass(job), spiral(job), spiral(job, sweep="none")
        lowest = min(value for *_, value in own + plain)
        wanted = (own, 1e-2), (own, 1e-4), (own, 1e-6), (plain, 1e-2), (plain, 1e-6)
        found = (large.first(trace, lowest * (1 + gap)) for trace, gap in wanted)
        cells = (f"{passes:.0f} / {seconds / bare:.0f}" for passes, seconds in found)
        row(name, job.start[0].numel(), len(job.batches), *cells)


def variants() -> Iterator[tuple[str, Job]]:
    yield "CT", subset_jobs.ct()
    yield "CT, isotropic", subset_jobs.ct(isotropic=True)
    yield "CT, 1e3 photons", subset_jobs.ct(subsets=8, photons=1e3)
    yield "CT, 1e5 photons", subset_jobs.ct(subsets=128, photons=1e5)
    yield "CT, 400 views", subset_jobs.ct(304, 400)
    yield "PET", subset_jobs.pet()
    yield "PET, 2e5 counts", subset_jobs.pet(subsets=16, counts=2e5)
    yield "PET, 400 views", subset_jobs.pet(304, 400, counts=2e7)
