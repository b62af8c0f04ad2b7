"""Finds out whether the weights and the loss are still those of the last pass.

An iteration reuses the last pass of the one before. New weights show at once. The loss has
*changed* if a second pass at the same weights disagrees with the first. That pass is spent only on
suspicion: the first trial disagrees with the stored gradient, a step is stuck, or the loss has
changed before. `verify` makes it, and is alone in naming the cause, in the state's `Variability`.
"""

import torch
from torch import Tensor

from .._basics.scalars import norm
from .._core.evaluation import Evaluation
from . import start
from .oracle import Task
from .position import Position
from .rounding import Secant
from .state import Variability

SIMILAR = 10  # a loss that changes by a larger factor is another problem, perhaps in other units


class LossChangedError(Exception):
    """The stored gradient belongs to another loss; the iteration must start over."""


def locate(position: Position, x: Tensor, *, suspect: bool = False) -> Task[None]:
    """Set `position.z` to the weights `x`. If the loss is `suspect`, evaluate them afresh."""
    state, here = position.state, position.state.here
    same = here is not None and (x is here.z or torch.equal(x, here.z))
    if same and position.trusted and state.point is not None:
        position.z = state.point
        if state.variability.volatile:
            state.variability = state.variability._replace(volatile=False)
        return
    known = state.point if same and position.penalty.edits_show else None
    if known is None:
        given, x = x, start.feasible(position, x, own=same)
        same = same and x is given
    if not same or here is None or state.stepsizes is None:
        yield from start.begin(position, (yield from _evaluate(position, x)))
        return
    if state.point and not known:
        state.point.release()
    if known:
        position.move_to(known)
    else:
        position.take_up(here, state.stepsizes)
    if suspect or state.variability.volatile:
        yield from verify(position)


def locate_for_a_step(position: Position, x: Tensor) -> Task[None]:
    """As `locate`, but with the random numbers of the next iteration."""
    state = position.state
    if position.method.redraws:
        position.oracle.use_draw(state.iterations + 1)
    yield from locate(position, x, suspect=not position.trusted and state.trouble is not None)
    if state.variability.stochastic and position.method.redraws:
        yield from verify(position)


def compare(position: Position, trial: Secant | None) -> Task[None]:
    """Raise `LossChangedError` if the first `trial` is surprising and `verify` finds why.

    A `trial` of `None` is one at which the loss was not finite.
    """
    # Even within `solve` the loss is tested, until two passes at one point have once agreed.
    if not position.trusted or position.state.variability.repeatable is None:
        position.standing = "compared"
        if (trial is None or trial.is_surprising()) and (yield from verify(position)):
            raise LossChangedError


def verify(position: Position) -> Task[bool]:
    """Evaluate `z` afresh, once at most, and return whether the stored pass was out of date."""
    if position.standing == "fresh":
        return False
    state, oracle, old = position.state, position.oracle, position.z.evaluation
    volatile, repeatable, stochastic = state.variability
    new = yield from _evaluate(position, old.z)
    changed, old.memo = _differ(position, old, new), new.memo
    if redrawn := oracle.draw > state.iterations and oracle.drew:
        stochastic = changed
    if position.trusted and not redrawn:
        repeatable = not changed
    elif changed and repeatable is None and oracle.affords(1):
        repeatable = not _differ(position, new, (yield from oracle.evaluate(new.z)))
    outdated = new.loss != old.loss or not torch.equal(new.gradient, old.gradient)
    least, most = sorted((abs(old.loss), abs(new.loss)))
    similar = not position.method.is_papers and most < SIMILAR * least
    if changed and not (volatile or similar or redrawn):
        yield from start.begin(position, new)
    elif outdated:  # as with resampled points: the old curvature is still the best guess
        position.move_to(position.point(new))
    volatile = (changed or (volatile and outdated)) and not position.trusted
    state.variability = Variability(volatile, repeatable, stochastic)
    return outdated


def note_draws(position: Position) -> None:
    """Until `verify` knows better, a loss that draws new random numbers depends on them."""
    state = position.state
    if state.variability.stochastic is None and position.oracle.drew:
        state.variability = state.variability._replace(stochastic=True)


def _evaluate(position: Position, x: Tensor) -> Task[Evaluation]:
    position.standing = "fresh"
    return start.require_finite((yield from position.oracle.evaluate(x, trial=False)))


def _differ(position: Position, old: Evaluation, new: Evaluation) -> bool:
    """Whether two passes at one point differ by more than the order of a sum explains."""
    slack, recent_norm = old.eps ** (2 / 3), max(position.state.recent_norm, old.size)
    gradient_scale = old.gradient_norm + position.z.stiffness * recent_norm
    loss_slack = slack * abs(old.loss) + old.eps * gradient_scale * recent_norm
    same_loss = abs(new.loss - old.loss) <= loss_slack
    return not (same_loss and norm(new.gradient - old.gradient) <= slack * gradient_scale)
