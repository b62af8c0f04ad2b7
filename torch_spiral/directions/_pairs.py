"""The memory of L-BFGS, in compact form.

Long vectors stay on their device. The small matrix of their inner products lives on the host in
float64, so every operation costs a fixed number of transfers whatever the memory.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._basics.scalars import checked, clears_rounding, epsilon, to_device, to_host

ASYMMETRY = 0.01  # up to which two pairs count as coming from one quadratic
CANCELLED = 10  # a pair that conjugation shrinks by more has its inner products measured anew


class Overlaps(NamedTuple):
    """The inner products of a new pair, with itself and with those stored."""

    curvature: float  # ⟨s, y⟩
    has_curvature: bool  # that is positive beyond its own rounding
    row: np.ndarray  # ⟨s, y_j⟩
    column: np.ndarray  # ⟨s_i, y⟩
    extras: list[float]


class Pairs:
    """The latest steps `s` and changes `y`, each pair scaled so that `⟨s, y⟩ = 1`."""

    def __init__(self, memory: int) -> None:
        self.memory = memory
        self._rows = torch.empty(2, memory, 0, device="cpu")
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

    def oldest_first(self) -> Iterator[tuple[Tensor, Tensor]]:
        """The pairs."""
        for index in range(self.added - len(self), self.added):
            yield self.steps[index % self.memory], self.changes[index % self.memory]

    def overlaps(self, s: Tensor, y: Tensor, *extras: tuple[Tensor, Tensor]) -> Overlaps:
        """Those of a new pair, and the inner products of any `extras`, in one transfer."""
        pairs, k = ((s, y), (s.abs(), y.abs()), *extras), len(self)
        values = torch.stack([torch.dot(*pair) for pair in pairs])
        host = to_host(torch.cat([self.changes @ s, self.steps @ y, values]) if k else values)
        own = zip(host[2 * k :].tolist(), pairs, strict=True)
        curvature, terms, *rest = (checked(value, *pair) for value, pair in own)
        positive = clears_rounding(curvature, terms, epsilon(s))
        return Overlaps(curvature, positive, host[:k], host[k : 2 * k], rest)

    def replace_oldest(self, s: Tensor, y: Tensor) -> None:
        """Store a pair with `⟨s, y⟩ = 1` for `changes` alone: it voids the compact form."""
        self._store(s, y, 1.0)

    def add(
        self, s: Tensor, y: Tensor, known: Overlaps | None = None, *, conjugate: bool = False
    ) -> None:
        """Store a pair with `⟨s, y⟩ > 0`, over the oldest. Both tensors are overwritten."""
        known = known or self.overlaps(s, y)
        scale: float | Tensor
        scale = root = 1 / math.sqrt(known.curvature)
        row, column = known.row * root, known.column * root
        mix, left = self._conjugate(row, column, epsilon(s)) if conjugate else (None, 1.0)
        if mix is not None:
            of_steps, of_changes = to_device(mix, s)
            s.addmv_(self.steps.T, of_steps, beta=root, alpha=-1)
            y.addmv_(self.changes.T, of_changes, beta=root, alpha=-1)
            if left < CANCELLED**-2:
                known = self.overlaps(s, y)
                return self.add(s, y, known) if known.has_curvature else None
            scale, root = torch.dot(s, y).abs_().rsqrt_(), 1 / math.sqrt(left)
            row, column = row * root, column * root
        slot, k, (cross, inverse) = self.added % self.memory, len(self), self._small
        cross[slot, :k], cross[:k, slot] = row, column
        # Dropping the first row and column of a triangle does the same to its inverse.
        inverse[slot] = inverse[:, slot] = 0
        inverse[:k, slot] = np.einsum("ij,j", inverse[:k, :k], -column)
        cross[slot, slot] = inverse[slot, slot] = 1
        return self._store(s, y, scale)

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

    def _store(self, s: Tensor, y: Tensor, scale: float | Tensor) -> None:
        if not self.added and (self._rows.shape[2], self._rows.dtype) != (len(s), s.dtype):
            self._rows = s.new_empty(2, self.memory, len(s))
        slot, self.added = self.added % self.memory, self.added + 1
        torch.mul(s, scale, out=self._rows[0, slot])
        torch.mul(y, scale, out=self._rows[1, slot])
        if self.added <= self.memory:
            self.steps, self.changes = self.rows

    def _conjugate(
        self, row: np.ndarray, column: np.ndarray, eps: float
    ) -> tuple[np.ndarray | None, float]:
        """The multiples of the stored pairs to subtract, so that the new pair is conjugate to them.

        BFGS keeps the secant equation of an old pair only if later steps are conjugate to it, which
        takes an exact linesearch. Where the loss is quadratic, a combination of pairs is a pair
        too, so the conjugate step comes for free. `⟨s, y_j⟩ = ⟨s_j, y⟩` is the sign that it is.
        `row` and `column`, the new pair's part of `cross`, are updated in place. The second result
        is the `⟨s, y⟩` that is left.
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
        return (mix if curvature < 1 else None), curvature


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
