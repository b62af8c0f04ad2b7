"""Tries the step of a model on the objective itself."""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..._basics.scalars import dot, like
from ..._core.point import Iterate
from ..oracle import Task
from .model import Model

BACKTRACKS = 10
LENGTHENINGS = 20
CORRECTIONS = 8
STIFF = 1e-2  # a direction with this curvature or more always counts as a valley's side
AS_PREDICTED = 0.2  # the share by which a fall may miss the model's and still confirm it


class _Path(NamedTuple):
    step: Tensor
    is_blocked: bool  # whether the step has met a kink
    steps: Tensor  # the model's conjugate steps, made to leave the pinned coordinates alone


class Search:
    """A linesearch that needs no stepsize, and whose allowance for rounding needs no units."""

    def __init__(self, model: Model) -> None:
        self.model, self.subject, self.z = model, model.subject, model.subject.z
        eps, value = model.eps, abs(self.z.loss) + abs(self.z.g)
        self.noise = 4 * eps * (value + math.sqrt(model.size * value) + eps * model.size)

    def descend(self) -> Task[Iterate | None]:
        """A point below `z`, as far as rounding can tell."""
        length, previous = 1.0, self.z.z
        for _ in range(BACKTRACKS):
            x = self.model.face.retract(torch.add(self.z.z, self._path.step, alpha=length))
            if torch.equal(x, self.z.z):
                break
            point = None if torch.equal(x, previous) else (yield from self.corrected(x))
            if point is not None and self._is_lower(point):
                return point
            length, previous = length / 4, x
        return None

    def lengthen(self, point: Iterate) -> Task[Iterate]:
        """Follow the valley beyond `point`, unless the model has predicted the fall to it."""
        step, fall = point.z - self.z.z, self.fall(point)
        if (
            self._path.is_blocked
            or not fall
            or abs(fall - self.model.decrement) < AS_PREDICTED * fall + self.noise
        ):
            return point
        factor = 1.0
        for _ in range(LENGTHENINGS):
            x = self.model.face.retract(torch.add(point.z, step, alpha=factor))
            farther = yield from self.corrected(x, point)
            if farther is not None and self.fall(farther) > self.fall(point) + self.noise:
                point, step, factor = farther, farther.z - point.z, 2.0
            elif factor > 1:
                factor = 0.5
            else:
                break
        return point

    def leave_saddle(self, fall: float) -> Task[Iterate | None]:
        """A point along negative curvature, if the objective falls there by `fall` or more."""
        if (downhill := self.model.downhill) is None:
            return None
        x = torch.add(self.z.z, downhill, alpha=math.sqrt(8 * (fall + self.noise)))
        point = yield from self.corrected(self.model.face.retract(x))
        return point if point is not None and self.fall(point) > fall else None

    def remaining(self, point: Iterate) -> float:
        """The decrement that the model leaves at `point`."""
        slopes = self.model.steps @ self.gradient(point)
        return dot(slopes, slopes) / 2 + self.model.unexplained

    def unpins(self, point: Iterate) -> bool:
        """Whether a coordinate that the model has held would move from `point`.

        A tiny error of the intercept can pin a column with an offset, however much that would gain.
        """
        face = self.model.face
        return not face.is_guessed and bool((point.residual * (1 - face.free)).any())

    def fall(self, point: Iterate) -> float:
        """How far `point` is below `z`, beyond rounding."""
        return max(-self.rise(point) - self.noise, 0.0)

    def corrected(self, x: Tensor, rival: Iterate | None = None) -> Task[Iterate | None]:
        """Evaluate `x`. If it has run up the side of a curved valley, go back to the floor.

        Newton steps along the stiff directions alone do that, without undoing the progress.
        """
        model, point = self.model, (yield from self.evaluate(x))
        if point is None or not len(self.model.steps):
            return point
        goal, stiff, factor = self.rise(rival) if rival else 0.0, self._stiff_steps, 1.0
        slopes = stiff @ self.gradient(point)
        for _ in range(CORRECTIONS):
            squared = dot(slopes, slopes)
            if not factor * squared / 2 > max(self.noise, abs(self.rise(point) - goal) / 4):
                break
            other = yield from self.evaluate(model.face.retract(point.z - factor * slopes @ stiff))
            if other is None:
                break
            left = stiff @ self.gradient(other)
            factor *= min(squared / max(squared - dot(left, slopes), squared / 4), 4)  # the secant
            if self.rise(other) < self.rise(point):
                point, slopes = other, left
            else:
                factor = min(factor, 0.5)
        return point

    @cached_property
    def _stiff_steps(self) -> Tensor:
        """Conjugate steps that span the directions far stiffer than the model's own step."""
        model, steps = self.model, self._path.steps
        border = min(math.sqrt(2 * model.decrement) / (model.length(model.step) or math.inf), STIFF)
        gram = ((steps * model.metric) @ steps.T).cpu().double().nan_to_num_()
        softness, mixes = torch.linalg.eigh(gram)  # the inverse curvatures
        kept = softness * max(border, math.sqrt(model.eps)) < 1
        return like(mixes[:, kept].T, steps) @ steps

    def gradient(self, point: Iterate) -> Tensor:
        """The objective's gradient at `point`, on the face of `z`."""
        change = self.model.face.gradient_change(point.z - self.z.z)
        return self.model.face.gradient + (point.gradient - self.z.gradient) + change

    def evaluate(self, x: Tensor) -> Task[Iterate | None]:
        if not math.isfinite(dot(x, x)):
            return None
        evaluation = yield from self.subject.oracle.evaluate(x)
        return self.subject.point(evaluation) if evaluation.finite else None

    def rise(self, point: Iterate) -> float:
        return (point.loss - self.z.loss) + (point.g - self.z.g)

    def _is_lower(self, point: Iterate) -> bool:
        z, rise = self.z, self.rise(point)
        if not abs(rise) <= self.noise:
            return rise < 0
        # The values cannot tell, but the slopes at both ends can.
        return dot(point.z - z.z, self.model.face.gradient + self.gradient(point)) < 0

    @cached_property
    def _path(self) -> _Path:
        """The model's step if each coordinate that meets a kink stays there.

        Clipping alone would break the balance between nearly dependent coordinates. So the rest of
        the step is projected, in the model's own metric, on the steps that leave that one alone.
        """
        model, z = self.model, self.z.z
        steps, x, rest = model.steps, z, model.step
        crossers = int((model.face.clip(z + rest) != z + rest).sum())
        if not 0 < crossers <= len(steps) or model.has_dropped_pairs:
            return _Path(rest, crossers > 0, steps)
        mix = -(steps @ model.face.gradient)
        for _ in range(len(steps)):
            clipped = model.face.clip(x + rest)
            crossed = (clipped != x + rest) & (rest != 0)
            share, index = torch.where(crossed, (clipped - x) / rest, math.inf).min(0)
            if not share < math.inf:
                return _Path(x + rest - z, True, steps)
            x, mix = x + share.clamp_(0, 1) * rest, mix * (1 - share)
            x[index] = clipped[index]
            normal = steps[:, index] / steps[:, index].abs().max()
            steps = steps - torch.outer(normal / (normal @ normal), normal @ steps)
            steps[:, index] = 0
            rest = mix @ steps
        return _Path(x - z, True, steps)
