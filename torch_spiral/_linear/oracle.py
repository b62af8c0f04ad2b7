"""The oracle of a `LinearModel`. It answers at once, so its generators never yield."""

import functools
import importlib
import math
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._basics.scalars import dot, epsilon, norm
from .._core.evaluation import Evaluation
from .._data.partition import Partition
from .._replay.layout import Layout
from .._replay.shard import ShardOracle
from .._solver.oracle import BudgetSpentError, Comparison, Task
from .._solver.state import StuckError
from .._solver.table import SweepsAtOnce, Table
from . import expansion
from .gram import gram
from .matrix import Dense, Sparse
from .problem import Problem
from .quadratic import submatrix

ALL = slice(None)
# Below this many entries a pass by torch is so quick that loading compiled code does not pay.
LEAST_COMPILED = 1 << 17
PROBE_ROWS = 1024  # the fewest that a probe samples; and four for each parameter
LEAST_STRIDE = 8  # a denser sample, gathered row by row, saves no time


@functools.cache
def compiled() -> ModuleType | None:
    """The module of compiled routines, or `None` without numba."""
    try:
        importlib.import_module("numba")
    except ImportError:
        return None
    return importlib.import_module(".compiled", __package__)


class LinearOracle(ShardOracle, SweepsAtOnce):
    """A pass leaves its predictions as a memo, so a sweep evaluates each sample once, not twice."""

    def __init__(self, problem: Problem, partition: Partition, layout: Layout) -> None:
        super().__init__(partition, layout)
        self.problem, self._edits, self.is_convex = problem, problem.edits, problem.loss.convex
        starts = {
            id(p): slot.start for p, slot in zip(layout.parameters, layout.slots, strict=True)
        }
        self.weight_at = starts.pop(id(problem.weight), -1)
        self.bias_at = starts.pop(id(problem.bias), -1)
        if starts or self.weight_at < 0:
            raise ValueError(
                "The optimizer's trainable parameters must be the LinearModel's weight and, if it "
                "is to be fitted, its bias. Pass the same tensors to both, with requires_grad=True."
            )
        entries = self.matrix.entries
        if (entries.dtype, entries.device) != (layout.dtype, layout.device):
            raise ValueError(
                f"The weight is now {layout.dtype} on {layout.device}, but the LinearModel holds "
                f"{entries.dtype} on {entries.device}. Convert the model first, then build both."
            )
        # Newton steps gain far more, and a sparse block costs far more than its share of a pass.
        self.samples_pay = isinstance(self.matrix, Dense) and not self.offers_hessian()
        self._edges = np.append(0, self.blocks.counts.cumsum())
        self.expansion: expansion.Expansion | None = None  # within a solve of a path
        self._kept: expansion.Expansion | None = None  # for its next solve

    @property
    def matrix(self) -> Dense | Sparse:
        """The data matrix `A`."""
        return self.problem.matrix

    @contextmanager
    def solving(self, solves: int, *, warm: bool) -> Iterator[None]:
        own, self._kept = self._kept if warm else None, None
        own = own if own and own.is_current() else None
        if own is None and not self.ranks and expansion.pays(self.problem, solves):
            everything = torch.arange(self.layout.size, device=self.layout.device)
            own = expansion.Expansion(self.problem, self._columns(everything))
        self.expansion = own
        try:
            yield
        finally:
            self.expansion, self._kept = None, own if solves > 1 else None

    def evaluate(self, x: Tensor, *, gradient: bool = True, trial: bool = True) -> Task[Evaluation]:
        if self.expansion and (expanded := self.expansion.evaluate(x)):
            self.charge(len(x))  # the rows that it has read
            return expanded
        read = yield from super().evaluate(x, gradient=gradient, trial=trial)
        if self.expansion and gradient and read.finite:
            self.expansion.anchor = read
        return read

    def has_changed(self, *, whole: bool) -> bool:
        self.problem.catch_up(whole=whole)
        changed, self._edits = self._edits != self.problem.edits, self.problem.edits
        if changed:
            vars(self).pop("column_squares", None)
        return changed

    def split(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """Views of the weight, as (outputs, features), and of a trainable bias."""
        outputs, at = self.problem.outputs, self.weight_at
        weight = x[at : at + self.problem.weight.numel()].view(outputs, -1)
        return weight, None if self.bias_at < 0 else x[self.bias_at : self.bias_at + outputs]

    def predictions(self, at: Tensor | Evaluation, rows: slice) -> Tensor:
        """`A[rows] weightᵀ + bias`."""
        if isinstance(at, Tensor):
            return self.matrix.times(self.split(at)[0], rows).add_(self._bias(at))
        if at.memo is None:  # it came from a checkpoint; the same pass gives the same bits
            at.memo = self._pass(at.z, False).memo
        return at.memo[rows]

    def offers_hessian(self) -> bool:
        """Whether `hessian` is available."""
        problem = self.problem
        return problem.loss.convex and problem.outputs == 1 and not self.ranks

    def hessian(self, at: Evaluation, members: Tensor, stride: int, known: Tensor | None) -> Tensor:
        """The loss's Hessian on some coordinates, from every `stride`-th sample.

        Its upper left corner may be `known`.
        """
        if self.expansion:
            total = submatrix(self.expansion.hessian, members)
        else:
            problem, rows = self.problem, slice(None, None, stride)
            weights = problem.loss.curvature(self.predictions(at, rows), problem.targets[rows])
            if problem.shares is not None:
                weights *= problem.shares[rows, None]
            skipped, routines = 0 if known is None else len(known), self._routines_if_large()
            columns = self._columns(members)
            total = gram(self.matrix, columns, weights[:, 0], stride, skipped, routines)
            total.div_(len(weights))
            if known is not None:
                total[:skipped, :skipped] = known
        # A column may be zero in all of these samples, or the loss flat on them.
        diagonal = total.diagonal()
        diagonal.copy_(
            torch.where(diagonal > 0, diagonal, diagonal.mean().clamp(min=epsilon(total)))
        )
        return total

    @functools.cached_property
    def column_squares(self) -> Tensor | None:
        """A positive guess of the Hessian's diagonal up to a factor, if this rank can make one."""
        if self.ranks or not self.problem.loss.convex:
            return None
        squares, flat = self.matrix.column_squares() / self.samples, self.layout.zeros()
        self._fill(flat, squares, squares.new_ones(()))
        flat = torch.where(flat > 0, flat, flat.max())
        return flat if 0 < flat.min() <= flat.max() < math.inf else None

    def gradient_change(self, at: Evaluation, x: Tensor, *, exact: bool) -> Task[Tensor | None]:
        stride = self.samples // max(4 * len(x), PROBE_ROWS)
        whole = exact or self.expansion or self.ranks or not isinstance(self.matrix, Dense)
        if whole or stride < LEAST_STRIDE:
            return (yield from super().gradient_change(at, x, exact=exact))
        self.charge(len(range(0, self.samples, stride)))
        change = self._compare_rows(slice(None, None, stride), x, at).change
        return change if math.isfinite(norm(change)) else None

    def routines(self) -> ModuleType | None:
        """The compiled routines, if they can run here."""
        return compiled() if self.layout.device.type == "cpu" else None

    def sweep_at_once(self, table: Table, order: np.ndarray) -> bool:
        anchor, penalty = table.anchor, table.anchor.penalty
        kernel = table.stepsizes.kernel.coefficients if len(table.stepsizes.kernels) == 1 else None
        if self.ranks or kernel is None or (kernel[0] and not penalty.homogeneous):
            return False
        if (terms := penalty.terms(anchor.z)) is None or (routines := self.routines()) is None:
            return False
        here = anchor.evaluation
        inverse, table.intercept, table.spread, spent, outcome = routines.sweep(
            self._arrays(routines),
            (self.weight_at, self.bias_at, self._edges, order),
            (anchor.z.numpy(), anchor.gradient.numpy(), self.predictions(here, ALL).numpy()),
            (terms[0].numpy(), np.array(terms[1], dtype=np.float64).reshape(-1, 3), *kernel),
            (
                table.drift.numpy(),
                table.shift.numpy(),
                table.inverses,
                table.stepsizes.inverse_stepsize,
            ),
            (
                table.adaptive,
                table.recent_norm,
                here.gradient_norm,
                here.eps,
                float(self.limit - self.spent),
            ),
        )
        self.charge(spent)
        if outcome == routines.OUT_OF_BUDGET:
            raise BudgetSpentError
        if outcome == routines.STUCK:
            raise StuckError("descent")
        table.stepsizes = table.stepsizes.at(inverse)
        return True

    def _local_pass(self, x: Tensor, gradient: bool, trial: bool) -> Task[Evaluation]:
        yield from ()
        return self._pass(x, gradient)

    def _pass(self, x: Tensor, gradient: bool) -> Evaluation:
        matrix, total = self.matrix, torch.empty_like(x)
        # BLAS is better for several outputs, and for rows that are not contiguous.
        blas = isinstance(matrix, Dense) and (
            self.problem.outputs > 1 or matrix.entries.stride(1) != 1
        )
        if not blas and (routines := self._routines_if_large()):
            t = x.new_empty(matrix.shape[0], self.problem.outputs)
            loss, of_weight, of_bias = routines.full_pass(
                self._arrays(routines),
                self.split(x)[0].numpy(),
                self._bias(x).numpy(),
                t.numpy(),
                torch.get_num_threads(),
            )
            self._fill(total, torch.from_numpy(of_weight), torch.from_numpy(of_bias))
        else:
            t = self.predictions(x, ALL)
            loss, slopes = self.problem.terms(t, ALL)
            if gradient:
                self._fill(total, matrix.weighted_sum(slopes, ALL), slopes.sum(0))
        total = total.div_(self.samples) if gradient else total[:0]
        return Evaluation(x, loss / self.samples, total, epsilon(x), t)

    def _local_part(self, x: Tensor, blocks: list[int], samples: int) -> Task[Evaluation]:
        yield from ()
        loss, total, part = 0.0, torch.zeros_like(x), torch.empty_like(x)
        for block in blocks:
            rows = slice(self._edges.item(block), self._edges.item(block + 1))
            value, slopes = self.problem.terms(self.predictions(x, rows), rows)
            self._fill(part, self.matrix.weighted_sum(slopes, rows), slopes.sum(0))
            loss, total = loss + value, total.add_(part)
        return Evaluation(x, loss / samples, total.div_(samples), epsilon(x))

    def _comparison_cost(self, earlier: Tensor | Evaluation) -> int:
        return 2 if isinstance(earlier, Tensor) else 1

    def _local_comparison(
        self, block: int, x: Tensor, earlier: Tensor | Evaluation
    ) -> Task[Comparison]:
        yield from ()
        return self._compare_rows(
            slice(self._edges.item(block), self._edges.item(block + 1)), x, earlier
        )

    def _compare_rows(self, rows: slice, x: Tensor, earlier: Tensor | Evaluation) -> Comparison:
        weight, bias = self.split(x - (earlier if isinstance(earlier, Tensor) else earlier.z))
        t, rise = self.predictions(earlier, rows), self.matrix.times(weight, rows)
        if bias is not None:
            rise += bias
        old, before = self.problem.terms(t, rows)
        new, after = self.problem.terms(t + rise, rows)
        change, count = torch.empty_like(x), len(t)
        after = after.sub_(before).div_(count)
        self._fill(change, self.matrix.weighted_sum(after, rows), after.sum(0))
        return Comparison(
            new / count, old / count, dot(before.flatten(), rise.flatten()) / count, change
        )

    def _columns(self, members: Tensor) -> Tensor:
        return torch.where(members == self.bias_at, -1, members - self.weight_at)

    def _routines_if_large(self) -> ModuleType | None:
        return self.routines() if self.matrix.entries.numel() >= LEAST_COMPILED else None

    def _bias(self, x: Tensor) -> Tensor:
        trained, fixed = self.split(x)[1], self.problem.bias
        if trained is not None:
            return trained
        return (
            x.new_zeros(self.problem.outputs) if fixed is None else fixed.detach().flatten().to(x)
        )

    def _fill(self, flat: Tensor, of_weight: Tensor, of_bias: Tensor) -> None:
        weight, bias = self.split(flat)
        weight.copy_(of_weight)
        if bias is not None:
            bias.copy_(of_bias)

    def _arrays(self, routines: ModuleType) -> tuple[Any, ...]:
        problem = self.problem
        routines.require_known(problem.loss.code)
        shares = problem.targets[:0, 0] if problem.shares is None else problem.shares
        return (
            self.matrix.arrays(),
            problem.loss.code,
            problem.targets.numpy(),
            shares.contiguous().numpy(),
        )
