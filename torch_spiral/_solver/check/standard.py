"""Which falls of the objective count."""

import math

from .model import CLEAR, SOFT, Model
from .probes import is_uneven
from .report import History, Subject

ROUNDING = 1000  # a dtype may fail to gain the last `ROUNDING · eps` of the objective
EXACT = 100  # a fit counts as exact below a relative error of `EXACT · tol`
FINEST = 1e-13  # sums in float64 have no smaller relative error than this
# `g` matters from this share of the objective up, and a gain from this share of `g`.
PENALISED = 0.01


class Standard:
    """The thresholds of one check. None depends on the units of the weights or of the loss."""

    def __init__(self, subject: Subject, history: History, tol: float) -> None:
        self.subject, self.history, self.tol = subject, history, tol
        self.z, self.eps = subject.z, subject.z.evaluation.eps
        objective = abs(self.z.loss + self.z.g)
        self.material = max(tol, self.eps) * objective
        self.negligible = tol**2 * self.material  # a gain behind which no soft direction can hide
        # The objective of a close fit is small beside its terms, and has few digits in float32.
        self.tolerable = max(tol, ROUNDING * self.eps) * objective
        # An objective below `_resolution · ⟨z, D z⟩` is lost in the rounding of the weights.
        self._resolution = max(4 * self.eps, FINEST) ** 2
        # the relative error within which weights count as right
        self._accuracy = max(1e-6, 10 * tol)

    def fits_exactly(self, model: Model, softest: float = 1.0) -> bool:
        """Whether the objective is all but zero, so that no fall is small in proportion to it."""
        left, softest = max(model.objective, model.gain), min(model.softest, softest)
        # Where large weights cancel, rounding alone is no excuse: centred data would do better.
        if left < self._resolution * model.size and softest > SOFT:
            return model.length(model.step) <= self._accuracy * math.sqrt(model.size)
        if model.gain > PENALISED * abs(self.z.g) > PENALISED**2 * model.objective:
            return False  # the regularizer has a say, and the weights do not heed it yet
        # An intercept may dwarf all else, if the targets have an offset. So leave out the largest.
        size = model.size_of_the_rest * softest
        return left < (EXACT * self.tol) ** 2 * size and left <= self.tol * self.history.highest

    def has_all_but_gone(self, model: Model) -> bool:
        """Whether the objective has fallen as far as an exact fit does at the tolerance."""
        return model.objective < self.tol**2 * self.history.highest

    def is_at_a_flat_zero(self, model: Model) -> bool:
        """Whether this is a minimum such as that of `x⁴`, too flat for probes to model."""
        settled = (model.step.abs() <= math.sqrt(self.tol) * self.z.z.abs()).all()
        raw = model.softest <= SOFT or is_uneven(model.metric) or model.size > self.history.highest
        return self.has_all_but_gone(model) and not raw and bool(settled)

    def may_be_in_a_valley(self, model: Model) -> bool:
        """Whether a real slope has so little curvature that the fall may go far beyond the model's.

        A curved valley looks stiffer than its floor is, so only a slope within rounding is safe.
        """
        noise = model.eps**2 * model.size + model.rounding / (model.softest or math.inf)
        # Probes also fail on a weight whose gradient is all rounding, but then they seem stiff.
        is_open = model.is_open and model.last_curvature < CLEAR and not model.face.is_guessed
        return is_open or (model.softest < SOFT**2 and model.gain > CLEAR * noise)

    def is_close(self) -> bool:
        """Whether the residual is within the tolerance, or as small as the objective can show."""
        return self.history.is_level or self.z.optimality <= self.tol * self.subject.scale

    def is_short(self, model: Model, gain: float) -> bool:
        """Whether the Newton step with this `gain` is within `tol`: `2 gain ≤ tol² ⟨z, D z⟩`."""
        return 2 * gain <= self.tol**2 * model.size
