"""Buckets of tensors that share their operations, in the form that the fused kernels need."""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .member import ENTRYWISE_KEYS, Member, real
from .sharded.collectives import Summation
from .sharded.layout import local

# The most entries in a bucket of several tensors, which bounds the scratch memory of a step. A CPU
# wants a bucket to stay in its cache, and an accelerator wants few launches.
LARGEST_ON_A_CPU, LARGEST = 1 << 19, 1 << 25
# Each bucket of shards has collectives of its own, so it may also take this share of all shards.
SHARDED_SHARE = 1 / 8


class Bucket:
    """Members with equal settings, device and dtype. If the host counts their steps, it is equal.

    `skip` is 1 if the device must change nothing, and 0 if it may; or `None` if the host knows so.
    """

    def __init__(self, members: Sequence[Member], skip: Tensor | None) -> None:
        self.members, first = members, members[0]
        self.settings, self.dtype, device = first.settings, first.dtype, first.weights.device
        self.is_whitened, self.is_sharded = is_whitened(first), first.sharding is not None
        self.count = _count(first) + 1  # the number of this step, if the host counts them
        self.skip = None if skip is None else skip.to(device)
        lr = self.settings.lr
        self.lr: Any = lr.to(device, torch.float32) if isinstance(lr, Tensor) else lr
        self._is_half, self._is_complex = first.is_half, first.weights.is_complex()
        self._is_skipped = None if self.skip is None else self.skip.bool()

    def state(self, key: str) -> list[Tensor]:
        """One entry of each member's state; of a `DTensor`, this rank's shard."""
        entries = [member.state[key] for member in self.members]
        return [*map(local, entries)] if self.is_sharded else entries

    def gradients(self) -> list[Tensor]:
        """The gradients, which must not be written to: dense, real, contiguous and not half."""
        given: list[Any] = [member.gradient for member in self.members]
        return self._plain([x.to_dense() if x.is_sparse else x for x in given])

    def weights(self) -> list[Tensor]:
        """The weights to step in place: the members' own, or else copies to `write` back."""
        weights = self._plain([member.weights for member in self.members])
        if self._is_half:
            torch._foreach_add_(weights, self.state("compensation"))
        return weights

    def write(self, weights: list[Tensor]) -> None:
        """Write any copies back. What half precision rounds away is kept, as in Kahan's sum."""
        pairs = zip((member.weights for member in self.members), weights, strict=True)
        if copies := [(p, x) for p, x in pairs if self._is_half or not p.is_contiguous()]:
            torch._foreach_copy_([real(p) for p, _ in copies], [x for _, x in copies])
        if self._is_half:
            torch._foreach_sub_(weights, self._plain([p for p, _ in copies]))
            for lost, kept in zip(weights, self.state("compensation"), strict=True):
                torch.nan_to_num(lost, 0, 0, 0, out=kept)  # a masked logit is infinite

    def stacked(self, tensors: list[Tensor]) -> list[Tensor]:
        """A stack for each run of equal shapes. That of a single tensor is a view of it."""
        runs = (tensors[first:end] for first, end in self._runs)
        return [torch.stack(run) if len(run) > 1 else run[0][None] for run in runs]

    def unstack(self, stacks: list[Tensor], tensors: list[Tensor]) -> None:
        """Write the stacks that are copies back to the `tensors`."""
        for stack, (first, end) in zip(stacks, self._runs, strict=True):
            if end - first > 1:
                torch._foreach_copy_(tensors[first:end], stack.unbind())

    def spread(self, numbers: Tensor) -> list[Tensor]:
        """Cut the members' numbers, or rows of them, so that they broadcast against the stacks."""
        parts = numbers.split_with_sizes([end - first for first, end in self._runs])
        return [x.view(*x.shape, *ones) for x, ones in zip(parts, self._ones, strict=True)]

    @functools.cached_property
    def _ones(self) -> list[tuple[int, ...]]:
        return [(1,) * len(self.members[first].shape) for first, _ in self._runs]

    @functools.cached_property
    def _runs(self) -> list[tuple[int, int]]:
        """Where each stack begins and ends among the members. A shard is a stack of its own."""
        keys = (id(m) if self.is_sharded else m.weights.shape for m in self.members)
        ends = [*itertools.accumulate(len([*run]) for _, run in itertools.groupby(keys))]
        return [*itertools.pairwise([0, *ends])]

    def unless_skipped(self, old: Tensor, new: Tensor) -> Tensor:
        """`new`, or `old` if this step must change nothing."""
        return new if self._is_skipped is None else old.where(self._is_skipped, new)

    def squared_norms(self, tensors: list[Tensor]) -> Tensor:
        """That of each member's whole tensor, of which these are this rank's shards."""
        return self.sum_over_shards(torch.stack(torch._foreach_norm(tensors)).square_())

    def sum_over_shards(self, numbers: Tensor) -> Tensor:
        """The sum of a number for each member, over the ranks that share that member."""
        return Summation(self.members)(numbers) if self.is_sharded else numbers

    def _plain(self, tensors: list[Tensor]) -> list[Tensor]:
        tensors = [*map(real, tensors)] if self._is_complex else tensors
        if {x.dtype for x in tensors} == {self.dtype}:
            return [x.contiguous() for x in tensors]
        wide = [x.new_empty(x.shape, dtype=self.dtype) for x in tensors]
        torch._foreach_copy_(wide, tensors)
        return wide


