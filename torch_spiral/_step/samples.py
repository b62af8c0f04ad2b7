"""A fixed sample of each tensor's entries, on which statistics cost the same for any size."""

import functools
import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .buckets import Bucket
from .cadence import GOLDEN
from .sharded.layout import Sharding

SAMPLED = 512


def sample(bucket: Bucket, stacks: Sequence[Tensor]) -> Tensor:
    """A row of entries for each member of the `stacks`. All ranks get those of the whole tensor."""
    if not bucket.is_sharded:
        flat = [stack.view(stack.shape[0], -1) for stack in stacks]
        return torch.cat([x.index_select(1, _indices(x.shape[1], x.device)) for x in flat])
    rows = stacks[0].new_zeros(len(stacks), SAMPLED)
    for row, shard, member in zip(rows, stacks, bucket.members, strict=True):
        places, indices = _in_shard(member.sharding, shard.device)
        row.index_copy_(0, places, shard.view(-1).index_select(0, indices))
    return bucket.sum_over_shards(rows.T).T


@functools.lru_cache(1024)
def _indices(entries: int, device: torch.device) -> Tensor:
    """The stride is coprime to the `entries`, so that it meets all rows and columns alike."""
    stride = next(n for n in itertools.count(int(GOLDEN * entries)) if math.gcd(n, entries) == 1)
    return torch.arange(SAMPLED, device=device) * stride % entries


@functools.lru_cache(1024)
def _in_shard(sharding: Sharding, device: torch.device) -> tuple[Tensor, Tensor]:
    """The places in the sample that this rank holds, and their indices in its shard."""
    whole = _indices(sharding.shape.numel(), torch.device("cpu"))
    indices, is_held = torch.zeros_like(whole), torch.ones_like(whole, dtype=torch.bool)
    for along, own in zip(torch.unravel_index(whole, sharding.shape), sharding.box(), strict=True):
        indices = indices * len(own) + along - own.start
        is_held &= (own.start <= along) & (along < own.stop)
    return is_held.nonzero().flatten().to(device), indices[is_held].to(device)
