"""Finds the steps whose gradients are not finite, without waiting for the device."""

import functools
from collections import defaultdict
from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor

from .._basics.scalars import like
from .buckets import largest, slice_rows
from .member import Member, real
from .sharded.collectives import sum_over_meshes

REPORT_PERIOD = 100  # steps
HEADROOM = 1e4  # whitening may lengthen a gradient by so much, and its square must stay finite


class Skips:
    """Judges each step, and counts the skipped ones until they are reported."""

    def __init__(self, *, waits: bool) -> None:
        self._waits = waits
        self._last: Tensor | bool = False
        self._pending: Tensor | int = 0  # a tensor is still on the device
        self._steps = 0

    @property
    def was_skipped(self) -> bool:
        """Whether the latest step was. It may wait for the device."""
        return bool(self._last)

    def judge(
        self, members: Sequence[Member], blocks: Sequence[object], overflow: Tensor | None
    ) -> Tensor | Literal[True] | None:
        """`True` to skip and `None` to step; or if only the device knows, a 1 or a 0 on it.

        A member with `blocks` is whitened. A scaler's `overflow` is a skip that needs no report.
        """
        self._last, self._steps = False, self._steps + 1
        if not members:
            return None
        size = sum_over_meshes(_size(members, blocks), members)  # so all ranks step, or none
        skip = ours = size.square_().isfinite().logical_not_().float()
        if overflow is not None:
            skip = ours.maximum(overflow := like(overflow, ours).reshape(()).clamp(max=1))
            ours = skip - overflow
        # A CPU is read at no cost, and the kernels of MPS are not known to heed the flag.
        if self._waits or any(member.weights.is_cpu or member.weights.is_mps for member in members):
            self._last = bool(skip)
            self._pending = int(self._pending) + (self._last and int(ours))
            return self._last or None
        if not skip.is_meta:
            self._last, self._pending = skip, ours + self._pending
        return skip

    def unreported(self, *, wait: bool = False) -> int:
        """The skips since the last report. Unless told to `wait`, it seldom asks the device."""
        if isinstance(self._pending, Tensor) and self._steps % REPORT_PERIOD and not wait:
            return 0
        count, self._pending = int(self._pending), 0
        return count


def _size(members: Sequence[Member], blocks: Sequence[object]) -> Tensor:
    """The greatest norm of a gradient, with its `HEADROOM`. Wider ones are scaled to float32."""
    alike: dict[tuple[object, torch.dtype, bool], list[Tensor]] = defaultdict(list)
    for member, own in zip(members, blocks, strict=True):
        assert member.gradient is not None
        x = real(member.gradient._values() if member.gradient.is_sparse else member.gradient)
        # A CPU makes a float32 copy of a half tensor to take its norm.
        parts = x.split(slice_rows(x)) if member.is_half and x.numel() > largest(x) else [x]
        alike[x.device, member.dtype, own is not None] += parts
    sizes = []
    for (_, dtype, is_whitened), gradients in alike.items():
        size = torch.stack(torch._foreach_norm(gradients, 2, dtype=dtype)).max()
        unit = (torch.finfo(torch.float32).max / torch.finfo(dtype).max) ** 0.5
        sizes.append(size.mul_(unit * HEADROOM if is_whitened else unit).float())
    return functools.reduce(lambda x, y: x.maximum(like(y, x)), sizes)
