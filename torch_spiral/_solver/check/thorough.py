"""The check for any problem: a Newton step on the whole face, or on as much of it as matters."""

import math

from ..._core.point import Iterate
from ..oracle import Task
from ..rounding import has_collapsed
from . import symptoms
from .model import MOST_PAIRS, SMALL, SOFT, Model
from .probes import Diagonal, is_uneven, probe_sizes
from .quick import closest_rows
from .report import Curvature, Report, Verdict
from .search import Search
from .standard import Standard

REFINEMENTS = 6  # the most probes of the diagonal
FURTHER = 3.0  # the factor by which the residual of a point that failed must fall for another check
POLISHED = 100  # a gain below `POLISHED · tol · material` is not worth a pass
# A model may leave this share of its decrement unexplained where a soft direction may follow.
RAW_SHARE = 1e-16
EVEN_SHARE = 1e-4  # that share where no soft direction is expected
# Any check may take `LEAST_PASSES`. Of those, `LAST_PASSES` are kept for trying the model's step.
LEAST_PASSES, LAST_PASSES = 16, 10
NOISY = 1e3  # a search may well miss a gain below so many times the rounding


def check_thoroughly(standard: Standard, diagonal: Diagonal) -> Task[Report]:
    """Build a model, try its step, and report."""
    subject, history, oracle = standard.subject, standard.history, standard.subject.oracle
    spent = oracle.spent
    if _is_merely_slow(standard, diagonal):
        return Report("unfinished", progress=False)
    # The first probe of collapsed weights was of one size for all, so it says nothing of their
    # units.
    if has_collapsed(standard.z.evaluation, subject.recent_norm):
        diagonal = Diagonal(subject, (yield from probe_sizes(subject, standard.z.z.abs())))
    for _ in range(REFINEMENTS):
        if not (yield from diagonal.refine()):
            break
    model = Model(subject, diagonal.values, thorough=True)
    # with an uneven diagonal, a mere bend looks like a kink
    uneven = is_uneven(model.metric * model.face.free)
    if history.is_halted and not uneven and (yield from symptoms.is_at_a_kink(model)):
        return Report("kink")
    is_raw = _looks_raw(standard, model, uneven)
    while not model.is_complete and not _suffices(standard, model, uneven):
        if _must_yield(standard, model, is_raw, (oracle.spent - spent) / oracle.samples):
            break
        yield from model.extend()
    badly_scaled, search = is_raw or model.softest < SOFT, Search(model)
    verdict, best = yield from _judge(standard, search, badly_scaled)
    return Report(
        verdict,
        best,
        _measured(model) if best else None,
        goal=(best or subject.z).optimality / FURTHER,
        distrusts=badly_scaled or model.dimension <= SMALL,
        badly_scaled=badly_scaled,
        progress=_is_progress(standard, search, best),
        decrement=model.gain if best else math.inf,
        passes=(oracle.spent - spent) / oracle.samples,
    )


def _judge(
    standard: Standard, search: Search, badly_scaled: bool
) -> Task[tuple[Verdict, Iterate | None]]:
    """The verdict, and a lower point if one was found."""
    subject, model, tol = standard.subject, search.model, standard.tol
    exact = standard.fits_exactly(model)
    if verdict := (yield from _without_a_step(standard, search, exact)):
        return verdict, None
    best, immaterial = None, model.gain <= standard.material or exact
    if immaterial and not exact:  # the slope also vanishes where there is no minimum
        best = yield from symptoms.leave_plateau(search, standard.material)
        best = best or (yield from search.leave_saddle(standard.material))
        immaterial = best is None
    bounded = exact or not standard.may_be_in_a_valley(model)
    final = immaterial and bounded and subject.has_exact_zeros
    close = standard.is_close() or standard.is_short(model, model.gain)
    if final and close and model.gain <= POLISHED * tol * standard.material:
        return "converged", None

    if best is None and (best := (yield from search.descend())) is not None:
        best = yield from search.lengthen(best)
    if best := best if best and subject.allows(subject.z, best) else None:
        close = close or standard.is_short(model, search.remaining(best))
        final = final and search.fall(best) <= max(standard.material, 2 * model.gain)
        final = final and not ((badly_scaled or model.dimension <= SMALL) and search.unpins(best))
    if close and final:
        return "converged", best
    within_rounding = immaterial and model.gain <= model.eps**2 * (model.size + model.terms)
    goes_on = _is_progress(standard, search, best) and not within_rounding
    if goes_on or not standard.history.is_exhausted:
        return "unfinished", best
    if bounded and (immaterial or model.gain <= standard.tolerable):
        return "converged" if close else "precision", best
    return "scaling" if badly_scaled or model.gain < NOISY * search.noise else "inexact", best


