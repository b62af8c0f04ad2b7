"""The test behind "converged": is there a Newton step that lowers the objective materially?

A small residual only nominates a point, since one stiff direction can hide all others in a norm.
`quick.py` passes a point that shows no sign of that, and `thorough.py` decides all other cases.
They share `standard.py` (what counts as a gain), `face.py` (where the point may move), `probes.py`
and `model.py` (the curvature there) and `search.py` (trials of the model's step). A point that has
passed must also be a minimum, which `saddle.py` sees to, by `lanczos.py`.
"""

import math
from dataclasses import replace

import torch

from ..oracle import Task
from .probes import Diagonal, Pair, first_probe, is_uneven, sensitivity
from .quick import check_quickly
from .report import SHARE, Curvature, History, Report, Subject, Verdict
from .saddle import Saddle
from .standard import Standard
from .symptoms import is_noisy
from .thorough import check_thoroughly

__all__ = ["SHARE", "Curvature", "History", "Report", "Subject", "Verdict", "check", "survey"]


def check(subject: Subject, history: History, tol: float) -> Task[Report]:
    """Judge a point. It costs passes, and changes nothing."""
    oracle, before = subject.oracle, subject.oracle.spent
    report = yield from _check_the_slope(subject, history, tol)
    is_convex = oracle.is_convex and subject.penalty.convex
    if report.verdict in ("converged", "precision") and not is_convex:
        last = replace(subject, z=report.proposal or subject.z)
        saddle = Saddle(Standard(last, history, tol), subject.z.evaluation.probe)
        left = history.allowance - (oracle.spent - before) / oracle.samples
        if point := (yield from saddle.leave(history.passes, left)):
            report = Report("unfinished", point, has_escaped=True)
    return replace(report, cost=(oracle.spent - before) / oracle.samples)


def _check_the_slope(subject: Subject, history: History, tol: float) -> Task[Report]:
    z, standard, doubted = subject.z, Standard(subject, history, tol), history.is_doubted
    if not (doubted or subject.has_exact_zeros):
        return Report("unfinished")
    if not (doubted or z.optimality) and (z.evaluation.gradient_norm or not z.evaluation.size):
        return Report("converged")  # the slope is exactly zero, and not because it has underflowed
    if history.is_at_rest and (yield from is_noisy(subject)):  # it would deceive every other test
        return Report("noise")
    probe = yield from first_probe(subject)
    # A run that began on a cliff has too lenient a scale, so the one of this place counts too.
    local = sensitivity(z, probe) if probe else math.inf
    scale = max(min(subject.scale, local), subject.least_scale)
    # A gradient that is small beside the start's, yet large beside the local scale, marks a cliff
    # or a tail.
    doubted |= (
        history.is_drifting
        or history.is_level
        or z.optimality > math.sqrt(max(tol, standard.eps)) * scale
    )
    if not doubted and z.optimality > tol * scale:
        return Report("unfinished", goal=tol * scale)
    standard = Standard(replace(subject, scale=scale), history, tol)
    diagonal = Diagonal(subject, probe)
    report = None if doubted else (yield from check_quickly(standard, diagonal))
    report = report or (yield from check_thoroughly(standard, diagonal))
    if tol < subject.penalty.accuracy and report.verdict in ("converged", "inexact", "precision"):
        return replace(report, verdict="inexact prox")
    return replace(report, goal=min(report.goal, tol * scale))


def survey(subject: Subject, *, units: bool) -> Task[tuple[float, Curvature | None]]:
    """The scale of the residual for a run that starts here, and any `units` of the weights."""
    if not subject.z.optimality or (probe := (yield from first_probe(subject))) is None:
        return subject.z.optimality, None
    scale = max(subject.z.optimality, sensitivity(subject.z, probe))
    return scale, _own_units(subject, probe) if units and subject.z.evaluation.size else None


def _own_units(subject: Subject, probe: Pair) -> Curvature | None:
    """A diagonal, if the probe shows each weight of the user's start to have units of its own."""
    z = subject.z
    if not is_uneven(diagonal := Diagonal(subject, probe).values):
        return None
    squares = z.z.square()
    logs = torch.stack([diagonal, diagonal * squares])[:, diagonal * squares > 0].log_()
    if logs.shape[1] < 2 or not logs[1].std() < logs[0].std() - 1:
        return None  # the sizes of the weights do not explain the spread
    # Far from the solution, trust no weight to move by much more of its size than the others.
    diagonal = diagonal.maximum(torch.where(squares > 0, (diagonal * squares).mean() / squares, 0))
    return Curvature(torch.where(diagonal > 0, diagonal, diagonal.max()), [probe])
