"""The first model of the curvature, before any step has shown some."""

import math

import torch
from torch import Tensor

from .._basics.scalars import dot
from .._solver.check.model import MOST_PAIRS
from .._solver.check.probes import is_uneven, scatter
from .blocks import PROBES
from .hessian import Hessian
from .jacobian import Jacobian
from .points import Point

MODEST = 0.5  # the first step of the loss alone, over the size of the weights
SWEEPS = 3  # of the equilibration


def column_squares(jacobian: Jacobian, weights: Tensor) -> Tensor:
    """An estimate of the squared norm of each column of `diag(weights) J`."""
    pulls = (jacobian.transposed(weights * scatter(weights, seed)) for seed in range(PROBES))
    return torch.stack([*pulls]).square_().mean(0)


def metric_of(jacobian: Jacobian, gradient: Tensor) -> Tensor:
    """A diagonal with a median of 1. It is even unless the slopes show raw units."""
    shape = torch.ones_like(gradient)
    if len(shape) > MOST_PAIRS and not _shows_units(jacobian, gradient):
        return shape
    for _ in range(SWEEPS):  # the loss's gradient counts as one more row
        weights = (1 / jacobian.norms(shape.rsqrt())).nan_to_num_(0, 0)
        own = gradient.square() / (dot(gradient, gradient / shape) or 1.0)
        squares = column_squares(jacobian, weights) + own
        shape = torch.where(squares > 0, squares, squares.max()) if squares.any() else shape
    if not is_uneven(shape):
        return torch.ones_like(shape)
    return (shape / shape.median()).clamp_(1e-100, 1e100)


def _shows_units(jacobian: Jacobian, gradient: Tensor) -> bool:
    """Each is judged alone, or a row on a few of many weights would make those look stiff."""
    weights = (1 / jacobian.norms(torch.ones_like(gradient))).nan_to_num_(0, 0)
    return is_uneven(gradient.abs()) or is_uneven(column_squares(jacobian, weights))


def first_hessian(start: Point) -> Hessian:
    """The multiple of that diagonal which gives a modest step."""
    x, gradient = start.rows.x, start.gradient
    shape = metric_of(start.rows.jacobian, gradient)
    steepness = math.sqrt(dot(gradient, gradient / shape))
    size = math.sqrt(dot(x, shape * x))
    length = max(MODEST * size, min(1.0, abs(start.objective) / (steepness or 1) or 1))
    factor = steepness / length or abs(start.objective) / length**2 or 1.0
    return Hessian(shape * min(max(factor, 1e-150), 1e150))
