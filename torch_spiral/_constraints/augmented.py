"""One round of the method of multipliers: semismooth Newton steps on an augmented Lagrangian."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._basics.scalars import dot, dots, epsilon, norm
from .blocks import LONG_SUM
from .envelopes import Envelope, Intervals, Response
from .hessian import Hessian
from .jacobian import Jacobian
from .newton import Newton

MOST_STEPS, MOST_TRIALS = 20, 30  # of Newton's method, and of one linesearch
# Among many weights a linesearch stops at each bound, while a whole step changes many at once.
WHOLE_STEPS = 6  # that begin a bold round
FLAT = 0.01  # of the first slope: a linesearch ends where no more is left
# Where the Newton steps are not exact, a round ends once its gradient is the lesser of these shares
# of the multipliers' change and of the step, or is that last share of the step.
OF_THE_CHANGE, OF_THE_STEP, NEGLIGIBLE = 0.1, 0.01, 1e-4
ROUGH, FINE = 1e-2, 1e-7  # the accuracy of conjugate gradients, if they take many steps or few


@dataclass(frozen=True)
class Quadratic:
    """The smooth part of a subproblem. A row counts by its distance, in the diagonal of `B`."""

    gradient: Tensor
    hessian: Hessian
    jacobian: Jacobian
    units: Tensor  # of the weights: the diagonal to the power −1/2
    inverse: Tensor  # of the rows' norms in those units, or zero for a row with no slope
    compliance: Tensor | float
    is_iterative: bool  # some of its Newton system is not factored

    def distances(self, step: Tensor) -> Tensor:
        """`J step`, with each row over its norm."""
        return self.jacobian.times(step) * self.inverse

    def pull(self, forces: Tensor) -> Tensor:
        """The transpose of `distances`."""
        return self.jacobian.transposed(forces * self.inverse)

    def length(self, step: Tensor) -> float:
        """The norm of a step."""
        return norm(step / self.units)

    def softened(self, stiffness: float) -> Tensor | float:
        """The curvature of each row's envelope."""
        return 1 / (1 / stiffness + self.compliance)

    def system(self, active: Tensor, stiffness: float, response: Response) -> Newton:
        """The Newton system, with these rows on their bounds."""
        roots = active * self.inverse * self.softened(stiffness) ** 0.5
        return Newton(self.hessian, self.jacobian, roots, response.hessian())


class Forces(NamedTuple):
    """The gradients of both envelopes at one step, which are the next multipliers."""

    rows: Tensor
    active: Tensor
    g: Response


class Augmented:
    """The augmented Lagrangian about the step `start`. It is convex if `g` is."""

    def __init__(
        self, model: Quadratic, start: Tensor, rows: Intervals, g: Envelope, stiffness: float
    ) -> None:
        self._model, self._start, self._rows, self._g = model, start, rows, g
        self._stiffness, self._weights = stiffness, model.softened(stiffness)
        self.move, self.distances = torch.zeros_like(start), torch.zeros_like(model.inverse)
        self.forces = self._first = self._forces(self.move, self.distances)
        eps, pull = 4 * epsilon(start), norm(self.forces.rows)
        self.rounding = eps * norm(model.gradient * model.units) + g.rounding  # of the gradient
        self.rounding += max(eps, LONG_SUM * min(model.jacobian.precision, 1e-7)) * pull
        self.steps = 0

    def minimise(self, *, is_bold: bool) -> bool:
        """Take Newton steps, and return whether they have reached the minimum."""
        model = self._model
        is_exact = not (model.is_iterative or self.forces.g.pieces)
        while self.steps < MOST_STEPS:
            step, old = self._start + self.move, self.forces
            gradient = model.gradient + model.hessian.times(step) + model.pull(old.rows)
            gradient += old.g.gradient
            if self.steps and not is_exact and self._suffices(gradient, step):
                return True
            system = model.system(old.active, self._stiffness, old.g)
            direction = -system.solve(gradient, ROUGH if model.is_iterative else FINE)
            if not (slope := dot(gradient, direction)) < 0:
                return True
            is_whole = is_bold and is_exact and self.steps < WHOLE_STEPS
            length, left = self._search(direction, slope, 1 if is_whole else MOST_TRIALS)
            self.steps, new = self.steps + 1, self.forces
            is_same = torch.equal(new.active, old.active) and torch.equal(new.g.held, old.g.held)
            if is_exact and is_same and length > 0.5 and abs(left) < FLAT:
                return True
            jumps = abs(left) > 0.5 and length < 1  # by rounding, or under a nonconvex `g`
            if jumps or -slope <= max(1e-24 * model.hessian.curvature(step), self.rounding**2):
                return True
        return False

    def _suffices(self, gradient: Tensor, step: Tensor) -> bool:
        new, old, units = self.forces, self._first, self._model.units
        change = norm(new.rows - old.rows) + norm((new.g.gradient - old.g.gradient) * units)
        length = self._model.length(step)
        goal = max(min(OF_THE_CHANGE * change, OF_THE_STEP * length), NEGLIGIBLE * length)
        return norm(gradient * units) <= max(goal, self.rounding)

    def _forces(self, move: Tensor, distances: Tensor) -> Forces:
        rows, active = self._rows.at(distances)
        return Forces(rows * (self._weights / self._stiffness), active, self._g.at(move))

    def _search(self, direction: Tensor, first: float, trials: int) -> tuple[float, float]:
        """Go to where the slope vanishes. Return the length, and the share of the `first` left."""
        old, along = self.forces, self._model.distances(direction)
        curvature = self._model.hessian.curvature(direction)
        low, high, length = 0.0, 1.0, 1.0
        for _ in range(trials):
            move, distances = self.move + length * direction, self.distances + length * along
            new, reached = self._forces(move, distances), length
            added = dots((new.rows - old.rows, along), (new.g.gradient - old.g.gradient, direction))
            slope = first + length * curvature + sum(added)
            if abs(slope) <= -FLAT * first or (slope < 0 and length == 1) or trials == 1:
                break
            low, high = (length, high) if slope < 0 else (low, length)
            diagonal, whole = new.g.hessian()
            bent = whole(direction) if whole else diagonal * direction
            bends = dots((along, along * new.active * self._weights), (direction, bent))
            length -= slope / (curvature + sum(bends) or 1.0)
            if not low < length < high:  # the slope may jump at a kink, which Newton's step misses
                kinks = self._g.kinks_along(self.move, direction)
                kinks = kinks[(low < kinks) & (kinks < high)]
                length = kinks.median().item() if len(kinks) else (low + high) / 2
        self.move, self.distances, self.forces = move, distances, new
        return reached, slope / first
