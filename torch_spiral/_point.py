"""An evaluated point, and the proximal gradient step from it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import Tensor

from ._penalty import Hessian, Penalty
from ._scalars import dot, epsilon, norm
from ._stepsizes import Stepsizes


@dataclass(frozen=True)
class Evaluation:
    """The answer to a full pass."""

    z: Tensor
    loss: float
    gradient: Tensor  # empty if only the value was asked for
    eps: float  # of the loss's dtype or the parameters', whichever is coarser
    memo: Any = None  # what the oracle wants back if this point is used again

    @cached_property
    def steepness(self) -> float:
        """`‖∇f(z)‖`."""
        return norm(self.gradient)

    @cached_property
    def size(self) -> float:
        """`‖z‖`."""
        return norm(self.z)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "memo": None}

    @property
    def finite(self) -> bool:
        """Whether the point can be used."""
        return math.isfinite(self.loss) and math.isfinite(self.steepness + self.size)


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
        self.stepsize = 1 / steps.total
        self._evaluation, self._steps, self._penalty, self._known_g = evaluation, steps, penalty, g
        self._free = None  # where `g` is smooth at `v`; None is everywhere
        # `_pull` is the residual in units of the gradient, which does not shrink with the stepsize.
        if not penalty.pieces and steps.kernel._coefficients() == (0, 1):  # a gradient step
            self._pull, self._gap = self.gradient, self.stepsize * evaluation.steepness
            self._g_at_v, self._slope = 0.0, -self._gap * evaluation.steepness
            self._distance = -self._slope / 2
        else:
            self._pull = steps.kernel._change(self.z, self.v).mul_(steps.total)
            if penalty.has_faces:
                self._free = penalty.refine(self._pull, self.v, self.gradient)
            residual = self.residual
            self._gap, self._slope = norm(residual), -dot(self.gradient, residual)
            self._g_at_v = penalty.value(self.v, feasible=True)
            self._distance = steps.distance(self.v, self.z)
        # The Lyapunov value is the loss plus this.
        self._model = self._slope + self._distance + self._g_at_v

    @cached_property
    def v(self) -> Tensor:
        return self._steps.descend(self.z, self.gradient, self._penalty)

    @property
    def residual(self) -> Tensor:
        return self.z - self.v

    @cached_property
    def _g(self) -> float:
        """`g(z)`, for a `z` that is a prox output."""
        known = self._known_g
        return self._penalty.value(self.z, feasible=True) if known is None else known

    @cached_property
    def _stiffness(self) -> float:
        """The curvature that the stepsizes assume."""
        return self._steps.total * self._steps.kernel._stiffness(self.z)

    @cached_property
    def _optimality(self) -> float:
        """The distance from stationarity, safe from stepsizes far too short or too long."""
        size = self._evaluation.size
        value = norm(self._pull)
        if not self._penalty.has_faces:  # `v` rounds to `z` when the step is short enough
            value = max(value, epsilon(self.z) * self._stiffness * size / 2)
        if self._free is not None or not self._penalty.has_faces:
            # A constraint caps `z − v` however long the step is, so judge a step no longer than
            # `z`.
            reach = max(size, norm(self.v))
            if self._stiffness * reach < self._evaluation.steepness and self._gap:
                value = max(value, self._gap / reach * self._evaluation.steepness)
        return value

    def _hessian(self) -> Hessian:
        return self._penalty.hessian(self.v, self._pull, self.gradient)

    def _tension(self) -> Tensor | None:
        """The curvature of `g` that counts as part of the loss's."""
        return self._hessian().tension if self._penalty.folded else None
