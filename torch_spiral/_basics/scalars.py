"""Inner products and norms of flat vectors as Python floats, and other traffic with the device.

On an accelerator every float that is read drains the queue, so `dots` reads several at once.
"""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

Scalar = float | Tensor  # one that may still be on the device
SAFE = 1e-25  # a smaller inner product in float32 may have lost terms to underflow
SHORT = 2048  # entries, up to which a call costs more than its arithmetic


def dot(a: Tensor, b: Tensor) -> float:
    """⟨a, b⟩, without the overflow and underflow of float32."""
    return checked(torch.dot(a, b).item(), a, b)


def dots(*items: tuple[Tensor, Tensor] | Scalar) -> list[float]:
    """`dot` of each pair and the value of each scalar, in one transfer."""
    values: list[Any] = [torch.dot(*item) if type(item) is tuple else item for item in items]
    if waiting := [i for i, value in enumerate(values) if not isinstance(value, float)]:
        pairs = {i: item for i in waiting if type(item := items[i]) is tuple}
        for i, value in zip(waiting, torch.stack([values[i] for i in waiting]).tolist()):  # noqa: B905
            values[i] = value
        if lost := [i for i, pair in pairs.items() if _is_out_of_range(values[i], pair[0])]:
            for i, value in zip(lost, _in_full_range([pairs[i] for i in lost]), strict=True):
                values[i] = value
    return values


def to_host(x: Tensor) -> np.ndarray:
    """A small tensor as a float64 array."""
    return x.cpu().numpy().astype(np.float64)


def all_to_host(parts: list[Tensor]) -> list[np.ndarray]:
    """`to_host` of each, in one transfer."""
    if len(parts) > 1 and not parts[0].is_cpu:
        joined = torch.cat([part.flatten() for part in parts]).cpu()
        pieces = joined.split([part.numel() for part in parts])
        parts = [piece.view(part.shape) for piece, part in zip(pieces, parts, strict=True)]
    return [to_host(part) for part in parts]


def to_device(small: np.ndarray, x: Tensor) -> Tensor:
    """An array on the device and in the dtype of `x`."""
    return like(torch.from_numpy(np.ascontiguousarray(small)), x)


def like(value: Scalar, x: Tensor) -> Any:
    """A tensor in the real dtype of `x`, and only then on its device, which may lack float64."""
    return value.to(x.dtype.to_real()).to(x.device) if isinstance(value, Tensor) else value


def seen_to_be_zero(x: Tensor) -> bool:
    """Whether a scalar is zero, if that can be seen without a wait. It allows a shortcut."""
    return x.is_cpu and not x


def equal(a: Tensor, b: Tensor) -> bool:
    """`torch.equal` for two flat vectors. For long ones on a CPU, NumPy is several times faster."""
    if a.is_cpu and a.numel() > SHORT:
        return bool((a.numpy() == b.numpy()).all())
    return torch.equal(a, b)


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
    return _in_full_range([(a, b)])[0] if _is_out_of_range(value, a) else value


def _is_out_of_range(value: float, a: Tensor) -> bool:
    return not SAFE < abs(value) < math.inf and a.dtype == torch.float32 and len(a) > 0


def _in_full_range(pairs: list[tuple[Tensor, Tensor]]) -> list[float]:
    return [math.prod(row) for row in torch.stack([_factors(*pair) for pair in pairs]).tolist()]


def _factors(a: Tensor, b: Tensor) -> Tensor:
    """Numbers whose product is ⟨a, b⟩."""
    if not a.is_cpu:
        sizes = torch.stack([a.abs().max(), b.abs().max()]).clamp_(min=torch.finfo(a.dtype).tiny)
        return torch.cat([sizes, torch.dot(a / sizes[0], b / sizes[1])[None]])
    size = max(len(a) // 8, 4096)  # the copies in float64 stay below one vector
    parts = zip(a.split(size), b.split(size), strict=True)
    return torch.stack([torch.dot(x.double(), y.double()) for x, y in parts]).sum()[None]
