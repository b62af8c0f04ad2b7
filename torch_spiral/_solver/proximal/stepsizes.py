"""The two stepsizes of a proximal sweep, each from the paper's test on one block at two points.

With `s` for the difference of the points, `y` for that of the block's gradients, and norms in the
metric, they are the two quotients of Barzilai and Borwein:

    short   ⟨s, y⟩ / ‖y‖²   along the block's own gradient: what its stiffest direction allows
    long    ‖s‖² / ⟨s, y⟩   along the way that the sweep has come: what its drift calls for

Momentum makes up the difference. Noise stiffens that way, and so it takes the momentum off again.
"""

import math
from typing import NamedTuple

from torch import Tensor

from ..._basics.scalars import dots

# The long step over `rate / curvature`. At about 1 the drift would be critically damped; but the
# curvature along the way also holds that of the stiff directions' noise, which is greater in a
# sweep that has no anchor.
REACH, ANCHORED_REACH = 9.0, 2.5
# The weight of earlier tests in the geometric mean of the long quotient. An anchor has more.
MEMORY, ANCHORED_MEMORY = 0.35, 0.6
SLACK = 1.5  # the factor by which the short step may exceed the short quotient along the way
# The slow point takes at most this share of a step, times the share of the weights that a block
# touches. Momentum on a weight that only few blocks touch would run on unchecked.
MOST_PULL = 0.75
LONGEST = 1e3  # the long step over the short one
CUT = 4.0  # of the longest step that is allowed, after one that left the loss's domain


class Test(NamedTuple):
    """The inner products of `s` and `y` in the metric."""

    ss: float
    sy: float  # its size, since a loss that bends down limits the step too
    yy: float

    @classmethod
    def of(cls, s: Tensor, y: Tensor, metric: Tensor) -> "Test | None":
        """The test of a pair, or `None` if that shows no curvature."""
        ss, sy, yy = dots((s, s * metric), (s, y), (y, y / metric))
        return cls(ss, abs(sy), yy) if 0 < min(ss, abs(sy), yy) <= ss + yy < math.inf else None

    @property
    def curvature(self) -> float:
        """The inverse of the short quotient, within twice `‖y‖ / ‖s‖`."""
        return min(self.yy / self.sy, 2 * math.sqrt(self.yy / self.ss))


class Stepsizes:
    """What the tests so far have shown."""

    def __init__(self, curvature: float, *, anchored: bool) -> None:
        self.curvature = curvature  # the inverse of the short step
        self._memory = ANCHORED_MEMORY if anchored else MEMORY
        self._softness: float | None = None  # the long quotient
        self._reach, self._limit = ANCHORED_REACH if anchored else REACH, math.inf

    @property
    def short(self) -> float:
        """The longest stable step."""
        return min(1 / self.curvature, self._limit)

    @property
    def conditioning(self) -> float:
        """The short step over the long quotient: the inverse of the drift's condition number."""
        return self.short / (self._softness or self.short)

    def along_the_gradient(self, test: Test) -> None:
        """Take in a test of the block's own step."""
        self.curvature = (self.curvature + test.curvature) / 2

    def along_the_way(self, test: Test) -> None:
        """Take in a test between the present point and an earlier one."""
        self.curvature, now = max(self.curvature, test.yy / test.sy / SLACK), test.ss / test.sy
        self._softness = (self._softness or now) ** self._memory * now ** (1 - self._memory)

    def cut(self) -> None:
        """Keep all later steps well below the present ones."""
        self._limit, self._reach = self.short / CUT, self._reach / CUT

    def at(self, rate: float, density: float) -> tuple[float, float]:
        """The stepsize and the pull, for momentum that fades at that `rate`."""
        short = self.short
        long = short if self._softness is None else self._reach * rate * self._softness
        pull = min(rate * min(long / short, LONGEST), MOST_PULL * density)
        return min(short, long), max(pull, rate)
