"""A quadratic model of the objective on a face, built by conjugate gradients.

Lengths are taken in the norm of the Hessian's diagonal, so nothing here depends on units. A length
squared and a change of the objective are then alike, and a curvature is a pure number: about 1
along a coordinate, and tiny along a near dependence, such as that of a year and an intercept.
"""

import math

import torch
from torch import Tensor

from ..._basics.scalars import dot
from ..oracle import Task
from .face import DescribedFace, Face, ImpliedFace
from .probes import Pair, difference, scatter
from .report import Subject

SMALL = 32  # With up to so many free coordinates, a thorough check explores all directions.
MOST_PAIRS = 200
# The steps that are kept have at most so many entries, but the latest two are always kept.
MOST_ENTRIES = 1 << 20
ATTEMPTS = 7  # probes of one direction, each longer and more nearly conjugate than the last
SOFT = 1e-5  # a curvature below this is a sign of nearly dependent parameters
MOST_SOFT = 8  # the most soft directions that are kept
CLEAR = 10  # a measurement is believed from so many times its rounding
FLATTEST = 1e-11  # the root of the least curvature to look for; it allows Unix times in seconds
DISTORTION = 1e-4  # the share of a probe that a constraint may cut off
LOCAL = 100  # a probe is this many times shorter than one that would double the loss
# A probe is cut by this factor if it left the domain, and given up if so little of it is new.
RETREAT = 100
OUTLIER = 1e3  # a probe that shows so many times the expected curvature is not believed
INVOLVED = 1e-3  # a coordinate is part of a flat step if it has this share of its squared length
FITTINGS = 12  # attempts to fit a probe within the constraints
# The step along nearly dependent coordinates may be so many times that of the diagonal model.
SOFTEST_STEP = 1e9


