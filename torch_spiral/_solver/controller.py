"""The kinds of step, and the rule that chooses among them. Every way of calling comes here.

    kind          code                     its state     when
    averaged      sweep/epoch.py           `Progress`    while its `Schedule` finds that it pays
    proximal      proximal/guard.py        the anchor    until a sweep fails to earn the next
    paper         paper.py                 (none)        always, if the user has named a sweep
    samples       default/sampling.py      `Rounds`      for a large sum, until a round misses
    quasi-Newton  default/quasi_newton.py  the direction otherwise
    Newton        `review`, below          `Monitor`     if a check proposes one

`step` takes one of the first five, and `choice.py` picks among the first two. A caller that wants
to know when to stop then asks `is_check_due`, and if so calls `review`.
"""

import math
from dataclasses import replace
from functools import partial

from torch import Tensor

from .._core.point import Iterate
from . import changes, choice, iteration, paper, start
from .check import Curvature, Report, Subject, check, survey
from .default import quasi_newton, sampling, stepsize
from .oracle import Task
from .position import Position
from .proximal import guard
from .residual import relative_residual, scale_at_zero, tolerance
from .rounding import Secant, lyapunov_change
from .state import Outcome, State
from .stopping import Monitor
from .sweep import epoch

CALIBRATION = 6  # the most passes that `calibrate` takes


def sweeps_next(state: State) -> bool:
    """Whether the next step is an averaged sweep."""
    return state.sweeps is not None and state.sweeps.schedule.is_due


def step(
    position: Position, x: Tensor, measured: bool = True, model: epoch.Model | None = None
) -> Task[Outcome]:
    """Do one iteration from the weights `x`. A sweep is live if there is a `model` to keep it."""
    state, oracle = position.state, position.oracle
    if state.proximal is None and (done := (yield from choice.begin(position, x, measured, model))):
        return done
    if sweeps_next(state):
        return (yield from epoch.iterate(position, x, measured, model))
    if guard.is_due(position):
        return (yield from guard.iterate(position, x))
    # `solve` has left the start unmeasured for the sake of sweeps, and none is due.
    if state.here is None and oracle.limit < math.inf:
        yield from (calibrate if oracle.affords(CALIBRATION) else changes.locate)(position, x)
        return Outcome()
    # The budget had room for a proximal sweep, so something else has ruled them out.
    if state.proximal and oracle.affords(2):
        state.proximal = False
    spent = oracle.spent
    yield from changes.locate_for_a_step(position, x)
    if position.method.is_papers:
        return (yield from iteration.iterate(position, paper.iterate))
    before, kind = position.z, sampling if sampling.is_due(position) else quasi_newton
    outcome = yield from iteration.iterate(position, kind.iterate)
    # Averaged sweeps may yet come back, so their schedule records what this step has gained.
    if state.sweeps is not None:
        fall = before.loss + before.g - position.z.loss - position.z.g
        passes = (oracle.spent - spent) / oracle.samples
        schedule = state.sweeps.schedule.after_iteration(position.z, fall, passes)
        if state.variability.is_noisy:  # Sweeps tolerate a noisy loss, and a linesearch does not.
            schedule = replace(state.sweeps.schedule, sweeping=True)
        state.sweeps = replace(state.sweeps, schedule=schedule) if schedule else None
    return outcome


def is_check_due(state: State, monitor: Monitor, tol: float | None) -> bool:
    """Whether the residual is small enough, or progress has all but ceased. It costs nothing."""
    if state.is_ahead or state.point is None or state.variability.stochastic:
        return False  # nothing is measured, or no point solves every draw
    close = relative_residual(state) <= tolerance(state, tol)
    return (
        (close and monitor.expects_convergence(state.point))
        or monitor.is_exhausted
        or monitor.is_creeping
        or (tol is None and _is_level(state, monitor))
    )


def _is_level(state: State, monitor: Monitor) -> bool:
    """Whether a slow run has come as near as the objective's rounding can show.

    In float32 the default `tol` asks for more than that, and only a quick run meets it.
    """
    z = state.measured
    if not (monitor.is_level and relative_residual(state) <= math.sqrt(z.evaluation.eps) / 4):
        return False
    return z.arrays.has_exact_zeros(is_prox_output=state.started)


def review(position: Position, x: Tensor, monitor: Monitor, tol: float | None) -> Task[Report]:
    """Check the weights `x`, and take the Newton step that the check proposes, if any."""
    yield from changes.locate(position, x)
    position.move_to(position.z.exact())
    state, z = position.state, position.z
    if state.variability.is_noisy:
        return Report("unfinished")
    subject = Subject(
        z=z,
        oracle=position.oracle,
        recent_norm=state.recent_norm,
        scale=state.scale,
        least_scale=scale_at_zero(state, z),
        is_stuck=state.trouble is not None,
        is_prox_output=state.started,
        known_changes=state.direction.gradient_changes(z),
        allows=partial(_allows, position),
    )
    is_level = tol is None and _is_level(state, monitor)
    history = monitor.history(state.spent / position.oracle.samples, is_level=is_level)
    report = yield from check(subject, history, tolerance(state, tol))
    if (point := report.proposal) is not None and report.has_escaped:
        yield from start.begin(position, point.evaluation)  # a saddle has no scale, nor a stepsize
        state.scale, _ = yield from survey(Subject(position.z, position.oracle, 0.0), units=False)
        state.started = True
    elif point is not None:
        position.arrive(point)
        state.trouble, state.recent_norm = None, max(state.recent_norm, point.evaluation.size)
        if report.curvature is not None:
            stepsize.release(position, report.curvature.diagonal)
            _start_from(position, report.curvature)
    return report


def calibrate(position: Position, x: Tensor) -> Task[None]:
    """Set the scale of the residual for a run that starts at the weights `x`."""
    yield from changes.locate(position, x)
    state = position.state
    state.rounds = state.rounds._replace(due=0)  # they may pay again on the problem as it is now
    subject = Subject(position.z, position.oracle, state.recent_norm)
    fresh = not (state.started or position.method.is_papers)
    state.scale, curvature = yield from survey(subject, units=fresh)
    if curvature is not None:
        _start_from(position, curvature)


def _start_from(position: Position, measured: Curvature) -> None:
    """Replace what the direction has learnt by what a check has measured, if it takes that."""
    direction = position.method.new_direction()
    if direction.start_from(position.z, measured.diagonal, measured.pairs):
        position.state.direction = direction


def _allows(position: Position, old: Iterate, new: Iterate) -> bool:
    """Whether a Newton step keeps the guarantees of the mode."""
    if position.method.is_papers or position.method.adaptive:
        return not position.method.is_papers
    return lyapunov_change(Secant(old, new.evaluation, position.state.recent_norm), old, new) <= 0
