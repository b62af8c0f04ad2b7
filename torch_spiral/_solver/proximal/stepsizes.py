"""The stepsize and the momentum of a sweep, from the paper's test of one block at two points.

With `s` for the difference of the points, `y` for that of the block's gradients, and norms in the
metric, three directions of `s` each give a number:

- Along the block's own gradient, `⟨s, y⟩ / ‖y‖²` is the *short* step, which is stable.
- Along the way that the sweep has come, `‖s‖² / ⟨s, y⟩` calls for a *long* step. Momentum makes up
  the difference between the two.
- Along the gradient of another block, `⟨s, y⟩` over that block's own is their *overlap*. Blocks
  that overlap little do not correct each other's steps, so momentum would only add up their noise.
"""

import math
from typing import NamedTuple

from torch import Tensor

from ..._basics.scalars import dots

# The long step is `REACH · rate / curvature`. A `REACH` of about 1 would damp the drift critically.
# But the measured curvature also holds that of the noise in the stiff directions, and a sweep
# without an anchor has more noise.
REACH, ANCHORED_REACH = 10.0, 2.5
# The weight of earlier tests in the geometric mean of the long quotient. An anchored sweep has more
# tests to average.
MEMORY, ANCHORED_MEMORY = 0.35, 0.6
CUT = 4.0  # after a step out of the loss's domain, all later ones are so many times shorter


class Test(NamedTuple):
    """The inner products of `s` and `y` in the metric."""

    ss: float
    sy: float  # `|⟨s, y⟩|`, since a loss that bends down limits the step too
    yy: float

    @classmethod
    def of(cls, s: Tensor, y: Tensor, metric: Tensor) -> "Test | None":
        """The test of a pair, or `None` if that shows no curvature."""
        ss, sy, yy = dots((s, s * metric), (s, y), (y, y / metric))
        return cls(ss, abs(sy), yy) if 0 < min(ss, abs(sy), yy) <= ss + yy < math.inf else None

    @property
    def curvature(self) -> float:
        """`‖y‖² / ⟨s, y⟩`, but at most `2 ‖y‖ / ‖s‖`."""
        return min(self.yy / self.sy, 2 * math.sqrt(self.yy / self.ss))


class Stepsizes:
    """What the tests so far have shown."""

    def __init__(self, own: Test, *, anchored: bool) -> None:
        self.curvature, self._own = own.curvature, own  # the first is the inverse of the short step
        self._overlap: float | None = None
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

    def along_its_own(self, test: Test) -> None:
        """Take in a test of a block along its own step."""
        self.curvature, self._own = (self.curvature + test.curvature) / 2, test

    def along_anothers(self, test: Test) -> None:
        """Take in a test of the next block along that same step."""
        now = min(test.sy / test.ss / (self._own.sy / self._own.ss), 1.0)
        self._overlap = ((self._overlap or now) + now) / 2

    def along_the_way(self, test: Test) -> None:
        """Take in a test between the present point and an earlier one."""
        self.curvature, now = max(self.curvature, test.yy / test.sy), test.ss / test.sy
        self._softness = (self._softness or now) ** self._memory * now ** (1 - self._memory)

    def cut(self) -> None:
        """Keep all later steps well below the present ones."""
        self._limit, self._reach = self.short / CUT, self._reach / CUT

    def at(self, rate: float) -> tuple[float, float]:
        """The stepsize and the pull, for momentum that fades at that `rate`."""
        short = self.short
        long = short if self._softness is None else self._reach * rate * self._softness
        pull = min(rate * long / short, self._overlap or 0.0)
        return min(short, long), max(pull, rate)
