"""A `Pack` of sharded tensors, which takes the step that one process would take on the wholes.

Each rank works on the entries of its own shards. Only the preconditioner, and a prox that couples
entries, need a whole tensor; its owner does that work (`collectives.py`).
"""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from ..cadence import adds_covariances, renews_roots
from ..member import Member
from ..proximal import is_entrywise
from ..sharded.collectives import Exchange, Summation, owners_of
from ..sharded.layout import Sharding, local
from . import cadence, distance
from .pack import Pack
from .preconditioner import Preconditioner
from .spans import Spans, owners
from .state import DIAGONAL_KEYS, SIDES, gather
from .turn import Turn

COVARIANCE_KEYS, ROOT_KEYS = (tuple(f"{s}_{k}" for s in SIDES) for k in ("covariance", "root"))
Item = tuple[int, str | None]  # a member's index and a key of its state; `None` is of its shape


class ShardedPack(Pack):
    """A `Pack` whose matrix holds this rank's shards."""

    def _prepare(self, members: Sequence[Member]) -> None:
        self._shardings = [member.sharding for member in members if member.sharding]
        self._owners, self._total = owners_of(self._shardings), Summation(members)
        self._exchanges: dict[tuple[Item, ...], Exchange] = {}
        for member in members:
            for key in {*DIAGONAL_KEYS, *COVARIANCE_KEYS, *ROOT_KEYS} & member.state.keys():
                gather([member], key)
        self._prepare_sample()
        owned = Exchange(self._shardings, self._owners).owned
        self._owned = torch.tensor(owned, dtype=torch.int64, device=self._momentum.device)
        # Stand-ins for the wholes, with room for the state of their preconditioner.
        self._wholes = {index: _stand_in(members[index]) for index in owned}
        if wholes := [*self._wholes.values()]:
            self._whole_spans = Spans(wholes)
            self._preconditioner = Preconditioner(wholes, self._whole_spans)
        keys = *COVARIANCE_KEYS, *ROOT_KEYS
        blocks = [whole.state[key] for whole in wholes for key in keys if key in whole.state]
        self._rooms = {x.untyped_storage(): x.untyped_storage().nbytes() for x in blocks}
        self._vacate()

    def _prepare_sample(self) -> None:
        """A rank reads the sampled entries in its shard, and keeps the state of an even share."""
        read, places, kept, lengths, first = [], [], [], [], 0
        for sharding, start in zip(self._shardings, self._spans.starts, strict=False):
            is_held, held = _sampled_in_shard(sharding)
            (share,) = sharding.for_state(torch.Size(is_held.shape)).box()
            read.append(start + held)
            places.append(first + is_held.nonzero()[0])
            kept.append(first + np.arange(share.start, share.stop))
            lengths.append(len(is_held))
            first += len(is_held)
        device = self._momentum.device
        self._sampled, self._places, self._kept = (
            torch.from_numpy(np.concatenate(x)).to(device, torch.int64)
            for x in (read, places, kept)
        )
        self._place_owners = owners(lengths, device)

    def _sample(self, gradients: Tensor, weights: Tensor) -> Sequence[Tensor]:
        held = torch.stack([*super()._sample(gradients, weights)])
        whole = held.new_zeros(2, len(self._place_owners)).index_copy_(1, self._places, held)
        return self._total(whole, self._place_owners).index_select(1, self._kept).unbind()

    def _sum_over_shards(self, x: Tensor) -> Tensor:
        return self._total(x)

    def _whiten(
        self, members: Sequence[Member], gradients: Tensor, scratch: Sequence[Tensor], turn: Turn
    ) -> None:
        count, views = turn.number, self._spans.views(gradients)
        adds, renews = adds_covariances(count), renews_roots(count, cadence.LONGEST_ROOT_PERIOD)
        read = *DIAGONAL_KEYS, *ROOT_KEYS, *COVARIANCE_KEYS * (adds or renews)
        written = *DIAGONAL_KEYS, *ROOT_KEYS * renews, *COVARIANCE_KEYS * adds
        with self._room() as matrix:
            whole_views = self._whole_spans.views(matrix) if self._wholes else []
            owned = dict(zip(self._wholes, whole_views, strict=True))

            def route(keys: Sequence[str]) -> tuple[Exchange, list[Tensor], list[Tensor]]:
                items: list[Item] = [(index, None) for index in range(len(members))]
                items += [(i, key) for i, m in enumerate(members) for key in keys if key in m.state]
                exchange = self._exchange(members, items)
                shards = [local(members[i].state[key]) if key else views[i] for i, key in items]
                own = (items[place] for place in exchange.owned)
                wholes = [self._wholes[i].state[key] if key else owned[i] for i, key in own]
                return exchange, shards, wholes

            exchange, shards, wholes = route(read)
            if gathered := exchange.gather(shards):
                torch._foreach_copy_(wholes, gathered)
                gathered.clear()
                weights, live = turn.squares_weight[self._owned], turn.live[self._owned]
                spare = matrix.new_empty(2, *matrix.shape).unbind()
                self._preconditioner.whiten(matrix, spare, count, weights, live)
                del spare
            exchange, shards, wholes = route(written)
            exchange.scatter(wholes, shards)

    def _project(
        self, members: Sequence[Member], counts: Sequence[int], points: dict[int, Tensor]
    ) -> dict[int, Tensor]:
        coupled = [i for i in points if not is_entrywise(members[i].settings.regularizer)]
        alone = {index: y for index, y in points.items() if index not in coupled}
        found = super()._project(members, counts, alone)
        if coupled:
            exchange = self._exchange(members, [(index, None) for index in coupled])
            gathered = exchange.gather([points[index] for index in coupled])
            wholes = dict(zip((coupled[place] for place in exchange.owned), gathered, strict=True))
            found |= {index: torch.empty_like(points[index]) for index in coupled}
            projected = super()._project(members, counts, wholes).values()
            exchange.scatter([*projected], [found[index] for index in coupled])
        return found

    def _exchange(self, members: Sequence[Member], items: Sequence[Item]) -> Exchange:
        if (known := tuple(items)) not in self._exchanges:
            shardings = [
                self._shardings[i].for_state(members[i].state[key or "momentum"].shape)
                for i, key in items
            ]
            self._exchanges[known] = Exchange(shardings, [self._owners[i] for i, _ in items])
        return self._exchanges[known]

    @contextmanager
    def _room(self) -> Iterator[Tensor]:
        """Within, the stand-ins' blocks have memory. It yields a matrix for their gradients."""
        for storage, size in self._rooms.items():
            storage.resize_(size)
        shape = (sum(self._whole_spans.lines), self._whole_spans.width) if self._wholes else (0,)
        try:
            yield self._momentum.new_zeros(shape)
        finally:
            self._vacate()

    def _vacate(self) -> None:
        """Free the memory under the preconditioner's views, as FSDP does under whole weights."""
        for storage in self._rooms:
            storage.resize_(0)


def _stand_in(member: Member) -> Member:
    zero = member.weights.new_zeros((), dtype=member.dtype)
    keys = itertools.chain(DIAGONAL_KEYS, COVARIANCE_KEYS, ROOT_KEYS)
    state = {key: zero.expand(member.state[key].shape) for key in keys if key in member.state}
    return Member(zero.expand(member.shape), None, state, member.settings)


def _sampled_in_shard(sharding: Sharding) -> tuple[np.ndarray, np.ndarray]:
    """Which of a tensor's sampled entries this rank holds, and their indices in its flat shard."""
    entries = sharding.shape.numel()
    sampled = np.arange(0, entries, distance.stride(entries))
    is_held, within = np.ones(len(sampled), bool), np.zeros_like(sampled)
    for own, length in zip(sharding.box(), sharding.shape, strict=True):
        entries //= length
        index = sampled // entries % length - own.start
        is_held &= (index >= 0) & (index < len(own))
        within = within * len(own) + index
    return is_held, within[is_held]
