"""Inner products and norms of flat vectors, as Python floats."""

import math

import torch
from torch import Tensor


def dot(a: Tensor, b: Tensor) -> float:
    """⟨a, b⟩, without the overflow and underflow of float32."""
    value = torch.dot(a, b).item()
    if a.dtype == torch.float32 and not 1e-25 < abs(value) < math.inf:
        size = max(len(a) // 8, 4096)  # the copies in float64 stay below one vector
        parts = zip(a.split(size), b.split(size), strict=True)
        return torch.stack([torch.dot(x.double(), y.double()) for x, y in parts]).sum().item()
    return value


def norm(a: Tensor) -> float:
    """‖a‖₂."""
    return math.sqrt(dot(a, a))


def epsilon(a: Tensor) -> float:
    """The machine epsilon of `a`'s dtype."""
    return torch.finfo(a.dtype).eps
