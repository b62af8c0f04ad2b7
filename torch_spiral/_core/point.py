"""An evaluated point, and the proximal gradient step from it."""

import copy
import math
from functools import cached_property

from torch import Tensor

from .._basics.scalars import epsilon, norm
from .evaluation import Evaluation
from .penalty import Penalty
from .plain_step import PlainStep, StepToAFace
from .stepsizes import Stepsizes

LONG = 1 << 15  # entries, from which a vector's memory matters more than a few calls


class Point:
    """What a direction sees of a point. The tensors are flat, and must not be written to.

    Attributes:
        z: The point.
        loss: The mean loss `f(z)`.
        gradient: `∇f(z)`.
        v: The proximal gradient step from `z`.
        residual: The fixed-point residual `z − v`.
        stepsize: The `γ̂` with which `v` was computed.
    """

    def __init__(
        self, evaluation: Evaluation, steps: Stepsizes, penalty: Penalty, g: float | None = None
    ) -> None:
        self.z, self.loss, self.gradient = evaluation.z, evaluation.loss, evaluation.gradient
        self.stepsize = 1 / steps.inverse_stepsize
        kind, self._xp = StepToAFace if penalty.has_faces else PlainStep, penalty.xp
        self._arrays = kind(*evaluation.arrays(self._xp), steps, penalty)
        if evaluation.starts and len(evaluation.starts) == penalty.iterates:
            self._arrays.starts = evaluation.starts

    @property
    def v(self) -> Tensor:
        return self._xp.tensor(self._arrays.v)

    @property
    def residual(self) -> Tensor:
        return self.z - self.v


class Iterate(Point):
    """A point with all that the algorithm knows of it."""

    slopes: tuple[float, float] | None = None  # of the loss at both ends of the step that led here

    def __init__(
        self, evaluation: Evaluation, stepsizes: Stepsizes, penalty: Penalty, g: float | None = None
    ) -> None:
        super().__init__(evaluation, stepsizes, penalty, g)
        self.evaluation, self.stepsizes, self.penalty = evaluation, stepsizes, penalty
        self.xp, self.arrays = penalty.xp, (own := self._arrays)
        if g is not None:
            self.__dict__["g"] = g
        if not penalty.pieces and stepsizes.kernel.is_euclidean:  # then nothing needs `v` as yet
            own.__dict__ |= {"gradient_map": own.gradient, "free": None}
            self.gap = self.stepsize * evaluation.gradient_norm  # ‖z − v‖
            self.g_at_v, self.slope = 0.0, -self.gap * evaluation.gradient_norm  # ⟨∇f, v − z⟩
            self.distance = -self.slope / 2  # the Bregman distance from z to v, over γ̂
            self._map_norm = evaluation.gradient_norm
        else:
            residual, mapping = own.z - own.v, own.gradient_map
            pairs = (residual, residual), (own.gradient, residual), (mapping, mapping)
            self.g_at_v, squared, along, mapped = penalty.value_and_dots(own.v, *pairs)
            self.gap, self.slope, self._map_norm = math.sqrt(squared), -along, math.sqrt(mapped)
            half = stepsizes.inverse_stepsize * (squared / 2)
            self.distance = (
                half if stepsizes.kernel.is_euclidean else stepsizes.distance(self.v, self.z)
            )
        # The Lyapunov value is the loss plus this.
        self.model_value = self.slope + self.distance + self.g_at_v

    @staticmethod
    def of(point: Point) -> "Iterate":
        """The iterate that a built-in direction was shown as a `Point`."""
        return point  # type: ignore[return-value]

    @property
    def gradient_map(self) -> Tensor:
        """The residual in units of the gradient, which does not shrink with the stepsize."""
        return self.xp.tensor(self.arrays.gradient_map)

    def under(self, stepsizes: Stepsizes) -> "Iterate":
        """The same point with other stepsizes."""
        return Iterate(self.evaluation, stepsizes, self.penalty, vars(self).get("g"))

    def exact(self) -> "Iterate":
        """The same point, with any prox that iterates run to its end."""
        if self.arrays.starts is None:
            return self
        evaluation = copy.copy(self.evaluation)
        evaluation.starts, _ = self.penalty.warm_starts(self.arrays.starts)
        return Iterate(evaluation, self.stepsizes, self.penalty, vars(self).get("g"))

    def release(self) -> None:
        """Free the long vectors that are cheap to compute again, should they be needed."""
        if self.z.shape[0] >= LONG:
            self.arrays.release()

    @cached_property
    def g(self) -> float:
        """`g(z)`, for a `z` that is a prox output."""
        return self.penalty.value(self.arrays.z, feasible=True)

    @cached_property
    def stiffness(self) -> float:
        """The curvature that the stepsizes assume."""
        return self.stepsizes.inverse_stepsize * self.stepsizes.kernel.stiffness(self.z)

    @cached_property
    def optimality(self) -> float:
        """The distance from stationarity, safe from stepsizes far too short or too long."""
        size, value, steepness = self.evaluation.size, self._map_norm, self.evaluation.gradient_norm
        if not self.arrays.is_exact:  # `v` rounds to `z` when the step is short enough
            value = max(value, epsilon(self.z) * self.stiffness * size / 2)
        # A constraint caps `z − v` however long the step, so judge one no longer than `z`.
        capped = self.penalty.regularized and self.gap and self.stiffness * size < steepness
        if capped and self.stiffness * (reach := max(size, norm(self.arrays.v))) < steepness:
            value = max(value, self.gap / reach * steepness)
        return value
