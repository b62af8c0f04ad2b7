"""Decisions that hold up where function values no longer resolve a difference.

The functions of floats alone are also compiled into the sweep of `LinearModel`.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from .._basics.arrays import Array
from .._basics.scalars import dot, dots, norm
from .._core.evaluation import Evaluation
from .._core.point import Iterate

COLLAPSED = 0.01  # Weights below this share of the recent ‖z‖ say nothing of the problem's scale.
ACUTE = 0.02  # the cosine below which ⟨s, y⟩ is too small to divide by
# A smooth loss misses the trapezoid rule by less than this share of ⟨s, y⟩. A convex one with a
# kink may miss it by 0.5.
SKEW = 0.4
# A step that shows so many times the assumed curvature suggests that the loss has changed.
STIFFER = 10
NOISIEST = 50  # Noise of up to `NOISIEST √eps |loss|` in the loss is put down to rounding.
# A step shows a curvature only if it is so many times as long as the rounding of `z`.
RESOLVED = 64


def spacing(eps: float) -> float:
    """The relative length of a probe: far above rounding, yet short enough for a quadratic."""
    return eps ** (1 / 3) / 4


def loss_noise(
    loss: float, length: float, stiffness: float, recent_norm: float, eps: float
) -> float:
    """The most that rounding may add to the change of a loss over a step of some `length`.

    A loss may be a small difference of terms as large as `stiffness ‖z‖²`. That bound is too
    generous to apply to any but short steps.
    """
    short = length <= 8 * math.sqrt(eps) * recent_norm
    return 16 * eps * (abs(loss) + (stiffness * recent_norm * recent_norm if short else 0.0))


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
    excess: float,
    length: float,
    stiffness: float,
    recent_norm: float,
    gradient_norm: float,
    eps: float,
) -> bool:
    """Whether a failure of the descent lemma is more than the rounding of gradients explains."""
    return not excess <= 16 * eps * length * (stiffness * recent_norm + gradient_norm)


class FineTerms(NamedTuple):
    """What judges a step `s`, with gradient change `y`, whose fall is lost in rounding."""

    along: float  # ⟨the sum of the two gradient maps, s⟩
    across: float  # ⟨the sum of the two residuals, y⟩
    curvature_terms: float  # ⟨|y|, |s|⟩
    change_terms: float  # ⟨|y|, |z|⟩
    slope_terms: float  # ⟨|∇f|, |z|⟩


class Secant:
    """The scalars of a step between two evaluated points.

    `change` is that of the loss. It comes from the slopes wherever they are the more exact, which
    they are if the values differ from them by no more than the `seen_noise` of a linesearch.
    """

    _fine: tuple[Iterate, FineTerms] | None = None

    def __init__(
        self, old: Iterate, new: Evaluation, recent_norm: float, seen_noise: float = 0.0
    ) -> None:
        own, (z, gradient) = old.arrays, new.arrays(old.xp)
        self.old, self.new, step = old, new, z - own.z
        self.recent_norm = max(recent_norm, old.evaluation.size)
        y = gradient - own.gradient if gradient.shape[0] else None
        changes = (math.nan, math.nan) if y is None else ((step, y), (y, y))  # ⟨s, y⟩ and ‖y‖²
        length, self.slope, self.slope_change, turn = new.dots(
            (step, step), (own.gradient, step), *changes
        )
        self.length, self.change_norm = math.sqrt(length), math.sqrt(turn)
        self.noise = loss_noise(old.loss, self.length, old.stiffness, self.recent_norm, new.eps)
        self.change, estimate = new.loss - old.loss, self.slope + self.slope_change / 2
        # The error of the trapezoid rule. It is NaN if the new point has no gradient.
        self.error = abs(self.change - estimate)
        self.is_in_noise = self.error < seen_noise
        if self.is_in_noise:
            self.change = estimate
        elif y is not None:
            after = self.slope + self.slope_change
            self.change = loss_change(old.loss, new.loss, self.slope, after, self.noise, new.eps)

    def fine_terms(self, new: Iterate) -> "FineTerms":
        """The `FineTerms` of the step to `new`. Reading them waits once for the device."""
        if self._fine is None or self._fine[0] is not new:
            pairs = self._fine_pairs(new)  # a CPU needs no wait, and holds only one at a time
            self._fine = new, FineTerms(*dots(*(dot(*p) if new.z.is_cpu else p for p in pairs)))
        return self._fine[1]

    def _fine_pairs(self, end: Iterate) -> Iterator[tuple[Array, Array]]:
        old, new = self.old.arrays, end.arrays
        yield old.gradient_map + new.gradient_map, new.z - old.z
        residuals = old.z - old.v
        residuals += new.z - new.v
        yield residuals, (y := new.gradient - old.gradient)
        del residuals
        yield (y := abs(y)), abs(new.z - old.z)
        yield y, (sizes := magnitudes(self.old, self.recent_norm))
        yield abs(old.gradient), sizes

    def exceeds(self, bound: float) -> bool:
        """Whether the paper's `p(new, old)` is above `bound`."""
        excess, old = self.change - self.slope - bound, self.old
        if math.isnan(self.slope_change):
            return not excess <= self.noise
        gradient_norm = old.evaluation.gradient_norm
        return exceeds(
            excess, self.length, old.stiffness, self.recent_norm, gradient_norm, self.new.eps
        )

    def shows_noise(self) -> bool:
        """Whether the values differ by far more than the slopes allow, and rounding may be why."""
        most = NOISIEST * math.sqrt(self.new.eps) * abs(self.old.loss)
        return 2 * abs(self.slope_change) < self.error <= most

    def is_surprising(self) -> bool:
        """Whether the two ends look as if they came from different functions."""
        old, measured = self.old, self.new.loss - self.old.loss
        if math.isnan(self.slope_change):
            return not abs(measured - self.slope) <= old.distance + self.noise
        slack = (
            16 * self.new.eps * (old.stiffness * self.recent_norm + old.evaluation.gradient_norm)
        )
        smooth = (
            abs(measured - self.slope - self.slope_change / 2)
            <= SKEW * abs(self.slope_change) + self.noise
        )
        return not (smooth and self.change_norm <= STIFFER * old.stiffness * self.length + slack)

    def curvature(self) -> float | None:
        """The `1 / γ̂` that this step shows the loss to need, if it is long enough to show any."""
        if not self.length > RESOLVED * self.new.eps * self.recent_norm:
            return None
        kernel, stretched = self.old.stepsizes.kernel, self.length
        if not kernel.is_euclidean:
            stretched = norm(kernel.gradient_change(self.new.z, self.old.z)) or math.inf
        ratio = self.change_norm / stretched
        # Dividing by the cosine gives ‖y‖² / ⟨s, y⟩, the tighter bound of a convex loss.
        cosine = self.slope_change / self.change_norm / self.length if self.change_norm else 1.0
        return ratio / cosine if cosine > ACUTE else ratio


