"""The paper's quasi-Newton directions, `d = −H (z − v)`."""

import math
from abc import abstractmethod
from typing import Any

from torch import Tensor

from .._basics.checks import integer
from .._basics.scalars import dot, epsilon, norm
from .._core.point import Point
from ._base import Direction
from ._pairs import Pairs, restored

# The residual is a different map for each stepsize, so pairs are void once that has changed. But
# divided by the stepsize it changes little while an adaptive sweep shrinks a few blocks of many.
DRIFT = 1.2


class _OnResidual(Direction):
    """A secant method for `(z − v) / γ̂ = 0`."""

    def __init__(self, memory: int) -> None:
        self.memory = integer("memory", memory, 1)
        self._stepsize = 0.0  # at which the memory was begun; 0 if it is empty

    @abstractmethod
    def _apply(self, x: Tensor) -> Tensor:
        """`H x`."""

    @abstractmethod
    def _learn(self, s: Tensor, y: Tensor) -> bool:
        """Update `H`, and return whether the pair was of use."""

    def propose(self, point: Point) -> Tensor | None:
        if not _close(point.stepsize, self._stepsize):
            return None
        return self._apply(point.residual.div_(-point.stepsize))

    def update(self, old: Point, new: Point) -> None:
        if not _close(new.stepsize, self._stepsize):
            self.reset()
        y = new.residual.div_(new.stepsize).sub_(old.residual.div_(old.stepsize))
        if _close(old.stepsize, new.stepsize) and self._learn(new.z - old.z, y):
            self._stepsize = self._stepsize or new.stepsize

    def reset(self) -> None:
        self._stepsize = 0.0

    def state_label(self) -> str:
        return f"{type(self).__name__}({self.memory})"


class LBFGS(_OnResidual):
    """L-BFGS on the residual `z − v`, with `memory` pairs. The paper uses 5."""

    def __init__(self, memory: int = 5) -> None:
        super().__init__(memory)
        self._pairs = Pairs(self.memory)

    def reset(self) -> None:
        super().reset()
        self._pairs.clear()

    def state_dict(self) -> dict[str, Any]:
        return {"pairs": self._pairs.state_dict(), "stepsize": self._stepsize}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._pairs.load_state_dict(state["pairs"])
        self._stepsize = state["stepsize"]

    def gradient_changes(self, point: Point) -> Tensor | None:
        return self._pairs.changes if self._pairs.count else None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_pairs": self._pairs.state_dict()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _pairs=restored(state["_pairs"]))

    def _apply(self, x: Tensor) -> Tensor:
        change = self._pairs.newest[1]
        return self._pairs.solve(x, dot(change, change))

    def _learn(self, s: Tensor, y: Tensor) -> bool:
        if useful := _is_acute(s, y):
            self._pairs.add(s, y)
        return useful


class Broyden(_OnResidual):
    """Broyden's method on the residual `z − v`, restarted after `memory` updates.

    Powell's safeguard keeps the operator nonsingular.
    """

    _LEAST_RATIO = 1e-2  # of ⟨s, H y⟩ to ‖s‖²

    def __init__(self, memory: int = 50) -> None:
        super().__init__(memory)
        # H = scale I + Σ left rightᵀ, over the first `count` pairs of rows.
        self._rows, self._count, self._scale = Tensor(), 0, 1.0

    def reset(self) -> None:
        super().reset()
        self._count = 0

    def state_dict(self) -> dict[str, Any]:
        rows = self._rows[: self._count] if self._count else None
        return {"rows": rows, "scale": self._scale, "stepsize": self._stepsize}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        rows, self._scale, self._stepsize = state["rows"], state["scale"], state["stepsize"]
        if rows is not None:
            self._rows, self._count = rows.new_empty(self.memory, *rows.shape[1:]), len(rows)
            self._rows[: self._count] = rows

    def _apply(self, x: Tensor, *, transposed: bool = False) -> Tensor:
        left, right = self._rows[: self._count].unbind(1)
        if transposed:
            left, right = right, left
        return self._scale * x + (right @ x) @ left

    def _learn(self, s: Tensor, y: Tensor) -> bool:
        length = math.sqrt(dot(s, s))
        if self._count in (0, self.memory):
            if not _is_acute(s, y):
                return False
            self._rows, self._count = s.new_empty(self.memory, 2, len(s)), 0
            self._scale = dot(s, y) / dot(y, y)
        if not 0 < length < math.inf:
            return False
        s, image = s / length, self._apply(y / length)
        ratio = dot(s, image)
        if abs(ratio) < self._LEAST_RATIO:
            safe = math.copysign(self._LEAST_RATIO, ratio)
            image, ratio = s.lerp(image, (1 - safe) / (1 - ratio)), safe
        self._rows[self._count, 1] = self._apply(s, transposed=True)
        self._rows[self._count, 0] = (s - image) / ratio
        self._count += 1
        return True


def _close(a: float, b: float) -> bool:
    return a < DRIFT * b and b < DRIFT * a


def _is_acute(s: Tensor, y: Tensor) -> bool:
    """Whether the angle between `s` and `y` is below a right one by more than rounding."""
    return 8 * epsilon(s) * norm(s) * norm(y) < dot(s, y) < math.inf
