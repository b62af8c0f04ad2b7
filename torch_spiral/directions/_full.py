"""A model of the loss's curvature in a full matrix, which forgets nothing."""

import math

import torch
from torch import Tensor

from .._basics.scalars import clears_rounding, dot, dots, epsilon
from .._core.point import Iterate
from ._face import DenseSystem, minimise_on_face
from ._matrix import InverseHessian, self_scaling
from ._pairs import Pairs

FOLLOW = 0.5  # the weight of the last step in the geometric mean that sets the next length
MOST_SCALING = 2  # at a time; a step that asks for more says little of the other directions


class IndefiniteError(Exception):
    """Rounding has spoilt the matrix."""


class FullMemory:
    """A full inverse Hessian, updated by BFGS or by self-scaled Broyden."""

    def __init__(self, matrix: InverseHessian, reach: float = 1.0) -> None:
        # `reach` is the factor on the matrix in a proposal. Self-scaling only ever enlarges that,
        # which serves the updates, but would have most first trials overshoot.
        self.matrix, self.reach = matrix, reach
        self._proposal: tuple[Tensor, Tensor] | None = None  # the last `z`, and the slope of `d`

    @classmethod
    def implied(cls, pairs: Pairs, metric: Tensor) -> "FullMemory | None":
        """The full memory that L-BFGS implies with these pairs."""
        matrix = InverseHessian(metric.reciprocal_())
        for s, y in pairs.oldest_first():
            image = matrix.times(y)
            if not 0 < (h := dot(y, image)) < math.inf:
                return None
            matrix.update(s, image, h, 1.0, 1.0)
        return cls(matrix)

    def propose(self, point: Iterate) -> Tensor | None:
        """The step to the minimiser of the model plus `g`, which must have faces."""
        if point.penalty.regularized:
            d = minimise_on_face(DenseSystem(point, self.matrix, self.reach))
        else:
            d = self.matrix.times(point.xp.tensor(point.arrays.whole_gradient())).mul_(-self.reach)
        self._proposal = None if d is None else (point.z, torch.dot(d, point.gradient_map))
        return d

    def diagonal(self) -> Tensor:
        """An estimate of the Hessian's diagonal."""
        inverse = self.matrix.diagonal()
        return torch.where(inverse > 0, 1 / inverse, (1 / inverse).nan_to_num_(0, 0).max())

    def learn(self, old: Iterate, s: Tensor, y: Tensor, *, self_scaled: bool) -> bool:
        """Take in a pair and return true, if it has curvature. It is scaled to `⟨s, y⟩ = 1`."""
        (z, slope), image = self._proposal or (None, 0.0), self.matrix.times(y)
        curvature, terms, h, along, slope = dots(
            (s, y), (s.abs(), y.abs()), (y, image), (old.gradient_map, s), slope
        )
        if not clears_rounding(curvature, terms, epsilon(s)):
            return False
        if not 0 < (h := h / curvature) < math.inf:
            raise IndefiniteError
        phi = tau = 1.0
        if z is old.z and slope < 0:  # `s` is a multiple of `d`, and `H⁻¹ d` is minus the gradient
            b = max(self.reach * along / -slope * along / curvature, 1 / h)  # the best multiple
            phi, tau = self_scaling(b, h, len(s)) if self_scaled else (phi, tau)
            phi, tau = (phi, tau) if tau > 1 / MOST_SCALING else (1.0, 1 / MOST_SCALING)
            self.reach = min(self.reach * (b / self.reach) ** FOLLOW, 1.0)
        root = math.sqrt(curvature)
        y.div_(root)
        self.matrix.update(s.div_(root), image.div_(root), h, phi, tau)
        return True
