"""Algorithm 1 of the paper, and its adaptive table. The comments give their step numbers.

An iteration here runs steps 3 to 11 and then steps 1 and 2 of the next, so that it ends on a prox
output whose loss and gradient are known. Steps 6 to 10 are in `table.py`.
"""

import math

import torch

from .._core.point import Iterate
from . import trials
from .oracle import Task
from .position import Position
from .rounding import Secant, loss_noise, lyapunov_change, model_noise
from .state import Outcome, StuckError
from .table import MAX_SHRINKS, SIGMA, Table, sweep, visiting_order


def iterate(position: Position) -> Task[Outcome]:
    """Go from `z^k` to `z^{k+1}`."""
    method, oracle, state = position.method, position.oracle, position.state
    if not state.started:  # all blocks begin at the user's weights
        yield from _prox_step(position, Table(position.z, state.recent_norm, method.adaptive))
    for _ in range(MAX_SHRINKS):
        # Step 3, `v`, comes with `z`. The table's test 3.b checks it.
        if not method.adaptive or (yield from _descent_lemma_holds(position, position.z)):
            u = yield from _linesearch(position)  # steps 4 and 5
            if u is not None:
                break
        position.rescale(position.z.stepsizes.inverse_stepsize / SIGMA)
    else:
        raise StuckError("descent")
    z, table = position.z, Table(u, state.recent_norm, method.adaptive)  # step 6
    order = visiting_order(method, len(oracle.counts), state.iterations)
    yield from sweep(table, oracle, order, repeats=method.sweep == "random")  # steps 7 to 10
    yield from _prox_step(position, table)  # steps 11, 1 and 2
    return Outcome(((z, position.z),))


def _linesearch(position: Position) -> Task[Iterate | None]:
    """Return `u`, or `None` if the table's test 5.d finds the stepsizes too long."""
    method, z = position.method, position.z
    target = yield from trials.propose(position, feasible=False)  # step 4: `z + d`
    if target is not None:
        tau = 1.0
        for _ in range(method.max_backtracks + 1):
            x = target if tau == 1 else torch.lerp(z.v, target, tau)  # 5.a
            if trial := (yield from trials.trial(position, x)):  # 5.b and 5.c
                secant, u = trial
                if method.adaptive and not (yield from _descent_lemma_holds(position, u)):
                    return None
                if lyapunov_change(secant, z, u) <= 0:  # 5.d
                    return u
            tau *= method.beta  # 5.f
    trial = yield from trials.trial(position, z.v)  # 5.e
    if method.adaptive:
        return trial[1] if trial and (yield from _descent_lemma_holds(position, trial[1])) else None
    if trial is None:
        raise StuckError("lipschitz")
    return trial[1]


def _prox_step(position: Position, table: Table) -> Task[None]:
    """Steps 1 and 2: move to `z = T(s)`."""
    for _ in range(MAX_SHRINKS):
        secant = yield from trials.measure(position, table.prox())
        if not position.method.adaptive:
            z = secant and position.point(secant.new)
            if not (secant and z) or (position.state.started and _rises(secant, z)):
                raise StuckError("lipschitz")  # under true constants the objective never rises
            return position.arrive(z)
        if secant is not None:
            change = Secant(table.anchor, secant.new, table.recent_norm).change
            if table.fits(secant.new.z, change):  # 1.b
                return position.arrive(Iterate(secant.new, table.stepsizes, position.penalty))
        table.shrink_all()
    raise StuckError("descent")


def _descent_lemma_holds(position: Position, point: Iterate) -> Task[bool]:
    """From `point.z` to `point.v`. The gradient is asked for only if values cannot decide."""
    if point.gap == 0:
        return True
    size = max(position.state.recent_norm, point.evaluation.size)
    noise = loss_noise(point.loss, point.gap, point.stiffness, size, point.evaluation.eps)
    secant = yield from trials.measure(position, point.v, gradient=point.distance <= 4 * noise)
    if secant and point is not position.z:
        secant = Secant(point, secant.new, size)
    return secant is not None and not secant.exceeds(point.distance)


def _rises(secant: Secant, new: Iterate) -> bool:
    old, eps = secant.old, secant.new.eps
    noise = secant.noise + model_noise(old, new) + eps * old.stiffness * secant.recent_norm**2
    # `g` is infinite at the old point if the user has tightened a constraint since.
    return secant.change + new.g - old.g > noise and old.penalty.value(old.z) < math.inf
