"""An evaluated point, and the proximal gradient step from it."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from .._basics.scalars import Scalar, dots, epsilon, norm
from .penalty import Hessian, Penalty
from .stepsizes import Stepsizes

LONG = 1 << 15  # entries, from which a vector's memory matters more than a few calls


class Mean(NamedTuple):
    """`Σ count · value / samples`, for values that may still be on the device."""

    values: Sequence[Scalar]
    counts: Sequence[float]
    samples: int

    def of(self, values: Sequence[float]) -> float:
        """The result, given the values as floats."""
        sums = [value * count for value, count in zip(values, self.counts, strict=True)]
        return (math.fsum(sums) if math.isfinite(sum(sums)) else sum(sums)) / self.samples


class Evaluation:
    """The answer to a full pass. Its `gradient` is empty if only the value was asked for.

    Its scalars stay on the device until one is needed, or others are read with `dots`.
    """

    def __init__(
        self, z: Tensor, loss: float | Mean, gradient: Tensor, eps: float, memo: Any = None
    ) -> None:
        self.z, self.gradient = z, gradient
        self.eps = eps  # of the loss's dtype or the parameters', whichever is coarser
        self.memo = memo  # whatever the oracle wants back if this point is used again
        self._unread: Mean | None = loss if isinstance(loss, Mean) else Mean([loss], [1], 1)

    def dots(self, *items: tuple[Tensor, Tensor] | Scalar) -> list[float]:
        """As `scalars.dots`. The same transfer reads the evaluation's own scalars."""
        if (mean := self._unread) is None:
            return dots(*items)
        z, gradient = self.z, self.gradient
        squares = (z, z), (gradient, gradient) if len(gradient) else 0.0
        size, steepness, *rest = dots(*squares, *mean.values, *items)
        count, self._unread = len(mean.values), None
        self._scalars = mean.of(rest[:count]), math.sqrt(size), math.sqrt(steepness)
        return rest[count:]

    @property
    def loss(self) -> float:
        """`f(z)`."""
        return self._read()[0]

    @property
    def size(self) -> float:
        """`‖z‖`."""
        return self._read()[1]

    @property
    def gradient_norm(self) -> float:
        """`‖∇f(z)‖`."""
        return self._read()[2]

    @property
    def finite(self) -> bool:
        """Whether it can be used."""
        return math.isfinite(sum(self._read()))

    def _read(self) -> tuple[float, float, float]:
        if self._unread is not None:
            self.dots()
        return self._scalars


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
        self._stepsizes, self._penalty, self._g = steps, penalty, g

    @cached_property
    def v(self) -> Tensor:
        return self._stepsizes.descend(self.z, self.gradient, self._penalty)

    @property
    def residual(self) -> Tensor:
        return self.z - self.v


class Iterate(Point):
    """A point with all that the algorithm knows of it."""

    slopes: tuple[float, float] | None = None  # of the loss at both ends of the step that led here

    def __init__(
        self, evaluation: Evaluation, steps: Stepsizes, penalty: Penalty, g: float | None = None
    ) -> None:
        super().__init__(evaluation, steps, penalty, g)
        self.evaluation, self.stepsizes, self.penalty = evaluation, steps, penalty
        self._plain = not penalty.pieces and steps.kernel.coefficients == (0, 1)
        if self._plain:  # a gradient step
            self.gap = self.stepsize * evaluation.gradient_norm  # ‖z − v‖
            self.g_at_v, self.slope = 0.0, -self.gap * evaluation.gradient_norm  # ⟨∇f, v − z⟩
            self.distance = -self.slope / 2  # the Bregman distance from z to v, over γ̂
            self._map_norm = evaluation.gradient_norm
        else:
            residual, mapping = self.residual, self.gradient_map
            pairs = (residual, residual), (self.gradient, residual), (mapping, mapping)
            self.g_at_v, squared, along, mapped = penalty.value_and_dots(self.v, *pairs)
            self.gap, self.slope, self._map_norm = math.sqrt(squared), -along, math.sqrt(mapped)
            euclidean = steps.kernel.coefficients == (0, 1)
            half = steps.inverse_stepsize * (squared / 2)
            self.distance = half if euclidean else steps.distance(self.v, self.z)
        # The Lyapunov value is the loss plus this.
        self.model_value = self.slope + self.distance + self.g_at_v

    @staticmethod
    def of(point: Point) -> "Iterate":
        """The iterate that a built-in direction was shown as a `Point`."""
        return cast(Iterate, point)

    @cached_property
    def _face(self) -> tuple[Tensor, Tensor | None]:
        if self._plain:
            return self.gradient, None
        penalty, steps = self.penalty, self.stepsizes
        mapping = steps.kernel.gradient_change(self.z, self.v).mul_(steps.inverse_stepsize)
        free = penalty.refine(mapping, self.v, self.gradient) if penalty.has_faces else None
        return mapping, free

    @property
    def gradient_map(self) -> Tensor:
        """The residual in units of the gradient, which does not shrink with the stepsize."""
        return self._face[0]

    @property
    def free(self) -> Tensor | None:
        """The free set, where `g` is smooth at `v`; `None` is everywhere."""
        return self._face[1]

    def under(self, steps: Stepsizes) -> "Iterate":
        """The same point with other stepsizes."""
        return Iterate(self.evaluation, steps, self.penalty, vars(self).get("g", self._g))

    def release(self) -> None:
        """Free the long vectors that are cheap to compute again, should they be needed."""
        if self.penalty.has_faces and len(self.z) >= LONG:
            vars(self).pop("v", None)
            vars(self).pop("_face", None)

    @cached_property
    def g(self) -> float:
        """`g(z)`, for a `z` that is a prox output."""
        return self.penalty.value(self.z, feasible=True) if self._g is None else self._g

    @cached_property
    def stiffness(self) -> float:
        """The curvature that the stepsizes assume."""
        return self.stepsizes.inverse_stepsize * self.stepsizes.kernel.stiffness(self.z)

    @cached_property
    def optimality(self) -> float:
        """The distance from stationarity, safe from stepsizes far too short or too long."""
        size, value, steepness = self.evaluation.size, self._map_norm, self.evaluation.gradient_norm
        if not self.penalty.has_faces:  # `v` rounds to `z` when the step is short enough
            value = max(value, epsilon(self.z) * self.stiffness * size / 2)
        # A constraint caps `z − v` however long the step, so judge one no longer than `z`.
        capped = self.penalty.regularized and self.gap and self.stiffness * size < steepness
        if capped and self.stiffness * (reach := max(size, norm(self.v))) < steepness:
            value = max(value, self.gap / reach * steepness)
        return value

    def penalty_hessian(self) -> Hessian:
        """That of `g` on the face of `v`."""
        return self.penalty.hessian(self.v, self.gradient_map, self.gradient)

    def joint_curvature(self) -> Tensor | None:
        """The curvature of `g` that counts as part of the loss's."""
        joins = self.penalty.joins_loss and self.penalty.has_faces
        return self.penalty_hessian().joint_curvature if joins else None

    def whole_gradient(self) -> Tensor:
        """That of the loss and of a weight decay that has joined it."""
        if (joint := self.joint_curvature()) is None:
            return self.gradient
        return torch.addcmul(self.gradient, joint, self.z, out=joint)
