"""An evaluated point, and the proximal gradient step from it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import Tensor

from ._penalty import Hessian, Penalty
from ._scalars import dot, epsilon, norm
from ._stepsizes import Stepsizes

LONG = 1 << 15  # entries, from which a vector's memory matters more than a few calls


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
        self._settings = penalty.settings()
        self._plain = not penalty.pieces and steps.kernel._coefficients() == (0, 1)
        if self._plain:  # a gradient step
            self._gap = self.stepsize * evaluation.steepness
            self._g_at_v, self._slope = 0.0, -self._gap * evaluation.steepness
            self._distance = -self._slope / 2
        else:
            self._g_at_v = penalty.value(self.v, feasible=True)
            self._distance = steps.distance(self.v, self.z)
            residual = self.residual
            self._gap, self._slope = norm(residual), -dot(self.gradient, residual)
        # The Lyapunov value is the loss plus this.
        self._model = self._slope + self._distance + self._g_at_v

    @cached_property
    def v(self) -> Tensor:
        return self._steps.descend(self.z, self.gradient, self._penalty)

    @property
    def residual(self) -> Tensor:
        return self.z - self.v

    @cached_property
    def _face(self) -> tuple[Tensor, Tensor | None]:
        if self._plain:
            return self.gradient, None
        penalty, steps = self._penalty, self._steps
        pull = steps.kernel._change(self.z, self.v).mul_(steps.total)
        return pull, penalty.refine(pull, self.v, self.gradient) if penalty.has_faces else None

    @property
    def _pull(self) -> Tensor:
        """The residual in units of the gradient, which does not shrink with the stepsize."""
        return self._face[0]

    @property
    def _free(self) -> Tensor | None:
        """Where `g` is smooth at `v`; `None` is everywhere."""
        return self._face[1]

    def _shed(self) -> None:
        """Free the long vectors that are cheap to compute again, should they be needed."""
        if self._penalty.has_faces and len(self.z) >= LONG:
            vars(self).pop("v", None)
            vars(self).pop("_face", None)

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
            # A constraint caps `z − v` however long the step, so judge one no longer than `z`.
            reach = max(size, norm(self.v))
            if self._stiffness * reach < self._evaluation.steepness and self._gap:
                value = max(value, self._gap / reach * self._evaluation.steepness)
        return value

    def _is_current(self) -> bool:
        """Whether `g` is sure to be what it was."""
        return self._settings is not None and self._settings == self._penalty.settings()

    def _hessian(self) -> Hessian:
        return self._penalty.hessian(self.v, self._pull, self.gradient)

    def _tension(self) -> Tensor | None:
        """The curvature of `g` that counts as part of the loss's."""
        return self._hessian().tension if self._penalty.folded else None
