"""A quasi-Newton model of the loss with limited memory, minimised on a face of `g`."""

from typing import Any

import torch
from torch import Tensor

from .._basics.checks import integer
from .._basics.scalars import dot, epsilon
from .._core.point import Iterate, Point
from ._base import Direction
from ._face import CompactSystem, minimise_on_face
from ._pairs import HoldsPairs, Pairs
from ._proximal import minimise_with_prox
from ._residual import LBFGS

DAMPING = 0.2  # Powell's share of the promised slope that a pair without curvature pretends to
# The most pairs, and the entries that they may hold before their time outweighs the passes saved.
ON_A_FACE, UNCONSTRAINED, LEAST_MEMORY = (50, 500_000), (100, 2_000_000), 20
# Between the long (0) and the short (1) step of Barzilai and Borwein: with no pairs, and how much
# less with the most.
CAUTION, BOLDNESS = 0.87, 0.35
QUADRATIC = 0.03  # of ⟨s, y⟩: a smaller miss of the trapezoid rule leaves a pair as it is
EARLY = 30  # steps; by then the loss is about quadratic over a step, or else has kinks
MOST_CORRECTION = 4.0  # the factor by which values may correct the curvature of a pair


class SubspaceLBFGS(Direction, HoldsPairs):
    """L-BFGS on the coordinates that the prox leaves free, with `memory` pairs.

    The pairs model the loss alone, so they outlive changes of the stepsize and of the support. The
    regularizer adds its exact curvature, and a coordinate that would cross a kink stops there. With
    a regularizer that has no such structure (`Nuclear`, `Rank`) this is `LBFGS(memory)`.

    By default `memory` is 20 for 100000 parameters or more. For fewer, where pairs are cheap, it
    rises to 50, or to 100 if there is no regularizer.
    """

    _pairs: Pairs
    _unstructured: LBFGS
    _diagonal: Tensor | None  # an estimate of the Hessian's, up to a factor
    _needs_faces = True  # as the paper's iterates have it; the default models any loss
    _suspect = 0  # steps to come after which a failure is no longer the second in a row

    def __init__(self, memory: int | None = None) -> None:
        self.memory = None if memory is None else integer("memory", memory, 1)
        self.reset()

    def propose(self, point: Point) -> Tensor | None:
        point = Iterate.of(point)
        if not self._models(point):
            return self._unstructured.propose(point)
        if not self._pairs or self._diagonal is None:
            return None
        metric = self._metric(self._diagonal, point.free)
        if not point.penalty.has_faces:
            return minimise_with_prox(point, self._pairs, metric)
        if point.penalty.regularized:
            return minimise_on_face(point, CompactSystem(point, self._pairs, metric))
        return self._pairs.solve(point.whole_gradient(), metric).neg_()

    def stays_on_face(self, point: Point) -> bool:
        return self._needs_faces or Iterate.of(point).penalty.has_faces

    def update(self, old: Point, new: Point) -> None:
        old, new, self._suspect = Iterate.of(old), Iterate.of(new), max(self._suspect - 1, 0)
        if not self._models(new):
            if self._unstructured.gradient_changes(new) is None:
                self._unstructured = LBFGS(self._memory_for(new))
            return self._unstructured.update(old, new)
        s, y = new.z - old.z, new.gradient - old.gradient
        self._correct(old, new, s, y)
        if (joint := new.joint_curvature()) is not None:
            y.addcmul_(joint, s)
        if not self._learn(old, s, y) and (promised := -dot(old.gradient_map, s)) > 0:
            # Powell's damping: pretend to a little curvature, so that the next step is longer.
            self._learn(old, s, y.add_(old.gradient_map, alpha=dot(s, y) / promised - DAMPING))
        return None

    def reset(self) -> None:
        # The first pair settles the size of the memory.
        self._pairs, self._unstructured, self._diagonal = Pairs(1), LBFGS(1), None
        self._suspect = 0

    def state_dict(self) -> dict[str, Any]:
        return {
            "pairs": self._pairs.state_dict(),
            "diagonal": self._diagonal,
            "unstructured": self._unstructured.state_dict(),
        } | ({"suspect": self._suspect} if self._suspect else {})

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._pairs.load_state_dict(state["pairs"])
        self._diagonal, self._suspect = state["diagonal"], state.get("suspect", 0)
        self._unstructured.load_state_dict(state["unstructured"])

    def gradient_changes(self, point: Point) -> Tensor | None:
        return self._pairs.changes if self._pairs else self._unstructured.gradient_changes(point)

    def after_failure(self) -> None:
        """One failure may be the place's fault. At the second in a row only the diagonal stays."""
        if self._suspect:
            diagonal = self._lasting_diagonal()
            self.reset()
            self._diagonal = diagonal
        else:
            self._suspect = 2  # the plain step of this iteration counts too

    def start_from(
        self, point: Point, diagonal: Tensor, pairs: list[tuple[Tensor, Tensor]]
    ) -> bool:
        point = Iterate.of(point)
        if not self._models(point) or not 0 < diagonal.max() < torch.inf:
            return False
        self._pairs, self._diagonal = Pairs(self._memory_for(point)), diagonal.clone()
        joint = point.joint_curvature()
        for s, y in pairs[-self._pairs.memory :]:
            y = y if joint is None else torch.addcmul(y, joint, s)
            if 0 < dot(s, y) < torch.inf:
                self._pairs.add(s, y)
        return True

    def state_label(self) -> str:
        return f"SubspaceLBFGS({self.memory or ''})"

    def _models(self, point: Iterate) -> bool:
        """Whether the pairs are those of the loss, and not of the residual."""
        return point.penalty.has_faces or not self._needs_faces

    def _memory_for(self, point: Iterate) -> int:
        # On a face the work grows with the square of the memory.
        most, entries = ON_A_FACE if point.penalty.regularized else UNCONSTRAINED
        return self.memory or min(max(entries // len(point.z), LEAST_MEMORY), most)

    def _lasting_diagonal(self) -> Tensor | None:
        return self._diagonal

    def _correct(self, old: Iterate, new: Iterate, s: Tensor, y: Tensor) -> None:
        """Give `y` the curvature at the step's end, by a cubic (Zhang, Deng and Chen, 1999)."""
        if new.slopes is None or self._pairs.added >= EARLY:
            return
        (before, after), here = new.slopes, old.evaluation
        curvature, miss = after - before, 2 * (old.loss - new.loss) + before + after
        noise = 32 * here.eps * (abs(old.loss) + old.stiffness * here.size**2)
        if curvature > 0 and abs(miss) > QUADRATIC * curvature + noise:
            factor = min(max(1 + 3 * miss / curvature, 1 / MOST_CORRECTION), MOST_CORRECTION)
            image = s if self._diagonal is None else s * self._diagonal
            y.addcdiv_(image, torch.dot(image, s), value=(factor - 1) * curvature)

    def _learn(self, old: Iterate, s: Tensor, y: Tensor) -> bool:
        """Take in a pair and return true, if it has curvature."""
        if not self._pairs:
            self._pairs = Pairs(self._memory_for(old))
        diagonal = torch.ones_like(s) if self._diagonal is None else self._diagonal
        image, scratch = diagonal * s, y / diagonal
        overlaps = self._pairs.overlaps(s, y, (s, image), (y, scratch))
        if not overlaps.has_curvature:
            return False
        # The diagonal of a BFGS update, scaled first (Gilbert and Lemaréchal, 1989).
        curvature, (flat, steep) = overlaps.curvature, overlaps.extras
        self._diagonal = None
        if 0 < flat < torch.inf and 0 < steep / curvature < torch.finfo(s.dtype).max:
            image.div_(flat**0.5)
            # No entry may cancel to less than its own rounding, however large the others are.
            torch.addcmul(diagonal, image, image, value=-1, out=image)
            torch.maximum(diagonal.mul_(16 * epsilon(s)), image, out=diagonal)
            diagonal.mul_(steep / curvature).addcmul_(torch.div(y, curvature, out=scratch), y)
            least = diagonal.max().mul_(torch.finfo(s.dtype).tiny ** 0.8)
            self._diagonal = diagonal.clamp_(min=least)
        del image, scratch
        self._pairs.add(s, y, overlaps, conjugate=True)
        return True

    def _metric(self, diagonal: Tensor, free: Tensor | None) -> Tensor:
        """The diagonal, scaled to the curvature that the newest pair shows."""
        s, y = self._pairs.newest
        scaled = y / diagonal
        steep = torch.dot(y, scaled if free is None else scaled.mul_(free))
        softness = torch.dot(s, torch.mul(s, diagonal, out=scaled))
        # The usual choice is `steep` alone, which errs on the short side. A step that is too long
        # reveals more, and the longer the memory, the more that is worth.
        power = CAUTION - BOLDNESS * min(len(self._pairs) / UNCONSTRAINED[0], 1)
        scale = steep.mul_(softness).clamp_(min=1).pow_(power).div_(softness)
        return torch.mul(diagonal, scale, out=scaled)
