"""The subproblem of a step, which costs no pass:

    minimise  ⟨q, s⟩ + ½ ⟨s, B s⟩ + g(x + s)   subject to   low ≤ c + J s ≤ high

It is solved by the method of multipliers, as in QPALM (Hermans, Themelis and Patrinos, 2022). All
penalties are one *stiffness* times the curvature that `B` has there, so no unit matters. The
stiffness starts low, where a Newton step can change many bounds at once, and ends high, where the
multipliers converge at once.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._basics.scalars import norm
from .augmented import Augmented, Quadratic
from .envelopes import Envelope, Intervals, Linear, Response
from .hessian import Hessian
from .jacobian import FEW
from .newton import Newton
from .points import Linearisation, Problem

# The first stiffness; that with known multipliers, if `g` is elementwise or not; and the last.
COLD, WARM, WARM_IF_COUPLED, STIFFEST = 10.0, 1e4, 1e3, 1e13
RIGID = 1e10  # the stiffness that keeps a direction on the rows and on the face
# The error to leave in each row, over the step's length, if the systems are factored or not.
EXACT, INEXACT = 1e-14, 1e-4
CANCELLED = 1e-7  # of that length: a weight that the step leaves so near zero is zero
MOST_ROUNDS = 40
CORRECTIONS = 4  # that bring a point back onto curved rows


class Multipliers(NamedTuple):
    """Those of the rows, and that of `g`, which is a subgradient."""

    rows: Tensor
    subgradient: Tensor

    @classmethod
    def zeros(cls, at: Linearisation) -> "Multipliers":
        return cls(torch.zeros_like(at.values), torch.zeros_like(at.x))


@dataclass(frozen=True)
class Solution:
    """The subproblem's minimiser."""

    target: Tensor  # `x + s`, as a prox output
    step: Tensor  # `s`
    multipliers: Multipliers
    held: Tensor  # the weights that `g` holds at a kink or a bound
    is_consistent: bool  # or else no step meets the linearised rows
    is_rough: bool  # it is meant to meet them, but has been solved to a few digits only


