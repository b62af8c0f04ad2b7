"""One sweep through the data, and the full passes that judge it."""

import math
from dataclasses import replace
from typing import Protocol

from torch import Tensor

from ..._basics.scalars import dots, equal, norm
from ..._core.evaluation import Evaluation
from .. import start
from ..oracle import BudgetSpentError, Task
from ..position import Position
from ..state import Outcome
from .progress import Progress
from .steps import Steps, must_prune

# Sweeps that have gained nothing after so many steps, or so many sweeps, are doubted.
PATIENT_STEPS, PATIENT_SWEEPS = 200, 16


class UnwantedError(Exception):
    """The first batch has shown a loss that these sweeps are not for."""


class Model(Protocol):
    """The parameters, which in a live sweep keep each step."""

    def write(self, x: Tensor) -> None: ...


def is_wanted(position: Position) -> bool:
    """Whether the loss may be a network's, or draws random numbers that make it no fixed sum."""
    oracle = position.oracle
    return oracle.is_network is not False or (position.method.redraws_sweeps and oracle.drew)


def iterate(position: Position, x: Tensor, measured: bool, model: Model | None) -> Task[Outcome]:
    """Sweep from `x`: live, or as one transaction, judged if `measured` or if there is cause."""
    state, oracle = position.state, position.oracle
    if model is not None:
        yield from _sweep(position, x, model)
        return Outcome()
    state.sweeps = _progress(position).clone()
    schedule = state.sweeps.schedule
    if not oracle.affords(2 if schedule.improved or not schedule.sweeps else 3):
        raise BudgetSpentError  # the rest is for the measurement
    if state.point is not None:
        state.point.release()
        state.point.evaluation.probe = None
    yield from _sweep(position, x, None)
    if measured or not schedule.sweeping or is_judgement_due(position):
        yield from _judge(position)
    return Outcome()


def settle(position: Position, x: Tensor) -> Task[Outcome]:
    """Judge the weights `x`, to which earlier sweeps have led."""
    old = _progress(position)
    assert old.steps is not None
    progress = position.state.sweeps = replace(old, steps=old.steps.clone())
    progress.rewind()
    if x is not old.steps.weights:
        _follow(position, progress, start.feasible(position, x, own=False))
    yield from _judge(position)
    return Outcome()


def _sweep(position: Position, x: Tensor, model: Model | None) -> Task[None]:
    """Take a step for each batch. With a `model`, go on with the sweep that is under way."""
    state, oracle, penalty = position.state, position.oracle, position.penalty
    progress = _progress(position)
    if not progress.losses:
        _begin(position, progress, x)
    steps = progress.steps
    assert steps is not None
    progress.ahead, blocks = True, len(oracle.counts)
    if model is not None:
        state.forget_point()
        if not progress.losses:
            model.write(steps.weights)
    afresh = position.method.redraws_sweeps
    with oracle.sweeping(progress.draws, afresh=afresh, live=model is not None):
        for turn in range(len(progress.losses), blocks):
            visit = oracle.visit(turn, steps.weights, steps.count > 0)
            loss, gradient, samples, weight, moved, edited = yield from visit
            if state.proximal is None and model is None and not is_wanted(position):
                raise UnwantedError
            if moved is not None:
                _follow(position, progress, moved)
            progress.typical = progress.typical.after(weight, samples)
            share = progress.typical.worth(weight) * blocks / oracle.samples
            if gradient is not None:
                if not state.scale and math.isfinite(steepness := norm(gradient)):
                    state.scale = steepness
                if not math.isclose(share, 1):
                    gradient.mul_(share)
                loss = loss if steps.take(gradient, loss, penalty) else math.inf
                del gradient
            if turn + 1 == blocks:  # an epoch ends within the limits, even if the next eases them
                steps.ease(penalty, False)
            progress.losses.append(loss)
            progress.counts.append(weight)
            progress.steered |= edited
            if model is not None:
                model.write(steps.weights)
                state.spent += int(oracle.counts[turn])
    _end(position, progress, steps)


def is_judgement_due(position: Position) -> bool:
    """Whether the last sweep calls for full passes, and the budget has room for them."""
    schedule = _progress(position).schedule
    tried = _may_hand_over(position) and schedule.gives_way
    return (tried or _is_doubted(position)) and position.oracle.affords(2)


def _judge(position: Position) -> Task[None]:
    """Measure where the sweeps have led, undo them if that is worse, and choose what comes next."""
    progress, doubted = _progress(position), _is_doubted(position)
    end, rival = yield from _measure(position, progress, doubted)
    fall = position.objective(rival) - position.objective(end)
    best = rival if rival and not fall >= 0 else end
    assert best is not None and progress.steps is not None
    yield from _settle_on(position, start.require_finite(best))
    # While a limit on size tightens, the steps go on from their own weights whatever the pass
    # finds.
    undone = best is not end and not progress.steps.is_pruning
    if end is not None and undone:
        progress.steps.shorten()

    schedule, value = progress.schedule, position.objective(best)
    if rival and not schedule.improved:
        schedule = replace(schedule, start=position.objective(rival))
    stopped = schedule.is_at_a_standstill(fall, value)
    schedule = schedule.after_measurement(value, undone=undone, doubted=doubted)
    if not schedule.sweeping:
        schedule = schedule.after_retrial(fall)
    elif (stopped or schedule.gives_way) and _may_hand_over(position):
        schedule = schedule.handed_over(position.z)
    progress.schedule, progress.fallback, progress.ahead = schedule, None, False


