"""Inner products and norms of flat vectors as Python floats, and other traffic with the device.

On an accelerator every float that is read drains the queue, so `dots` reads several at once.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .arrays import SHORT, Array, finfo

Scalar = float | Tensor  # one that may still be on the device
SAFE = 1e-25  # a smaller inner product in float32 may have lost terms to underflow
_DOUBLES = {float, np.float64}
_SINGLES = {np.float32, *_DOUBLES}


def dot(a: Array, b: Array) -> float:
    """⟨a, b⟩, without the overflow and underflow of float32."""
    return checked(a.dot(b).item(), a, b)


def dots(*items: tuple[Array, Array] | Scalar) -> list[float]:
    """`dot` of each pair and the value of each scalar, in one transfer."""
    values: list[Any] = [item[0].dot(item[1]) if type(item) is tuple else item for item in items]
    if (kinds := set(map(type, values))) <= _DOUBLES:
        return [*map(float, values)]
    if not kinds <= _SINGLES:
        waiting = [i for i, value in enumerate(values) if isinstance(value, Tensor)]
        read = torch.stack([values[i] for i in waiting]).tolist() if waiting else ()
        for i, value in zip(waiting, read, strict=True):
            values[i] = value
    values = [*map(float, values)]
    lost = {
        i: pair
        for i, pair in enumerate(items)
        if type(pair) is tuple and not SAFE < abs(values[i]) < math.inf and _is_single(pair[0])
    }
    for i, value in zip(lost, _in_full_range([*lost.values()]) if lost else (), strict=True):
        values[i] = value
    return values


def checked(value: float, a: Array, b: Array) -> float:
    """`value`, which was found for ⟨a, b⟩, unless that has left the range of float32."""
    safe = a.itemsize == 8 or SAFE < abs(value) < math.inf or not _is_single(a)
    return value if safe else _in_full_range([(a, b)])[0]


def norm(a: Array) -> float:
    """‖a‖₂."""
    return math.sqrt(dot(a, a))


def like(value: Scalar, x: Array) -> Any:
    """A tensor in the real dtype of `x`, and only then on its device, which may lack float64."""
    if not isinstance(value, Tensor):
        return value
    if type(x) is np.ndarray:
        return value.numpy(force=True).astype(x.dtype, copy=False)
    return value.to(x.dtype.to_real()).to(x.device)


def on_the_host(x: Array) -> bool:
    """Whether `x` can be read without waiting for a device."""
    return not isinstance(x, Tensor) or x.is_cpu


def seen_to_be_zero(x: Array) -> bool:
    """Whether a scalar is zero, if that can be seen without a wait. It allows a shortcut."""
    return on_the_host(x) and not x


def equal(a: Array, b: Array) -> bool:
    """`torch.equal` for two flat vectors. For long ones on a CPU, NumPy is several times faster."""
    if type(a) is np.ndarray:
        return bool((a == b).all())
    return equal(a.numpy(), b.numpy()) if a.is_cpu and a.shape[0] > SHORT else torch.equal(a, b)


def has_curvature(s: Array, y: Array) -> bool:
    """Whether `⟨s, y⟩` is positive beyond its own rounding, in any units."""
    total, terms = dots((s, y), (abs(s), abs(y)))
    return clears_rounding(total, terms, epsilon(s))


def clears_rounding(total: float, terms: float, eps: float) -> bool:
    """Whether a sum is surely positive, given that of the sizes of its `terms`."""
    return 8 * eps * terms < total < math.inf


def epsilon(a: Array) -> float:
    """The machine epsilon of `a`'s dtype."""
    return finfo(a.dtype).eps


def widest(a: Tensor) -> torch.dtype:
    """The dtype to sum `a` in. Accelerators may lack float64, and their sums are trees anyway."""
    return torch.float64 if a.is_cpu else torch.promote_types(a.dtype, torch.float32)


def _is_single(a: Array) -> bool:
    return a.itemsize == 4 and a.shape[0] > 0


def _in_full_range(pairs: list[tuple[Array, Array]]) -> list[float]:
    if type(pairs[0][0]) is np.ndarray:
        return [float(a.astype(np.float64).dot(b)) for a, b in pairs]
    return [math.prod(row) for row in torch.stack([_factors(*pair) for pair in pairs]).tolist()]


def _factors(a: Tensor, b: Tensor) -> Tensor:
    """Numbers whose product is ⟨a, b⟩."""
    if not a.is_cpu:
        sizes = torch.stack([a.abs().max(), b.abs().max()]).clamp_(min=torch.finfo(a.dtype).tiny)
        return torch.cat([sizes, torch.dot(a / sizes[0], b / sizes[1])[None]])
    size = max(len(a) // 8, 4096)  # the copies in float64 stay below one vector
    parts = zip(a.split(size), b.split(size), strict=True)
    return torch.stack([torch.dot(x.double(), y.double()) for x, y in parts]).sum()[None]
