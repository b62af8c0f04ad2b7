"""Total variation, which favours piecewise constant signals and images."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core.checks import number
from .._core.scalars import dots, epsilon
from ._base import Coefficient, Regularizer, accurate_sum, spanned

EAGER_ROUNDS = 60  # that mend all faults at once; later ones mend one a row, which cannot cycle
MOST_ALTERNATIONS = 2000


class TotalVariation(Regularizer):
    """`strength Σ |diff(x)|` along `dim`, or along each of a tuple, subject to `low ≤ x ≤ high`.

    The prox is exact along one dimension. Along several it alternates between them until no entry
    changes by more than `accuracy` times the largest: by default the dtype's epsilon to the power
    0.8, which is below any tolerance that the dtype can reach. With several dimensions and over
    256 entries, `solve` cannot afford its convergence check, and ends `"stalled"` in its place.
    """

    convex = True

    def __init__(
        self,
        strength: float,
        dim: int | Sequence[int] = -1,
        *,
        low: float | None = None,
        high: float | None = None,
        accuracy: float | None = None,
    ) -> None:
        self.strength = number("strength", strength, 0, closed=True)
        self.dim = tuple(dim) if isinstance(dim, Sequence) else dim
        self.low = None if low is None else number("low", low, -math.inf, closed=True)
        self.high = None if high in (None, math.inf) else number("high", high, -math.inf)
        if self.low is not None and self.high is not None and self.low > self.high:
            raise ValueError(f"The bounds are empty: low={low} must not exceed high={high}.")
        self.accuracy = None if accuracy is None else number("accuracy", accuracy, 0, 1)

    def value(self, x: Tensor) -> float:
        if self._confines and not torch.equal(self._project(x), x):
            return math.inf
        return self.strength * sum(accurate_sum(x.diff(dim=d).abs()) for d in self._dims(x))

    def prox(self, x: Tensor, step: Coefficient) -> Tensor:
        amount, dims = float(step) * self.strength, self._dims(x)
        if amount > torch.finfo(x.dtype).tiny and dims and x.isfinite().all():
            x = self._alternate(x, amount, dims) if dims[1:] else _along(x, amount, dims[0])[0]
        return self._project(x)  # clipping keeps the order of neighbours, so it may come last

    def _alternate(self, x: Tensor, amount: float, dims: list[int]) -> Tensor:
        """Dykstra's method with momentum (Chambolle and Pock, 2015). A part is one dimension's."""
        goal = (self.accuracy or epsilon(x) ** 0.8) * x.abs().max().item()
        parts = ahead = x.new_zeros(len(dims), *x.shape)
        signs: list[Tensor | None] = [None] * len(dims)
        t = 1.0
        for _ in range(MOST_ALTERNATIONS):
            new, w = ahead.clone(), x - ahead.sum(0)
            for index, dim in enumerate(dims):
                before = w + new[index]
                w, signs[index] = _along(before, amount, dim, signs[index])
                torch.sub(before, w, out=new[index])
            change = (new - ahead)[1:].flatten()
            largest, onward = dots(change.abs().max(), (change, (new - parts)[1:].flatten()))
            if largest <= goal:
                break
            restart = onward < 0 or len(dims) > 2  # momentum is safe for two blocks only
            t, last = (1.0, 1.0) if restart else ((1 + math.sqrt(1 + 4 * t * t)) / 2, t)
            parts, ahead = new, torch.lerp(parts, new, 1 + (last - 1) / t)
        return w

    def _dims(self, x: Tensor) -> list[int]:
        return [d for d in spanned(self.dim, x, self) if x.shape[d] > 1]

    @property
    def _affordable(self) -> int:  # type: ignore[override]
        return 3 if isinstance(self.dim, tuple) and len(self.dim) > 1 else 25

    @property
    def _confines(self) -> bool:  # type: ignore[override]
        return self.low is not None or self.high is not None

    def _project(self, x: Tensor) -> Tensor:
        return x.clamp(self.low, self.high) if self._confines else x

    def _check(self, x: Tensor) -> None:
        spanned(self.dim, x, self)
        super()._check(x)


def _along(
    x: Tensor, amount: float, dim: int, signs: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The exact prox along `dim`, and the sign of its jump after each entry, from a guess of those.

    Given the signs, each flat run is its mean, shifted by `amount` for the jump at either end. They
    are right if each jump has its sign, and the running sum of the shifts stays within `amount`.
    """
    moved = x.movedim(dim, -1)
    rows = moved.reshape(-1, x.shape[dim])
    if signs is None:
        jumps = F.pad(rows.diff(), (0, 1))
        signs = jumps.sign() * (jumps.abs() > amount)
    slack = (
        amount + 4 * epsilon(x) * (amount + rows.abs().amax(1, keepdim=True)) * len(rows.T) ** 0.5
    )
    index = torch.arange(rows.shape[1], device=x.device).expand_as(rows)
    for attempt in range(EAGER_ROUNDS + 4 * rows.shape[1]):
        before = F.pad(signs[:, :-1], (1, 0))
        run, is_jump = (before != 0).cumsum(1), signs != 0
        # From the run's first entry, so that an offset costs no digits.
        base = rows.gather(1, (index * (before != 0)).cummax(1).values)
        sums = torch.zeros_like(rows).scatter_add_(1, run, rows - base + amount * (signs - before))
        counts = torch.zeros_like(rows).scatter_add_(1, run, torch.ones_like(rows))
        shift = (sums / counts).gather(1, run)
        w, tension = base + shift, (shift - (rows - base)).cumsum(1)
        wrong = F.pad(w.diff(), (0, 1)) * signs < 0
        excess = (tension.abs() - slack).masked_fill_(is_jump, 0)
        excess[:, -1] = 0
        worst = torch.zeros_like(rows).scatter_reduce_(1, run, excess, "amax").gather(1, run)
        faults = wrong | ((excess > 0) & (excess == worst))
        if not faults.any():
            break
        if attempt >= EAGER_ROUNDS:
            faults &= faults.cumsum(1) == 1
        signs = torch.where(faults, tension.sign() * ~is_jump, signs)
    return w.view(moved.shape).movedim(-1, dim), signs
