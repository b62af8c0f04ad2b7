"""One step: check, precondition, move, prox."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from . import moves, proximal, rate, shampoo, sparse, state, travel
from .blocks import blocks_of
from .buckets import Bucket, buckets, slices
from .member import Member, without_autocast
from .sharded.owners import Owners
from .skips import Skips


class Step:
    """Takes the steps of one run. All that a later step depends on is in the members' states."""

    def __init__(self, *, waits: bool = False) -> None:
        """If it `waits`, the host learns of a skip at once, and not even a count changes."""
        self.skips, self._owners = Skips(waits=waits), Owners()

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
                if member.settings.finds_rate and not member.settings.lr:
                    continue
                if sparse.goes_by_rows(member):
                    with sparse.used_rows(member) as rows:
                        self._move(Bucket([rows], skip))
                else:
                    parts += slices(member)
            for bucket in buckets(parts, skip):
                self._move(bucket)

    def _move(self, bucket: Bucket) -> None:
        weights, given, settings = bucket.weights(), bucket.gradients(), bucket.settings
        gradients = proximal.normal_map(bucket, given) if settings.regularizer else given
        if settings.finds_rate:
            rate.step(bucket, weights, gradients, given, partial(self._precondition, bucket))
        else:
            self._obey_rate(bucket, weights, gradients)
        if settings.regularizer:
            proximal.project(weights, bucket, self._owners)
        bucket.write(weights)

    def _obey_rate(self, bucket: Bucket, weights: list[Tensor], gradients: list[Tensor]) -> None:
        max_lr = bucket.settings.max_lr
        start = [x.clone() for x in weights] if max_lr else []
        if bucket.is_whitened:
            directions = self._whiten(bucket, gradients, agreement := travel.agreement(bucket))
            moves.nesterov(weights, travel.increments(directions, agreement, bucket), bucket)
        else:
            moves.adamw(weights, gradients, bucket)
        if max_lr:
            moves.cap(weights, start, max_lr, bucket)

    def _precondition(self, bucket: Bucket, stacks: list[Tensor], live: Tensor) -> list[Tensor]:
        if not bucket.is_whitened:
            return moves.rmsprop(stacks, live, bucket)
        return self._whiten(bucket, [x for stack in stacks for x in stack], torch.ones_like(live))

    def _whiten(self, bucket: Bucket, gradients: list[Tensor], agreement: Tensor) -> list[Tensor]:
        whiten = self._owners.directions if bucket.is_sharded else shampoo.directions
        return whiten(bucket, gradients, agreement)