def _without_a_step(standard: Standard, search: Search, exact: bool) -> Task[Verdict | None]:
    """A verdict that no Newton step could change."""
    model, tol = search.model, standard.tol
    if not exact and (yield from symptoms.tends_to_zero(search, standard.material, standard)):
        return "converged"
    immaterial = model.gain <= standard.material or exact
    hidden = immaterial and symptoms.has_false_duplicates(search, standard)
    if hidden and standard.is_at_a_flat_zero(model):
        return "converged"
    if (hidden or not exact) and (yield from symptoms.is_endless(search, tol)):
        return "endless"
    enough = standard.tolerable if standard.history.is_exhausted else standard.material
    if not (hidden or exact) and model.gain <= enough:
        hidden = yield from symptoms.is_in_a_blurred_valley(search)
    return "scaling" if hidden else None


def _is_progress(standard: Standard, search: Search, best: Iterate | None) -> bool:
    """Whether the step has gained, or has far less left to gain than the last."""
    closer = search.model.gain < standard.history.decrement / 4
    return best is not None and (search.fall(best) > 0 or closer)


def _is_merely_slow(standard: Standard, diagonal: Diagonal) -> bool:
    """Whether this is a large problem that needs its passes: it still gains, or has even units."""
    subject = standard.subject
    if not standard.history.is_slow or len(diagonal.values) <= SMALL:
        return False
    diagonal.steady(subject.known_changes)
    # A probe hardly moves a weight that its decay has taken to zero, so it misses that curvature.
    values, known = diagonal.values, subject.z.arrays.joint_curvature()
    values = values if known is None else values.maximum(subject.z.xp.tensor(known))
    return not is_uneven(values.sqrt() if standard.history.is_gaining else values)


def _suffices(standard: Standard, model: Model, uneven: bool) -> bool:
    """Whether to stop short of the whole face."""
    if model.dimension <= SMALL:
        return False
    if model.decrement > standard.material:  # the verdict is in; what is left is a good step
        share = RAW_SHARE if uneven or model.softest < SOFT else EVEN_SHARE
        return model.unexplained <= share * model.decrement + model.rounding
    return model.unexplained <= max(standard.negligible, model.rounding)


def _looks_raw(standard: Standard, model: Model, uneven: bool) -> bool:
    """Whether a soft direction is likely. Among many weights, a few rare ones are no sign."""
    if (
        not uneven
        or model.dimension <= MOST_PAIRS
        or is_uneven((model.metric * model.face.free).sqrt())
    ):
        return uneven
    known = standard.subject.known_changes
    return known is None or closest_rows(model, known, standard.material) < 1


def _must_yield(standard: Standard, model: Model, looks_raw: bool, passes: float) -> bool:
    """Whether the check has had its share of the run, and may stop there.

    It may not on a small problem, nor in raw units where only its Newton step can solve the problem
    or show that the point is no solution.
    """
    history = standard.history
    if model.dimension <= SMALL or passes < max(history.allowance, LEAST_PASSES) - LAST_PASSES:
        return False
    is_needed = (
        model.dimension <= MOST_PAIRS or history.is_exhausted or model.gain <= standard.material
    )
    return not (is_needed and (looks_raw or model.softest < SOFT))


def _measured(model: Model) -> Curvature:
    pairs = zip(model.steps, model.changes, strict=True)
    of_loss = [(step, change - model.face.gradient_change(step)) for step, change in pairs]
    return Curvature(model.positive_diagonal(), of_loss[::-1])
