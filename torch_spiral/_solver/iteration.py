"""What surrounds an iteration on full passes: a loss that has changed, and a step that fails."""

from collections.abc import Callable

import torch

from .changes import LossChangedError, verify
from .oracle import Task
from .position import Position
from .state import Outcome, StuckError

# Each iteration multiplies `state.recent_norm` and `state.noise` by this. So weights that shrink
# more slowly never count as collapsed.
FADE = 0.9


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
            if (yield from verify(position)):
                continue
        break
    state.iterations, state.backtracks = state.iterations + 1, max(position.trials - 1, 0)
    state.recent_norm = max(position.z.evaluation.size, FADE * state.recent_norm)
    state.noise *= FADE
    return outcome
