"""Decisions that hold up where function values no longer resolve a difference.

The functions of floats alone are also compiled into the sweep of `LinearModel`.
"""

import math

from torch import Tensor

from .._point import Evaluation, Point
from .._scalars import dot, norm

COLLAPSED = 0.01  # of the recent ‖z‖; smaller weights say nothing of the problem's scale


def loss_noise(loss: float, length: float, stiffness: float, extent: float, eps: float) -> float:
    """The most that rounding may add to the change of a loss over a step of some `length`.

    A loss may be a small difference of terms as large as `stiffness extent²`. That bound is too
    generous to apply to any but short steps.
    """
    short = length <= 8 * math.sqrt(eps) * extent
    return 16 * eps * (abs(loss) + (stiffness * extent * extent if short else 0.0))


def loss_change(
    old: float, new: float, before: float, after: float, noise: float, eps: float
) -> float:
    """`new − old`, or the trapezoid rule on the slopes at both ends where that is more exact."""
    measured, estimate = new - old, (before + after) / 2
    error = abs(measured - estimate)
    # No change at all, or one outside of what the two slopes span, is the mark of rounding.
    if measured == 0 or abs(after - before) / 2 < error <= noise:
        return estimate if measured != 0 or before * after > 0 or error <= noise else measured
    slack = 4 * eps * (abs(old) + abs(new))
    return min(max(estimate, measured - slack), measured + slack)


def exceeds(
    excess: float, length: float, stiffness: float, extent: float, steepness: float, eps: float
) -> bool:
    """Whether a failure of the descent lemma is more than the rounding of gradients explains."""
    return not excess <= 16 * eps * length * (stiffness * extent + steepness)


class Move:
    """The scalars of a step between two evaluated points."""

    def __init__(self, old: Point, new: Evaluation, extent: float) -> None:
        step = new.z - old.z
        self.old, self.new = old, new
        self.extent = max(extent, old._evaluation.size)
        self.length = norm(step)
        self.noise = loss_noise(old.loss, self.length, old._stiffness, self.extent, new.eps)
        self.before = dot(old.gradient, step)
        self.change = new.loss - old.loss
        self.bend = self.turn = math.nan  # ⟨s, y⟩ and ‖y‖, unknown without a gradient
        if len(new.gradient):
            y = new.gradient - old.gradient
            self.bend, self.turn = dot(step, y), norm(y)
            after = self.before + self.bend
            self.change = loss_change(old.loss, new.loss, self.before, after, self.noise, new.eps)

    def breaks(self, bound: float) -> bool:
        """Whether the paper's `p(new, old)` is above `bound`."""
        excess, old = self.change - self.before - bound, self.old
        if math.isnan(self.bend):
            return not excess <= self.noise
        steepness = old._evaluation.steepness
        return exceeds(excess, self.length, old._stiffness, self.extent, steepness, self.new.eps)

    def is_surprising(self) -> bool:
        """Whether the two ends look as if they came from different functions."""
        old, measured = self.old, self.new.loss - self.old.loss
        if math.isnan(self.bend):
            return not abs(measured - self.before) <= old._distance + self.noise
        slack = 16 * self.new.eps * (old._stiffness * self.extent + old._evaluation.steepness)
        smooth = abs(measured - self.before - self.bend / 2) <= 0.4 * abs(self.bend) + self.noise
        return not (smooth and self.turn <= 10 * old._stiffness * self.length + slack)

    def curvature(self) -> float | None:
        """The `1 / γ̂` that this step shows the loss to need, if it is long enough to show any."""
        if not self.length > 64 * self.new.eps * self.extent:
            return None
        kernel, stretched = self.old._steps.kernel, self.length
        if kernel._coefficients() != (0, 1):
            stretched = norm(kernel._change(self.new.z, self.old.z)) or math.inf
        ratio = self.turn / stretched
        # Dividing by the cosine gives ‖y‖² / ⟨s, y⟩, the tighter bound of a convex loss.
        cosine = self.bend / self.turn / self.length if self.turn else 1.0
        return ratio / cosine if cosine > 0.02 else ratio


def model_noise(old: Point, new: Point) -> float:
    """The rounding in the difference of two points' values of `g` and linear models."""
    evaluation = old._evaluation
    terms = abs(old._g_at_v) + abs(new._g_at_v) + 2 * abs(old._slope)
    return 4 * evaluation.eps * (terms + evaluation.steepness * evaluation.size)


def rises_in_any_units(move: Move, old: Point, new: Point) -> bool:
    """Whether the objective rose by more than rounding, judged coordinate by coordinate.

    The other bounds here multiply the largest weight by the steepest slope. In raw units those
    belong to different coordinates, and their product can exceed the whole objective.
    """
    measured, estimated = (loss + new._g - old._g for loss in (new.loss - old.loss, move.change))
    if max(measured, estimated) <= 0:
        return False
    eps, sizes = move.new.eps, magnitudes(old._evaluation, move.extent)
    slack = 8 * eps * (abs(old._g) + dot(old.gradient.abs(), sizes))
    change = (new.gradient - old.gradient).abs_()
    bend = dot(change, (new.z - old.z).abs_())
    # The loss may be a small difference of terms as large as `⟨z, H z⟩`, as the step sees that.
    terms = dot(change, sizes) ** 2 / bend if bend else math.inf
    return estimated > slack or measured > slack + math.sqrt(eps) * abs(old.loss) + 16 * eps * terms


def magnitudes(here: Evaluation, extent: float) -> Tensor:
    """The size of each weight, with a floor if all have collapsed from a recent norm `extent`."""
    floor = COLLAPSED * extent / math.sqrt(len(here.z))
    return here.z.abs().add_(floor if has_collapsed(here, extent) else 0.0)


def has_collapsed(here: Evaluation, extent: float) -> bool:
    """Whether the weights may be on their way to a solution of zero."""
    return here.size < COLLAPSED * extent


def lyapunov_change(move: Move, old: Point, new: Point) -> float:
    """`L(new.v, new.z) − L(old.v, old.z)`, from the residuals where the values cannot tell."""
    measured, noise = move.change + new._model - old._model, model_noise(old, new)
    if not abs(measured) <= noise:
        return measured
    # The trapezoid rule on the envelope, whose gradient is ∇²ĥ (z − v).
    along = dot(old._pull + new._pull, new.z - old.z)
    return (along - dot(old.residual + new.residual, new.gradient - old.gradient)) / 2
