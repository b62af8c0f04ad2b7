"""What a check is given, and what it reports. It can change neither."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from torch import Tensor

from ..._core.evaluation import Evaluation
from ..._core.penalty import Penalty
from ..._core.point import Iterate
from ..oracle import Oracle

SHARE = 0.2  # the share of a run's passes that its checks may take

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
    """The loss's curvature: a diagonal, and conjugate curvature pairs, the stiffest last."""

    diagonal: Tensor
    pairs: list[tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class Subject:
    """The point to be judged."""

    z: Iterate
    oracle: Oracle
    recent_norm: float
    scale: float = 0.0  # what the residual is relative to
    least_scale: float = 0.0
    is_stuck: bool = False  # the last iteration did not move
    is_prox_output: bool = False
    known_changes: Tensor | None = None  # the gradient changes that the direction remembers
    # Whether the mode allows a step from the first point to the second.
    allows: Callable[[Iterate, Iterate], bool] = lambda old, new: False

    @property
    def penalty(self) -> Penalty:
        """`g`."""
        return self.z.penalty

    @property
    def has_exact_zeros(self) -> bool:
        """Whether the zeros and active bounds of `z` are those of `v`, or cannot be made so."""
        is_prox_output = self.is_prox_output or not self.z.gap
        return self.is_stuck or self.z.arrays.has_exact_zeros(is_prox_output=is_prox_output)

    def point(self, evaluation: Evaluation) -> Iterate:
        """The evaluation under the stepsizes of `z`."""
        if self.z.arrays.starts is not None and evaluation.starts is None:
            evaluation.starts, _ = self.penalty.warm_starts(self.z.arrays.starts)
        return Iterate(evaluation, self.z.stepsizes, self.penalty)


@dataclass(frozen=True)
class History:
    """What a check knows of the run that has led to the point."""

    iterations: int
    highest: float  # the greatest size of the objective
    decrement: float  # the least fall that a check has predicted
    is_doubted: bool  # the residual says little, so only a thorough check will do
    is_drifting: bool  # the weights have lately grown, more than once, for next to no gain
    is_slow: bool  # the run is slow, and that is the only reason for this check
    is_at_rest: bool  # the objective has ceased to fall
    is_halted: bool  # the run `is_exhausted`, or its stepsize has collapsed
    is_exhausted: bool  # the iteration has come to a standstill
    is_level: bool  # the dtype has long shown no fall of the objective, and the residual is small
    is_gaining: bool  # the objective still falls by a good share of itself
    passes: float  # the run's passes, less those of its checks
    allowance: float  # the passes that this check may take, for all of them to keep to their share


@dataclass(frozen=True)
class Report:
    """A verdict, and if the run is to go on, how."""

    verdict: Verdict
    proposal: Iterate | None = None  # a lower point
    # what the check has measured, for the direction to go on from
    curvature: Curvature | None = None
    goal: float = math.inf  # the `optimality` below which another check is worth its cost
    # a small residual says little here, so all further checks are to be thorough
    distrusts: bool = False
    # Whether it has found an uneven diagonal or a soft direction; `None` if it has not looked.
    badly_scaled: bool | None = None
    # Whether its search for a way down has got anywhere; `None` if it has made none.
    progress: bool | None = None
    decrement: float = math.inf  # the fall that it predicts
    passes: float = 0.0  # the iterations that the next check should wait for, at a pass each
    cost: float = 0.0  # the passes that this check took
    has_escaped: bool = False  # the proposal lies beyond a saddle, so the run begins anew there
