"""A function of the rows, perhaps with the loss, in the form that the solver's checks take."""

import math

import torch
from torch import Tensor

from .._basics.scalars import dot
from .._core.evaluation import Evaluation
from .._core.geometry import geometry_of
from .._core.point import Iterate
from .._core.stepsizes import Stepsizes
from .._solver.check import Subject
from .._solver.oracle import Comparison, Oracle, Task
from ..kernels import Euclidean
from .points import Point, Problem


class Lagrangian(Oracle):
    """`f(z) + ⟨multipliers, c(z) − c(here)⟩ + offset`. Each evaluation costs the loss one pass."""

    def __init__(self, problem: Problem, here: Point, multipliers: Tensor, offset: float) -> None:
        super().__init__(problem.oracle.counts)
        self._problem, self._multipliers, self._offset = problem, multipliers, offset
        self._values = here.rows.values
        self.here = self._joined(here.evaluation, here.rows.values)

    def subject(self, curvature: float) -> Subject:
        """The first point, with a proximal gradient step that assumes this `curvature`."""
        stepsizes = Stepsizes.of(curvature, self.shares, [geometry_of(Euclidean())])
        return Subject(Iterate(self.here, stepsizes, self._problem.g.penalty), self, self.here.size)

    def evaluate(self, x: Tensor, *, gradient: bool = True, trial: bool = True) -> Task[Evaluation]:
        if (values := self._problem.values(x)) is None:
            return Evaluation(x, math.nan, torch.full_like(x, math.nan), self.here.eps)
        return self._joined((yield from self._problem.oracle.evaluate(x)), values)

    def compare(self, block: int, x: Tensor, earlier: Tensor | Evaluation) -> Task[Comparison]:
        raise TypeError("The rows belong to no block.")

    def _joined(self, plain: Evaluation, values: Tensor) -> Evaluation:
        rows = self._problem.rows
        pull = self._problem.narrowed(rows.pull(plain.z, self._multipliers))
        loss = plain.loss + dot(self._multipliers, values - self._values) + self._offset
        return Evaluation(plain.z, loss, plain.gradient + pull, max(plain.eps, rows.eps))
