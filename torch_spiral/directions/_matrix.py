"""A full approximation `H` of the inverse Hessian, and the updates of the Broyden family."""

import math
from typing import Any

import torch
from torch import Tensor

BACKLOG = 32  # rank-one terms that join the matrix at once, since each join writes all of it
# Until there are this share of `n` terms, a product with them is faster than one with a matrix.
FIRST_BACKLOG = 0.25


class InverseHessian:
    """`H = scale base + Σ weight row rowᵀ`, where `base` is a diagonal until the first `fold`."""

    def __init__(
        self,
        base: Tensor,
        scale: float = 1.0,
        rows: Tensor | None = None,
        weights: Tensor | None = None,
    ) -> None:
        self._base, self._scale, self._count = base, scale, 0
        self._allocate()
        if rows is not None and weights is not None:
            self._count = len(rows)
            self._rows[: len(rows)], self._weights[: len(rows)] = rows, weights

    def times(self, x: Tensor) -> Tensor:
        """`H x`, for a vector or a matrix."""
        result = self._base @ x if self._base.ndim == 2 else (x.t() * self._base).t()
        rows, weights = self._terms()
        if x.ndim == 2:
            return result.addmm_(rows.T * weights, rows @ x, beta=self._scale)
        if not self._count:
            return result.mul_(self._scale)
        return result.addmv_(rows.T, (rows @ x).mul_(weights), beta=self._scale)

    def rows(self, indices: Tensor) -> Tensor:
        """`H[indices]`."""
        if self._base.ndim == 2:
            result = self._base.index_select(0, indices)
        else:
            result = self._base.new_zeros(len(indices), len(self._base))
            result.scatter_(1, indices[:, None], self._base[indices, None])
        rows, weights = self._terms()
        return result.addmm_(rows[:, indices].T * weights, rows, beta=self._scale)

    def diagonal(self) -> Tensor:
        """The diagonal of `H`."""
        base, (rows, weights) = self._base, self._terms()
        return self._scale * (base.diagonal() if base.ndim == 2 else base) + weights @ rows.square()

    def update(self, s: Tensor, image: Tensor, h: float, phi: float, tau: float) -> None:
        """The update for a pair with `⟨s, y⟩ = 1`, `image = H y` and `h = ⟨y, H y⟩`.

        `H ← (H − image imageᵀ / h + φ h v vᵀ) / τ + s sᵀ` with `v = s − image / h`. So `φ = 1` is
        BFGS, `φ = 0` is DFP, and `τ` scales what was known before.
        """
        if self._count + 2 > len(self._rows):
            self.fold()
        # The change is a form in `s` and `v`. A rotation makes it a sum of two squares.
        count, cross = self._count, h / tau
        first, second = 1 - cross, (phi - 1) * cross
        angle = math.atan2(2 * cross, first - second) / 2
        cos, sin = math.cos(angle), math.sin(angle)
        middle, radius = (first + second) / 2, math.hypot((first - second) / 2, cross)
        small = s.new_tensor([[cos, sin], [-sin, cos], [middle + radius, middle - radius]])
        vectors = torch.stack([s, torch.add(s, image, alpha=-1 / h)])
        torch.mm(small[:2], vectors, out=self._rows[count : count + 2])
        if tau != 1:
            self._weights[:count] /= tau
        self._weights[count : count + 2] = small[2]
        self._scale, self._count = self._scale / tau, count + 2

    def fold(self) -> None:
        """Add the rank-one terms to the matrix."""
        rows, weights = self._terms()
        base = self._base if self._base.ndim == 2 else self._base.diag()
        self._base = base.addmm_(rows.T * weights, rows, beta=self._scale)
        self._scale, self._count = 1.0, 0
        if len(self._rows) != BACKLOG:
            self._allocate()

    def state_dict(self) -> dict[str, Any]:
        """The constructor's arguments."""
        rows, weights = self._terms()
        return {"base": self._base, "scale": self._scale, "rows": rows, "weights": weights}

    def _terms(self) -> tuple[Tensor, Tensor]:
        return self._rows[: self._count], self._weights[: self._count]

    def _allocate(self) -> None:
        size = len(self._base)
        room = max(int(FIRST_BACKLOG * size) * (self._base.ndim == 1), BACKLOG)
        self._rows, self._weights = self._base.new_empty(room, size), self._base.new_empty(room)


def peak_entries(size: int) -> int:
    """The most that an `InverseHessian` of `size` parameters holds, which it does in a `fold`."""
    return size * (size + 2 * max(int(FIRST_BACKLOG * size), BACKLOG))


def self_scaling(b: float, h: float, size: int) -> tuple[float, float]:
    """`φ` and `τ` of self-scaled Broyden (Al-Baali, 1998; Urbán, Stefanou and Pons, 2025).

    `b = ⟨s, H⁻¹ s⟩` and `h = ⟨y, H y⟩`, for a pair with `⟨s, y⟩ = 1` in `size` dimensions.
    """
    a = b * h - 1
    if not (a > 1e-12 and size > 1):  # `H y` is parallel to `s`, so all members are the same
        return 1.0, min(1.0, 1 / b)
    least, most = min(1.0, h / (1 + a + math.sqrt(a * (1 + a)))), min(1.0, 1 / b)
    theta = max((least - 1) / a, min(1 / least, (1 - b) / b))
    sigma = max(1 + a * theta, least)
    root = sigma ** (1 / (1 - size))
    tau = min(most * root, sigma) if theta <= 0 else most * min(root, 1 / theta)
    return (1 - theta) / sigma, tau
