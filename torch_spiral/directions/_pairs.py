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

from .._basics.arrays import Array, Backend, Torch
from .._basics.scalars import checked, clears_rounding, epsilon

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

    xp: Backend = Torch  # of `steps`, `changes` and `rows`, which is the two stacked

    def __init__(self, memory: int) -> None:
        self.memory = memory
        self._rows = torch.empty(2, memory, 0, device="cpu")
        self.clear()

    def use(self, xp: Backend) -> "Pairs":
        """From now on, take and give the arrays of that backend."""
        if xp is not self.xp:
            self.xp = xp
            self._view()
        return self

    @property
    def cross(self) -> np.ndarray:
        """`⟨s_i, y_j⟩`."""
        return self._small[0, : self.count, : self.count]

    @property
    def newer(self) -> np.ndarray:
        """Whether pair `i` came after pair `j`."""
        ages = (self.added - 1 - np.arange(self.count)) % self.memory
        return ages[:, None] < ages

    @property
    def newest(self) -> tuple[Array, Array]:
        slot = (self.added - 1) % self.memory
        return self.steps[slot], self.changes[slot]

    def clear(self) -> None:
        self.added = 0
        # `cross`, and the inverse of its triangle in which `s_i` is no newer than `y_j`.
        self._small = np.zeros((2, self.memory, self.memory))
        self._view()

    def oldest_first(self) -> Iterator[Tensor]:
        """The pairs, each as two rows."""
        for index in range(self.added - self.count, self.added):
            yield self._rows[:, index % self.memory]

    def overlaps(self, s: Array, y: Array, *extras: tuple[Array, Array]) -> Overlaps:
        """The inner products of a new pair with the old ones, and any `extras`, in one transfer."""
        pairs, xp = ((s, y), (abs(s), abs(y)), *extras), self.xp
        own = xp.stack([a.dot(b) for a, b in pairs])
        others = (self.changes @ s, self.steps @ y) if self.count else (own[:0], own[:0])
        values, row, column = xp.to_host((own, *others))
        found = values.tolist()
        if s.itemsize == 4:
            found = [checked(value, *pair) for value, pair in zip(found, pairs, strict=True)]
        curvature, terms, *rest = found
        return Overlaps(curvature, clears_rounding(curvature, terms, epsilon(s)), row, column, rest)

    def replace_oldest(self, s: Array, y: Array) -> None:
        """Store a pair with `⟨s, y⟩ = 1` for `changes` alone: it voids the compact form."""
        self._store(s, y, 1.0)

    def add(
        self, s: Array, y: Array, known: Overlaps | None = None, *, conjugate: bool = False
    ) -> None:
        """Store a pair with `⟨s, y⟩ > 0`, over the oldest. Both arrays are overwritten."""
        known, xp = known or self.overlaps(s, y), self.xp
        scale = root = 1 / math.sqrt(known.curvature)
        both = np.array((known.row, known.column)) * root
        mix, left = self._conjugate(both, epsilon(s)) if conjugate else (None, 1.0)
        if mix is not None:
            mix = xp.to_device(mix, s)
            xp.addmv(s, self.steps.T, mix[0], beta=root, alpha=-1, out=s)
            xp.addmv(y, self.changes.T, mix[1], beta=root, alpha=-1, out=y)
            if left < CANCELLED**-2:
                known = self.overlaps(s, y)
                return self.add(s, y, known) if known.has_curvature else None
            scale = abs(s.dot(y)) ** -0.5
            both *= 1 / math.sqrt(left)
        slot, k, small = self.added % self.memory, self.count, self._small
        cross, inverse = small[0], small[1]
        cross[slot, :k], cross[:k, slot] = both[0], both[1]
        # Dropping the first row and column of a triangle does the same to its inverse.
        inverse[slot] = inverse[:, slot] = 0
        inverse[:k, slot] = np.einsum("ij,j", inverse[:k, :k], -both[1])
        small[:, slot, slot] = 1
        return self._store(s, y, scale)

    def solve(self, q: Array, metric: Array) -> Array:
        """`B⁻¹ q`, where BFGS builds `B` from `diag(metric)`: the two-loop recursion, compact."""
        xp = self.xp
        inverse = xp.to_device(self._small[1, : self.count, : self.count], q)
        first = inverse @ (self.steps @ q)
        result = xp.addmv(q, self.changes.T, first, alpha=-1)
        result /= metric
        return xp.addmv(result, self.steps.T, (first - self.changes @ result) @ inverse, out=result)

    def state_dict(self) -> dict[str, Any]:
        rows = self._rows[:, : self.count] if self.added else None
        return {"added": self.added, "rows": rows, "small": torch.from_numpy(self._small)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.added, (self._small,) = state["added"], Torch.to_host([state["small"]])
        self.memory, self.xp = self._small.shape[1], Torch
        if self.added:
            self._rows = state["rows"].new_empty(2, self.memory, state["rows"].shape[2])
            self._rows[:, : state["rows"].shape[1]] = state["rows"]
        self._view()

    def __getstate__(self) -> dict[str, Any]:
        return self.state_dict()  # pickle would part the views from their rows

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._rows = torch.empty(2, 0, 0)
        self.load_state_dict(state)

    def _view(self) -> None:
        self.count = min(self.added, self.memory)
        self.rows = rows = self.xp.array(self._rows)[:, : self.count]
        self.steps, self.changes = rows[0], rows[1]

    def _store(self, s: Array, y: Array, scale: Array) -> None:
        if not self.added and (self.rows.shape[2], self.rows.dtype) != (len(s), s.dtype):
            self._rows = self.xp.tensor(s).new_empty(2, self.memory, len(s))
        slot, self.added = self.added % self.memory, self.added + 1
        if self.added <= self.memory:
            self._view()
        self.xp.mul(s, scale, out=self.steps[slot])
        self.xp.mul(y, scale, out=self.changes[slot])

    def _conjugate(self, both: np.ndarray, eps: float) -> tuple[Array, float]:
        """The multiples of the stored pairs to subtract, so that the new pair is conjugate to them.

        BFGS keeps the secant equation of an old pair only if later steps are conjugate to it, which
        takes an exact linesearch. Where the loss is quadratic, a combination of pairs is a pair
        too, so the conjugate step comes for free. `⟨s, y_j⟩ = ⟨s_j, y⟩` is the sign that it is.
        `both`, the new pair's row and column of `cross`, are updated in place. The second result
        is the `⟨s, y⟩` that is left.
        """
        cross, mix, curvature, least = self.cross, np.zeros(both.shape), 1.0, math.sqrt(eps)
        row, column = both[0], both[1]
        for index in range(self.added - 1, self.added - 1 - self.count, -1):
            a, b = float(row[j := index % self.memory]), float(column[j])
            if not (a - b) * (a - b) < ASYMMETRY**2 * curvature:
                break  # the Hessian has changed since, so older pairs agree only by chance
            if a * b > 0 and (left := curvature - a * b) > least:
                mix[0, j], mix[1, j], curvature = a, b, left
                row -= a * cross[j]
                column -= b * cross[:, j]
        return (mix if curvature < 1 else None), curvature


def restored(saved: Pairs | dict[str, Any]) -> Pairs:
    """From a pickle, which holds their `state_dict` so as to name no private class."""
    pairs = Pairs(1)
    pairs.load_state_dict(saved if isinstance(saved, dict) else saved.state_dict())
    return pairs
