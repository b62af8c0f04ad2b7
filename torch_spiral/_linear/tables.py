"""Reads what users pass as arrays: tensors, NumPy and SciPy arrays, DataFrames and lists."""

import types
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from .matrix import Dense, Sparse

NATIVE = frozenset(map(np.dtype, "?bBhiqefdFD"))  # the dtypes that torch takes as they are


class SparseTable(Protocol):
    """A sparse array or matrix of SciPy."""

    def tocsr(self) -> object: ...


def as_tensor(name: str, value: object, like: Tensor) -> Tensor:
    """`value` on the device and in the dtype of `like`. It shares the memory if it can."""
    tensor = value if isinstance(value, Tensor) else _from_array(name, value)
    if tensor.is_complex():
        raise TypeError(f"{name} is complex, and LinearModel is real. Use a closure.")
    return tensor.detach().to(like.dtype).to(like.device)


def as_matrix(A: Any, like: Tensor) -> Dense | Sparse:
    """Read the `A` of `LinearModel`."""
    if isinstance(A, Dense | Sparse):
        return A
    if not (hasattr(A, "tocsr") or (isinstance(A, Tensor) and A.layout != torch.strided)):
        A = as_tensor("A", A, like)
    if len(A.shape) != 2:
        raise ValueError(f"A must have the shape (samples, features), got {tuple(A.shape)}.")
    if hasattr(A, "tocsr"):
        A = A.tocsr()
        if not A.has_canonical_format:
            A = A.copy()
            A.sum_duplicates()
        starts, columns = (_from_array("A", part).to(like.device) for part in (A.indptr, A.indices))
        return Sparse(starts, columns, as_tensor("A", A.data, like), A.shape)
    if A.layout == torch.strided:
        return Dense(A)
    A = A.detach().to_sparse_csr().to(like.device)
    entries = as_tensor("A", A.values(), like)
    return Sparse(A.crow_indices(), A.col_indices(), entries, tuple(A.shape))


def require_finite(name: str, values: Tensor) -> None:
    """Raise on NaN or inf. A sum finds them in one read, with no mask the size of the data."""
    if not values.sum().isfinite() and not values.isfinite().all():
        raise ValueError(
            f"{name} holds NaN or inf in {int((~values.isfinite()).sum())} place(s). Drop those "
            f"samples, or fill the values in."
        )


def _from_array(name: str, value: Any) -> Tensor:
    try:
        if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
            value = np.ma.filled(value.astype(np.float64), np.nan)
        array = np.asarray(value)
        if array.dtype not in NATIVE:  # objects, another byte order, more or fewer digits
            missing = np.isnat(array) if array.dtype.kind in "mM" else False
            array = np.where(missing, np.nan, array.astype(np.float64))
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a numeric array or table with no missing values, but this "
            f"{type(value).__name__} is not: {error}. Encode text and dates as numbers."
        ) from error
    if not array.flags.aligned or any(s < 0 or s % array.itemsize for s in array.strides):
        array = array.copy()
    if not array.flags.writeable:  # torch would warn, although we only read it
        layout = array.__array_interface__ | {"data": (array.ctypes.data, False)}
        array = np.asarray(types.SimpleNamespace(__array_interface__=layout, owner=array))
    return torch.from_numpy(array)
