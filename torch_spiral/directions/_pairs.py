"""The memory of L-BFGS, in compact form.

Long vectors stay on their device. The small matrix of their inner products lives on the host in
float64, so every operation costs a fixed number of transfers whatever the memory.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._scalars import dot, epsilon, norm

ASYMMETRY = 0.01  # up to which two pairs count as coming from one quadratic


def to_host(x: Tensor) -> np.ndarray:
    """A small tensor as a float64 array."""
    return x.cpu().numpy().astype(np.float64)


def to_device(x: np.ndarray, like: Tensor) -> Tensor:
    """A small array on the device and in the dtype of `like`."""
    return torch.from_numpy(np.ascontiguousarray(x)).to(like)


class Pairs:
    """The latest steps `s` and changes `y`, each pair scaled so that `⟨s, y⟩ = 1`."""

    def __init__(self, memory: int) -> None:
        self.memory = memory
        self.added = 0
        self._rows = torch.empty(memory, 2, 0)
        self._cross = np.zeros((memory, memory))
        self._refresh()

    def __len__(self) -> int:
        return min(self.added, self.memory)

    @property
    def steps(self) -> Tensor:
        return self._rows[: len(self), 0]

    @property
    def changes(self) -> Tensor:
        return self._rows[: len(self), 1]

    @property
    def cross(self) -> np.ndarray:
        """`⟨s_i, y_j⟩`."""
        return self._cross[: len(self), : len(self)]

    @property
    def newest(self) -> tuple[Tensor, Tensor]:
        pair = self._rows[(self.added - 1) % self.memory]
        return pair[0], pair[1]

    def clear(self) -> None:
        self.added = 0
        self._refresh()

    def add(self, s: Tensor, y: Tensor, *, conjugate: bool = False) -> None:
        """Store a pair with `⟨s, y⟩ > 0`, over the oldest. Both tensors are overwritten."""
        scale = 1 / math.sqrt(dot(s, y))
        s.mul_(scale)
        y.mul_(scale)
        if not self.added and (self._rows.shape[2], self._rows.dtype) != (len(s), s.dtype):
            self._rows = s.new_empty(self.memory, 2, len(s))
        row, column = self._products(s, y)
        if conjugate and (mix := self._conjugation(row, column, epsilon(s))) is not None:
            on_device = to_device(mix, s)
            s, y = s.sub_(on_device[0] @ self.steps), y.sub_(on_device[1] @ self.changes)
            if not has_curvature(s, y):
                return None
            return self.add(s, y)
        slot = self.added % self.memory
        self._rows[slot, 0], self._rows[slot, 1] = s, y
        self._cross[slot, : len(row)], self._cross[: len(row), slot] = row, column
        self._cross[slot, slot] = 1.0
        self.added += 1
        return self._refresh()

    def solve(self, q: Tensor, metric: float | Tensor) -> Tensor:
        """`B⁻¹ q`, where BFGS builds `B` from `diag(metric)`: the two-loop recursion, compact."""
        inverse = to_device(np.linalg.inv(self.cross * ~self.newer), q)
        steps, changes = self.steps, self.changes
        first = inverse @ (steps @ q)
        result = torch.addmv(q, changes.T, first, alpha=-1).div_(metric)
        return result.addmv_(steps.T, (first - changes @ result) @ inverse)

    def state_dict(self) -> dict[str, Any]:
        rows = self._rows[: len(self)] if self.added else None
        return {"added": self.added, "rows": rows, "cross": self.cross.tolist()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.added = state["added"]
        if self.added:
            self._rows = state["rows"].new_empty(self.memory, *state["rows"].shape[1:])
            self._rows[: len(self)] = state["rows"]
            self.cross[...] = state["cross"]
        self._refresh()

    def _refresh(self) -> None:
        self._ages = (self.added - 1 - np.arange(len(self))) % self.memory
        self.newer = self._ages[:, None] < self._ages  # whether pair i came after pair j

    def _products(self, s: Tensor, y: Tensor) -> tuple[np.ndarray, np.ndarray]:
        if not self.added:
            return np.zeros(0), np.zeros(0)
        both = to_host(torch.stack([self.changes @ s, self.steps @ y]))
        return both[0], both[1]

    def _conjugation(self, row: np.ndarray, column: np.ndarray, eps: float) -> np.ndarray | None:
        """The multiples of the stored pairs to subtract, so that the new pair is conjugate to them.

        BFGS keeps the secant equation of an old pair only if later steps are conjugate to it, which
        takes an exact linesearch. Where the loss is quadratic, a combination of pairs is a pair
        too, so the conjugate step comes for free. `⟨s, y_j⟩ = ⟨s_j, y⟩` is the sign that it is.
        """
        cross, mix = self.cross, np.zeros((2, len(self)))
        row, column, curvature = row.copy(), column.copy(), 1.0
        for j in np.argsort(self._ages).tolist():
            a, b = row.item(j), column.item(j)
            left = curvature - a * b
            if not (a - b) ** 2 < ASYMMETRY**2 * curvature:
                break  # the Hessian has changed since, so older pairs agree only by chance
            if a * b > 0 and left > math.sqrt(eps):
                mix[:, j], curvature = (a, b), left
                row -= a * cross[j]
                column -= b * cross[:, j]
        return mix if mix.any() else None


def has_curvature(s: Tensor, y: Tensor) -> bool:
    """Whether `⟨s, y⟩` is positive beyond rounding."""
    return 8 * epsilon(s) * norm(s) * norm(y) < dot(s, y) < math.inf
