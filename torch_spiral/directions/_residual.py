"""The paper's quasi-Newton directions, `d = −H (z − v)`.

The residual is a different map for each stepsize, so its pairs are void once that changes.
"""

import math
from typing import Any

from torch import Tensor

from .._checks import integer
from .._point import Point
from .._scalars import dot
from ._base import Direction
from ._pairs import Pairs, has_curvature


class LBFGS(Direction):
    """L-BFGS on the residual `z − v`, with `memory` pairs. The paper uses 5."""

    def __init__(self, memory: int = 5) -> None:
        self.memory = integer("memory", memory, 1)
        self._pairs = Pairs(self.memory)
        self._stepsize = 0.0

    def propose(self, point: Point) -> Tensor | None:
        if not self._pairs or point.stepsize != self._stepsize:
            return None
        change = self._pairs.newest[1]
        return self._pairs.solve(point.v - point.z, dot(change, change))

    def update(self, old: Point, new: Point) -> None:
        if new.stepsize != self._stepsize:
            self.reset()
            self._stepsize = new.stepsize
        s, y = new.z - old.z, new.residual - old.residual
        if old.stepsize == new.stepsize and has_curvature(s, y):
            self._pairs.add(s, y)

    def reset(self) -> None:
        self._pairs.clear()

    def state_dict(self) -> dict[str, Any]:
        return {"pairs": self._pairs.state_dict(), "stepsize": self._stepsize}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._pairs.load_state_dict(state["pairs"])
        self._stepsize = state["stepsize"]

    def _identity(self) -> str:
        return f"LBFGS({self.memory})"


class Broyden(Direction):
    """Broyden's method on the residual `z − v`, restarted after `memory` updates.

    Powell's safeguard keeps the operator nonsingular.
    """

    _LEAST_RATIO = 1e-2  # of ⟨s, H y⟩ to ‖s‖²

    def __init__(self, memory: int = 50) -> None:
        self.memory = integer("memory", memory, 1)
        # H = scale I + Σ left rightᵀ over the first `count` rows.
        self._rows: Tensor | None = None
        self._count, self._scale, self._stepsize = 0, 1.0, 0.0

    def propose(self, point: Point) -> Tensor | None:
        if not self._count or point.stepsize != self._stepsize:
            return None
        return self._apply(point.v - point.z)

    def update(self, old: Point, new: Point) -> None:
        if new.stepsize != self._stepsize:
            self._count, self._stepsize = 0, new.stepsize
        s, y = new.z - old.z, new.residual - old.residual
        length = dot(s, s)
        if old.stepsize != new.stepsize or not 0 < length < math.inf:
            return
        if self._count in (0, self.memory) or self._rows is None:
            self._rows, self._count = s.new_empty(self.memory, 2, len(s)), 0
            self._scale = dot(s, y) / dot(y, y) if has_curvature(s, y) else 1.0
        image = self._apply(y)
        ratio = dot(s, image) / length
        if abs(ratio) < self._LEAST_RATIO:
            safe = math.copysign(self._LEAST_RATIO, ratio)
            image, ratio = s.lerp(image, (1 - safe) / (1 - ratio)), safe
        size = math.sqrt(length)
        self._rows[self._count, 1] = self._apply(s / size, transposed=True)
        self._rows[self._count, 0] = (s - image) / (ratio * size)
        self._count += 1

    def reset(self) -> None:
        self._count = 0

    def state_dict(self) -> dict[str, Any]:
        rows = self._rows[: self._count] if self._count and self._rows is not None else None
        return {"rows": rows, "scale": self._scale, "stepsize": self._stepsize}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        rows, self._scale, self._stepsize = state["rows"], state["scale"], state["stepsize"]
        self._count = 0 if rows is None else len(rows)
        if rows is not None:
            self._rows = rows.new_empty(self.memory, *rows.shape[1:])
            self._rows[: self._count] = rows

    def _identity(self) -> str:
        return f"Broyden({self.memory})"

    def _apply(self, x: Tensor, *, transposed: bool = False) -> Tensor:
        assert self._rows is not None
        left, right = self._rows[: self._count].unbind(1)
        if transposed:
            left, right = right, left
        return self._scale * x + (right @ x) @ left
