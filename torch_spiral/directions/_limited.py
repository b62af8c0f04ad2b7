"""A model of the loss's curvature in limited memory: pairs, on top of a learnt diagonal."""

import math

from torch import Tensor

from .._basics.arrays import Array, finfo
from .._basics.scalars import dot
from .._core.penalty import Penalty
from .._core.point import Iterate
from ._face import CompactSystem, minimise_on_face
from ._pairs import Pairs
from ._proximal import minimise_with_prox

# The most pairs, and the entries that they may hold before their time outweighs the passes saved.
ON_A_FACE, UNCONSTRAINED, LEAST_MEMORY = (50, 500_000), (100, 2_000_000), 20
# The scale of the diagonal lies between the long (0) and the short (1) step of Barzilai and
# Borwein: here with no pairs, and so much lower with the most.
SHORT_STEP_WEIGHT, LONG_MEMORY_SHIFT = 0.87, 0.35
QUADRATIC = 0.03  # of ⟨s, y⟩: a smaller miss of the trapezoid rule leaves a pair as it is
EARLY = 30  # steps; by then the loss is about quadratic over a step, or else has kinks
MOST_CORRECTION = 4.0  # the factor by which values may correct the curvature of a pair


def most_pairs(penalty: Penalty) -> tuple[int, int]:
    """The most pairs, and the most entries in them. On a face the work grows as pairs squared."""
    return ON_A_FACE if penalty.regularized else UNCONSTRAINED


def default_memory(point: Iterate) -> int:
    """The number of curvature pairs to keep."""
    most, entries = most_pairs(point.penalty)
    return min(max(entries // len(point.z), LEAST_MEMORY), most)


class LimitedMemory:
    """L-BFGS. The diagonal estimates the Hessian's, up to a factor."""

    def __init__(self, pairs: Pairs, diagonal: Tensor | None = None) -> None:
        self.pairs, self.diagonal = pairs, diagonal

    def propose(self, point: Iterate) -> Tensor | None:
        """The step to the minimiser of the model plus `g`."""
        if not self.pairs.count or self.diagonal is None:
            return None
        penalty, metric = point.penalty, self.metric(point, point.arrays.free)
        if not penalty.has_faces:
            return minimise_with_prox(point, self.pairs, metric)
        if penalty.regularized:
            return minimise_on_face(CompactSystem(point, self.pairs, metric))
        return point.xp.tensor(-self.pairs.solve(point.arrays.whole_gradient(), metric))

    def metric(self, point: Iterate, free: Array) -> Array:
        """The diagonal, scaled to the curvature that the newest pair shows where `free`."""
        xp = point.xp
        (s, y), diagonal = self.pairs.use(xp).newest, xp.array(self.diagonal)
        scaled = y / diagonal
        if free is not None:
            scaled *= free
        steep = y.dot(scaled)
        softness = s.dot(xp.mul(s, diagonal, out=scaled))
        # The usual choice is `steep` alone, which errs on the short side. A step that is too long
        # reveals more, and the longer the memory, the more that is worth.
        power = SHORT_STEP_WEIGHT - LONG_MEMORY_SHIFT * min(self.pairs.count / UNCONSTRAINED[0], 1)
        return xp.mul(diagonal, xp.clamp(steep * softness, min=1) ** power / softness, out=scaled)

    def correct(self, old: Iterate, new: Iterate, s: Array, y: Array) -> None:
        """Give `y` the curvature at the step's end, by a cubic (Zhang, Deng and Chen, 1999)."""
        if new.slopes is None or self.pairs.added >= EARLY:
            return
        (before, after), here = new.slopes, old.evaluation
        curvature, miss = after - before, 2 * (old.loss - new.loss) + before + after
        noise = 32 * here.eps * (abs(old.loss) + old.stiffness * here.size**2)
        if curvature > 0 and abs(miss) > QUADRATIC * curvature + noise:
            factor = min(max(1 + 3 * miss / curvature, 1 / MOST_CORRECTION), MOST_CORRECTION)
            image = s if self.diagonal is None else s * old.xp.array(self.diagonal)
            old.xp.add(y, image / image.dot(s), alpha=(factor - 1) * curvature, out=y)

    def learn(self, point: Iterate, s: Array, y: Array) -> bool:
        """Take in a pair and return true, if it has curvature."""
        xp, limits = point.xp, finfo(s.dtype)
        diagonal = xp.ones_like(s) if self.diagonal is None else xp.array(self.diagonal)
        image, scratch = diagonal * s, y / diagonal
        overlaps = self.pairs.use(xp).overlaps(s, y, (s, image), (y, scratch))
        if not overlaps.has_curvature:
            return False
        # The diagonal of a BFGS update, scaled first (Gilbert and Lemaréchal, 1989).
        curvature, (flat, steep) = overlaps.curvature, overlaps.extras
        if 0 < flat < math.inf and 0 < steep / curvature < limits.max:
            image /= flat**0.5
            xp.addcmul(diagonal, image, image, value=-1, out=image)
            # No entry may cancel to less than its own rounding, however large the others are.
            diagonal *= 16 * limits.eps
            xp.clamp(diagonal, min=image, out=diagonal)
            diagonal *= steep / curvature
            xp.addcmul(diagonal, xp.div(y, curvature, out=scratch), y, out=diagonal)
            xp.clamp(diagonal, min=diagonal.max() * limits.tiny**0.8, out=diagonal)
            self.diagonal = xp.tensor(diagonal) if self.diagonal is None else self.diagonal
        else:
            self.diagonal = None
        del image, scratch
        self.pairs.add(s, y, overlaps, conjugate=True)
        return True

    def add_measured(self, point: Iterate, pairs: list[tuple[Tensor, Tensor]]) -> None:
        """Take in pairs of the loss alone, which leave the diagonal as it is."""
        xp, joint = point.xp, point.arrays.joint_curvature()
        for pair in pairs[-self.pairs.memory :]:
            s, y = map(xp.array, pair)
            y = y if joint is None else xp.addcmul(y, joint, s)
            if 0 < dot(s, y) < math.inf:
                self.pairs.use(xp).add(s, y)
