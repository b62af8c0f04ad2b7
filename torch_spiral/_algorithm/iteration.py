"""What surrounds an iteration of either method: a loss that has changed, and a step that fails."""

from dataclasses import replace

import torch
from torch import Tensor

from . import default, paper
from .oracle import Task
from .position import LossChangedError, Position
from .state import Outcome, StuckError

NORM_FADE = 0.9  # an iteration; so weights that shrink by less than this never count as collapsed


def iterate(position: Position, x: Tensor) -> Task[Outcome]:
    """Do one iteration from the model's weights `x`, on the loss as it is now."""
    state, method = position.state, paper if position.method.is_papers else default
    spent = position.oracle.spent
    if position.method.redraws:
        position.oracle.use_draw(state.iterations + 1)
        position.has_new_draw = True
    yield from position.locate(x, verify=not position.trusted and state.trouble is not None)
    if state.stochastic and position.has_new_draw and not position.verified:
        yield from position.verify()
    objective = position.z.loss + position.z.g if state.sweeps else 0.0
    while True:  # at most twice, since only an unverified point is evaluated afresh
        before, state.trouble, outcome = position.z, None, Outcome()
        try:
            outcome = yield from method.iterate(position)
            if not outcome.length and torch.equal(position.z.z, before.z):
                raise StuckError("rounding", outcome.direction_failed)
        except LossChangedError:
            continue
        except StuckError as stuck:
            position.move_to(before)  # with its stepsizes, which would otherwise collapse
            outcome, state.trouble = Outcome((), stuck.direction_failed), stuck.trouble
            if not position.verified and (yield from position.verify()):
                continue
        break
    state.iterations, state.backtracks = state.iterations + 1, max(position.trials - 1, 0)
    state.recent_norm = max(position.z.evaluation.size, NORM_FADE * state.recent_norm)
    if (sweeps := state.sweeps) is not None:
        fall = objective - position.z.loss - position.z.g
        passes = (position.oracle.spent - spent) / position.oracle.samples
        schedule = sweeps.schedule.after_iteration(position.z, fall, passes)
        if state.repeatable is False:  # as with noise from NumPy; sweeps do not mind
            schedule = replace(sweeps.schedule, sweeping=True)
        state.sweeps = replace(sweeps, schedule=schedule) if schedule else None
    return outcome
