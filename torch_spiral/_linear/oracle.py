"""The oracle of a `LinearModel`. It answers at once, so its generators never yield."""

import functools
import importlib
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._algorithm.oracle import Ask, BudgetSpentError, Comparison
from .._algorithm.state import StuckError
from .._algorithm.sweep import Table
from .._data.partition import Partition
from .._drivers.layout import Layout
from .._drivers.shard import ShardOracle
from .._point import Evaluation
from .._scalars import dot, epsilon, norm
from .gram import gram
from .matrix import Dense, Sparse
from .model import LinearModel

ALL = slice(None)
# Below this many entries a pass by torch is so quick that loading compiled code does not pay.
LEAST_COMPILED = 1 << 17


@functools.cache
def compiled() -> Any:
    """The module of compiled routines, or `None` without numba."""
    try:
        importlib.import_module("numba")
    except ImportError:
        return None
    return importlib.import_module(".compiled", __package__)


class LinearOracle(ShardOracle):
    """A pass leaves its predictions as a memo, so a sweep evaluates each sample once, not twice."""

    _edits = 0  # of the model's data, as far as they have been reported

    def __init__(self, model: LinearModel, partition: Partition, layout: Layout) -> None:
        super().__init__(partition, layout)
        self.model, self._edits = model, model._edits
        starts = {
            id(p): slot.start for p, slot in zip(layout.parameters, layout.slots, strict=True)
        }
        self.weight_at = starts.pop(id(model.weight), -1)
        self.bias_at = starts.pop(id(model.bias), -1)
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
        self.sweeps_pay = isinstance(self.matrix, Dense) and not self.offers_hessian()
        self._edges = np.append(0, self.blocks.counts.cumsum())

    @property
    def matrix(self) -> Dense | Sparse:
        """The data."""
        return self.model._matrix

    def has_changed(self, *, whole: bool) -> bool:
        self.model._catch_up(whole=whole)
        changed, self._edits = self._edits != self.model._edits, self.model._edits
        if changed:
            vars(self).pop("column_squares", None)
        return changed

    def split(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """Views of the weight, as (outputs, features), and of a trainable bias."""
        outputs, at = self.model._outputs, self.weight_at
        weight = x[at : at + self.model.weight.numel()].view(outputs, -1)
        return weight, None if self.bias_at < 0 else x[self.bias_at : self.bias_at + outputs]

    def predictions(self, at: Tensor | Evaluation, rows: slice) -> Tensor:
        """`A[rows] weightᵀ + bias`."""
        if isinstance(at, Tensor):
            return self.matrix.times(self.split(at)[0], rows).add_(self._bias(at))
        if at.memo is None:  # it came from a checkpoint; the same pass gives the same bits
            object.__setattr__(at, "memo", self._pass(at.z, False).memo)
        return at.memo[rows]

    def offers_hessian(self) -> bool:
        """Whether `hessian` is available."""
        model = self.model
        return model._loss.convex and model._outputs == 1 and not self.ranks

    def hessian(self, at: Evaluation, members: Tensor, stride: int, known: Tensor | None) -> Tensor:
        """The loss's Hessian on some coordinates, from every `stride`-th sample.

        Its upper left corner may be `known`.
        """
        model, rows = self.model, slice(None, None, stride)
        weights = model._loss.curvature(self.predictions(at, rows), model._targets[rows])
        if model._shares is not None:
            weights *= model._shares[rows, None]
        columns = torch.where(members == self.bias_at, -1, members - self.weight_at)
        skipped, routines = 0 if known is None else len(known), self._routines_if_large()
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
        if self.ranks or not self.model._loss.convex:
            return None
        squares, flat = self.matrix.column_squares() / self.samples, self.layout.zeros()
        self._fill(flat, squares, squares.new_ones(()))
        flat = torch.where(flat > 0, flat, flat.max())
        return flat if 0 < flat.min() <= flat.max() < math.inf else None

    def gradient_change(self, at: Evaluation, x: Tensor, *, exact: bool) -> Ask[Tensor | None]:
        stride = self.samples // max(4 * len(x), 1024)
        if exact or stride < 8 or self.ranks or not isinstance(self.matrix, Dense):
            return (yield from super().gradient_change(at, x, exact=exact))
        self.charge(len(range(0, self.samples, stride)))
        change = self._compare_rows(slice(None, None, stride), x, at).change
        return change if math.isfinite(norm(change)) else None

    def routines(self) -> Any:
        """The compiled routines, if they can run here."""
        return compiled() if self.layout.device.type == "cpu" else None

    def sweep_at_once(self, table: Table, order: np.ndarray) -> bool:
        anchor, penalty = table.anchor, table.anchor._penalty
        kernel = table.steps.kernel._coefficients() if len(table.steps.kernels) == 1 else None
        if self.ranks or kernel is None or (kernel[0] and not penalty.homogeneous):
            return False
        if (terms := penalty.terms(anchor.z)) is None or (routines := self.routines()) is None:
            return False
        here = anchor._evaluation
        total, table.intercept, table.spread, spent, outcome = routines.sweep(
            self._arrays(),
            (self.weight_at, self.bias_at, self._edges, order),
            (anchor.z.numpy(), anchor.gradient.numpy(), self.predictions(here, ALL).numpy()),
            (terms[0].numpy(), np.array(terms[1], dtype=np.float64).reshape(-1, 3), *kernel),
            (table.drift.numpy(), table.shift.numpy(), table.inverses, table.steps.total),
            (
                table.adaptive,
                table.extent,
                here.steepness,
                here.eps,
                float(self.limit - self.spent),
            ),
        )
        self.charge(spent)
        if outcome == routines.OUT_OF_BUDGET:
            raise BudgetSpentError
        if outcome == routines.STUCK:
            raise StuckError("descent")
        table.steps = table.steps.at(total)
        return True

    def _local_pass(self, x: Tensor, gradient: bool, trial: bool) -> Ask[Evaluation]:
        yield from ()
        return self._pass(x, gradient)

    def _pass(self, x: Tensor, gradient: bool) -> Evaluation:
        matrix, total = self.matrix, torch.empty_like(x)
        # BLAS is better for several outputs, and for rows that are not contiguous.
        blas = isinstance(matrix, Dense) and (
            self.model._outputs > 1 or matrix.entries.stride(1) != 1
        )
        if not blas and (routines := self._routines_if_large()):
            t = x.new_empty(matrix.shape[0], self.model._outputs)
            loss, of_weight, of_bias = routines.full_pass(
                self._arrays(),
                self.split(x)[0].numpy(),
                self._bias(x).numpy(),
                t.numpy(),
                torch.get_num_threads(),
            )
            self._fill(total, torch.from_numpy(of_weight), torch.from_numpy(of_bias))
        else:
            t = self.predictions(x, ALL)
            loss, slopes = self.model._terms(t, ALL)
            if gradient:
                self._fill(total, matrix.weighted_sum(slopes, ALL), slopes.sum(0))
        total = total.div_(self.samples) if gradient else total[:0]
        return Evaluation(x, loss / self.samples, total, epsilon(x), t)

    def _comparison_cost(self, earlier: Tensor | Evaluation) -> int:
        return 2 if isinstance(earlier, Tensor) else 1

    def _local_comparison(
        self, block: int, x: Tensor, earlier: Tensor | Evaluation
    ) -> Ask[Comparison]:
        yield from ()
        return self._compare_rows(
            slice(self._edges.item(block), self._edges.item(block + 1)), x, earlier
        )

    def _compare_rows(self, rows: slice, x: Tensor, earlier: Tensor | Evaluation) -> Comparison:
        weight, bias = self.split(x - (earlier if isinstance(earlier, Tensor) else earlier.z))
        t, rise = self.predictions(earlier, rows), self.matrix.times(weight, rows)
        if bias is not None:
            rise += bias
        old, before = self.model._terms(t, rows)
        new, after = self.model._terms(t + rise, rows)
        change, count = torch.empty_like(x), len(t)
        after = after.sub_(before).div_(count)
        self._fill(change, self.matrix.weighted_sum(after, rows), after.sum(0))
        return Comparison(
            new / count, old / count, dot(before.flatten(), rise.flatten()) / count, change
        )

    def _routines_if_large(self) -> Any:
        return self.routines() if self.matrix.entries.numel() >= LEAST_COMPILED else None

    def _bias(self, x: Tensor) -> Tensor:
        trained, fixed = self.split(x)[1], self.model.bias
        if trained is not None:
            return trained
        return x.new_zeros(self.model._outputs) if fixed is None else fixed.detach().flatten().to(x)

    def _fill(self, flat: Tensor, of_weight: Tensor, of_bias: Tensor) -> None:
        weight, bias = self.split(flat)
        weight.copy_(of_weight)
        if bias is not None:
            bias.copy_(of_bias)

    def _arrays(self) -> tuple[Any, ...]:
        model = self.model
        self.routines().require_known(model._loss.code)
        shares = model._targets[:0, 0] if model._shares is None else model._shares
        return (
            self.matrix.arrays(),
            model._loss.code,
            model._targets.numpy(),
            shares.contiguous().numpy(),
        )
