"""The points of a constrained run, and the problem that evaluates them."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._basics.scalars import dot, like
from .._core.evaluation import Evaluation
from .._replay.shard import ShardOracle
from .._solver.oracle import Task
from .envelopes import Regularization
from .jacobian import Jacobian, Jacobians
from .rows import Rows, widened

ROUNDING = 2.0  # times `eps` times the size of a row's terms
FADE = 0.7  # of the rounding that one tiny step has shown, in the next
VISIBLE = 0.01  # of a bound: no rounding excuses a row that misses it by more


class Linearisation:
    """The rows at one point. That costs no pass."""

    def __init__(
        self,
        z: Tensor,
        rows: Rows,
        values: Tensor,
        jacobian: Jacobian,
        before: "Linearisation | None",
    ) -> None:
        self.z, self.x, self.values, self.jacobian = z, widened(z), values, jacobian
        self.excess, self.eps = rows.excess(values), rows.eps
        terms = values.abs() + jacobian.terms(self.x)
        self.rounding = ROUNDING * rows.eps * terms
        if before is not None:
            self.rounding = self.rounding.maximum(self._noise(before, math.sqrt(rows.eps) * terms))
        self.holds = bool((self.excess.abs() <= self.rounding).all())
        bound = values - self.excess
        self.is_blurred = (self.excess.abs() > VISIBLE * bound.abs()) & (bound != 0)
        # How far each row may move down and up. One that is on a bound, to rounding, stays there.
        room = torch.stack([rows.low, rows.high]) - values
        room.masked_fill_((room.abs() <= self.rounding / 2) & ~self.is_blurred, 0)
        self.room, self.gaps = room.unbind(), room.abs().amin(0)  # the last to the nearer bound

    def binds(self, multipliers: Tensor) -> bool:
        """Whether each row that has a multiplier lies on the bound of that side."""
        slack = torch.where(multipliers > 0, self.room[1], -self.room[0])
        return bool(((slack <= self.rounding) | (multipliers == 0)).all())

    def _noise(self, before: "Linearisation", most: Tensor) -> Tensor:
        """The rounding of terms within a row, which the trapezoid rule shows on a tiny step."""
        step = self.x - before.x
        if not (is_tiny := self.jacobian.norms(step) <= most).any():
            return torch.zeros_like(most)
        first, last = before.jacobian.times(step), self.jacobian.times(step)
        error = (self.values - before.values - (first + last) / 2).abs_() - (last - first).abs_()
        return (2 * error).maximum(FADE * before.rounding).clamp_(max=most) * is_tiny


@dataclass(frozen=True)
class Point:
    """A point at which the loss is known too."""

    rows: Linearisation
    evaluation: Evaluation
    gradient: Tensor  # of the loss and of the quadratic part of `g`
    g: float

    @property
    def objective(self) -> float:
        """`f + g`."""
        return self.evaluation.loss + self.g

    def lagrangian_gradient(self, multipliers: Tensor) -> Tensor:
        """`gradient + Jᵀ multipliers`."""
        return self.gradient + self.rows.jacobian.transposed(multipliers)

    @cached_property
    def slope_terms(self) -> float:
        """`⟨|gradient|, |x|⟩`. The weights' rounding moves the loss by `eps` times this."""
        return dot(self.gradient.abs(), self.rows.x.abs())


class Problem:
    """The loss, the regularizer and the rows."""

    def __init__(self, oracle: ShardOracle, rows: Rows, g: Regularization) -> None:
        self.oracle, self.rows, self.g = oracle, rows, g
        self._jacobians = Jacobians(rows, len(g.like))

    def heed_the_clock(self) -> None:
        """Raise if the time is up, in work that makes no pass."""
        self.oracle.charge(0)

    def narrowed(self, x: Tensor) -> Tensor:
        """`x` as the model holds it."""
        return like(x, self.g.like)

    def nearest(self, x: Tensor) -> Tensor:
        """The nearest point that `g` allows, as the model holds it."""
        z = self.narrowed(x)
        return self.g.penalty.nearest(z) if math.isfinite(dot(z, z)) else z

    def begin(self, start: Evaluation) -> Point:
        """The first point."""
        if (rows := self.linearise(start.z, self.rows.values(start.z))) is None:
            raise ValueError(
                "The gradient of a constraint holds NaN or inf at the starting point. Start from "
                "weights at which it is finite."
            )
        return self.point(rows, start)

    def values(self, z: Tensor) -> Tensor | None:
        """The rows at a trial point, if it and they are finite."""
        self.heed_the_clock()
        if not math.isfinite(dot(z, z)):
            return None
        return values if (values := self.rows.values(z, trial=True)).isfinite().all() else None

    def linearise(
        self, z: Tensor, values: Tensor, before: Linearisation | None = None
    ) -> Linearisation | None:
        """The rows with their Jacobian, if that is finite."""
        jacobian = self._jacobians.at(z)
        return None if jacobian is None else Linearisation(z, self.rows, values, jacobian, before)

    def linearise_near(self, x: Tensor) -> Linearisation | None:
        """The same at the nearest point that `g` allows, if the rows are finite there."""
        values = self.values(z := self.nearest(x))
        return None if values is None else self.linearise(z, values)

    def point(self, rows: Linearisation, evaluation: Evaluation) -> Point:
        """Join the two."""
        gradient = torch.addcmul(widened(evaluation.gradient), self.g.decay, rows.x)
        return Point(rows, evaluation, gradient, self.g.value(rows.z))

    def evaluate(self, rows: Linearisation) -> Task[Point | None]:
        """Make a pass at a trial point. The answer is `None` unless it is finite."""
        evaluation = yield from self.oracle.evaluate(rows.z)
        return self.point(rows, evaluation) if evaluation.finite else None
