"""The default direction: a quasi-Newton model of the loss, minimised on a face of `g`."""

import math
from typing import Any

import torch
from torch import Tensor

from .._checks import integer
from .._point import Point
from .._scalars import dot
from ._base import Direction
from ._face import minimise_on_face
from ._pairs import Pairs, has_curvature
from ._residual import LBFGS


class SubspaceLBFGS(Direction):
    """L-BFGS on the coordinates that the prox leaves free, with `memory` pairs.

    The pairs model the loss alone, so they outlive changes of the stepsize and of the support. The
    regularizer adds its exact curvature, and a coordinate that would cross a kink stops there. With
    a regularizer that has no such structure (`Nuclear`, `Rank`, your own) this is `LBFGS(memory)`.

    By default `memory` is 50 for up to 10000 parameters, where pairs are cheap, and 20 beyond.
    """

    def __init__(self, memory: int | None = None) -> None:
        self.memory = None if memory is None else integer("memory", memory, 1)
        self._diagonal: Tensor | None = None  # an estimate of the Hessian's, up to a factor
        self._prepare(0)

    def propose(self, point: Point) -> Tensor | None:
        if not point._penalty.has_faces:
            return self._unstructured.propose(point)
        if not self._pairs or self._diagonal is None:
            return None
        return minimise_on_face(point, self._pairs, self._metric(self._diagonal, point._free))

    def update(self, old: Point, new: Point) -> None:
        if not new._penalty.has_faces:
            return self._unstructured.update(old, new)
        s, y = new.z - old.z, new.gradient - old.gradient
        if (tension := new._tension()) is not None:
            y.addcmul_(tension, s)
        if not has_curvature(s, y):
            # Powell's damping: pretend to a little curvature, so that the next step is longer.
            promised = -dot(old._pull, s)
            if not promised > 0:
                return None
            y.add_(old._pull, alpha=dot(s, y) / promised - 0.2)
            if not has_curvature(s, y):
                return None
        self._learn_diagonal(s, y)
        return self._pairs.add(s, y, conjugate=True)

    def reset(self) -> None:
        self._pairs.clear()
        self._diagonal = None
        self._unstructured.reset()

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

    def _identity(self) -> str:
        return f"SubspaceLBFGS({self._pairs.memory})"

    def _prepare(self, size: int) -> None:
        memory = self.memory or (50 if size <= 10_000 else 20)
        self._pairs, self._unstructured = Pairs(memory), LBFGS(memory)

    def _learn_diagonal(self, s: Tensor, y: Tensor) -> None:
        """The diagonal of a BFGS update, scaled first (Gilbert and Lemaréchal, 1989)."""
        curvature = dot(s, y)
        diagonal = torch.ones_like(s) if self._diagonal is None else self._diagonal
        image = y / diagonal
        diagonal.mul_(dot(y, image) / curvature)
        torch.mul(diagonal, s, out=image)
        image.div_(math.sqrt(dot(image, s)))
        diagonal.addcmul_(image, image, value=-1).addcmul_(torch.div(y, curvature, out=image), y)
        top = diagonal.max().item()
        self._diagonal = diagonal.clamp_(min=1e-14 * top) if 0 < top < math.inf else None

    def _metric(self, diagonal: Tensor, free: Tensor | None) -> Tensor:
        """Scale the diagonal to the curvature that the newest pair shows."""
        s, y = self._pairs.newest
        scaled = y / diagonal
        steep = dot(y, scaled if free is None else scaled.mul_(free))
        flat = 1 / dot(s, torch.mul(s, diagonal, out=scaled))
        # The usual choice is `steep` alone, which errs on the short side.
        return torch.mul(diagonal, max(steep, flat) ** 0.8 * flat**0.2, out=scaled)
