"""Total variation, which favours piecewise constant signals and images."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._basics.checks import number
from .._basics.scalars import epsilon
from ._base import (
    Coefficient,
    Iterative,
    Part,
    Prox,
    Regularizer,
    Terms,
    WarmStart,
    accurate_sum,
    spanned,
)
from ._variation_grid import Flow, Grid, region_means
from ._variation_isotropic import IsotropicFlow, lengths
from ._variation_lines import denoise_lines


class TotalVariation(Regularizer):
    """`strength Σ |diff(x)|` along `dim`, or along each of a tuple, subject to `low ≤ x ≤ high`.

    If `isotropic`, each point pays for the Euclidean norm of its forward differences instead, which
    favours no direction of an edge. A difference across the border counts as zero.

    The prox is exact along one dimension. Along several it iterates, until its error is at most
    `accuracy` times the largest entry. By default that is four times the dtype's epsilon, or as
    near as rounding allows. Flat pieces are exactly flat. With a `tol` below `accuracy`, `solve`
    ends `"stalled"`.
    """

    convex = True
    isotropic = False  # for pickles from before it had the choice

    def __init__(
        self,
        strength: float,
        dim: int | Sequence[int] = -1,
        *,
        low: float | None = None,
        high: float | None = None,
        accuracy: float | None = None,
        isotropic: bool = False,
    ) -> None:
        self.strength = number("strength", strength, 0, closed=True)
        self.dim = tuple(dim) if isinstance(dim, Sequence) else dim
        self.low = None if low is None else number("low", low, -math.inf, closed=True)
        self.high = None if high in (None, math.inf) else number("high", high, -math.inf)
        if self.low is not None and self.high is not None and self.low > self.high:
            raise ValueError(f"The bounds are empty: low={low} must not exceed high={high}.")
        self.accuracy = None if accuracy is None else number("accuracy", accuracy, 0, 1)
        if not isinstance(isotropic, bool):
            raise TypeError(f"isotropic must be True or False, got {isotropic!r}.")
        if isotropic:
            self.isotropic = True

    def value(self, x: Tensor) -> float:
        if self._confines and not torch.equal(self._project(x), x):
            return math.inf
        if len(dims := self._dims(x)) > 1 and self.isotropic:
            grid = Grid(x.detach(), dims)
            return self.strength * accurate_sum(lengths(grid.jumps(grid.x)))
        return self.strength * sum(accurate_sum(x.diff(dim=d).abs()) for d in dims)

    def prox(self, x: Tensor, step: Coefficient) -> Tensor:
        return self._warm_prox(x, step, WarmStart())

    def _warm_prox(self, x: Tensor, step: Coefficient, start: WarmStart) -> Tensor:
        amount, dims = float(step) * self.strength, self._dims(x)
        largest = x.abs().max().item() if dims else 0.0
        if not (amount > torch.finfo(x.dtype).tiny and 0 < largest < math.inf):
            return self._project(x)
        lines = (x.numel() // x.shape[dims[0]], x.shape[dims[0]])
        if start.dual is not None and start.dual.shape != (
            lines if len(dims) == 1 else (len(dims), x.numel())
        ):
            start.dual = None  # it is that of a regularizer which this one has replaced
        if len(dims) == 1:
            w, start.dual = denoise_lines(x, amount, dims[0], start.dual)
        else:
            amount = min(amount, 2 * largest * x.numel())  # no flow can need more
            flow = self._flow(Grid(x.detach(), dims), amount, start.dual)
            if start.steps:
                flow.advance(start.steps)
                w = flow.estimate()
            else:
                least = (self.accuracy or 4 * epsilon(x)) * largest
                w = flow.settle(lambda w: max(least, start.allowance(self._project(w))))
            start.dual = flow.flow / amount
        return self._project(w.reshape(x.shape))  # clipping keeps the order of neighbours

    def _flow(self, grid: Grid, amount: float, guess: Tensor | None) -> Flow:
        if self.isotropic:
            return IsotropicFlow(grid, amount, guess, self._project if self._confines else None)
        return Flow(grid, amount, guess)

    def _local_prox(self, v: Tensor) -> Prox:
        """With the flat pieces of `v` and the directions of its jumps, `g` is linear."""
        if len(dims := self._dims(v)) < 2:
            return self.prox  # which is cheap enough
        grid = Grid(v, dims)
        jumps = grid.jumps(grid.x)
        sizes = lengths(jumps).expand_as(jumps) if self.isotropic else jumps.abs()
        downhill = grid.inflow(jumps / sizes.where(sizes > 0, 1)).mul_(self.strength)
        labels = grid.regions(sizes == 0)
        return lambda x, step: self._project(
            region_means(x.flatten() + step * downhill, labels).view(x.shape)
        )

    def _iterative(self) -> Iterative:
        accuracy = self.accuracy if self.accuracy and self._on_a_grid else 0.0
        return Iterative(self._warm_prox, self._local_prox, accuracy)

    def _parts(self) -> list[Part]:
        free = TotalVariation(
            self.strength, self.dim, accuracy=self.accuracy, isotropic=self.isotropic
        )
        low, high = -math.inf if self.low is None else self.low, self.high
        bounds = Terms(low=low, high=math.inf if high is None else high)
        return [Part("variation", free), Part("entries", terms=bounds)]

    @property
    def _on_a_grid(self) -> bool:
        return isinstance(self.dim, tuple) and len(self.dim) > 1

    @property
    def _affordable(self) -> int:  # type: ignore[override]
        return super()._affordable if self._on_a_grid else 25

    def _dims(self, x: Tensor) -> list[int]:
        return [d for d in spanned(self.dim, x, self) if x.shape[d] > 1]

    @property
    def _confines(self) -> bool:  # type: ignore[override]
        return self.low is not None or self.high is not None

    def _project(self, x: Tensor) -> Tensor:
        return x.clamp(self.low, self.high) if self._confines else x

    def _check(self, x: Tensor) -> None:
        spanned(self.dim, x, self)
        super()._check(x)
