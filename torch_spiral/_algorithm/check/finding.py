"""What a check reports."""

from dataclasses import dataclass
from typing import Literal

from torch import Tensor

Verdict = Literal[
    "converged",
    "unfinished",  # the run should go on; all that follow are stalls
    "precision",  # the objective is at its minimum, but the dtype cannot reach `tol`
    "scaling",  # rounding hides the way down, or may
    "endless",  # no minimiser exists
    "inexact prox",  # it is coarser than `tol`
    "kink",
    "noise",  # the loss is rounded more coarsely than its dtype
    "inexact",  # the gradient does not fit the loss
]


@dataclass(frozen=True)
class Curvature:
    """Of the loss: a diagonal, and conjugate steps with their gradient changes, stiffest last."""

    diagonal: Tensor
    pairs: list[tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class Finding:
    """A verdict, and the curvature that the direction should go on from, if any."""

    verdict: Verdict
    curvature: Curvature | None = None
