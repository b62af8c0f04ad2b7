"""`LinearModel`: a problem that the optimizer evaluates by itself."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._algorithm.stopping import default_tolerance
from .._checks import integer
from .._data.blocks import Blocks
from .._scalars import epsilon
from .losses import LOSSES
from .matrix import Dense, Sparse
from .tables import as_matrix, as_tensor, require_finite

# For `sweep="auto"` without a `batch_size`. Its sweeps run on BLAS, which needs sizeable blocks.
AUTO_BATCH = 1024
WATCHED_ROWS = 64  # of a matrix that had to be copied, which each `step` compares with the original


class LinearModel:
    """The mean over samples of `ℓ(⟨a_i, weight⟩ + bias, b_i)`. Pass it as the optimizer's `data`.

    It needs no closure and no autograd. With numba (the extra `fast`), passes and the paper's sweep
    are compiled. Edits to `A`, `b` and `sample_weight` take effect, as they would in a closure.

    Args:
        A: The samples as rows: a tensor, an array or a DataFrame, dense or sparse. It is not copied
            if it is dense or CSR, in the dtype and on the device of `weight`.
        b: The targets, or `None` for `"pca"`.
        weight: The parameter, of shape `(features,)`, `(features, 1)` or `(outputs, features)`.
        bias: An optional parameter with one entry for each output.
        loss: `"squared"`, `½(t − b)²`; `"logistic"`, with labels 0/1 or ±1; `"multinomial"`, with
            labels from 0; `"phase_retrieval"`, `¼(t² − b)²`; or `"pca"`, `−½t²`.
        batch_size: Samples in a block. By default the paper's sweeps take one at a time.
        sample_weight: Nonnegative weights, which make the mean a weighted one.
    """

    _sources: tuple[Any, Any, Any] | None = None
    _edits = 0

    def __init__(
        self,
        A: Any,
        b: Any,
        weight: Tensor,
        bias: Tensor | None = None,
        *,
        loss: str,
        batch_size: int | None = None,
        sample_weight: Any = None,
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
        self.weight, self.bias, self._loss = weight, bias, LOSSES[loss]
        self._batch_size = None if batch_size is None else integer("batch_size", batch_size, 1)
        self._matrix = as_matrix(A, weight)
        require_finite("A", self._matrix.entries)
        self._samples, features = self._matrix.shape
        if not (self._samples and features):
            raise ValueError(f"A is empty: its shape is {self._matrix.shape}.")
        self._outputs = weight.numel() // features
        if weight.shape not in ((features,), (features, 1), (self._outputs, features)):
            raise ValueError(
                f"weight has shape {tuple(weight.shape)}, but A has {features} features. Use "
                f"({features},) or (outputs, {features})."
            )
        if bias is not None and bias.numel() != self._outputs:
            raise ValueError(
                f"bias has {bias.numel()} entries for {self._outputs} output(s); give it one each."
            )
        if b is None and loss != "pca":
            raise ValueError(f"loss={loss!r} needs the targets b.")
        self._sources = A, b, sample_weight
        self._targets, self._shares = self._read_samples(b, sample_weight)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_sources": None}  # a copy holds the data as it is now, once

    @property
    def lipschitz(self) -> Tensor:
        """The constant `L_i` of each sample; for phase retrieval, relative to `Quartic()`."""
        self._catch_up(whole=True)
        squares = self._matrix.row_squares() + (self.bias is not None)
        constants = self._loss.constants(squares, self._targets)
        return constants if self._shares is None else constants * self._shares

    def critical_strength(self) -> float:
        """The smallest strength of `prox.L1` on the weight at which all of it is zero.

        It is rounded up, by 3e-7 of itself in float64 and 9e-5 in float32, so that a solve at it
        gives exact zeros. A bias counts as fitted, with no penalty, if it requires a gradient. The
        loss must be convex.
        """
        if not self._loss.convex:
            raise ValueError(
                "A weight of zero is stationary at every strength for this loss, so none is "
                "critical."
            )
        self._catch_up(whole=True)
        like, bias, rows = self._targets, self.bias, slice(None)
        if bias is not None and bias.requires_grad:
            shares = like.new_ones(self._samples) if self._shares is None else self._shares
            bias = self._loss.baseline(like, shares / self._samples, self._outputs)
        t = like.new_zeros(self._samples, self._outputs)
        slopes = self._terms(t if bias is None else t + bias.detach().flatten(), rows)[1]
        steepest = self._matrix.weighted_sum(slopes, rows).abs().max().item() / self._samples
        return steepest * (1 + 30 * default_tolerance(epsilon(like)))

    def _catch_up(self, *, whole: bool) -> None:
        """Take up edits to the user's arrays where we hold a copy, and count them in `_edits`.

        Reading `A` again costs as much as a pass. Unless `whole`, a few rows decide whether to.
        """
        if self._sources is None:
            return
        (A, b, sample_weight), matrix = self._sources, self._matrix
        if whole or not _agrees_on_some_rows(A, matrix):
            matrix = as_matrix(A, matrix.entries)
        if matrix.shape != self._matrix.shape:
            raise ValueError(
                f"A had the shape {self._matrix.shape}, and now has {matrix.shape}. Build a new "
                "LinearModel and a new optimizer for it."
            )
        targets, shares = self._read_samples(b, sample_weight)
        new = (*matrix.tensors(), targets, shares)
        if not all(map(_same, new, (*self._matrix.tensors(), self._targets, self._shares))):
            require_finite("A", matrix.entries)
            self._matrix, self._targets, self._shares = matrix, targets, shares
            self._edits += 1

    def _read_samples(self, b: Any, sample_weight: Any) -> tuple[Tensor, Tensor | None]:
        like = self._matrix.entries
        targets = like.new_zeros(self._samples, 1) if b is None else self._per_sample("b", b)
        shares = None if sample_weight is None else self._normalised(sample_weight)
        return self._loss.encode(targets, self._outputs).contiguous(), shares

    def _per_sample(self, name: str, values: Any) -> Tensor:
        tensor = as_tensor(name, values, self._matrix.entries)
        if tensor.ndim not in (1, 2) or len(tensor) != self._samples:
            raise ValueError(
                f"{name} has shape {tuple(tensor.shape)}, but A has {self._samples} samples. Give "
                f"it one row for each."
            )
        require_finite(name, tensor)
        return tensor.reshape(self._samples, -1)

    def _normalised(self, sample_weight: Any) -> Tensor:
        weights = self._per_sample("sample_weight", sample_weight)
        if weights.shape[1] != 1 or (weights < 0).any() or not weights.any():
            raise ValueError(
                "sample_weight must be one number for each sample: none negative, and not all zero."
            )
        return weights[:, 0] / weights.mean()

    def _blocks(self, sweep: str) -> Blocks:
        size = self._batch_size or (AUTO_BATCH if sweep == "auto" else 1)
        return Blocks(np.diff(np.append(np.arange(0, self._samples, size), self._samples)))

    def _terms(self, t: Tensor, rows: slice) -> tuple[float, Tensor]:
        """The summed loss of some rows, and its derivative in their predictions `t`."""
        values, slopes = self._loss.evaluate(t, self._targets[rows])
        if self._shares is not None:
            values, slopes = values * self._shares[rows], slopes * self._shares[rows, None]
        return values.sum(dtype=torch.float64).item(), slopes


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