class Model:
    """Conjugate steps `s` with their gradient changes `y`, scaled so that `⟨s, y⟩ = 1`."""

    def __init__(
        self, subject: Subject, diagonal: Tensor, *, thorough: bool, face: Face | None = None
    ) -> None:
        self.subject, self.thorough, z = subject, thorough, subject.z
        self.eps, self.loss_diagonal = z.evaluation.eps, diagonal
        self.face = face = face or face_of(subject, diagonal, thorough=thorough)
        squares = (z.z * diagonal.sqrt()).square_()
        self.size = squares.sum().item()  # `⟨z, D z⟩`, for the diagonal `D`
        if len(squares) > 1:
            squares[squares.argmax()] = 0
        self.size_of_the_rest = squares.sum().item()
        metric = diagonal + face.diagonal
        # A coordinate that the loss ignores may still be held by others, as in matrix completion.
        typical = metric.masked_fill(metric == 0, math.nan).nanmedian().nan_to_num_()
        metric = torch.where(face.coupled & (metric == 0), typical, metric)
        # Where the objective has a slope but no curvature, pretend to the least that could show.
        self.objective = abs(z.loss + z.g)
        least = (face.gradient * (self.eps / (math.sqrt(self.objective) or 1.0))).square_()
        self.metric = torch.where(metric > 0, metric, least)
        known = self.metric > torch.finfo(metric.dtype).tiny
        self._inverse = torch.where(known, face.free / self.metric, 0)
        self.dimension = int(self._inverse.count_nonzero())
        # The squared size of the terms that a gradient sums, which sets the rounding of the sum.
        self.terms = abs(z.loss) + min(self.squared_slope(z.gradient), self.objective)
        self.steps = self.changes = z.z.new_empty(0, len(z.z))
        self._signs = z.z.new_empty(0)  # the sign of each pair's curvature
        # An orthonormal basis of what has been explored, and its image under the diagonal. Measured
        # pairs alone are too inexact to keep a new direction clear of the old ones.
        self._axes = self._normals = self.steps
        self.downhill: Tensor | None = None  # a step of negative curvature
        self.step = torch.zeros_like(z.z)  # to the model's minimiser
        self.decrement = 0.0  # the fall of the model on that step
        self.softest = math.inf  # the least curvature found
        self.explored = 0  # the number of directions explored
        self.soft: list[Tensor] = []  # directions with little curvature or none
        # the coordinates that take part in a flat direction
        self.dependent = torch.zeros_like(known)
        self.has_dropped_pairs = False
        self.is_open = False  # the last direction has no curvature to stop a step
        self._residual, self.last_curvature = face.gradient, 1.0
        self._find_direction()

    @property
    def is_complete(self) -> bool:
        """Whether more directions would add nothing, or are not to be had."""
        return self.is_open or self.explored >= min(self.dimension, MOST_PAIRS)

    @property
    def gain(self) -> float:
        """The whole fall to be expected: the `decrement`, and what is `unexplained`."""
        return self.decrement + self.unexplained

    @property
    def rounding(self) -> float:
        """The `unexplained` that rounding alone leaves."""
        return self.eps**2 * self.terms

    def length(self, step: Tensor) -> float:
        """The norm of `step` in the metric of the diagonal: `√⟨step, D step⟩`."""
        return math.sqrt(dot(step, step * self.metric))

    def squared_slope(self, gradient: Tensor) -> float:
        """The squared norm of `gradient` on the face: `⟨gradient, D⁻¹ gradient⟩`."""
        return dot(gradient, gradient * self._inverse)

    def positive_diagonal(self) -> Tensor:
        """The loss's diagonal, with the greatest entry in place of those that did not show."""
        diagonal = torch.where(self.loss_diagonal > 0, self.loss_diagonal, self.metric)
        return torch.where(diagonal > 0, diagonal, diagonal.max())

    def soft_part(self, x: Tensor) -> Tensor:
        """The projection of `x` on the directions that are flat or nearly so."""
        part = torch.zeros_like(x)
        basis: list[Tensor] = []
        for step in self.soft:
            for axis in basis:
                step = torch.add(step, axis, alpha=-dot(axis, step * self.metric))
            basis.append(step / (self.length(step) or 1.0))
            part.add_(basis[-1], alpha=dot(basis[-1], x * self.metric))
        return part

    def extend(self) -> Task[None]:
        """Explore one more direction."""
        self.explored += 1
        gradient, direction = self._along, self.direction
        if not self.unexplained > self.eps**2 * self._noise:  # nothing points the way
            random = scatter(direction, self.explored) * (self.metric * (self._inverse > 0)).sqrt()
            gradient, direction = self._orthogonal(random)
        if not 0 < (squared := -dot(gradient, direction)) < math.inf:
            return
        self._normals = _appended(self._normals, gradient / math.sqrt(squared))
        self._axes = _appended(self._axes, direction / -math.sqrt(squared))
        found = yield from self._measure(direction - (self.changes @ direction) @ self.steps)
        if found is not None:
            self._add(*found)
        self._find_direction()

    def _add(self, step: Tensor, change: Tensor, curvature: float) -> None:
        """Take in a pair. Negative curvature counts by its size, so that the step goes downhill."""
        self.last_curvature = abs(curvature) / self.length(step) ** 2
        self._note(step, self.last_curvature)
        root = math.sqrt(abs(curvature))
        step, change = step / root, change / math.copysign(root, curvature)
        slope = dot(step, self.face.gradient)
        self.step = torch.add(self.step, step, alpha=-slope)
        self.decrement += slope * slope / 2
        self._residual = torch.add(self._residual, change, alpha=-slope)
        if curvature < 0:
            self.downhill = step * -math.copysign(1, slope)
        count = len(self.steps)
        self.steps, self.changes = _appended(self.steps, step), _appended(self.changes, change)
        self._signs = torch.cat([self._signs, step.new_tensor([math.copysign(1, curvature)])])
        self._signs = self._signs[-len(self.steps) :]
        self.has_dropped_pairs = len(self.steps) == count

    def _note(self, step: Tensor, curvature: float) -> None:
        self.softest = min(self.softest, curvature)
        if curvature < 100 * SOFT and len(self.soft) < MOST_SOFT:
            self.soft.append(step)

    def _find_direction(self) -> None:
        self._along, self.direction = self._orthogonal(self._residual)
        # The decrement that is left if the directions not yet explored have a curvature of 1.
        self.unexplained = max(-dot(self._along, self.direction) / 2, 0.0)
        self._noise = self.squared_slope(self._residual)

    def _orthogonal(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """The part of `gradient` that is new, and the step of a diagonal model for it."""
        gradient = gradient * self.face.free
        for _ in range(2):  # once is not enough to stay orthogonal
            gradient = gradient - (self._axes @ gradient) @ self._normals
        return self.face.precondition(gradient, self._inverse)

    def _measure(self, direction: Tensor) -> Task[tuple[Tensor, Tensor, float] | None]:
        """A conjugate pair near `direction` and its `⟨s, y⟩`, or `None` if that is flat.

        A probe is as short as rounding allows, since the loss need not be quadratic. Rounding also
        leaves some of the stiff directions in it, which the probe itself shows and which are then
        taken out for the next.
        """
        eps, curvature, longest = self.eps, min(self.last_curvature, 1.0) / 10, math.inf
        flat, found = max(3 * eps, FLATTEST) ** 2, None
        for attempt in range(ATTEMPTS):
            length = min(self._probe_length(curvature), longest)
            if not 0 < self.length(direction) < math.inf:
                break
            pair = yield from self._probe(direction * (length / self.length(direction)))
            if pair is None:
                longest = length / RETREAT
                continue
            step, change = pair
            change = change + self.face.gradient_change(step)
            overlap = self.steps @ change
            step = step - (overlap * self._signs) @ self.steps
            reached, measured = self.length(step), dot(step, change)
            whole, change = abs(measured) + dot(overlap, overlap), change - overlap @ self.changes
            if not reached > 0:
                break
            moved = math.sqrt(self.size) + reached
            noise = eps * (moved * (math.sqrt(whole) + eps * moved) + self.terms**0.5 * reached)
            found = step, change, measured
            if abs(measured) > CLEAR * noise and abs(measured) > whole / 2:
                if attempt and abs(measured) > OUTLIER * curvature * reached**2:
                    self._note(direction, curvature)  # flat nearby, and the probe has hit a wall
                return found
            direction, curvature = step, max(abs(measured), noise / 100) / reached**2
            if curvature < flat or reached < length / RETREAT:
                break
        if found is None:
            return None
        # No curvature showed. That is harmless unless the objective has a slope here.
        step, reached = found[0], self.length(found[0])
        self._note(step, curvature)
        if curvature <= OUTLIER * flat:  # or else it is not flat, but the probes disagree
            self.dependent |= step.square() * self.metric > INVOLVED * reached**2
        slope = dot(step, self.face.gradient)
        if not abs(slope) > CLEAR * math.sqrt(self.rounding) * reached:
            return None
        self.is_open = True
        return step, torch.zeros_like(step), max(curvature, flat) * reached**2

    def _probe_length(self, curvature: float) -> float:
        """Long enough to measure a `curvature` to a third of the digits that the dtype has."""
        margin, size, terms = self.eps ** (2 / 3), math.sqrt(self.size), math.sqrt(self.terms)
        # But a loss may be far from quadratic where it changes by a good share of itself.
        reach = min(margin * size, max(terms / LOCAL, 30 * self.eps * size))
        reach += min(margin * terms / math.sqrt(curvature), terms)
        return reach / math.sqrt(curvature) or math.sqrt(self.unexplained)

    def _probe(self, step: Tensor) -> Task[Pair | None]:
        """The pair for `step`, or for as much of it as fits within the constraints."""
        z, penalty = self.subject.z.z, self.subject.penalty
        x, base = z + step, z
        for _ in range(FITTINGS if penalty.constrains else 0):
            allowed = DISTORTION * self.length(step) + 4 * self.eps * math.sqrt(self.size)
            for candidate in (step, -step):
                x, base = penalty.project(z + candidate), z
                if self.length(x - z - candidate) <= allowed:
                    return (yield from difference(self.subject, x, z, exact=True))
            # At a corner neither way is open, so begin the step further inside.
            base = penalty.project(x + step)
            if self.length(base - x - step) <= allowed:
                break
            step = step / 8
        return (yield from difference(self.subject, x, base, exact=True))


def _appended(rows: Tensor, row: Tensor) -> Tensor:
    kept = max(MOST_ENTRIES // len(row), 2) - 1
    return torch.cat([rows[-kept:], row[None]])


def face_of(subject: Subject, diagonal: Tensor, *, thorough: bool) -> Face:
    """The face of the point, as its regularizers describe or imply it."""
    if subject.penalty.has_faces:
        return DescribedFace(subject.z)
    softest = torch.where(diagonal > 0, diagonal, math.inf).min().item()
    return ImpliedFace(subject.z, (SOFTEST_STEP if thorough else 1) / softest)