class Subproblem:
    """A row with a `compliance` is soft: to miss it by `e` costs `e² / 2 compliance`."""

    def __init__(
        self,
        problem: Problem,
        at: Linearisation,
        gradient: Tensor,
        hessian: Hessian,
        compliance: Tensor | None = None,
    ) -> None:
        self._problem, self._g, self.at, self.hessian = problem, problem.g, at, hessian
        self.norms = at.jacobian.norms(units := hessian.diagonal.rsqrt())
        inverse = (1 / self.norms).nan_to_num_(0, 0)
        softness = 0.0 if compliance is None else (compliance * inverse * inverse).nan_to_num_()
        is_iterative = not (at.jacobian.is_factored and problem.g.has_faces)
        self._model = Quadratic(
            gradient, hessian, at.jacobian, units, inverse, softness, is_iterative
        )
        self._accuracy, self._compliance = INEXACT if is_iterative else EXACT, compliance
        # A higher stiffness would take the Jacobian's own errors for a way between two rows.
        noise = max(at.eps**1.3, 100 * at.jacobian.precision)
        self._stiffest = min(STIFFEST, 1 / noise)

    def solve(
        self, known: Multipliers, shift: Tensor | float = 0.0, stiffness: float | None = None
    ) -> Solution:
        """Solve it, with a `shift` added to the rows' values, and from a given `stiffness` on."""
        at, model = self.at, self._model
        low, high = ((room - shift) * model.inverse for room in at.room)
        low, high = low.nan_to_num(-math.inf, None, -math.inf), high.nan_to_num(math.inf, math.inf)
        rows, subgradient, first = self._start(known)
        stiffness = min(stiffness or first, self._stiffest)
        step, last, error = torch.zeros_like(at.x), math.inf, math.inf
        missed, rounding = _most(low.maximum(-high)), at.rounding * model.inverse / 4
        is_bold = len(step) > FEW
        for turn in range(MOST_ROUNDS):
            self._problem.heed_the_clock()
            # Each round counts from the last, or the stiffness would magnify the step's rounding.
            envelope = Envelope(self._g, at.x, subgradient, self.hessian.diagonal, stiffness, step)
            own = Augmented(model, step, Intervals(low, high, rows, stiffness), envelope, stiffness)
            is_done = own.minimise(is_bold=is_bold)
            if is_bold and not is_done:  # whole steps may have gone astray, as in a linear program
                is_bold = False
                continue
            step, low, high = step + own.move, low - own.distances, high - own.distances
            forces, length = own.forces, model.length(step)
            if not (is_done or turn + 1 == MOST_ROUNDS):  # then the forces are no multipliers
                stiffness = min(stiffness, COLD) if last == math.inf else stiffness
                continue
            errors = ((forces.rows - rows).abs_() / stiffness - rounding).clamp_(min=0)
            slips = (forces.g.gradient - subgradient).abs_() / (envelope.weights * model.units)
            rows, subgradient = forces.rows, forces.g.gradient
            floor = own.rounding / self._stiffest
            error = max(_most(errors), _most(slips) - own.rounding / stiffness)
            is_spent = stiffness == self._stiffest or error <= 1000 * EXACT * length
            is_still = model.length(own.move) <= self._accuracy**0.3 * length + own.rounding
            is_solved = is_still and error <= self._accuracy * length + floor
            if is_solved or (is_spent and error > last / 2) or not error < math.inf:
                break
            stiffness = min(
                stiffness * self._growth(own.steps, error / (last or 1)), self._stiffest
            )
            last = error
        target = self._with_exact_zeros(envelope.target(own.move, forces.g), length)
        is_met = error <= max(missed / 100, self._accuracy**0.5 * length)
        is_met |= missed <= 100 * _most(rounding)
        is_flat = (model.inverse == 0) & (at.excess.abs() > at.rounding)
        is_consistent = is_met and math.isfinite(length) and not is_flat.any()
        multipliers = Multipliers(rows * model.inverse, subgradient)
        is_rough = model.is_iterative and is_consistent and self._compliance is None
        return Solution(target, target - at.x, multipliers, forces.g.held, is_consistent, is_rough)

    def displaced(self, known: Multipliers, step: Tensor) -> Linearisation | None:
        """The point nearest to the solution plus `step` that the rows and `g` allow."""
        problem, at = self._problem, self.at
        gradient, shift = self._model.gradient - self.hessian.times(step), 0 * at.values
        tilted = Subproblem(problem, at, gradient, self.hessian, self._compliance)
        for _ in range(CORRECTIONS):
            solution = tilted.solve(known, shift)
            if (found := problem.values(z := problem.narrowed(solution.target))) is None:
                return None
            values = found
            before, shift = shift, values - at.values - at.jacobian.times(solution.step)
            if ((shift - before).abs() <= at.rounding + shift.abs() / 1000).all():
                break
        return problem.linearise(z, values)

    def tangent_system(self, multipliers: Multipliers) -> Newton:
        """The Newton system that keeps the rows and the weights which these multipliers hold."""
        active = (multipliers.rows != 0) | (self.at.room[0] == self.at.room[1])
        stiffness = min(RIGID, self._stiffest)
        return self._model.system(active, stiffness, self._response(multipliers, stiffness))

    def bend(self, multipliers: Multipliers) -> Linear:
        """The Hessian of `g` on its face, less the quadratic part, for steps along that face."""
        response = self._response(multipliers, WARM_IF_COUPLED / 10)
        whole = response.hessian()[1] or torch.zeros_like
        return lambda step: whole(step) * ~response.held

    def _response(self, multipliers: Multipliers, stiffness: float) -> Response:
        x, metric = self.at.x, self.hessian.diagonal
        return Envelope(self._g, x, multipliers.subgradient, metric, stiffness).at(0 * x)

    def _start(self, known: Multipliers) -> tuple[Tensor, Tensor, float]:
        """The multipliers to begin with, if they suit this point, and the stiffness."""
        model, rows = self._model, known.rows * self.norms
        residual = model.gradient + model.pull(rows) + known.subgradient
        if not norm(residual * model.units) < norm(model.gradient * model.units):
            return *Multipliers.zeros(self.at), COLD
        warm = WARM_IF_COUPLED if self._g.others else WARM
        return rows, known.subgradient, COLD if model.is_iterative else warm

    def _growth(self, steps: int, fall: float) -> float:
        """The factor on the stiffness, after a round of so many Newton `steps`."""
        if self._model.is_iterative:  # conjugate gradients take the longer, the stiffer it is
            return 1 if fall < 0.2 else 10
        if self._g.others:  # on a curved face a high stiffness leaves a Newton step little room
            return 1 if fall < 0.003 else 10
        return 1000 if steps <= 1 else 10 if steps <= 8 else 3

    def _with_exact_zeros(self, target: Tensor, length: float) -> Tensor:
        """A row such as `x ≥ 0` has no rounding at zero, so only an exact zero meets it."""
        g, x, sizes = self._g, self.at.x, target.abs()
        is_zero = sizes <= max(CANCELLED, 10 * self._accuracy) * length * self._model.units
        is_zero &= ((x == 0) | (sizes <= x.abs() / 1000)) & g.is_elementwise
        return target.masked_fill(is_zero, 0).clamp_(g.low, g.high)


def _most(x: Tensor) -> float:
    return x.max().item() if len(x) else 0.0
