"""Looks for negative curvature, by Lanczos's method from a random start, and for a fall along it.

A run that starts on a symmetry never leaves it, so its own steps cannot show the way out. All
curvatures here are relative to a model `B` of the Hessian, and all lengths are in its norm.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ..._basics.arrays import Torch
from ..._basics.scalars import dot
from ..oracle import Task
from ..rounding import spacing
from .probes import Pair

T = TypeVar("T")
Linear = Callable[[Tensor], Tensor]

# The start has a weight of about 1 on each eigenvector, and the residual of conjugate gradients
# bounds its weight on those of no or negative curvature. So this is about the chance to miss one.
UNSEEN = 0.02
# The directions that are kept have at most so many entries in all, but at least `LEAST_KEPT` are
# kept.
MOST_ENTRIES, LEAST_KEPT = 1 << 22, 8
ATTEMPTS = 12  # lengths to try along one direction
LONGER = 4.0  # the factor from one length to the next


def lengths(
    eps: float, size: float, terms: float, steepness: float, curvature: float
) -> tuple[float, float, float]:
    """A modest move, the length of a probe, and the rounding of the curvature that it measures.

    They follow from the `size` of the weights, the `terms` of the objective, the `steepness` of the
    loss, and a typical `curvature` of the model, for weights of zero have no size.
    """
    reach = min(size, math.sqrt(terms) or size) or math.sqrt(curvature)
    length = max(spacing(eps) * reach * (1 if size else spacing(eps)), 100 * eps * size)
    return max(reach, length), length, 4 * eps * (size + steepness) / length


class Lanczos:
    """The Hessian on a growing subspace. `solve` is `B⁻¹`, and keeps to the directions allowed."""

    def __init__(
        self,
        start: Tensor,
        model: Linear,
        solve: Linear,
        probe: Callable[[Tensor], Task[Pair | None]],
        length: float,
        rounding: float,
    ) -> None:
        """A `probe` has that `length`, and measures a curvature to within that `rounding`."""
        self._model, self._solve, self._probe = model, solve, probe
        self.length, self._rounding, self.size = length, rounding, len(start)
        self._axes: list[Tensor] = []
        self._pairs: list[Pair] = []  # the measured pairs, divided by the probe's length
        self._products = np.zeros((0, 0))  # `⟨s_i, y_j⟩`
        self.curvatures, self._mixes = np.zeros(0), self._products
        self._next, self._first = self._normalised(start)
        self._unseen = self._first if self._first > UNSEEN**3 else 0.0

    @property
    def count(self) -> int:
        """The probes so far."""
        return len(self._pairs)

    @property
    def is_complete(self) -> bool:
        """Whether more probes are unlikely to find a curvature that is not positive."""
        return not self._unseen > UNSEEN * (self.count > 0)

    @property
    def noise(self) -> float:
        """The error of the `curvatures`. A Hessian is symmetric, so any asymmetry is an error."""
        return self._rounding + abs(self._products - self._products.T).max(initial=0)

    def downhill(self) -> tuple[Tensor, float] | None:
        """A direction of length 1 whose curvature is clearly negative, and that curvature."""
        if not self.count:
            return None
        if self.curvatures[0] < -self.noise:
            return self._softest(), self.curvatures[0]
        # Where the Hessian vanishes the products are not linear, but each probe alone is true.
        if (own := self._products[-1, -1]) < -self._rounding:
            return self._pairs[-1][0], own
        return None

    def extend(self) -> Task[None]:
        """Probe one more direction."""
        if (pair := (yield from self._probe(self._next * self.length))) is None:
            self._unseen = 0.0  # the loss is not finite there
            return
        step, change = (part / self.length for part in pair)
        self._axes.append(self._next)
        self._pairs.append((step, change))
        both = [torch.stack([s @ change, step @ y]) for s, y in self._pairs]
        self._products = np.pad(self._products, (0, 1))
        self._products[:, -1], self._products[-1] = Torch.to_host([torch.stack(both)])[0].T
        symmetric = np.nan_to_num(self._products + self._products.T) / 2
        self.curvatures, self._mixes = np.linalg.eigh(symmetric)
        self._next, coupling = self._normalised(self._solve(change))
        # the corner entry of the inverse of `symmetric`
        corner = (self._mixes[0] * self._mixes[-1] / self.curvatures).sum()
        is_flat = max(coupling, abs(self.curvatures).max()) <= 10 * self._rounding
        is_spent = is_flat or coupling <= self.noise or self.count == len(step)
        self._unseen = 0.0 if is_spent else self._first * coupling * abs(corner)
        if not is_spent and self.curvatures[0] <= 0:
            self._unseen = math.inf

    def _softest(self) -> Tensor:
        direction = torch.zeros_like(self._next)
        for share, (step, _) in zip(self._mixes[:, 0].tolist(), self._pairs, strict=True):
            direction.add_(step, alpha=share)
        return direction

    def _normalised(self, x: Tensor) -> tuple[Tensor, float]:
        """The part of `x` that is new, with a length of 1, and the length that it had."""
        x = x / (size := x.abs().max().item() or 1.0)
        for _ in range(2 * bool(self._axes)):  # once is not enough to stay orthogonal
            image = self._model(x)
            for axis in self._axes:
                x.addcmul_(axis, axis @ image, value=-1)
        length = math.sqrt(max(dot(x, self._model(x)), 0.0))
        return x / (length or 1.0), length * size


def _walk(
    attempt: Callable[[Tensor], Task[tuple[float, T] | None]],
    way: Tensor,
    first: float,
    least: float,
    fall: float,
) -> Task[T | None]:
    """A point on a ray that lies lower by more than `fall`, from about a `first` length on.

    An `attempt` gives the rise on a step, with the point. The probes have shown no rise up to the
    `least` length. A length that changes too little is too short, and one that rises is too long.
    """
    best, lowest, length, short, long = None, -fall, max(first, least), least, math.inf
    for _ in range(ATTEMPTS):
        rise, point = (yield from attempt(length * way)) or (math.inf, None)
        if rise < lowest:
            best, lowest = point, rise
        elif best is not None:
            break
        short, long = (length, long) if rise <= fall else (short, length)
        if long < 2 * short:
            break
        length = LONGER * length if long == math.inf else math.sqrt(short * long)
    return best


def escape(
    lanczos: Lanczos,
    most: float,
    attempt: Callable[[Tensor], Task[tuple[float, T] | None]],
    fall: float,
    reach: float,
) -> Task[T | None]:
    """A point that is lower by more than `fall`, if at `most` so many probes show a way there.

    The first try is within a modest `reach`. A bound may block one side, so both are tried.
    """
    tried, most = 0, min(most, max(MOST_ENTRIES // lanczos.size, LEAST_KEPT))
    while not lanczos.is_complete and lanczos.count < most:
        yield from lanczos.extend()
        is_due = lanczos.count > 3 * tried or lanczos.is_complete or lanczos.count >= most
        if not (is_due and (found := lanczos.downhill())):
            continue
        (direction, curvature), tried = found, lanczos.count
        first = min(max(math.sqrt(8 * fall / -curvature), reach / LONGER**2), reach)
        for way in (direction, -direction):
            if (point := (yield from _walk(attempt, way, first, lanczos.length, fall))) is not None:
                return point
    return None
