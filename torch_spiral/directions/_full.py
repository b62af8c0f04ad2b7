"""Quasi-Newton directions that keep a full matrix, and the default, which comes to one in time."""

import math
from typing import Any

import torch
from torch import Tensor

from .._basics.scalars import clears_rounding, dot, dots, epsilon
from .._core.point import Iterate, Point
from ._face import DenseSystem, minimise_on_face
from ._matrix import InverseHessian, peak_entries, self_scaling
from ._subspace import LEAST_MEMORY, SubspaceLBFGS

MOST_BYTES = 1 << 28  # of the default's matrix
# The steps after which the default turns to a matrix. Up to there L-BFGS, which refits its diagonal
# at every step, takes fewer passes; on a face, whose free set keeps changing, for longer.
PATIENCE, PATIENCE_ON_A_FACE = 100, 200
FOLLOW = 0.5  # the weight of the last step in the geometric mean that sets the next length
MOST_SCALING = 2  # at a time; a step that asks for more says little of the other directions
MOST_HELD = 300  # coordinates that `g` pins or bends; an iteration factorises a matrix of as many


class BFGS(SubspaceLBFGS):
    """BFGS with a full matrix, minimised on the coordinates that the prox leaves free.

    For `n` parameters it takes `1.5 n²` numbers and `O(n²)` work an iteration, plus the cube of the
    number that the regularizer pins or bends. It is refused if that memory is not to be had.
    """

    _matrix: InverseHessian | None = None
    # The factor on the matrix in a proposal. Self-scaling only ever enlarges it, which serves the
    # updates, but would have most first trials overshoot.
    _reach = 1.0
    _proposal: tuple[Tensor, Tensor] | None = None  # the last `z`, and the slope of `d` there

    def __init__(self) -> None:
        super().__init__()

    def propose(self, point: Point) -> Tensor | None:
        point, matrix = Iterate.of(point), self._matrix
        if matrix is None:
            return super().propose(point)
        if not point.penalty.has_faces:
            return self._unstructured.propose(point)
        if point.penalty.regularized:
            d = minimise_on_face(point, DenseSystem(point, matrix, self._reach))
        else:
            d = matrix.times(point.whole_gradient()).mul_(-self._reach)
        self._proposal = None if d is None else (point.z, torch.dot(d, point.gradient_map))
        return d

    def reset(self) -> None:
        super().reset()
        self._matrix, self._proposal, self._reach = None, None, 1.0

    def footprint(self, size: int) -> int:
        return peak_entries(size)

    def state_dict(self) -> dict[str, Any]:
        if self._matrix is None:
            return super().state_dict()
        return super().state_dict() | {"matrix": self._matrix.state_dict(), "reach": self._reach}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._matrix = InverseHessian(**state["matrix"]) if "matrix" in state else None
        self._reach = state.get("reach", 1.0)

    def state_label(self) -> str:
        return type(self).__name__

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_matrix": self._matrix and self._matrix.state_dict()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._matrix = state["_matrix"] and InverseHessian(**state["_matrix"])

    def _is_due(self, point: Iterate) -> bool:
        """Whether to go over from the pairs to a matrix."""
        return True

    def _parameters(self, b: float, h: float, size: int) -> tuple[float, float]:
        """The `φ` and `τ` of an update."""
        return 1.0, 1.0

    def _lasting_diagonal(self) -> Tensor | None:
        if self._matrix is None:
            return self._diagonal
        inverse = self._matrix.diagonal()
        return torch.where(inverse > 0, 1 / inverse, (1 / inverse).nan_to_num_(0, 0).max())

    def _correct(self, old: Iterate, new: Iterate, s: Tensor, y: Tensor) -> None:
        if self._matrix is None:  # which would remember for ever a pair that is no secant
            super()._correct(old, new, s, y)

    def _learn(self, old: Iterate, s: Tensor, y: Tensor) -> bool:
        if self._matrix is not None and not old.penalty.has_faces:  # the regularizer is another
            self.reset()
        if (matrix := self._matrix) is None:
            learnt = super()._learn(old, s, y)
            if self._pairs and self._diagonal is not None and self._is_due(old):
                self._matrix = self._from_pairs(self._metric(self._diagonal, None))
            return learnt
        (z, slope), image = self._proposal or (None, 0.0), matrix.times(y)
        curvature, terms, h, along, slope = dots(
            (s, y), (s.abs(), y.abs()), (y, image), (old.gradient_map, s), slope
        )
        if not clears_rounding(curvature, terms, epsilon(s)):
            return False
        if not 0 < (h := h / curvature) < math.inf:  # rounding has made the matrix indefinite
            self._suspect = 1
            self.after_failure()
            return super()._learn(old, s, y)
        phi = tau = 1.0
        if z is old.z and slope < 0:  # `s` is a multiple of `d`, and `H⁻¹ d` is minus the gradient
            b = max(self._reach * along / -slope * along / curvature, 1 / h)  # the best multiple
            phi, tau = self._parameters(b, h, len(s))
            self._reach = min(self._reach * (b / self._reach) ** FOLLOW, 1.0)
        root = math.sqrt(curvature)
        self._pairs.replace_oldest(s.div_(root), y.div_(root))
        matrix.update(s, image.div_(root), h, phi, tau)
        return True

    def _from_pairs(self, metric: Tensor) -> InverseHessian | None:
        """The matrix that L-BFGS implies."""
        matrix = InverseHessian(metric.reciprocal_())
        for s, y in self._pairs.oldest_first():
            image = matrix.times(y)
            if not 0 < (h := dot(y, image)) < math.inf:
                return None
            matrix.update(s, image, h, 1.0, 1.0)
        return matrix


class SelfScaledBroyden(BFGS):
    """As `BFGS`, but each update rescales the matrix, and picks a member of the Broyden family.

    It goes on gaining digits where the curvature keeps falling, as in physics-informed networks.
    """

    def _parameters(self, b: float, h: float, size: int) -> tuple[float, float]:
        phi, tau = self_scaling(b, h, size)
        return (phi, tau) if tau > 1 / MOST_SCALING else (1.0, 1 / MOST_SCALING)


class Automatic(SelfScaledBroyden):
    """The default: L-BFGS at first, and a matrix once the run proves long, if that is small."""

    _needs_faces = False

    def __init__(self, history: int | None = None, *, limited: bool = False) -> None:
        self._limited = limited  # it never turns to a matrix
        self._history = history  # the pairs that a user has allowed a large model
        super().__init__()

    def footprint(self, size: int) -> int:
        return 0

    def state_label(self) -> str:
        return SubspaceLBFGS.state_label(self)  # each loads the other's state

    def _memory_for(self, point: Iterate) -> int:
        own, history = super()._memory_for(point), self._history
        if history is None:
            return own
        if own == LEAST_MEMORY and history < own:
            return history
        return own if point.penalty.regularized else max(own, history)

    def _is_due(self, point: Iterate) -> bool:
        if self._limited or not point.penalty.has_faces:
            return False
        patience = PATIENCE_ON_A_FACE if point.penalty.regularized else PATIENCE
        if self._pairs.added % patience or len(point.z) ** 2 * point.z.itemsize > MOST_BYTES:
            return False
        held = DenseSystem.compliance_of(point, point.penalty_hessian()).isfinite()
        return int(held.sum()) <= MOST_HELD
