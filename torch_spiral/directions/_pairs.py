"""The memory of L-BFGS, in compact form.

Long vectors stay on their device. The small matrix of their inner products lives on the host in
float64, so every operation costs a fixed number of transfers whatever the memory.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.scalars import dot, epsilon

ASYMMETRY = 0.01  # up to which two pairs count as coming from one quadratic
CANCELLED = 10  # a pair that conjugation shrinks by more has its inner products measured anew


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
        self._rows = torch.empty(2, memory, 0)
        self.clear()

    def __len__(self) -> int:
        return min(self.added, self.memory)

    @property
    def rows(self) -> Tensor:
        """`steps` and `changes`, stacked."""
        return self._rows[:, : len(self)]

    @property
    def cross(self) -> np.ndarray:
        """`⟨s_i, y_j⟩`."""
        return self._small[0, : len(self), : len(self)]

    @property
    def newer(self) -> np.ndarray:
        """Whether pair `i` came after pair `j`."""
        ages = (self.added - 1 - np.arange(len(self))) % self.memory
        return ages[:, None] < ages

    @property
    def newest(self) -> tuple[Tensor, Tensor]:
        slot = (self.added - 1) % self.memory
        return self.steps[slot], self.changes[slot]

    def clear(self) -> None:
        self.added = 0
        # `cross`, and the inverse of its triangle in which `s_i` is no newer than `y_j`.
        self._small = np.zeros((2, self.memory, self.memory))
        self.steps, self.changes = self.rows

    def add(self, s: Tensor, y: Tensor, *, conjugate: bool = False) -> None:
        """Store a pair with `⟨s, y⟩ > 0`, over the oldest. Both tensors are overwritten."""
        row = column = np.zeros(0)
        scale = 1 / math.sqrt(dot(s, y))
        if self.added:
            row, column = to_host(torch.stack([self.changes @ s, self.steps @ y])) * scale
        elif (self._rows.shape[2], self._rows.dtype) != (len(s), s.dtype):
            self._rows = s.new_empty(2, self.memory, len(s))
        if conjugate and (mix := self._conjugate(row, column, epsilon(s))) is not None:
            of_steps, of_changes = to_device(mix, s)
            s.addmv_(self.steps.T, of_steps, beta=scale, alpha=-1)
            y.addmv_(self.changes.T, of_changes, beta=scale, alpha=-1)
            if not has_curvature(s, y):
                return None
            scale = 1 / math.sqrt(dot(s, y))
            if scale > CANCELLED:
                return self.add(s, y)
            row, column = row * scale, column * scale
        slot, k, (cross, inverse) = self.added % self.memory, len(self), self._small
        torch.mul(s, scale, out=self._rows[0, slot])
        torch.mul(y, scale, out=self._rows[1, slot])
        cross[slot, :k], cross[:k, slot] = row, column
        # Dropping the first row and column of a triangle does the same to its inverse.
        inverse[slot] = inverse[:, slot] = 0
        inverse[:k, slot] = np.einsum("ij,j", inverse[:k, :k], -column)
        cross[slot, slot] = inverse[slot, slot] = 1
        self.added += 1
        if k < self.memory:
            self.steps, self.changes = self.rows
        return None

    def solve(self, q: Tensor, metric: float | Tensor) -> Tensor:
        """`B⁻¹ q`, where BFGS builds `B` from `diag(metric)`: the two-loop recursion, compact."""
        inverse = to_device(self._small[1, : len(self), : len(self)], q)
        first = inverse @ (self.steps @ q)
        result = torch.addmv(q, self.changes.T, first, alpha=-1).div_(metric)
        return result.addmv_(self.steps.T, (first - self.changes @ result) @ inverse)

    def state_dict(self) -> dict[str, Any]:
        rows = self.rows if self.added else None
        return {"added": self.added, "rows": rows, "small": torch.from_numpy(self._small)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.added, self._small = state["added"], to_host(state["small"])
        self.memory = self._small.shape[1]
        if self.added:
            self._rows = state["rows"].new_empty(2, self.memory, state["rows"].shape[2])
            self.rows.copy_(state["rows"])
        self.steps, self.changes = self.rows

    def __getstate__(self) -> dict[str, Any]:
        return self.state_dict()  # pickle would part the views from their rows

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._rows = torch.empty(2, 0, 0)
        self.load_state_dict(state)

    def _conjugate(self, row: np.ndarray, column: np.ndarray, eps: float) -> np.ndarray | None:
        """The multiples of the stored pairs to subtract, so that the new pair is conjugate to them.

        BFGS keeps the secant equation of an old pair only if later steps are conjugate to it, which
        takes an exact linesearch. Where the loss is quadratic, a combination of pairs is a pair
        too, so the conjugate step comes for free. `⟨s, y_j⟩ = ⟨s_j, y⟩` is the sign that it is.
        `row` and `column`, the new pair's part of `cross`, are updated in place.
        """
        cross, mix, curvature = self.cross, np.zeros((2, len(self))), 1.0
        for age in range(len(self)):
            j = (self.added - 1 - age) % self.memory
            a, b = row.item(j), column.item(j)
            left = curvature - a * b
            if not (a - b) ** 2 < ASYMMETRY**2 * curvature:
                break  # the Hessian has changed since, so older pairs agree only by chance
            if a * b > 0 and left > math.sqrt(eps):
                mix[:, j], curvature = (a, b), left
                row -= a * cross[j]
                column -= b * cross[:, j]
        return mix if mix.any() else None


class HoldsPairs:
    """Pickles `_pairs` as plain data, so that the pickle names no private class."""

    _pairs: Pairs

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_pairs": self._pairs.state_dict()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if isinstance(saved := state["_pairs"], dict):
            self._pairs = Pairs(1)
            self._pairs.load_state_dict(saved)


def has_curvature(s: Tensor, y: Tensor) -> bool:
    """Whether `⟨s, y⟩` is positive beyond its own rounding, in any units."""
    products = s * y
    curvature = products.sum().item()
    return 8 * epsilon(s) * products.abs_().sum().item() < curvature < math.inf
