"""The test behind "converged": is there a Newton step that lowers the objective materially?

A small residual only nominates a point, since one stiff direction can hide all others in a norm.
`quick.py` passes a point that shows no sign of that, and `thorough.py` decides all other cases.
They share `standard.py` (what counts as a gain), `face.py` (where the point may move), `probes.py`
and `model.py` (the curvature there) and `search.py` (trials of the model's step).
"""

import math

import torch

from ..oracle import Ask
from ..position import Position
from ..stopping import Patience, is_settled, local_scale, relative_residual
from .finding import Curvature, Finding, Verdict
from .probes import Diagonal, first_probe, is_uneven
from .quick import check_quickly
from .standard import Standard
from .thorough import check_thoroughly

__all__ = ["Curvature", "Finding", "Verdict", "calibrate", "check"]


def check(position: Position, patience: Patience, tol: float) -> Ask[Finding]:
    """Judge `position.z`. If that is no solution, `position` may move to a lower point."""
    state, z, standard = position.state, position.z, Standard(position, patience, tol)
    suspicious = patience.wary or patience.is_exhausted or patience.is_creeping
    if state.repeatable is False or not (suspicious or is_settled(z, state)):
        return Finding("unfinished")
    if not (suspicious or z._optimality) and (z._evaluation.steepness or not z._evaluation.size):
        return Finding("converged")  # the slope is exactly zero, and not because it has underflowed
    probe = yield from first_probe(position)
    if not suspicious:
        if probe is not None:
            state.scale = min(state.scale, local_scale(z, probe))
        residual = relative_residual(state)
        # A gradient that has all but vanished, yet is large for where it is: a cliff or a tail.
        suspicious = residual > math.sqrt(max(tol, standard.eps)) or patience.is_drifting
        if not suspicious and residual > tol:
            return Finding("unfinished")
    diagonal = Diagonal(position, probe)
    if not suspicious and (verdict := (yield from check_quickly(standard, diagonal))):
        return Finding(verdict)
    return (yield from check_thoroughly(standard, diagonal))


def calibrate(position: Position) -> Ask[Curvature | None]:
    """Set the scale of the residual for a run that starts at `position`.

    If the probe for that shows each weight to have units of its own, return those as a diagonal.
    """
    z, state = position.z, position.state
    probe = (yield from first_probe(position)) if z._optimality else None
    state.scale = max(z._optimality, local_scale(z, probe) if probe else 0.0)
    if probe is None or state.started or position.method.sweep != "auto":
        return None
    if not is_uneven(diagonal := Diagonal(position, probe).values):
        return None
    squares = z.z.square()
    logs = torch.stack([diagonal, diagonal * squares])[:, diagonal * squares > 0].log_()
    if logs.shape[1] < 2 or not logs[1].std() < logs[0].std() - 1:
        return None  # the sizes of the weights do not explain the spread
    # Far from the solution, trust no weight to move by much more of its size than the others.
    diagonal = diagonal.maximum(torch.where(squares > 0, (diagonal * squares).mean() / squares, 0))
    return Curvature(torch.where(diagonal > 0, diagonal, diagonal.max()), [probe])
