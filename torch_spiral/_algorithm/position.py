"""Where an iteration starts: the model's weights, evaluated on the loss as it is now.

An iteration reuses the last pass of the one before, but the user may have changed the weights or
the loss in between. New weights show at once. A new loss shows when the first trial disagrees with
the stored gradient, and only then is a pass spent to make sure.
"""

import math

import torch
from torch import Tensor

from .._basics.scalars import dot, epsilon, norm
from .._core.evaluation import Evaluation
from .._core.penalty import Penalty
from .._core.point import Iterate
from .first_stepsizes import first_stepsizes
from .oracle import Oracle, Task
from .state import Method, Rounds, State

SIMILAR = 10  # a loss that changes by a larger factor is another problem, perhaps in other units


class Position:
    """The current point `z` of one transaction, and the passes made from it."""

    z: Iterate

    def __init__(
        self, method: Method, oracle: Oracle, penalty: Penalty, state: State, *, trusted: bool
    ) -> None:
        self.method, self.oracle, self.penalty, self.state = method, oracle, penalty, state
        self.trusted = trusted  # no code of the user's ran since `state.here` was evaluated
        self.verified = False  # `state.here` was evaluated in this transaction
        self.compared = False  # or found to agree with a trial
        self.has_new_draw = False  # other random numbers than `state.here` was evaluated with
        self.trials = 0  # of the linesearch

    def locate(self, x: Tensor, *, verify: bool = False) -> Task[None]:
        """Set `z` for the model's weights `x`."""
        state, here = self.state, self.state.here
        same = here is not None and (x is here.z or torch.equal(x, here.z))
        if same and self.trusted and state.point is not None:
            self.z, state.volatile = state.point, False
            return
        known = state.point if same and self.penalty.edits_show else None
        if known is None:
            given, x = x, self.feasible(x, same)
            same = same and x is given
        if same and here is not None and state.steps is not None:
            if state.point and not known:
                state.point.release()
            self.move_to(known or Iterate(here, state.steps, self.penalty))
            if verify or state.volatile:
                yield from self.verify()
        else:
            self.verified = True
            yield from self._start((yield from self._evaluate_start(x)))

    def feasible(self, x: Tensor, same: bool) -> Tensor:
        """`x`, or for the default the nearest feasible point. `same` says that it is our own."""
        if not (same or math.isfinite(dot(x, x))):  # a regularizer might raise on them
            raise _bad_start("The parameters hold NaN or inf")
        if self.method.is_papers or not self._is_infeasible(x, same):
            return x
        return self.penalty.prox(x.clone(), torch.finfo(x.dtype).tiny)

    def settle_on(self, here: Evaluation) -> Task[None]:
        """Move to a point that sweeps have found. The residual keeps its scale."""
        state, scale = self.state, self.state.scale
        if state.steps is None:
            yield from self._start(here)
        else:
            self.move_to(Iterate(here, state.steps, self.penalty))
        self.arrive(self.z)
        state.scale, state.recent_norm = max(scale, state.scale), here.size

    def verify(self) -> Task[bool]:
        """Evaluate `z` afresh, and return whether the stored evaluation was out of date."""
        state, old = self.state, self.z.evaluation
        new = yield from self._evaluate_start(old.z)
        self.verified, changed, old.memo = True, self._differ(old, new), new.memo
        if redrawn := self.has_new_draw and self.oracle.drew:
            state.stochastic = changed
        if self.trusted and not redrawn:
            state.repeatable = not changed
        elif changed and state.repeatable is None and self.oracle.affords(1):
            state.repeatable = not self._differ(new, (yield from self.oracle.evaluate(new.z)))
        outdated = new.loss != old.loss or not torch.equal(new.gradient, old.gradient)
        least, most = sorted((abs(old.loss), abs(new.loss)))
        similar = not self.method.is_papers and most < SIMILAR * least
        if changed and not (state.volatile or similar or redrawn):
            yield from self._start(new)
        elif outdated:  # as with resampled points: the old curvature is still the best guess
            state.objective_changed(new)
            self.move_to(self.point(new))
        state.volatile = (changed or (state.volatile and outdated)) and not self.trusted
        return outdated

    def point(self, evaluation: Evaluation, g: float | None = None) -> Iterate:
        """The evaluation under the stepsizes of `z`."""
        return Iterate(evaluation, self.z.stepsizes, self.penalty, g)

    def move_to(self, point: Iterate) -> None:
        """Make `point`, with its stepsizes, the current one."""
        self.z = self.state.point = point
        self.state.here, self.state.steps = point.evaluation, point.stepsizes

    def arrive(self, z: Iterate) -> None:
        """Move to a new prox output."""
        self.move_to(z)
        self.state.started = True

    def rescale(self, inverse_stepsize: float) -> None:
        """Set `1 / γ̂`."""
        self.z.release()
        self.move_to(self.z.under(self.z.stepsizes.at(inverse_stepsize)))

    def _is_infeasible(self, x: Tensor, same: bool) -> bool:
        """Whether `x` breaks a constraint by more than the rounding of a prox output."""
        if self.penalty.value(x) < math.inf:  # but a `value` may have slack, or omit the constraint
            return not same and _beyond_rounding(self.penalty.project(x.clone()), x)
        if not same:
            return True
        return _beyond_rounding(self.penalty.prox(x.clone(), torch.finfo(x.dtype).tiny), x)

    def _evaluate_start(self, x: Tensor) -> Task[Evaluation]:
        return require_finite((yield from self.oracle.evaluate(x, trial=False)))

    def _differ(self, old: Evaluation, new: Evaluation) -> bool:
        """Whether two passes at one point differ by more than the order of a sum explains."""
        slack = old.eps ** (2 / 3)
        recent_norm = max(self.state.recent_norm, old.size)
        gradient_scale = old.gradient_norm + self.z.stiffness * recent_norm
        same_loss = (
            abs(new.loss - old.loss)
            <= slack * abs(old.loss) + old.eps * gradient_scale * recent_norm
        )
        return not (same_loss and norm(new.gradient - old.gradient) <= slack * gradient_scale)

    def _start(self, here: Evaluation) -> Task[None]:
        """Begin anew at `here`: nothing learnt elsewhere or on another loss is kept."""
        state = self.state
        state.started, state.trouble = False, None
        if state.here is not None:
            state.direction = self.method.new_direction()
        state.recent_norm, state.max_curvature = here.size, 0.0
        state.rounds = Rounds(share=state.rounds.share)
        steps = yield from first_stepsizes(self.method, self.oracle, self.penalty, here)
        self.move_to(Iterate(here, steps, self.penalty))
        state.scale = self.z.optimality


def require_finite(start: Evaluation) -> Evaluation:
    """Raise unless a run can go on from `start`."""
    if start.finite:
        return start
    if math.isfinite(start.loss):
        raise _bad_start("The gradient holds NaN or inf")
    raise _bad_start(f"The loss is {start.loss}")


def _beyond_rounding(nearest: Tensor, x: Tensor) -> bool:
    return norm(nearest - x) > 64 * epsilon(x) * norm(x)


def _bad_start(fault: str) -> ValueError:
    return ValueError(
        f"{fault} at the starting point. Check the data for NaN, and start from weights at which "
        f"the loss and its gradient are finite."
    )
