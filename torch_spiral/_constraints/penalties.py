"""Chooses each row's penalty, so that the units of the loss and of the rows do not matter.

A weight's *unit* is its size, or the median size if that is larger. If a typical weight moves by
its unit, the objective changes by about the *force*. If all do, at random, a row changes by about
its *span*. Errors are measured in spans, and

    ρ = STIFFNESS · boost · force / span²

The *boost* starts at 1, and rises for a row whose error does not fall.
"""

import math

import torch
from torch import Tensor

from .._basics.scalars import norm
from .._core.evaluation import Evaluation
from .._core.penalty import Penalty
from .rows import Rows

STIFFNESS = 60.0  # the larger, the fewer subproblems there are, and the harder each is
BOOST = 10.0
FADE = 10.0  # the most by which a unit or a span shrinks at once, since both vanish at zero
# A change of a penalty spoils the curvature that the solver has learnt. So a penalty follows the
# formula only once that differs by this factor.
DRIFT = 100.0
# Equalities whose spans are within this factor of the median get equal penalties. Unequal ones
# would break a symmetry such as that of `WᵀW = I`, and the run would creep along its solutions.
ALIKE = 4.0


class Penalties:
    """`values` has the penalty of each row. Each `Evaluation` here is of the loss alone."""

    def __init__(self, rows: Rows, regularizer: Penalty, start: Evaluation) -> None:
        self._rows, self._regularizer, self._last, x = rows, regularizer, start, start.z
        self.units, values = _units(x), rows.values(x)
        # A row that is far from its bounds may be flat here, and steep where it comes to matter.
        way = torch.minimum((values - rows.low).abs(), (values - rows.high).abs())
        spans = rows.slopes(x, self.units).maximum(way.nan_to_num_(0, 0, 0))
        self.spans = spans.where(spans > 0, 1)
        self.force = self._slope(start) or abs(start.loss) / len(x) or 1.0
        self.boosts, self.values = torch.ones_like(spans), self._formula()

    def boost(self, rows: Tensor | bool = True) -> None:
        """Raise the penalties of these rows."""
        typical = self._typical()
        rows = rows | (typical & (typical & rows).any())
        factors = 1 + (BOOST - 1) * torch.ones_like(self.values) * rows
        self.boosts, self.values = self.boosts * factors, self.values * factors

    def soften(self) -> bool:
        """Undo a boost of each penalty that is well above the formula's, and say if any was."""
        is_stiff = self.values > self._formula() * math.sqrt(BOOST)
        self.boosts = self.boosts.where(~is_stiff, (self.boosts / BOOST).clamp(min=1))
        self.values = self.values.where(~is_stiff, self.values / BOOST)
        return bool(is_stiff.any())

    def follow(self, here: Evaluation) -> bool:
        """Measure the units, the spans and the force again, and say if any penalty has changed."""
        self.units = _units(here.z).maximum(self.units / FADE)
        self.spans = self._rows.slopes(here.z, self.units).maximum(self.spans / FADE)
        # At a minimum of the loss its slope vanishes, but its curvature is still there.
        if (move := norm((here.z - self._last.z) / self.units)) > 100 * here.eps:
            curvature = norm((here.gradient - self._last.gradient) * self.units) / move
            self.force = min(max(self.force, curvature / FADE), curvature) or self.force
        self.force, self._last = max(self.force, self._slope(here)), here
        # A boost may only have made up for a force that was measured too small.
        self.boosts = self.boosts.minimum((self.values / self._formula()).clamp(min=1))
        wanted = self._formula() * self.boosts
        is_near = (self.values < DRIFT * wanted) & (wanted < DRIFT * self.values)
        self.values = self.values.where(is_near, wanted)
        return not is_near.all()

    def _slope(self, here: Evaluation) -> float:
        """The force, to first order."""
        regularizer, count = self._regularizer, len(here.z)
        far = regularizer.nearest(here.z + self.units)
        rise = regularizer.value(far, feasible=True) - regularizer.value(here.z, feasible=True)
        return max(norm(here.gradient * self.units) / math.sqrt(count), abs(rise) / count)

    def _formula(self) -> Tensor:
        spans = self.spans.where(~self._typical(), self.spans.median())
        return STIFFNESS * self.force / spans / spans

    def _typical(self) -> Tensor:
        """The equalities whose spans are near the median. They share one span and one boost."""
        spans, median = self.spans, self.spans.median()
        is_near = (spans < ALIKE * median) & (median < ALIKE * spans)
        return is_near & (self._rows.low == self._rows.high)


def _units(x: Tensor) -> Tensor:
    sizes = x.abs()
    return sizes.maximum(sizes.where(sizes > 0, math.nan).nanmedian().nan_to_num(1.0))
