"""Tests that tell one cause of a standstill from another."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from ..._basics.scalars import dot
from ..._core.point import Iterate
from ..oracle import Task
from ..rounding import has_collapsed, spacing
from .model import CLEAR, Model
from .probes import difference, is_uneven, scatter
from .report import Subject
from .search import Search
from .standard import Standard

MOST_HALVINGS = 64  # how often weights on a plateau may be halved in search of its edge
# A fall counts as endless if it lasts until the growing weights are `1 + FAR` times as large.
FAR = 15
FOOT = 1e-7  # and if the loss is higher where those weights are multiplied by this
LINE = 6  # the number of evenly spaced probes for noise
COARSE = 30  # noise of so many times the dtype's rounding must have another source
SHORTER = 32  # the ratio of the two probes for a kink
GROWING = 1e-3  # a weight grows if the Newton step adds this share of it
VANISHING = 1e-3  # a tail is over once the objective or its slope has fallen to this share
# Where the slope of a tail is read, as shares of its length. They are evenly spaced, and clear of
# the bend before the tail.
STATIONS = (0.4, 0.7, 1.0)
# Between those, `log(slope)` falls twice. On a tail the first fall is no less than the second, and
# this share of it allows for rounding.
CONVEX = 0.7
DECAYING = 0.3  # the second fall must exceed this; for the loss `1 / z` it is about twice this
# Weights cancel each other if the loss sees less than this share of their squared size.
UNCANCELLED = 0.01
# If rounding is this share of the objective, no probe can be short enough for a curved valley.
BLURRED = 0.01
STRETCH = 0.1  # a bend is looked for over this share of the weights' size
BRACKET = 128  # the end of a tail's slope is found to one part in this many


def is_at_a_kink(model: Model) -> Task[bool]:
    """Whether the gradient jumps: a far shorter step downhill changes it nearly as much."""
    subject, z = model.subject, model.subject.z
    downhill = -model.face.gradient
    if not model.length(downhill) or model.eps * model.size > 10 * model.terms:
        return False  # or else rounding would allow no probe that is short beside a mere bend
    length = spacing(model.eps) * math.sqrt(model.size + model.terms) / model.length(downhill)
    turns = []
    for share in (1, 1 / SHORTER):
        x = subject.penalty.project(torch.add(z.z, downhill, alpha=share * length))
        pair = yield from difference(subject, x, z.z, exact=True)
        turns.append(-dot(model.face.gradient, pair[1]) if pair else math.nan)
    return turns[1] > max(turns[0] / 4, dot(downhill, downhill) / 4) and turns[0] > 0


def is_noisy(subject: Subject) -> Task[bool]:
    """Whether the loss's values scatter along a short line by more than its slopes can explain."""
    z, eps = subject.z, subject.z.evaluation.eps
    step = z.z * scatter(z.z, 0).mul_(spacing(eps))
    if not torch.equal(subject.penalty.project(x := z.z + LINE * step), z.z + LINE * step):
        step = (x - z.z) / LINE
    values, slopes = [z.loss], [dot(z.gradient, step)]
    for count in range(1, LINE + 1):
        there = yield from subject.oracle.evaluate(subject.penalty.project(z.z + count * step))
        values.append(there.loss)
        slopes.append(dot(there.gradient, step))
    if not math.isfinite(sum(values) + sum(slopes)):
        return False
    # Third differences vanish for a parabola, and at kinks are bounded by the jumps of the slope.
    rough, jumps = np.abs(np.diff(values, 3)).max(), np.abs(np.diff(slopes, 2)).max()
    terms = (
        abs(z.loss)
        + dot(z.gradient.abs(), z.z.abs())
        + (max(slopes) - min(slopes)) / spacing(eps) ** 2 / LINE
    )
    return bool(rough > 4 * jumps + COARSE * eps * terms)


def has_false_duplicates(search: Search, standard: Standard) -> bool:
    """Whether columns only look dependent, so that rounding may hide a fall.

    True duplicates have like units, unlike an intercept and a column that is constant to the dtype.
    Nor do their weights grow and cancel, as those of the powers of a year do.
    """
    model, z = search.model, search.z.z
    if not len(entries := model.metric[model.dependent]):
        return False
    if entries.min() < model.eps**2 * entries.max():
        return True
    if search.noise <= standard.tolerable or standard.fits_exactly(model):
        return False
    shown = max(model.length(z - model.soft_part(z)) ** 2, standard.history.highest)
    return shown < UNCANCELLED * model.size


def is_in_a_blurred_valley(search: Search) -> Task[bool]:
    """Whether a soft direction bends, in a fit so close that rounding allows no short probe.

    Then probes measure the sides of the valley, and its floor may fall unseen.
    """
    model, z = search.model, search.z
    if search.noise <= BLURRED * model.objective:
        return False
    if not (length := model.length(way := model.soft_part(z.z))):
        return False
    x = model.face.retract(torch.add(z.z, way, alpha=-STRETCH * math.sqrt(model.size) / length))
    far = yield from search.evaluate(x)
    middle = yield from search.evaluate(model.face.retract(z.z.lerp(x, 0.5)))
    if far is None or middle is None:
        return True
    bend = far.gradient - 2 * middle.gradient + z.gradient  # zero if the loss is quadratic
    return math.sqrt(model.squared_slope(bend)) > CLEAR * model.eps * math.sqrt(model.size)


