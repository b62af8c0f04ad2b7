"""A squared loss from its Gram matrix, so that a path on tall data need not read the data again."""

import torch
from torch import Tensor

from .._basics.scalars import dot
from .._core.evaluation import Evaluation
from .gram import gram
from .matrix import Dense
from .problem import WATCHED_ROWS, Problem

LEAST_ROWS, MOST_COLUMNS = 8, 3000  # for each column, and in all
COLUMNS_A_PASS = 24  # a Gram matrix of so many costs as much as a pass
PASSES_A_SOLVE = 2
# The matrix squares the condition number. Scaled to a unit diagonal, its eigenvalues must be above
# this, so that its rounding moves no solution by more than 1e-9.
LEAST_EIGENVALUE = 1e-7
MOST_FALL = 16  # of the loss below that of the anchor; beyond it the expansion cancels


def pays(problem: Problem, solves: int) -> bool:
    """Whether the matrix is cheaper than the passes of so many solves, and exact enough."""
    (rows, columns), entries = problem.matrix.shape, problem.matrix.entries
    plain = problem.loss.quadratic and problem.outputs == 1 and isinstance(problem.matrix, Dense)
    tall = LEAST_ROWS * columns <= rows and columns <= MOST_COLUMNS
    cheaper = solves > 1 and columns <= COLUMNS_A_PASS * PASSES_A_SOLVE * solves
    return plain and tall and cheaper and entries.dtype == torch.float64


class Expansion:
    """The loss around an anchor, which is a point that was evaluated on the data."""

    anchor: Evaluation | None = None

    def __init__(self, problem: Problem, columns: Tensor) -> None:
        """`columns` has that of each parameter, and −1 for the bias."""
        self._problem = problem
        self._fingerprint = self._take_fingerprint()
        self.hessian = _whole_gram(problem, columns).div_(problem.samples)
        units = self.hessian.diagonal().rsqrt().nan_to_num_(0, 0)
        scaled = (self.hessian * units * units[:, None]).fill_diagonal_(1 - LEAST_EIGENVALUE)
        self._is_exact = not torch.linalg.cholesky_ex(scaled).info

    def is_current(self) -> bool:
        """Whether the data is still the same, as far as the targets and some rows show."""
        return torch.equal(self._fingerprint, self._take_fingerprint())

    def evaluate(self, x: Tensor) -> Evaluation | None:
        """The answer is `None` if the data has to be read."""
        if (anchor := self.anchor) is None or not self._is_exact:
            return None
        step = x - anchor.z
        gradient = torch.addmv(anchor.gradient, self.hessian, step)
        loss = anchor.loss + dot(step, anchor.gradient + gradient) / 2
        return Evaluation(x, loss, gradient, anchor.eps) if MOST_FALL * loss > anchor.loss else None

    def _take_fingerprint(self) -> Tensor:
        problem = self._problem
        rows = problem.matrix.entries[:: max(problem.samples // WATCHED_ROWS, 1)]
        return torch.cat([rows.sum(1), problem.targets.sum(0)])


def _whole_gram(problem: Problem, columns: Tensor) -> Tensor:
    entries, shares = problem.matrix.entries, problem.shares
    if shares is not None or not entries.is_cpu:
        weights = entries.new_ones(len(entries)) if shares is None else shares
        return gram(problem.matrix, columns, weights, 1, 0, None)
    total = entries.new_full((entries.shape[1] + 1,) * 2, len(entries))  # the last is the bias's
    total[-1, :-1] = total[:-1, -1] = entries.new_ones(len(entries)) @ entries
    # NumPy computes only one half of a symmetric product, for which torch has no function.
    total[:-1, :-1] = torch.from_numpy(entries.numpy().T @ entries.numpy())
    return total[columns][:, columns]