def model_noise(old: Iterate, new: Iterate) -> float:
    """The rounding in the difference of two points' values of `g` and linear models."""
    evaluation = old.evaluation
    terms = abs(old.g_at_v) + abs(new.g_at_v) + 2 * abs(old.slope)
    return 4 * evaluation.eps * (terms + evaluation.gradient_norm * evaluation.size)


def rises_in_any_units(secant: Secant, old: Iterate, new: Iterate) -> bool:
    """Whether the objective rose by more than rounding, judged coordinate by coordinate.

    The other bounds here multiply the largest weight by the steepest slope. In raw units those
    belong to different coordinates, and their product can exceed the whole objective.
    """
    measured, estimated = new.loss - old.loss + new.g - old.g, secant.change + new.g - old.g
    if estimated <= 0 and (measured <= 0 or secant.is_in_noise):
        return False
    eps, fine = secant.new.eps, secant.fine_terms(new)
    slack = 8 * eps * (abs(old.g) + fine.slope_terms)
    # The loss may be a small difference of terms as large as `⟨z, H z⟩`, as the step sees that.
    terms = fine.change_terms**2 / fine.curvature_terms if fine.curvature_terms else math.inf
    return estimated > slack or measured > slack + math.sqrt(eps) * abs(old.loss) + 16 * eps * terms


def magnitudes(point: Iterate, recent_norm: float) -> Array:
    """The size of each weight, with a floor if all have collapsed from their `recent_norm`."""
    sizes = abs(point.arrays.z)
    if has_collapsed(point.evaluation, recent_norm):
        sizes += COLLAPSED * recent_norm / math.sqrt(len(sizes))
    return sizes


def has_collapsed(here: Evaluation, recent_norm: float) -> bool:
    """Whether the weights may be on their way to a solution of zero."""
    return here.size < COLLAPSED * recent_norm


def lyapunov_change(secant: Secant, old: Iterate, new: Iterate) -> float:
    """`L(new.v, new.z) − L(old.v, old.z)`, from the residuals where the values cannot tell."""
    measured, noise = secant.change + new.model_value - old.model_value, model_noise(old, new)
    if not abs(measured) <= noise:
        return measured
    # The trapezoid rule on the envelope, whose gradient is ∇²ĥ (z − v).
    fine = secant.fine_terms(new)
    return (fine.along - fine.across) / 2
