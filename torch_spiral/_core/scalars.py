"""Inner products and norms of flat vectors, as Python floats.

On an accelerator every float that is read drains the queue, so `dots` reads several at once.
"""

import functools
import math
from typing import Any

import torch
from torch import Tensor

Scalar = float | Tensor  # one that may still be on the device
SAFE = 1e-25  # a smaller inner product in float32 may have lost terms to underflow


def dot(a: Tensor, b: Tensor) -> float:
    """⟨a, b⟩, without the overflow and underflow of float32."""
    return checked(torch.dot(a, b).item(), a, b)


def dots(*items: tuple[Tensor, Tensor] | Scalar) -> list[float]:
    """`dot` of each pair and the value of each scalar, in one transfer."""
    values: list[Any] = [torch.dot(*item) if type(item) is tuple else item for item in items]
    if waiting := [i for i, value in enumerate(values) if not isinstance(value, float)]:
        for i, value in zip(waiting, torch.stack([values[i] for i in waiting]).tolist()):  # noqa: B905
            item = items[i]
            values[i] = checked(value, *item) if type(item) is tuple else value
    return values


def has_curvature(s: Tensor, y: Tensor) -> bool:
    """Whether `⟨s, y⟩` is positive beyond its own rounding, in any units."""
    total, terms = dots((s, y), (s.abs(), y.abs()))
    return clears_rounding(total, terms, epsilon(s))


def clears_rounding(total: float, terms: float, eps: float) -> bool:
    """Whether a sum is surely positive, given that of the sizes of its `terms`."""
    return 8 * eps * terms < total < math.inf


def norm(a: Tensor) -> float:
    """‖a‖₂."""
    return math.sqrt(dot(a, a))


def epsilon(a: Tensor) -> float:
    """The machine epsilon of `a`'s dtype."""
    return _epsilon(a.dtype)


def widest(a: Tensor) -> torch.dtype:
    """The dtype to sum `a` in. Accelerators may lack float64, and their sums are trees anyway."""
    return torch.float64 if a.is_cpu else torch.promote_types(a.dtype, torch.float32)


@functools.cache
def _epsilon(dtype: torch.dtype) -> float:
    return torch.finfo(dtype).eps


def checked(value: float, a: Tensor, b: Tensor) -> float:
    """`value`, which torch gave for ⟨a, b⟩, unless that has left the range of float32."""
    if SAFE < abs(value) < math.inf or a.dtype != torch.float32 or not len(a):
        return value
    if not a.is_cpu:
        sizes = torch.stack([a.abs().max(), b.abs().max()]).clamp_(min=torch.finfo(a.dtype).tiny)
        return math.prod(torch.cat([sizes, torch.dot(a / sizes[0], b / sizes[1])[None]]).tolist())
    size = max(len(a) // 8, 4096)  # the copies in float64 stay below one vector
    parts = zip(a.split(size), b.split(size), strict=True)
    return torch.stack([torch.dot(x.double(), y.double()) for x, y in parts]).sum().item()