def _settle_on(position: Position, here: Evaluation) -> Task[None]:
    """Make it the point that full passes go on from. The residual keeps its scale."""
    state, scale = position.state, position.state.scale
    if state.stepsizes is None:
        yield from start.begin(position, here)
    else:
        position.take_up(here, state.stepsizes)
    state.started, state.scale, state.recent_norm = True, max(scale, state.scale), here.size


def _measure(
    position: Position, progress: Progress, doubted: bool
) -> Task[tuple[Evaluation | None, Evaluation | None]]:
    """The end of the sweeps, and the best earlier point that it must beat; one of them at least."""
    oracle, schedule, fallback = position.oracle, progress.schedule, progress.fallback
    assert progress.steps is not None
    end, rival = None, position.state.here
    # With room for one pass alone, that goes to a point which is surely no worse than the start.
    safe = fallback is None or (schedule.improved and not schedule.suspects_harm)
    if safe or rival or oracle.affords(2):
        end = yield from oracle.evaluate(progress.steps.weights, trial=fallback is not None)
    if not oracle.affords(1):
        return end, rival
    value = position.objective(end)
    unsure = doubted or value == math.inf or not (rival or schedule.improved)
    if unsure and fallback is not None and not (rival and equal(rival.z, fallback)):
        earlier = yield from oracle.evaluate(fallback, trial=False)
        rival = min(earlier, rival or earlier, key=position.objective)
    elif rival and value > position.objective(rival) and schedule.sweeping and not position.trusted:
        rival = yield from oracle.evaluate(rival.z, trial=False)  # the loss may have changed
    return end, rival


def _progress(position: Position) -> Progress:
    assert position.state.sweeps is not None
    return position.state.sweeps


def _begin(position: Position, progress: Progress, given: Tensor) -> None:
    oracle, penalty = position.oracle, position.penalty
    x = start.feasible(position, given, own=given is position.state.weights)
    if x is not position.state.weights:
        _follow(position, progress, x)
    if must_prune(progress.steps, penalty, given):
        progress.steps = Steps.pruned_from(given, oracle.slots, penalty, len(oracle.counts))
    if (steps := progress.steps) is None:
        steps = progress.steps = Steps.at(x, oracle.slots)
    elif x is not steps.weights and not steps.is_pruning:
        steps.move_to(x)
    weights, progress.draws = steps.detach(), progress.draws + 1
    steps.ease(penalty, True)
    progress.steered, progress.typical = False, progress.typical.after(0, 0, fade=0.5)
    if progress.fallback is None:
        progress.fallback = weights
    if not progress.schedule.sweeps and (here := position.state.here) is not None:
        level = position.objective(here)
        progress.schedule = replace(progress.schedule, start=level, levels=(level,))


def _follow(position: Position, progress: Progress, x: Tensor) -> None:
    """Go on from weights that the user has set. Nothing may take the run back behind them."""
    position.state.forget_point()
    progress.fallback = x
    if progress.steps is not None:
        progress.steps.move_to(x)


def _end(position: Position, progress: Progress, steps: Steps) -> None:
    g = position.penalty.value(steps.weights, feasible=True)
    pairs = zip(dots(*progress.losses), progress.counts, strict=True)
    objectives = [loss + g for loss, weight in pairs if weight] or [math.inf]
    progress.rewind()
    progress.schedule = progress.schedule.after_sweep(progress.loss + g, objectives)
    if steps.count - len(objectives) < steps.pruning:  # the loss may rise while weights are taken
        progress.schedule = replace(progress.schedule, levels=progress.schedule.levels[-1:])
    elif progress.schedule.vouches_for(objectives):
        progress.fallback = None
    position.state.iterations, position.state.backtracks = position.state.iterations + 1, 0
    position.state.trouble = None


def _may_hand_over(position: Position) -> bool:
    """Full passes need one fixed loss and its own gradient, or they have nothing to converge to."""
    redrawn = position.method.redraws_sweeps and position.oracle.drew
    progress = _progress(position)
    busy = progress.steered or (progress.steps is not None and progress.steps.is_pruning)
    return not (redrawn or busy or position.state.variability.is_noisy)


def _is_doubted(position: Position) -> bool:
    """Where the user steers, the loss is not all that they ask for, so it cannot tell of harm."""
    progress = _progress(position)
    schedule, steps = progress.schedule, progress.steps
    patience = min(PATIENT_STEPS, PATIENT_SWEEPS * len(position.oracle.counts))
    fruitless = not schedule.improved and steps is not None and steps.count >= patience
    stopped = schedule.suspects_standstill and (_may_hand_over(position) or fruitless)
    return schedule.sweeping and not progress.steered and (schedule.suspects_harm or stopped)
