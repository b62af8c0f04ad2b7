"""Two backends for the arithmetic of an iteration: torch, and NumPy on the same memory.

On a short CPU vector a call into torch costs three times one into NumPy, and more than its
arithmetic. So the code that every iteration runs is written once, in the operators that both
libraries have and in the functions here, which are named and called as torch's are.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

Array = Any  # a tensor or a NumPy array; a function returns the kind that it is given
Backend = Any  # `Torch` or `NumPy`

SHORT = 4096  # entries of a vector, up to which the calls cost more than the arithmetic
# Beyond these NumPy's BLAS starts threads of its own, which spin against those of torch and slow
# an iteration several times. That of NumPy 1 does so far sooner.
_EAGER = np.__version__.startswith("1.")
FEW_ENTRIES = 9215 if _EAGER else 460_000  # of a matrix that multiplies a vector
FEW_PRODUCTS = 1 << 18  # in a product of matrices
FEW_UNKNOWNS = 10 if _EAGER else 99  # in a linear system


class Torch:
    """The backend for any device and any length."""

    add, addcmul, addmv, clamp = torch.add, torch.addcmul, torch.addmv, torch.clamp
    sub, mul, div, lerp, sign = torch.sub, torch.mul, torch.div, torch.lerp, torch.sign
    where, stack, cat, linear = torch.where, torch.stack, torch.cat, torch.nn.functional.linear
    ones_like, zeros_like, clone, mask = torch.ones_like, torch.zeros_like, torch.clone, Tensor.bool

    @staticmethod
    def array(x: Tensor) -> Array:
        """The backend's view of a tensor."""
        return x

    tensor = array  # and back

    @staticmethod
    def overwrite(x: Array, mask: Array, values: Array) -> None:
        """Set `x` to `values` where `mask` is true."""
        torch.where(mask, values, x, out=x)

    @staticmethod
    def take(x: Array, indices: Array) -> Array:
        """`x[..., indices]`."""
        return x.index_select(-1, indices)

    @staticmethod
    def nonzero(x: Array) -> Array:
        """The indices of a vector's nonzeros."""
        return x.nonzero().view(-1)

    @staticmethod
    def to_host(parts: Sequence[Array]) -> list[np.ndarray]:
        """Small arrays in float64 on the host, in one transfer."""
        if len(parts) > 1 and not parts[0].is_cpu:
            joined = torch.cat([part.flatten() for part in parts]).cpu()
            pieces = joined.split([part.numel() for part in parts])
            parts = [piece.view(part.shape) for piece, part in zip(pieces, parts, strict=True)]
        return [part.cpu().numpy().astype(np.float64) for part in parts]

    @staticmethod
    def to_device(small: np.ndarray, x: Array) -> Array:
        """In the dtype of `x`, and only then on its device, which may lack float64."""
        return torch.from_numpy(np.ascontiguousarray(small)).to(x.dtype).to(x.device)

    @staticmethod
    def solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray | None:
        """A linear system on the host. The answer is `None` if it is singular."""
        found, failure = torch.linalg.solve_ex(torch.from_numpy(matrix), torch.from_numpy(right))
        return None if failure else found.numpy()


class NumPy:
    """The backend for short vectors on the CPU. Its caller silences NumPy's warnings of NaN."""

    sub, mul, div, sign = np.subtract, np.multiply, np.divide, np.sign
    where, stack, cat, clone = np.where, np.array, np.concatenate, np.ndarray.copy
    ones_like, zeros_like, overwrite = np.ones_like, np.zeros_like, np.putmask
    array, tensor = Tensor.numpy, torch.from_numpy

    @staticmethod
    def add(x: Array, y: Array, *, alpha: float, out: Array = None) -> Array:
        return np.add(x, alpha * y, out)

    @staticmethod
    def addcmul(x: Array, a: Array, b: Array, *, value: float = 1, out: Array = None) -> Array:
        return np.add(x, a * b if value == 1 else a * b * value, out)

    @staticmethod
    def addmv(
        x: Array, matrix: Array, v: Array, *, beta: float = 1, alpha: float = 1, out: Array = None
    ) -> Array:
        product = matrix.dot(v) if alpha == 1 else alpha * matrix.dot(v)
        return np.add(x if beta == 1 else beta * x, product, out)

    @staticmethod
    def clamp(x: Array, min: Array = None, max: Array = None, *, out: Array = None) -> Array:
        x = x if min is None else np.maximum(x, min, out=out)
        return x if max is None else np.minimum(x, max, out=out)

    @staticmethod
    def lerp(start: Array, end: Array, weight: float) -> Array:
        return start + weight * (end - start)

    @staticmethod
    def mask(x: Array) -> Array:
        return x != 0

    @staticmethod
    def linear(a: Array, b: Array) -> Array:
        if a.size * b.shape[0] <= FEW_PRODUCTS:
            return a.dot(b.T)
        return Torch.linear(torch.from_numpy(a), torch.from_numpy(b)).numpy()

    @staticmethod
    def take(x: Array, indices: Array) -> Array:
        return x.take(indices, -1)

    @staticmethod
    def nonzero(x: Array) -> Array:
        return x.nonzero()[0]

    @staticmethod
    def to_host(parts: Sequence[Array]) -> list[np.ndarray]:
        return [*parts] if parts[0].itemsize == 8 else [part.astype(np.float64) for part in parts]

    @staticmethod
    def to_device(small: np.ndarray, x: Array) -> Array:
        return small if x.itemsize == 8 else small.astype(x.dtype)

    @staticmethod
    def solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray | None:
        if right.size > FEW_UNKNOWNS:
            return Torch.solve(matrix, right)
        try:
            return np.linalg.solve(matrix, right)
        except np.linalg.LinAlgError:
            return None


def backend(x: Array) -> Backend:
    """The backend that `x` belongs to."""
    return NumPy if type(x) is np.ndarray else Torch


@functools.cache
def finfo(dtype: Any) -> torch.finfo:
    """The limits of either library's dtype, as Python floats."""
    return torch.finfo(dtype if isinstance(dtype, torch.dtype) else getattr(torch, dtype.name))
