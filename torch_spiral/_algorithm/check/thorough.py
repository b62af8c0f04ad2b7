"""The check for any problem: a Newton step on the whole face, or on as much of it as matters."""

import math

import torch
from torch import Tensor

from ..._basics.scalars import dot
from ..._core.evaluation import Evaluation
from ..._core.point import Iterate
from ..oracle import Task
from ..position import Position
from ..rounding import Secant, has_collapsed, lyapunov_change
from ..stopping import SURE_KINK, is_settled, relative_residual
from . import symptoms
from .finding import Curvature, Finding, Verdict
from .model import SMALL, SOFT, Model
from .probes import Diagonal, is_uneven, probe_sizes
from .search import Search
from .standard import Standard

REFINEMENTS = 6  # probes of the diagonal
NOT_CONVERGED = 3.0  # times `tol`: the least residual to report for a point that failed
TAIL = 0.1  # of the objective; on a tail towards zero a Newton step gains a half
POLISHED = 100  # times `tol` times a material fall: a gain too small to spend a pass on
RAW_SHARE = 1e-16  # of the decrement to leave unexplained, where a soft direction may follow
EVEN_SHARE = 1e-4  # and where none is expected
OVERSTATED = 30  # by which a probed diagonal may overstate the greatest curvature
NOISY = 1e3  # times the rounding: a gain that a search may well miss


def check_thoroughly(standard: Standard, diagonal: Diagonal) -> Task[Finding]:
    """Build a model, and act on what it shows."""
    position, monitor, oracle = standard.position, standard.monitor, standard.position.oracle
    spent = oracle.spent
    if (lower := (yield from symptoms.leave_saturation(position))) and _move(position, lower):
        position.state.forget = monitor.wary = True
        monitor.note_check(0, math.inf, gained=True)
        standard.demand(NOT_CONVERGED)
        return Finding("unfinished")
    if _is_merely_slow(standard, diagonal):
        monitor.note_check(0, math.inf, gained=False)
        return Finding("unfinished")
    if has_collapsed(standard.z.evaluation, position.state.recent_norm):  # then its probe had units
        diagonal = Diagonal(position, (yield from probe_sizes(position, standard.z.z.abs())))
    for _ in range(REFINEMENTS):
        if not (yield from diagonal.refine()):
            break
    _fit_stepsize(position, diagonal.values)
    standard = Standard(position, monitor, standard.tol)
    model = Model(position, diagonal.values, thorough=True)
    uneven = is_uneven(model.metric * model.face.free)  # then a mere bend looks like a kink
    halted = monitor.is_exhausted or monitor.shrinkage > SURE_KINK
    if halted and not uneven and (yield from symptoms.is_at_a_kink(model)):
        return Finding("kink")
    while not model.is_complete and not _suffices(standard, model, uneven):
        yield from model.extend()
    monitor.badly_scaled = uneven or model.softest < SOFT
    search = Search(model)
    verdict = yield from _judge(standard, search, spent)
    if verdict not in ("converged", "precision"):
        standard.demand(NOT_CONVERGED)
    return Finding(verdict, None if position.z.z is standard.z.z else _measured(model))


def _judge(standard: Standard, search: Search, spent: int) -> Task[Verdict]:
    position, monitor, tol = standard.position, standard.monitor, standard.tol
    model = search.model
    exact = standard.fits_exactly(model)
    if not exact and (yield from symptoms.tends_to_zero(search, standard.material, standard)):
        return _conclude(standard, tol / 2)
    immaterial = model.gain <= standard.material or exact
    hidden = immaterial and (yield from symptoms.is_beyond_precision(search))
    if hidden and standard.is_at_a_flat_zero(model):
        return _conclude(standard, tol / 2)
    # On a tail the step gains either next to nothing, or a good share of an objective near zero.
    midway = math.sqrt(tol) * model.objective < model.gain < TAIL * model.objective
    if (hidden or not (exact or midway)) and (yield from symptoms.is_endless(search, tol)):
        return "endless"
    if hidden:
        return "scaling"

    best = None
    if immaterial and not exact:  # the slope also vanishes where there is no minimum
        best = yield from symptoms.leave_plateau(search, standard.material)
        best = best or (yield from search.leave_saddle(standard.material))
        immaterial = best is None
    holds = _face_holds(model)
    final = immaterial and holds and not _wanders(standard, model)
    residual = min(relative_residual(position.state), _relative(model.gain, model))
    if final and residual <= tol and model.gain <= POLISHED * tol * standard.material:
        return _conclude(standard, residual)

    if best is None and (best := (yield from search.descend())) is not None:
        best = yield from search.lengthen(best)
    moved, fall = False, 0.0
    if best is not None and (moved := _move(position, best)):
        fall, residual = search.fall(best), min(residual, _relative(search.remaining(best), model))
        final = final and fall <= max(standard.material, 2 * model.gain)
    if residual <= tol and (final or (immaterial and holds and not moved)):
        return _conclude(standard, residual)

    exhausted = monitor.is_exhausted
    monitor.wary = monitor.wary or monitor.badly_scaled or model.dimension <= SMALL
    passes = (position.oracle.spent - spent) / position.oracle.samples
    progress = monitor.note_check(passes, model.gain if moved else math.inf, gained=fall > 0)
    within_rounding = immaterial and model.gain <= model.eps**2 * (model.size + model.terms)
    if (progress and not within_rounding) or not exhausted:
        return "unfinished"
    if not holds and model.size * model.eps**2 > standard.material / 100:
        return "scaling"  # rounding decides which coordinates are pinned
    if immaterial:
        return _conclude(standard, residual)
    if standard.is_at_a_flat_zero(model):
        return _conclude(standard, tol / 2)
    if standard.is_at_rounding(model) and not (yield from symptoms.is_beyond_precision(search)):
        return _conclude(standard, residual)
    return "scaling" if monitor.badly_scaled or model.gain < NOISY * search.noise else "inexact"


