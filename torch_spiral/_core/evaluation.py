"""The loss and its gradient at a point."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

from torch import Tensor

from .._basics.arrays import Array, Backend
from .._basics.scalars import Scalar, dots
from ..prox._base import WarmStart


class Mean(NamedTuple):
    """`Σ count · value / samples`, for values that may still be on the device."""

    values: Sequence[Scalar]
    counts: Sequence[float]
    samples: int

    def of(self, values: Sequence[float]) -> float:
        """The result, given the values as floats."""
        sums = [value * count for value, count in zip(values, self.counts, strict=True)]
        return (math.fsum(sums) if math.isfinite(total := sum(sums)) else total) / self.samples


class Evaluation:
    """The answer to a full pass. Its `gradient` is empty if only the value was asked for.

    Its scalars stay on the device until one is needed, or others are read with `dots`.
    """

    sampled = False  # it stands for the whole sum, but is that of a few blocks
    probe: tuple[Tensor, Tensor] | None = None  # a cache: a small step and its gradient change
    table: list[Tensor] | None = None  # the gradient of each block, if it was asked for
    # Where the proxes that iterate begin, for the plain step from here, if that may be inexact.
    starts: list[WarmStart] | None = None

    def __init__(
        self, z: Tensor, loss: float | Mean, gradient: Tensor, eps: float, memo: Any = None
    ) -> None:
        self.z, self.gradient = z, gradient
        self.eps = eps  # of the loss's dtype or the parameters', whichever is coarser
        self.memo = memo  # whatever the oracle wants back if this point is used again
        self._unread: Mean | None = loss if isinstance(loss, Mean) else Mean([loss], [1], 1)
        self._views: tuple[Backend, Array, Array] = None, z, gradient

    def arrays(self, xp: Backend) -> tuple[Array, Array]:
        """`z` and `gradient` in a backend."""
        if self._views[0] is not xp:
            self._views = xp, xp.array(self.z), xp.array(self.gradient)
        return self._views[1:]

    def dots(self, *items: tuple[Array, Array] | Scalar) -> list[float]:
        """As `scalars.dots`. The same transfer reads the evaluation's own scalars."""
        if (mean := self._unread) is None:
            return dots(*items)
        _, z, gradient = self._views
        squares = (z, z), (gradient, gradient) if gradient.shape[0] else 0.0
        size, steepness, *rest = dots(*squares, *mean.values, *items)
        count, self._unread = len(mean.values), None
        loss, size, steepness = mean.of(rest[:count]), math.sqrt(size), math.sqrt(steepness)
        finite = math.isfinite(loss + size + steepness)
        self.__dict__ |= {"loss": loss, "size": size, "gradient_norm": steepness, "finite": finite}
        return rest[count:]

    @cached_property
    def loss(self) -> float:
        """`f(z)`."""
        return self._read().loss

    @cached_property
    def size(self) -> float:
        """`‖z‖`."""
        return self._read().size

    @cached_property
    def gradient_norm(self) -> float:
        """`‖∇f(z)‖`."""
        return self._read().gradient_norm

    @cached_property
    def finite(self) -> bool:
        """Whether the loss and its gradient hold no NaN or inf."""
        return self._read().finite

    def _read(self) -> "Evaluation":
        self.dots()
        return self
