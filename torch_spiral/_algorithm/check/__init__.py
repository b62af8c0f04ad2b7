"""The test behind "converged": is there a Newton step that lowers the objective materially?

A small residual only nominates a point, since one stiff direction can hide all others in a norm.
`quick.py` passes a point that shows no sign of that, and `thorough.py` decides all other cases.
They share `standard.py` (what counts as a gain), `face.py` (where the point may move), `probes.py`
and `model.py` (the curvature there) and `search.py` (trials of the model's step).
"""

import math

import torch
from torch import Tensor

from ..oracle import Task
from ..position import Position
from ..stopping import Monitor, is_settled, local_scale, relative_residual
from .finding import Curvature, Finding, Verdict
from .probes import Diagonal, Pair, first_probe, is_uneven
from .quick import check_quickly
from .standard import Standard
from .symptoms import is_noisy
from .thorough import check_thoroughly

__all__ = ["Finding", "Verdict", "calibrate", "check"]


def check(position: Position, x: Tensor, monitor: Monitor, tol: float) -> Task[Finding]:
    """Judge the weights `x`. If they are no solution, `position` may move to a lower point."""
    yield from position.locate(x)
    state, z, standard = position.state, position.z, Standard(position, monitor, tol)
    suspicious = monitor.wary or monitor.is_exhausted or monitor.is_creeping
    if state.repeatable is False or not (suspicious or is_settled(z, state)):
        return Finding("unfinished")
    if not (suspicious or z.optimality) and (z.evaluation.gradient_norm or not z.evaluation.size):
        return Finding("converged")  # the slope is exactly zero, and not because it has underflowed
    at_rest = monitor.is_exhausted or (monitor.is_creeping and monitor.level > 0)
    if at_rest and (yield from is_noisy(position)):  # it would deceive every other test
        return Finding("noise")
    probe = yield from first_probe(position)
    if not suspicious:
        if probe is not None:
            state.scale = min(state.scale, local_scale(z, probe))
        residual = relative_residual(state)
        # A gradient that has all but vanished, yet is large for where it is: a cliff or a tail.
        suspicious = residual > math.sqrt(max(tol, standard.eps)) or monitor.is_drifting
        if not suspicious and residual > tol:
            return Finding("unfinished")
    diagonal = Diagonal(position, probe)
    verdict = None if suspicious else (yield from check_quickly(standard, diagonal))
    finding = Finding(verdict) if verdict else (yield from check_thoroughly(standard, diagonal))
    if tol < position.penalty.accuracy and finding.verdict in ("converged", "inexact", "precision"):
        return Finding("inexact prox")
    return finding


def calibrate(position: Position, x: Tensor) -> Task[Finding]:
    """Set the scale of the residual for a run that starts at the weights `x`."""
    yield from position.locate(x)
    z, state = position.z, position.state
    probe = (yield from first_probe(position)) if z.optimality else None
    state.scale = max(z.optimality, local_scale(z, probe) if probe else 0.0)
    fresh = not (state.started or position.method.is_papers)
    return Finding("unfinished", _own_units(position, probe) if probe and fresh else None)


def _own_units(position: Position, probe: Pair) -> Curvature | None:
    """A diagonal, if the probe shows each weight of the user's start to have units of its own."""
    z = position.z
    if not is_uneven(diagonal := Diagonal(position, probe).values):
        return None
    squares = z.z.square()
    logs = torch.stack([diagonal, diagonal * squares])[:, diagonal * squares > 0].log_()
    if logs.shape[1] < 2 or not logs[1].std() < logs[0].std() - 1:
        return None  # the sizes of the weights do not explain the spread
    # Far from the solution, trust no weight to move by much more of its size than the others.
    diagonal = diagonal.maximum(torch.where(squares > 0, (diagonal * squares).mean() / squares, 0))
    return Curvature(torch.where(diagonal > 0, diagonal, diagonal.max()), [probe])
