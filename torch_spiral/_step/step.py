"""One step at a given rate: check, precondition, move, prox."""

from collections.abc import Sequence

import torch
from torch import Tensor

from . import moves, proximal, shampoo, sparse, state, travel
from .blocks import blocks_of
from .buckets import Bucket, buckets, slices
from .member import Member, without_autocast
from .sharded.owners import Owners
from .skips import Skips


class Step:
    """Takes the steps of one run. All that a later step depends on is in the members' states."""

    def __init__(self) -> None:
        self.skips, self._owners = Skips(), Owners()

    @torch.no_grad()
    def take(self, members: Sequence[Member], overflow: Tensor | None = None) -> None:
        """Step the members, unless a gradient is not finite or a scaler has found an `overflow`."""
        with without_autocast(members):
            blocks = [*map(blocks_of, members)]
            if (skip := self.skips.judge(members, blocks, overflow)) is True:
                return
            parts: list[Member] = []
            for member, own in zip(members, blocks, strict=True):
                state.complete(member, own)
                if sparse.goes_by_rows(member):
                    with sparse.used_rows(member) as rows:
                        self._move(Bucket([rows], skip))
                else:
                    parts += slices(member)
            for bucket in buckets(parts, skip):
                self._move(bucket)

    def _move(self, bucket: Bucket) -> None:
        weights, gradients, settings = bucket.weights(), bucket.gradients(), bucket.settings
        if settings.regularizer:
            gradients = proximal.normal_map(bucket, gradients)
        start = [x.clone() for x in weights] if settings.max_lr else []

        if bucket.is_whitened:
            whiten = self._owners.directions if bucket.is_sharded else shampoo.directions
            agreement = travel.agreement(bucket)
            directions = whiten(bucket, gradients, agreement)
            moves.nesterov(weights, travel.increments(directions, agreement, bucket), bucket)
        else:
            moves.adamw(weights, gradients, bucket)

        if settings.max_lr:
            moves.cap(weights, start, settings.max_lr, bucket)
        if settings.regularizer:
            proximal.project(weights, bucket, self._owners)
        bucket.write(weights)