def buckets(members: Sequence[Member], skip: Tensor | None) -> Iterator[Bucket]:
    """All members, with equal shapes adjacent. All ranks of a sharded model find the same."""
    alike: dict[object, list[Member]] = defaultdict(list)
    for member in members:
        weights, _, _, settings, sharding = member
        work = _count(member), is_whitened(member), not sharding
        alike[settings, weights.device, weights.dtype, work].append(member)
    for own in alike.values():
        most = largest(own[0].weights)
        if own[0].sharding:
            most = max(LARGEST, SHARDED_SHARE * sum(map(mean_entries, own)))
        bucket: list[Member] = []
        total = 0.0
        for stack, size in _stacks(own, most):
            if bucket and total + size > most:
                yield Bucket(bucket, skip)
                bucket, total = [], 0.0
            bucket, total = bucket + stack, total + size
        yield Bucket(bucket, skip)


def slices(member: Member) -> list[Member]:
    """A large table in half precision as slices of rows, so that its float32 copies stay small."""
    weights, gradient, state, settings, sharding = member
    # MPS may lose a write to a slice.
    if not member.is_half or weights.is_mps or weights.numel() <= largest(weights):
        return [member]
    if _count(member) >= 0 or settings.regularizer or settings.max_lr or sharding:
        return [member]
    assert gradient is not None
    rows, keys = slice_rows(weights), ENTRYWISE_KEYS & state.keys()
    tensors = weights, gradient.to_dense(), *(state[key] for key in keys)
    parts = [
        Member(p, g, dict(zip(keys, own, strict=True), step=state["step"].clone()), settings)
        for p, g, *own in zip(*(x.split(rows) for x in tensors), strict=True)
    ]
    parts[-1].state["step"] = state["step"]
    return parts


def slice_rows(x: Tensor) -> int:
    """The rows of `x` that fill a bucket."""
    return max(int(largest(x)) * len(x) // x.numel(), 1)


def largest(x: Tensor) -> float:
    """The most entries in a bucket on the device of `x`."""
    return LARGEST_ON_A_CPU if x.is_cpu else LARGEST


def is_whitened(member: Member) -> bool:
    """Whether its complete state is that of a whitened matrix."""
    return "column_avg_sq" in member.state


def _stacks(members: list[Member], most: float) -> Iterator[tuple[list[Member], float]]:
    """Members of one shape, as many at a time as have the `most` entries, and their entries."""
    alike = defaultdict(list)
    for member in members:
        alike[member.sharding or member.weights.shape].append(member)
    for own in alike.values():
        size = mean_entries(own[0])
        length = max(int(most // max(size, 1)), 1)
        for stack in (own[first : first + length] for first in range(0, len(own), length)):
            yield stack, size * len(stack)


def _count(member: Member) -> int:
    """Its steps, if they choose the work of a step and so are counted on the host; or else −1."""
    is_counted = member.settings.finds_rate or is_whitened(member)
    return int(member.state["step"].tolist()) if is_counted else -1


def mean_entries(member: Member) -> float:
    """The entries of the tensor, or of its mean shard, so that all ranks agree."""
    if member.sharding is None:
        return member.weights.numel()
    return member.shape.numel() / math.prod(len(cut.lengths) for cut in member.sharding.cuts())
