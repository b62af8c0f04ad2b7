"""The check for a well-scaled problem, which mostly needs no pass beyond the first probe."""

import math

import torch
from torch import Tensor

from ..._basics.scalars import dot
from ..._basics.slots import SCRATCH
from ..oracle import Task
from ..residual import default_tolerance
from .model import CLEAR, SMALL, Model
from .probes import Diagonal, is_uneven
from .report import Report
from .search import Search
from .standard import Standard
from .symptoms import leave_plateau, tends_to_zero

MOST_SAMPLES = 8  # the most gradient changes by which the Hessian's rows are compared
NEIGHBOURS = 4096  # at least so many pairs of rows are compared
EVEN_CURVATURE = 0.01  # the least curvature to assume of a problem with no sign of raw units
LEAST_HIDDEN = 1e-7  # A fall below this share of the objective is not worth a thorough check.
# One probe may overstate the gain by the factor `OVERSTATEMENT · min(dimension, OVERSTATEMENT)`.
OVERSTATEMENT = 100
FALSE_ALARMS = 0.003  # the chance that some two rows look alike by accident
WIDEST = 0.2  # the angle beyond which two rows can hide little
# A run that has needed so few iterations will soon cut its residual by a further `QUICK_FALL`.
FEW_ITERATIONS, QUICK_FALL = 15, 30.0
# A check asks the residual to fall by at most this factor. For an exact fit the ratio of the gains
# would ask for far too much.
MOST_DEMAND = 1e3


def check_quickly(standard: Standard, diagonal: Diagonal) -> Task[Report | None]:
    """Judge the point from the first probe. The answer is `None` at any sign of raw units."""
    subject, known = standard.subject, standard.subject.known_changes
    diagonal.steady(known)
    model = Model(subject, diagonal.values, thorough=False)
    slight = max(EVEN_CURVATURE * standard.tolerable, standard.material / 3)
    if (yield from tends_to_zero(Search(model), slight, standard)):
        return Report("converged")
    if _is_suspect(standard, model):  # one probe may miss a coordinate by chance
        yield from diagonal.refine()
        model = Model(subject, diagonal.values, thorough=False)
        if _is_suspect(standard, model):
            return None
    # `model.gain` assumes a curvature of 1. Along a direction of curvature `κ` the true gain is up
    # to `model.gain / κ`, so look for signs of a small `κ` in the direction's gradient changes.
    worth_finding = max(standard.tolerable / 4, LEAST_HIDDEN * model.objective)  # a gain
    along_steps = between_rows = 1.0  # the least `κ` on a past step, and between two weights
    if known is not None:
        along_steps = _least_curvature(model, known)
        between_rows = closest_rows(model, known, worth_finding)
    elif standard.history.iterations and model.gain > standard.negligible:
        return None  # there is nothing to go by
    # If the objective could fall to zero, the way there would be as flat as this.
    to_zero = CLEAR * model.gain / (model.objective or 1.0) if model.dimension <= SMALL else 1.0
    if standard.fits_exactly(model, min(along_steps, between_rows, to_zero)):
        return Report("converged")
    # In so close a fit, a residual that is small beside the weights says little of the objective.
    if model.dimension <= SMALL and default_tolerance(model.eps) * model.size > model.objective:
        return None
    is_soft = along_steps < EVEN_CURVATURE and model.gain > worth_finding * along_steps
    if between_rows < 1 or is_soft:
        if not _iterating_is_cheaper(standard, model):
            return None
        return Report("unfinished", goal=subject.z.optimality / QUICK_FALL)
    if (yield from leave_plateau(Search(model), standard.material)):
        return None
    if model.gain <= slight:
        return Report("converged")
    factor = min(2 * math.sqrt(model.gain / (slight or model.gain)), MOST_DEMAND)
    return Report("unfinished", goal=subject.z.optimality / factor)


def _iterating_is_cheaper(standard: Standard, model: Model) -> bool:
    """Whether a smaller residual, which clears most false alarms, costs less than exploring."""
    iterations = standard.history.iterations
    if standard.tol >= QUICK_FALL * default_tolerance(model.eps):  # rounding is still far off
        return iterations <= min(FEW_ITERATIONS, model.dimension)
    return 0 < iterations <= FEW_ITERATIONS and model.dimension > SMALL


def _is_suspect(standard: Standard, model: Model) -> bool:
    """Whether the residual in the Euclidean norm may have hidden some coordinate."""
    expected = max(standard.tol, model.eps) ** 2 * (model.size + model.terms)
    if not model.unexplained <= min(OVERSTATEMENT * model.dimension, OVERSTATEMENT**2) * expected:
        return True
    flat = not model.size and standard.z.evaluation.size > 0  # as when the gradient underflows
    return flat or is_uneven(model.metric * model.face.free)


def _least_curvature(model: Model, known: Tensor) -> float:
    """An upper bound on the least curvature: `min ⟨y, D⁻¹ y⟩` over steps with `⟨s, y⟩ = 1`."""
    if model.face.is_guessed:
        return 1.0  # those are changes of the residual, which the prox bends
    roots = torch.where(model.metric > 0, model.metric.rsqrt(), 0)
    parts = known.split(max(SCRATCH // len(roots), 1))
    return torch.cat([(part * roots).norm(dim=1) for part in parts]).min().item() ** 2


def closest_rows(model: Model, known: Tensor, material: float) -> float:
    """The curvature between two rows of the Hessian so alike that they may hide a `material` fall.

    So it is for an intercept and a year. The `known` gradient changes sample the rows for no pass.
    If there are no such rows, the answer is 1.
    """
    # the rounding of a slope, which is a sum
    noise = max(5 * model.eps, 1e-12) * math.sqrt(model.terms)
    if (probe := model.subject.z.evaluation.probe) is None or 100 * model.unexplained < noise**2:
        return 1.0
    gradient, used = model.face.gradient, model.face.free > 0
    sampled = known[:MOST_SAMPLES].any(0)  # a working set leaves the other rows zero, and so alike
    used &= sampled & (probe[1] != 0) & (model.loss_diagonal > 0)
    curvature = abs(dot(*probe))
    rows = torch.cat([known[:MOST_SAMPLES], probe[1][None] / math.sqrt(curvature or 1.0)])[:, used]
    if (count := rows.shape[1]) < 2:
        return 1.0
    units = model.loss_diagonal[used].sqrt() * rows[-1].sign()
    rows = torch.nn.functional.normalize(rows / units, dim=0, eps=0).nan_to_num_(0, 0, 0)
    order = rows.sum(0).argsort()  # in which rows that are alike are neighbours
    reach = torch.arange(1, max(min(count, NEIGHBOURS // count), 2), device=order.device)
    others = order[(torch.arange(count, device=order.device) + reach[:, None]) % count]
    angles = (rows[:, others] - rows[:, None, order]).norm(dim=0)
    # From one to the other the curvature is the angle squared. Duplicates have no slope there.
    slopes = gradient[used] / units
    least = (angles * math.sqrt(material)).clamp_(min=noise)
    by_chance = min((FALSE_ALARMS / count**2) ** (1 / (len(rows) - 1)), WIDEST)
    steep = (slopes[others] - slopes[order]).abs_() > least
    return torch.where(steep & (angles < by_chance), angles, 1).min().item() ** 2