def _conclude(standard: Standard, residual: float) -> Verdict:
    """For a point whose objective is at its minimum."""
    if not residual <= standard.tol:
        return "precision"
    if relative_residual(standard.position.state) > standard.tol:
        standard.report(residual)
    return "converged"


def _is_merely_slow(standard: Standard, diagonal: Diagonal) -> bool:
    """Whether this is a large problem in even units, such as a network, that needs its passes."""
    position, monitor = standard.position, standard.monitor
    if monitor.wary or monitor.is_exhausted or monitor.slow < monitor.wait:
        return False
    diagonal.steady(position.known_gradient_changes())
    # A probe hardly moves a weight that its decay has taken to zero, so it misses that curvature.
    values, known = diagonal.values, position.z.arrays.joint_curvature()
    return len(values) > SMALL and not is_uneven(
        values if known is None else values.maximum(position.z.xp.tensor(known))
    )


def _suffices(standard: Standard, model: Model, uneven: bool) -> bool:
    """Whether to stop short of the whole face."""
    if model.dimension <= SMALL:
        return False
    if model.decrement > standard.material:  # the verdict is in; what is left is a good step
        share = RAW_SHARE if uneven or model.softest < SOFT else EVEN_SHARE
        return model.unexplained <= share * model.decrement + model.rounding
    return model.unexplained <= max(standard.tol**2 * standard.material, model.rounding)


def _wanders(standard: Standard, model: Model) -> bool:
    """Whether the step is long for how little it gains, as on the way out along a valley."""
    far = model.step * (model.step.abs() > math.sqrt(standard.tol) * standard.z.z.abs())
    return model.length(far) ** 2 > 100 * standard.material + 1e-4 * standard.tol * model.size


def _face_holds(model: Model) -> bool:
    """Whether the pinned coordinates are exact, and stay pinned after the model's step."""
    position, z, free = model.position, model.position.z, model.face.free
    if not is_settled(z, position.state):
        return False
    if free.all():
        return True
    predicted = position.point(Evaluation(z.z, z.loss, model.gradient_at_minimiser(), model.eps))
    gradient_map = torch.where(
        model.metric > 0, predicted.gradient_map * (1 - free) / model.metric.sqrt(), 0
    )
    return dot(gradient_map, gradient_map) <= 100 * model.rounding


def _move(position: Position, point: Iterate) -> bool:
    """Take `point` as the iterate, unless the mode's guarantees forbid that."""
    state, method, z = position.state, position.method, position.z
    if method.is_papers:
        return False
    secant = Secant(z, point.evaluation, state.recent_norm)
    if not method.adaptive and not lyapunov_change(secant, z, point) <= 0:
        return False
    position.arrive(point)
    state.trouble, state.recent_norm = None, max(state.recent_norm, point.evaluation.size)
    return True


def _fit_stepsize(position: Position, diagonal: Tensor) -> None:
    """Correct a stepsize that belongs to another place. One far too long pins the wrong weights.

    The greatest curvature lies between the diagonal's largest entry and its sum.
    """
    z, method = position.z, position.method
    least, most = (
        diagonal.max().item() / OVERSTATED,
        4 * diagonal.sum().item(),
    )  # it is only an estimate
    wrong = z.stiffness < least or (z.stiffness > most and position.penalty.convex)
    if wrong and not method.is_papers and method.adaptive and 0 < most < math.inf:
        position.rescale(z.stepsizes.inverse_stepsize * most / z.stiffness)
        position.state.max_curvature = position.z.stepsizes.inverse_stepsize


def _relative(decrement: float, model: Model) -> float:
    """A residual without units: the step that gains `decrement`, over the size of the weights."""
    return math.sqrt(2 * decrement / model.size) if model.size else math.inf if decrement else 0.0


def _measured(model: Model) -> Curvature:
    pairs = zip(model.steps, model.changes, strict=True)
    of_loss = [(step, change - model.face.gradient_change(step)) for step, change in pairs]
    return Curvature(model.positive_diagonal(), of_loss[::-1])
