"""Where an iteration starts: the model's weights, evaluated on the loss as it is now.

An iteration reuses the last pass of the one before, but the user may have changed the weights or
the loss in between. New weights show at once. A new loss shows when the first trial disagrees with
the stored gradient, and only then is a pass spent to make sure.
"""

import math

import torch
from torch import Tensor

from .._penalty import Penalty
from .._point import Evaluation, Point
from .._scalars import dot, epsilon, norm
from .._stepsizes import Stepsizes
from .oracle import Ask, Oracle
from .rounding import Move
from .state import Method, State


class LossChangedError(Exception):
    """The stored gradient belongs to another loss; the iteration must start over."""


class Position:
    """The current point `z` of one transaction, and the passes made from it."""

    z: Point

    def __init__(
        self, method: Method, oracle: Oracle, penalty: Penalty, state: State, *, trusted: bool
    ) -> None:
        self.method, self.oracle, self.penalty, self.state = method, oracle, penalty, state
        self.trusted = trusted  # no code of the user's ran since `state.here` was evaluated
        self.verified = False  # `state.here` was evaluated in this transaction
        self.compared = False  # or found to agree with a trial

    def locate(self, x: Tensor, *, verify: bool = False) -> Ask[None]:
        """Set `z` for the model's weights `x`."""
        state, here = self.state, self.state.here
        same = here is not None and (x is here.z or torch.equal(x, here.z))
        if same and self.trusted and state.point is not None:
            self.z, state.volatile = state.point, False
            return
        if not (same or math.isfinite(dot(x, x))):  # a regularizer might raise on them
            raise _bad_start("The parameters hold NaN or inf")
        known = state.point if same and state.point and state.point._is_current() else None
        if known is None and self.method.sweep == "auto" and self._is_infeasible(x, same):
            x, same = self.penalty.prox(x.clone(), torch.finfo(x.dtype).tiny), False
        if same and here is not None and state.steps is not None:
            if state.point and not known:
                state.point._shed()
            self.move_to(known or Point(here, state.steps, self.penalty))
            if verify or state.volatile:
                yield from self.verify()
        else:
            self.verified = True
            yield from self._start((yield from self._evaluate_start(x)))

    def verify(self) -> Ask[bool]:
        """Evaluate `z` afresh, and return whether the stored evaluation was out of date."""
        state, old = self.state, self.z._evaluation
        new = yield from self._evaluate_start(old.z)
        self.verified, changed = True, self._differ(old, new)
        if self.trusted:
            state.repeatable = not changed
        elif changed and state.repeatable is None and self.oracle.affords_a_pass():
            state.repeatable = not self._differ(new, (yield from self.oracle.evaluate(new.z)))
        outdated = new.loss != old.loss or not torch.equal(new.gradient, old.gradient)
        if changed and not state.volatile:
            yield from self._start(new)
        elif outdated:  # as with resampled points: the old curvature is still the best guess
            state.probe = None
            self.move_to(self.point(new))
        state.volatile = (changed or (state.volatile and outdated)) and not self.trusted
        return outdated

    def measure(self, x: Tensor, *, gradient: bool = True) -> Ask[Move | None]:
        """Make a full pass at `x`. The answer is `None` unless all of it is finite."""
        if not math.isfinite(dot(x, x)):
            return None
        new = yield from self.oracle.evaluate(x, gradient=gradient)
        move = Move(self.z, new, self.state.extent) if new.finite else None
        # A trusted loss gets the test too, until it has once been seen to be repeatable.
        doubted = not self.trusted or self.state.repeatable is None
        if doubted and not (self.verified or self.compared):
            self.compared = True
            if (move is None or move.is_surprising()) and (yield from self.verify()):
                raise LossChangedError
        return move

    def point(self, evaluation: Evaluation, g: float | None = None) -> Point:
        """The evaluation under the stepsizes of `z`."""
        return Point(evaluation, self.z._steps, self.penalty, g)

    def move_to(self, point: Point) -> None:
        """Make `point`, with its stepsizes, the current one."""
        self.z = self.state.point = point
        self.state.here, self.state.steps = point._evaluation, point._steps

    def arrive(self, z: Point) -> None:
        """Move to a new prox output."""
        self.move_to(z)
        self.state.started, self.state.probe = True, None

    def known_gradient_changes(self) -> Tensor | None:
        """Those that the direction remembers, as rows."""
        return None if self.state.forget else self.method.direction._gradient_changes(self.z)

    def rescale(self, total: float) -> None:
        """Set `1 / γ̂`."""
        self.z._shed()
        self.move_to(Point(self.z._evaluation, self.z._steps.at(total), self.penalty))

    def _is_infeasible(self, x: Tensor, same: bool) -> bool:
        """Whether `x` breaks a constraint by more than the rounding of a prox output."""
        if self.penalty.value(x) < math.inf:  # but a `value` may have slack, or omit the constraint
            return not same and norm(self.penalty.project(x.clone()) - x) > 64 * epsilon(x) * norm(
                x
            )
        nearest = self.penalty.prox(x.clone(), torch.finfo(x.dtype).tiny)
        return not same or norm(nearest - x) > 64 * epsilon(x) * norm(x)

    def _evaluate_start(self, x: Tensor) -> Ask[Evaluation]:
        evaluation = yield from self.oracle.evaluate(x, trial=False)
        if evaluation.finite:
            return evaluation
        if math.isfinite(evaluation.loss):
            raise _bad_start("The gradient holds NaN or inf")
        raise _bad_start(f"The loss is {evaluation.loss}")

    def _differ(self, old: Evaluation, new: Evaluation) -> bool:
        """Whether two passes at one point differ by more than the order of a sum explains."""
        slack = old.eps ** (2 / 3)
        extent = max(self.state.extent, old.size)
        pull = old.steepness + self.z._stiffness * extent
        same_loss = abs(new.loss - old.loss) <= slack * abs(old.loss) + old.eps * pull * extent
        return not (same_loss and norm(new.gradient - old.gradient) <= slack * pull)

    def _start(self, here: Evaluation) -> Ask[None]:
        """Begin anew at `here`: nothing learnt elsewhere or on another loss is kept."""
        state = self.state
        state.started, state.trouble, state.probe = False, None, None
        state.forget = state.here is not None
        state.extent, state.peak, state.gain = here.size, 0.0, 0.0
        state.sweep_due = state.sweep_wait = 0
        self.move_to(Point(here, (yield from self._first_stepsizes(here)), self.penalty))
        state.scale = self.z._optimality

    def _first_stepsizes(self, here: Evaluation) -> Ask[Stepsizes]:
        method = self.method
        if method.inverses is not None and not method.adaptive:
            return Stepsizes.from_inverses(method.inverses, method.kernels)
        if method.inverses is not None:
            steps = Stepsizes.from_inverses(method.inverses, method.kernels)
        else:
            steps = Stepsizes.of(1 / (method.guess or 1.0), self.oracle.weights, method.kernels)
        given, tuned = method.inverses is not None or method.guess, method.sweep == "auto"
        if given and not tuned:
            return steps
        # A first step of modest length, whatever the scale of the loss.
        size, steepness = here.size, here.steepness
        if not steepness:
            return steps
        length = 0.1 * max(size, 1.0)
        if tuned:  # the size of the weights that the step moves; others may be in any units
            size = dot(here.z.abs(), here.gradient.abs()) / steepness
            length = 0.1 * size if size * steepness > abs(here.loss) / 10 else length
        length = max(min(length, abs(here.loss) / steepness), 1e-3 * size) or length
        total = steepness / length / steps.kernel._stiffness(here.z)
        if given:  # but a guess so short that rounding would hide the curvature is no use
            return steps.at(min(steps.total, total / math.sqrt(here.eps)))
        if (tuned and self.penalty.convex) or not self.oracle.affords_a_pass():
            return steps.at(total)
        # Here the guess matters: the table's stepsizes never grow, and the fixed points of a
        # nonconvex `g` are poor if the step is short. So measure the curvature, and err long.
        for reach in (0.1, 1e2, 1e5, 1e8):  # farther while rounding hides it
            x = torch.add(here.z, here.gradient, alpha=-reach * length / steepness)
            if tuned and torch.equal(self.penalty.project(x), here.z):
                break
            change = norm((yield from self.oracle.evaluate(x)).gradient - here.gradient)
            if not change <= 30 * here.eps * steepness:
                seen = change / norm(steps.kernel._change(x, here.z))
                return steps.at(seen if seen < math.inf else total / 100)
            if not self.oracle.affords_a_pass():
                break
        return steps.at(total / 100)


def _bad_start(fault: str) -> ValueError:
    return ValueError(
        f"{fault} at the starting point. Check the data for NaN, and start from weights at which "
        f"the loss and its gradient are finite."
    )
