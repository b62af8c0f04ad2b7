"""The last step of every check: is the point a minimum, or only one at which the slope vanishes?

A run from a start in general position does not end on a saddle. So the search is long only where
there is a sign of one: the run has not moved, or some weights have kept a symmetry. Otherwise a few
probes go to the directions that the run has not been in.
"""

import math

import torch
from torch import Tensor

from ..._basics.scalars import dot, epsilon, like, norm
from ..._core.point import Iterate
from ..oracle import Task
from .lanczos import Lanczos, escape, lengths
from .model import face_of
from .probes import Diagonal, Pair, is_uneven, probe_within, scatter
from .standard import Standard

LONG_SEARCH = 20  # the probes to spend at a sign of a saddle, unless a long run allows more
ROUTINE = 0.05  # with no such sign, the probes take this share of the run's passes
SIGNATURE = 4  # gradient changes that two weights must share, to count as tied


def symmetry_breaker(z: Tensor, gradient: Tensor, changes: Tensor | None) -> Tensor:
    """A random direction in the weights that have never had a slope, and apart from those tied."""
    is_idle, key, random = gradient == 0, z.abs(), scatter(z, 1)
    if changes is not None:
        is_idle &= ~changes.any(0)
        key = torch.nn.functional.normalize(changes[:SIGNATURE].abs(), dim=1, eps=0).sum(0)
    order, direction = key.argsort(), random * is_idle
    both = torch.stack([key, z.abs()])[:, order]
    is_tied = (both.diff().abs_() < epsilon(z) ** (2 / 3) * both[:, 1:]).all(0)
    pushes = torch.nn.functional.pad(random[1:] * is_tied, (1, 1)).diff()
    return direction.index_put_((order,), pushes * z[order].sign(), accumulate=True)


class Saddle:
    """The search at one point."""

    def __init__(self, standard: Standard, probe: Pair | None) -> None:
        self._standard, self._subject = standard, (subject := standard.subject)
        z, penalty = subject.z, subject.penalty
        diagonal = Diagonal(subject, probe)
        diagonal.steady(subject.known_changes)
        values = diagonal.values
        typical = values.where(values > 0, math.nan).nanmedian().nan_to_num_(1)
        # One probe shows raw units, but is too rough to improve on an even metric.
        self._metric = values.where((values > 0) & is_uneven(values), typical)
        self._face = face = face_of(subject, self._metric, thorough=False)
        # A weight on a bound that does not hold it may leave, unless `g` charges for that.
        self._loose = (face.free == 0) & (z.gradient == 0) & penalty.constrains
        if self._loose.any():
            moved = penalty.project(z.z + self._loose * scatter(z.z, 0) * (norm(z.z) or 1.0))
            self._loose &= penalty.value(moved, feasible=True) <= z.g
        self._inverse = (face.free + self._loose) / self._metric
        size, steepness = norm(z.z * self._metric.sqrt()), norm(z.gradient * self._inverse.sqrt())
        terms = abs(z.loss) + abs(z.g)
        self._lengths = lengths(standard.eps, size, terms, steepness, typical.item())
        noise = 4 * standard.eps * (terms + math.sqrt(terms) * size + standard.eps * size * size)
        self._fall = standard.material + noise

    def leave(self, passes: float, allowance: float) -> Task[Iterate | None]:
        """A lower point, if there is negative curvature. The run has made so many `passes`."""
        z, known, most = self._subject.z, self._subject.known_changes, max(allowance, LONG_SEARCH)
        if not self._inverse.any():
            return None
        random = scatter(z.z, 2) * self._inverse.sqrt()
        # The run has not moved. A loss such as `x³` falls on one side only, so both signs are
        # tried.
        if not self._subject.is_prox_output:
            return (yield from self._search(random, most)) or (
                None if z.optimality else (yield from self._search(-random, 1))
            )
        breaker = symmetry_breaker(z.z, z.gradient, known) * self._inverse.sqrt()
        if breaker.any() and (point := (yield from self._search(breaker, most))):
            return point
        if self._face.is_guessed:
            return None
        return (
            yield from self._search(
                random, max(min(ROUTINE * passes, allowance), 1), self._explored()
            )
        )

    def _explored(self) -> Tensor | None:
        """An orthonormal basis, in the metric, of the gradient changes that the run has seen."""
        if (known := self._subject.known_changes) is None:
            return None
        rows = torch.nn.functional.normalize(known * self._inverse.sqrt(), dim=1, eps=0)
        rows = rows.nan_to_num_(0, 0, 0)
        sizes, mixes = torch.linalg.eigh((rows @ rows.T).cpu().double())
        kept = sizes > math.sqrt(self._standard.eps)  # the rest may be rounding
        return like((mixes[:, kept] * sizes[kept].rsqrt()).T, rows) @ rows

    def _search(
        self, start: Tensor, most: float, explored: Tensor | None = None
    ) -> Task[Iterate | None]:
        root = self._inverse.sqrt()

        def solve(change: Tensor) -> Tensor:
            if explored is not None:
                for _ in range(2):  # the second projection removes the rounding of the first
                    change = change - explored @ (change * root) @ explored * (root * self._metric)
            return -self._face.precondition(change, self._inverse)[1]

        reach, length, rounding = self._lengths
        first = solve(start * self._metric)
        first *= dot(first, first * self._metric) > 1e-4
        lanczos = Lanczos(first, self._metric.mul, solve, self._probe, length, rounding)
        return (yield from escape(lanczos, most, self._attempt, self._fall, reach))

    def _probe(self, step: Tensor) -> Task[Pair | None]:
        pair = yield from probe_within(self._subject, step)
        return pair and (pair[0], pair[1] + self._face.gradient_change(pair[0]))

    def _attempt(self, step: Tensor) -> Task[tuple[float, Iterate] | None]:
        subject, z = self._subject, self._subject.z
        if not math.isfinite(dot(x := z.z + step, x)):
            return None
        x = subject.penalty.nearest(x) if self._loose.any() else self._face.retract(x)
        if (
            torch.equal(x, z.z)
            or not (evaluation := (yield from subject.oracle.evaluate(x))).finite
        ):
            return None
        point = subject.point(evaluation)
        return (point.loss - z.loss) + (point.g - z.g), point
