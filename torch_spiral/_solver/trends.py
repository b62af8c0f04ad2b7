"""Three views of how a run on full passes is faring. Each is a frozen record of numbers."""

import math
from typing import NamedTuple

from .._core.point import Iterate

RECORD = 0.9  # of the best residual; a smaller fall may be rounding
LEVEL = 100  # times its rounding: a smaller fall leaves the objective level
TENFOLD = 0.1  # the fall of the residual that counts as a milestone
DRIFT_GROWTH = 3e-3  # of ‖z‖; the last steps of a run that converges are far shorter
DRIFT_GAIN = 1e-5  # of what such a step would gain in the stiffest direction
MOST_DRIFT = 8  # so that a run which has stopped drifting is soon cleared


class Best(NamedTuple):
    """The least objective and residual so far, and how long those records have stood."""

    objective: float = math.inf
    residual: float = math.inf
    idle: int = 0  # iterations in which neither of the two set a record
    stuck: int = 0  # iterations in a row that did not move
    level: int = 0  # iterations in a row that left the objective as it was
    standing: int = 0  # iterations since the objective last set a record

    def after(self, z: Iterate, *, moved: bool) -> "Best":
        """An iteration that has ended at `z`."""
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
    # Of its last tenfold fall: it, the objective and the stepsize.
    milestone: tuple[float, float, float] = (math.inf, math.inf, math.inf)
    shrinkage: float = 1.0  # the most that the stepsize has shrunk since
    slow: int = 0  # iterations since that fall, or since the last check

    def after(self, z: Iterate) -> "Pace":
        """An iteration that has ended at `z`."""
        if z.optimality < TENFOLD * self.milestone[0]:
            return Pace(self.iterations + 1, (z.optimality, z.loss + z.g, z.stepsize), slow=1)
        shrinkage = max(self.shrinkage, self.milestone[2] / z.stepsize)
        return Pace(self.iterations + 1, self.milestone, shrinkage, self.slow + 1)


class Drift(NamedTuple):
    """Whether the weights grow for next to no gain."""

    size: float = math.inf  # the last ‖z‖
    stiffest: float = 0.0  # the greatest curvature that a stepsize has assumed
    drift: int = 0  # up by two if they do, and else down with a gain

    def after(self, z: Iterate, fall: float, *, gains: bool) -> "Drift":
        """An iteration that has ended at `z`. It `gains` if its `fall` is more than rounding."""
        size, stiffest = z.evaluation.size, max(self.stiffest, z.stiffness)
        growth = size - self.size
        if growth > DRIFT_GROWTH * size and fall < DRIFT_GAIN * stiffest * growth**2:
            return Drift(size, stiffest, min(self.drift + 2, MOST_DRIFT))
        return Drift(size, stiffest, max(self.drift - gains, 0))
