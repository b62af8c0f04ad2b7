"""What surrounds an iteration on full passes: a loss that has changed, and a step that fails."""

from collections.abc import Callable

import torch
from torch import Tensor

from .oracle import Task
from .position import Position
from .state import Outcome, StuckError
from .trials import LossChangedError

NORM_FADE = 0.9  # an iteration; so weights that shrink by less than this never count as collapsed


def locate(position: Position, x: Tensor) -> Task[None]:
    """Begin an iteration at the model's weights `x`, on the loss as it is now."""
    state = position.state
    if position.method.redraws:
        position.oracle.use_draw(state.iterations + 1)
        position.has_new_draw = True
    yield from position.locate(x, verify=not position.trusted and state.trouble is not None)
    if state.stochastic and position.has_new_draw and not position.verified:
        yield from position.verify()


def iterate(position: Position, step: Callable[[Position], Task[Outcome]]) -> Task[Outcome]:
    """Take the `step`, again if the loss proves to have changed. If it is stuck, stay."""
    state = position.state
    while True:  # at most twice, since only an unverified point is evaluated afresh
        before, state.trouble, outcome = position.z, None, Outcome()
        try:
            outcome = yield from step(position)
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
    return outcome
