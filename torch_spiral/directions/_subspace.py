"""The default direction: a quasi-Newton model of the loss, minimised on a face of `g`."""

import math
from typing import Any

import torch
from torch import Tensor

from .._core.checks import integer
from .._core.point import Iterate, Point
from .._core.scalars import dot, epsilon
from ._base import Direction
from ._face import minimise_on_face
from ._pairs import HoldsPairs, Pairs, has_curvature
from ._residual import LBFGS

DAMPING = 0.2  # Powell's share of the promised slope that a pair without curvature pretends to
# The most pairs, and the entries that they may hold before their time outweighs the passes saved.
ON_A_FACE, UNCONSTRAINED, LEAST_MEMORY = (50, 500_000), (100, 2_000_000), 20
# Between the long (0) and the short (1) step of Barzilai and Borwein: with no pairs, and how much
# less with the most.
CAUTION, BOLDNESS = 0.87, 0.35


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

    def __init__(self, memory: int | None = None) -> None:
        self.memory = None if memory is None else integer("memory", memory, 1)
        self.reset()

    def propose(self, point: Point) -> Tensor | None:
        point = Iterate.of(point)
        if not point.penalty.has_faces:
            return self._unstructured.propose(point)
        if not self._pairs or self._diagonal is None:
            return None
        scale = self._scale(self._diagonal, point.free)
        if point.penalty.regularized:
            return minimise_on_face(point, self._pairs, self._diagonal, scale)
        return self._pairs.solve(_whole_gradient(point), self._diagonal * scale).neg_()

    def update(self, old: Point, new: Point) -> None:
        old, new = Iterate.of(old), Iterate.of(new)
        if not new.penalty.has_faces:
            if self._unstructured.gradient_changes(new) is None:
                self._unstructured = LBFGS(self._memory_for(new))
            return self._unstructured.update(old, new)
        s, y = new.z - old.z, new.gradient - old.gradient
        if (joint := new.joint_curvature()) is not None:
            y.addcmul_(joint, s)
        if not has_curvature(s, y):
            # Powell's damping: pretend to a little curvature, so that the next step is longer.
            promised = -dot(old.gradient_map, s)
            if not promised > 0:
                return None
            y.add_(old.gradient_map, alpha=dot(s, y) / promised - DAMPING)
            if not has_curvature(s, y):
                return None
        if not self._pairs:
            self._pairs = Pairs(self._memory_for(new))
        self._learn_diagonal(s, y)
        return self._pairs.add(s, y, conjugate=True)

    def reset(self) -> None:
        # The first pair settles the size of the memory.
        self._pairs, self._unstructured, self._diagonal = Pairs(1), LBFGS(1), None

    def state_dict(self) -> dict[str, Any]:
        return {
            "pairs": self._pairs.state_dict(),
            "diagonal": self._diagonal,
            "unstructured": self._unstructured.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._pairs.load_state_dict(state["pairs"])
        self._diagonal = state["diagonal"]
        self._unstructured.load_state_dict(state["unstructured"])

    def gradient_changes(self, point: Point) -> Tensor | None:
        return self._pairs.changes if self._pairs else self._unstructured.gradient_changes(point)

    def after_failure(self) -> None:
        diagonal = self._diagonal
        self.reset()
        self._diagonal = diagonal

    def start_from(
        self, point: Point, diagonal: Tensor, pairs: list[tuple[Tensor, Tensor]]
    ) -> bool:
        point = Iterate.of(point)
        if not point.penalty.has_faces or not 0 < diagonal.max() < math.inf:
            return False
        self._pairs, self._diagonal = Pairs(self._memory_for(point)), diagonal.clone()
        joint = point.joint_curvature()
        for s, y in pairs[-self._pairs.memory :]:
            y = y if joint is None else torch.addcmul(y, joint, s)
            if 0 < dot(s, y) < math.inf:
                self._pairs.add(s, y)
        return True

    def state_label(self) -> str:
        return f"SubspaceLBFGS({self.memory or ''})"

    def _memory_for(self, point: Iterate) -> int:
        # On a face the work grows with the square of the memory.
        most, entries = ON_A_FACE if point.penalty.regularized else UNCONSTRAINED
        return self.memory or min(max(entries // len(point.z), LEAST_MEMORY), most)

    def _learn_diagonal(self, s: Tensor, y: Tensor) -> None:
        """The diagonal of a BFGS update, scaled first (Gilbert and Lemaréchal, 1989)."""
        curvature = dot(s, y)
        diagonal = torch.ones_like(s) if self._diagonal is None else self._diagonal
        image = y / diagonal
        diagonal.mul_(dot(y, image) / curvature)
        torch.mul(diagonal, s, out=image)
        image.div_(math.sqrt(dot(image, s)))
        # No entry may cancel to less than its own rounding, however large the others are.
        image = torch.addcmul(diagonal, image, image, value=-1, out=image)
        torch.maximum(diagonal.mul_(16 * epsilon(s)), image, out=diagonal)
        diagonal.addcmul_(torch.div(y, curvature, out=image), y)
        top, least = diagonal.max().item(), torch.finfo(s.dtype).tiny ** 0.8
        self._diagonal = diagonal.clamp_(min=least * top) if 0 < top < math.inf else None

    def _scale(self, diagonal: Tensor, free: Tensor | None) -> float:
        """The factor on the diagonal, from the curvature that the newest pair shows."""
        s, y = self._pairs.newest
        scaled = y / diagonal
        steep = dot(y, scaled if free is None else scaled.mul_(free))
        flat = 1 / dot(s, torch.mul(s, diagonal, out=scaled))
        # The usual choice is `steep` alone, which errs on the short side. A step that is too long
        # reveals more, and the longer the memory, the more that is worth.
        fullness = min(len(self._pairs) / UNCONSTRAINED[0], 1)
        return flat * max(steep / flat, 1.0) ** (CAUTION - BOLDNESS * fullness)


def _whole_gradient(point: Iterate) -> Tensor:
    """The gradient at `z` of the loss and any weight decay."""
    if (joint := point.joint_curvature()) is None:
        return point.gradient
    return torch.addcmul(point.gradient, joint, point.z, out=joint)