def tends_to_zero(search: Search, material: float, standard: Standard) -> Task[bool]:
    """Whether the weights are all but at a solution of zero, where no error is relatively small."""
    model, z = search.model, search.z
    if model.gain <= material or not has_collapsed(z.evaluation, search.subject.recent_norm):
        return False
    if not (standard.is_close() or standard.has_all_but_gone(model)):
        return False
    if not model.thorough and is_uneven(model.metric):  # the probe has taken the weights for alike
        return False
    origin = yield from search.evaluate(search.subject.penalty.project(torch.zeros_like(z.z)))
    stationary = origin is not None and origin.optimality <= standard.tol * z.optimality
    return origin is not None and stationary and search.rise(origin) <= search.noise


def leave_plateau(search: Search, material: float) -> Task[Iterate | None]:
    """A lower point with smaller values of the weights that have ceased to matter, if there is one.

    A rate in `exp(−rate x)` that is far too large has neither slope nor curvature.
    """
    model, subject, z = search.model, search.subject, search.z
    idle = (model.metric * z.z.square() <= material) & (z.z != 0) & (model.face.free > 0)
    if not model.thorough:  # where the diagonal is even, the others are only close to zero
        idle &= model.metric == 0
    if not idle.any():
        return None
    low, high, halvings, lower = 0, MOST_HALVINGS, MOST_HALVINGS, None
    while halvings > low:  # bisect for the edge of the plateau
        x = subject.penalty.project(torch.where(idle, z.z * 0.5**halvings, z.z))
        evaluation = yield from subject.oracle.evaluate(x)
        rise = evaluation.loss + subject.penalty.value(x) - z.loss - z.g
        if abs(rise) <= material + search.noise:
            low = halvings
        else:
            high, lower = halvings, evaluation if rise < 0 and evaluation.finite else lower
        halvings = (low + high) // 2
    return subject.point(lower) if lower else None


def is_endless(search: Search, tol: float) -> Task[bool]:
    """Whether the objective only flattens out, and never turns up, as some weights grow."""
    model, z = search.model, search.z.z
    growing = (model.step * z > 0) & (model.step.abs() > GROWING * z.abs())
    idle = model.metric * z.square() <= tol * model.objective  # so far out that no step shows
    tried: list[Tensor] = []
    for ray in (z, z * growing, z * idle, model.soft_part(z)):
        if ray.any() and not any(torch.equal(ray, other) for other in tried):
            tried.append(ray)
            if (yield from _is_tail(search, ray * model.face.free, tol)):
                return True
    return False


def _is_tail(search: Search, ray: Tensor, tol: float) -> Task[bool]:
    """Whether the objective falls for ever along `ray`, a part of `z`."""
    model, z, penalty = search.model, search.z, search.subject.penalty
    x = torch.add(z.z, ray, alpha=FAR)
    if not torch.equal(penalty.project(x.clone()), x) or penalty.value(x) > z.g + search.noise:
        return False
    far = yield from search.corrected(x)
    if far is None or not search.rise(far) <= search.noise:
        return False
    if model.length(far.z - x) > model.length(ray):  # the corrections have found another way
        return False
    vanishes = abs(far.loss + far.g) <= VANISHING * model.objective
    if not (vanishes or max(search.fall(far), model.gain) <= math.sqrt(tol) * model.objective):
        return False
    ray = (far.z - z.z) / FAR
    vanished = search.noise + VANISHING * abs(dot(ray, model.face.gradient))
    if dot(ray, search.gradient(far)) > vanished:
        return False

    def slope(share: float) -> Task[float]:
        """The fall of the loss per unit, at `share` times the weights in `ray`."""
        point = yield from search.evaluate(penalty.project(torch.add(z.z, ray, alpha=share - 1)))
        return -dot(ray, point.gradient) if point else math.nan

    # A loss such as the squared hinge is flat out there too, since it has reached its minimum.
    # Towards the end of its slope the logarithm of that is concave, and on a tail it is convex.
    least = CLEAR * math.sqrt(model.rounding) * model.length(ray)
    least = max(least + VANISHING * abs(search.rise(far)), 1e3 * torch.finfo(ray.dtype).tiny)
    # A loss that ignores the scale of some weights, as under `spectral_norm`, is flat all along.
    rest = (z.z - ray).masked_fill_((z.z - ray).abs() < GROWING * z.z.abs(), 0)
    near = yield from search.evaluate(penalty.project(rest.lerp(z.z, FOOT)))
    if near is None or not near.loss - z.loss > CLEAR * search.noise + tol * model.objective:
        return False
    low, high = 0.0, 1.0 + FAR
    while high - low > high / BRACKET and high > 2.0**-64:
        middle = math.sqrt(low * high) if low else high / 16
        low, high = (middle, high) if (yield from slope(middle)) > least else (low, middle)
    slopes = []
    for share in STATIONS:
        slopes.append((yield from slope(share * low)))
    if not all(value > 0 for value in slopes):
        return False
    first, second = (math.log(a) - math.log(b) for a, b in itertools.pairwise(slopes))
    return first > CONVEX * second and second > DECAYING
