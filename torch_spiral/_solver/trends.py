"""Three views of how a run on full passes is faring. Each is a frozen record of numbers."""

import math
from typing import NamedTuple

from .._core.point import Iterate

# A residual sets a record below this share of the best, since a smaller fall may be rounding.
RECORD = 0.9
LEVEL = 100  # The objective is level if it falls by less than so many times its rounding.
TENFOLD = 0.1  # the fall of the residual that counts as a milestone
# Weights *drift* in a step that adds this share to ‖z‖, which the last steps of a converging run
# never do, and gains less than `DRIFT_GAIN · stiffest · growth²`.
DRIFT_GROWTH = 3e-3
DRIFT_GAIN = 1e-5  # that product is what the step would gain in the stiffest direction
MOST_DRIFT = 8  # the cap on `Drift.drift`, so that a run which stops drifting is soon cleared


class Best(NamedTuple):
    """The least objective and residual so far, and how long those records have stood."""

    objective: float = math.inf
    residual: float = math.inf
    idle: int = 0  # iterations in which neither of the two set a record
    stuck: int = 0  # iterations in a row that did not move
    level: int = 0  # iterations in a row that left the objective as it was
    standing: int = 0  # iterations since the objective last set a record

    def after(self, z: Iterate, *, moved: bool) -> "Best":
        """The records after an iteration that has ended at `z`."""
        objective, rounding = z.loss + z.g, 8 * z.evaluation.eps * (abs(z.loss) + abs(z.g))
        lower, closer = objective < self.objective - rounding, z.optimality < RECORD * self.residual
        return Best(
            objective=objective if lower else self.objective,
            residual=z.optimality if closer else self.residual,
            idle=0 if lower or closer else self.idle + 1,
            stuck=0 if moved else self.stuck + 1,
            level=self.level + 1 if objective >= self.objective - LEVEL * rounding else 0,
            standing=0 if lower else self.standing + 1,
        )


class Pace(NamedTuple):
    """How fast the residual falls."""

    iterations: int = 0
    # The residual, the objective and the stepsize when the residual last fell tenfold.
    milestone: tuple[float, float, float] = (math.inf, math.inf, math.inf)
    shrinkage: float = 1.0  # the greatest factor by which the stepsize has shrunk since then
    slow: int = 0  # iterations since that fall, or since the last check

    def after(self, z: Iterate) -> "Pace":
        """The pace after an iteration that has ended at `z`."""
        if z.optimality < TENFOLD * self.milestone[0]:
            return Pace(self.iterations + 1, (z.optimality, z.loss + z.g, z.stepsize), slow=1)
        shrinkage = max(self.shrinkage, self.milestone[2] / z.stepsize)
        return Pace(self.iterations + 1, self.milestone, shrinkage, self.slow + 1)


class Drift(NamedTuple):
    """Whether the weights grow for next to no gain."""

    size: float = math.inf  # the last ‖z‖
    stiffest: float = 0.0  # the greatest curvature that a stepsize has assumed
    # It rises by 2 in a step that drifts, and falls by 1 in any other step that gains.
    drift: int = 0

    def after(self, z: Iterate, fall: float, *, gains: bool) -> "Drift":
        """The drift after a step to `z`, which `gains` if its `fall` is more than rounding."""
        size, stiffest = z.evaluation.size, max(self.stiffest, z.stiffness)
        growth = size - self.size
        if growth > DRIFT_GROWTH * size and fall < DRIFT_GAIN * stiffest * growth**2:
            return Drift(size, stiffest, min(self.drift + 2, MOST_DRIFT))
        return Drift(size, stiffest, max(self.drift - gains, 0))
