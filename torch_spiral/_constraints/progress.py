"""How a constrained run is faring. None of this bears on whether a row holds."""

import math

import torch
from torch import Tensor

from .._basics.scalars import dots, norm
from .._solver.trends import DRIFT_GROWTH, RECORD, TENFOLD
from .linesearch import Merit
from .points import Point

IDLE = 8  # iterations without a record, after which a run is stuck
SLOW, LEVEL = 30, 1e-5  # so is one that gains under this share in so many, at a steady residual
DRIFTING, DRIFTED = 3, 10  # steps that only drift: from these a check heeds them, or is due
STEADY = (
    0.1  # the share by which two whole steps may differ, for the next to be tried twice as long
)
FAINT = 1e-6  # of the highest objective: the gain of a step that only drifts


class Progress:
    """The extremes of the run, its records since the last fresh start, and its trends."""

    def __init__(self, start: Point) -> None:
        self.extent = start.rows.x.abs()  # the greatest size of each weight
        self.reach = self.extent  # the same, since it was last tried at zero
        self.highest = self.previous = abs(start.objective)
        self.steepest, self.slopes = norm(start.gradient), start.gradient.abs()  # in all, and each
        self.iterations, self.first_objective = 0, start.objective
        self.first_size = start.evaluation.size
        self._drift = 0 * self.extent  # up by one if a weight grows for next to no gain, else down
        self._last, self._patience = start, DRIFTED
        self._grows = self.extent < 0  # the weights that the last step took further than ever
        self.start_afresh()

    def start_afresh(self) -> None:
        """Count from the last point on, since the model or the way of stepping has changed."""
        self.idle = self.failures = 0  # iterations without a record; searches in a row that failed
        self.hampered = 0  # up by one with a step that could not follow the rows, and else down
        self.strays = 0  # steps in a row that have strayed from them
        self.stretch = 1.0  # the factor on the next step
        self._best, self._least_residual = self._last, math.inf
        self._whole_step: Tensor | None = None
        # The residual and the point at its last tenfold fall, and the iterations since.
        self._milestone, self._mark, self._slow = math.inf, self._last, 0
        self._is_level = False  # those have gained next to nothing

    @property
    def is_stuck(self) -> bool:
        """Whether more of the same steps will not help."""
        return self.failures >= 2 or self.idle >= IDLE or self._is_level

    @property
    def is_slow(self) -> bool:
        """Whether a long spell without a tenfold fall of the residual has just been completed."""
        return self._slow > 0 and not self._slow % SLOW

    @property
    def is_adrift(self) -> bool:
        """Whether it is time to look for a minimiser that does not exist."""
        return self._drift.max().item() >= self._patience

    def take_drift(self, step: Tensor) -> bool:
        """Whether weights grow for no gain, or would by this `step`. The next look waits longer."""
        growth = step / self._last.rows.x
        goes_on = self._grows & (growth > DRIFT_GROWTH) & (growth < 0.2)
        self._patience = max(self._patience, 2 * (drift := int(self._drift.max())))
        return drift >= DRIFTING or bool(goes_on.any())

    def note_step(self, step: Tensor, length: float, metric: Tensor) -> None:
        """Steps that repeat, as down an exponential, call for longer ones."""
        last, self._whole_step = self._whole_step, step if length >= 1 else None
        self.failures, self.stretch = 0, 1.0
        if last is not None and length >= 1:
            change, size = dots((step - last, metric * (step - last)), (step, metric * step))
            self.stretch = 2 * length if change < STEADY**2 * size else 1.0

    def note_point(self, point: Point) -> None:
        """Take in the next point."""
        last, sizes = self._last, point.rows.x.abs()
        self._grows = grows = (sizes > (1 + DRIFT_GROWTH) * last.rows.x.abs()) & (
            sizes >= self.extent
        )
        is_faint = abs(last.objective - point.objective) <= FAINT * self.highest
        self._drift = (self._drift + torch.where(grows & is_faint, 1, -3)).clamp_(min=0)
        self.extent, self.previous = torch.maximum(self.extent, sizes), abs(last.objective)
        self.reach = self.reach.maximum(sizes)
        self.highest = max(self.highest, abs(point.objective))
        self.steepest = max(self.steepest, norm(point.gradient))
        self.slopes = self.slopes.maximum(point.gradient.abs())
        self._last, self.iterations = point, self.iterations + 1

    def note_residual(self, residual: float, merit: Merit) -> None:
        """Take in the residual of that point."""
        point = self._last
        lower = merit.of(point) < merit.of(self._best) - 2 * merit.noise(point)
        closer = residual < RECORD * self._least_residual
        self._best = point if lower else self._best
        self._least_residual = residual if closer else self._least_residual
        self.idle = 0 if lower or closer else self.idle + 1
        self._slow += 1
        if residual < TENFOLD * self._milestone:
            self._milestone, self._mark, self._slow = residual, point, 0
        elif self.is_slow:
            self._is_level = merit.of(self._mark) - merit.of(point) < LEVEL * abs(merit.of(point))
            self._mark = point
