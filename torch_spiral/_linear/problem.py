"""The data and the loss of a `LinearModel`, checked and in the form that its oracle uses."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._basics.checks import integer
from .._basics.scalars import epsilon, widest
from .._data.blocks import Blocks
from .._solver.residual import default_tolerance
from .._solver.state import PAPERS_SWEEPS
from .losses import LOSSES
from .matrix import Dense, Sparse
from .tables import SparseTable, as_matrix, as_tensor, require_finite

# For `sweep="auto"` without a `batch_size`. Its sweeps run on BLAS, which needs sizeable blocks.
AUTO_BATCH = 1024
WATCHED_ROWS = 64  # of a matrix that had to be copied, which each `step` compares with the original


class Problem:
    """The checked data and loss. The arguments are those of `LinearModel`."""

    def __init__(
        self,
        A: ArrayLike | SparseTable | Dense | Sparse,
        b: ArrayLike | None,
        weight: Tensor,
        bias: Tensor | None,
        loss: str,
        batch_size: int | None,
        sample_weight: ArrayLike | None,
    ) -> None:
        if not isinstance(loss, str) or loss not in LOSSES:
            raise ValueError(f"loss must be one of {', '.join(map(repr, LOSSES))}; got {loss!r}.")
        if (
            not isinstance(weight, Tensor)
            or not weight.is_floating_point()
            or not isinstance(bias, Tensor | None)
        ):
            raise TypeError(
                "weight and bias must be the model's parameters: real floating-point tensors."
            )
        self.weight, self.bias, self.loss = weight, bias, LOSSES[loss]
        self.batch_size = None if batch_size is None else integer("batch_size", batch_size, 1)
        self.matrix = as_matrix(A, weight)
        require_finite("A", self.matrix.entries)
        self.samples, features = self.matrix.shape
        if not (self.samples and features):
            raise ValueError(f"A is empty: its shape is {self.matrix.shape}.")
        self.outputs = weight.numel() // features
        if weight.shape not in ((features,), (features, 1), (self.outputs, features)):
            raise ValueError(
                f"weight has shape {tuple(weight.shape)}, but A has {features} features. Use "
                f"({features},) or (outputs, {features})."
            )
        if bias is not None and bias.numel() != self.outputs:
            raise ValueError(
                f"bias has {bias.numel()} entries for {self.outputs} output(s); give it one each."
            )
        if b is None and loss != "pca":
            raise ValueError(f"loss={loss!r} needs the targets b.")
        self.loss_name, self.edits = loss, 0
        self.sources: tuple[Any, Any, Any] | None = A, b, sample_weight  # to watch for edits
        self.targets, self.shares = self._read_samples(b, sample_weight)

    def lipschitz(self) -> Tensor:
        """The constant `L_i` of each sample; for phase retrieval, relative to `Quartic()`."""
        self.catch_up(whole=True)
        squares = self.matrix.row_squares() + (self.bias is not None)
        constants = self.loss.constants(squares, self.targets)
        return constants if self.shares is None else constants * self.shares

    def critical_strength(self) -> float:
        """See `LinearModel.critical_strength`."""
        if not self.loss.convex:
            raise ValueError(
                "A weight of zero is stationary at every strength for this loss, so none is "
                "critical."
            )
        self.catch_up(whole=True)
        like, bias, rows = self.targets, self.bias, slice(None)
        if bias is not None and bias.requires_grad:
            shares = like.new_ones(self.samples) if self.shares is None else self.shares
            bias = self.loss.baseline(like, shares / self.samples, self.outputs)
        t = like.new_zeros(self.samples, self.outputs)
        slopes = self.terms(t if bias is None else t + bias.detach().flatten(), rows)[1]
        steepest = self.matrix.weighted_sum(slopes, rows).abs().max().item() / self.samples
        return steepest * (1 + 30 * default_tolerance(epsilon(like)))

    def catch_up(self, *, whole: bool) -> None:
        """Take up edits to the user's arrays where we hold a copy, and count them in `edits`.

        Reading `A` again costs as much as a pass. Unless `whole`, a few rows decide whether to.
        """
        if self.sources is None:
            return
        (A, b, sample_weight), matrix = self.sources, self.matrix
        if whole or not _agrees_on_some_rows(A, matrix):
            matrix = as_matrix(A, matrix.entries)
        if matrix.shape != self.matrix.shape:
            raise ValueError(
                f"A had the shape {self.matrix.shape}, and now has {matrix.shape}. Build a new "
                "LinearModel and a new optimizer for it."
            )
        targets, shares = self._read_samples(b, sample_weight)
        new = (*matrix.tensors(), targets, shares)
        if not all(map(_same, new, (*self.matrix.tensors(), self.targets, self.shares))):
            require_finite("A", matrix.entries)
            self.matrix, self.targets, self.shares = matrix, targets, shares
            self.edits += 1

    def _read_samples(self, b: object, sample_weight: object) -> tuple[Tensor, Tensor | None]:
        like = self.matrix.entries
        targets = like.new_zeros(self.samples, 1) if b is None else self._per_sample("b", b)
        shares = None if sample_weight is None else self._normalised(sample_weight)
        return self.loss.encode(targets, self.outputs).contiguous(), shares

    def _per_sample(self, name: str, values: object) -> Tensor:
        tensor = as_tensor(name, values, self.matrix.entries)
        if tensor.ndim not in (1, 2) or len(tensor) != self.samples:
            raise ValueError(
                f"{name} has shape {tuple(tensor.shape)}, but A has {self.samples} samples. Give "
                f"it one row for each."
            )
        require_finite(name, tensor)
        return tensor.reshape(self.samples, -1)

    def _normalised(self, sample_weight: object) -> Tensor:
        weights = self._per_sample("sample_weight", sample_weight)
        if weights.shape[1] != 1 or (weights < 0).any() or not weights.any():
            raise ValueError(
                "sample_weight must be one number for each sample: none negative, and not all zero."
            )
        # By a power of two, which changes no digit, so that their sum cannot overflow.
        weights = weights[:, 0] * 2.0 ** -max(math.frexp(weights.max().item())[1], 0)
        return weights / weights.mean()

    def blocks(self, sweep: str) -> Blocks:
        size = self.batch_size or (1 if sweep in PAPERS_SWEEPS else AUTO_BATCH)
        return Blocks(np.diff(np.append(np.arange(0, self.samples, size), self.samples)))

    def terms(self, t: Tensor, rows: slice) -> tuple[float, Tensor]:
        """The summed loss of some rows, and its derivative in their predictions `t`."""
        values, slopes = self.loss.evaluate(t, self.targets[rows])
        if self.shares is not None:
            values, slopes = values * self.shares[rows], slopes * self.shares[rows, None]
        return values.sum(dtype=widest(values)).item(), slopes


def _same(a: Tensor | None, b: Tensor | None) -> bool:
    if a is None or b is None:
        return a is b
    shared = (a.data_ptr(), a.shape, a.stride()) == (b.data_ptr(), b.shape, b.stride())
    return shared or torch.equal(a, b)


def _agrees_on_some_rows(A: Any, matrix: Dense | Sparse) -> bool:
    stride = max(matrix.shape[0] // WATCHED_ROWS, 1)
    if isinstance(matrix, Dense):
        rows = A[::stride] if hasattr(A, "__getitem__") else A
        return _same(as_tensor("A", rows, matrix.entries), matrix.entries[::stride])
    if getattr(A, "format", None) != "csr" or not A.has_canonical_format:
        return True  # its rows are not to be had cheaply
    stride = max(len(A.data) // (WATCHED_ROWS * WATCHED_ROWS), 1)
    return _same(as_tensor("A", A.data[::stride], matrix.entries), matrix.entries[::stride])
