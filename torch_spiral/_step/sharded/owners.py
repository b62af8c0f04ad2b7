"""The work that needs whole tensors, done by the owner of each (`collectives.py`)."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import shampoo
from ..buckets import Bucket
from ..member import Member
from .collectives import Exchange, owners_of
from .layout import Sharding, local

Item = tuple[int, str | None]  # a member's index and a key of its state; `None` is of its shape


class Owners:
    """Keeps the plans of the exchanges, which are the same from step to step."""

    def __init__(self) -> None:
        self._exchanges: dict[object, Exchange] = {}

    def directions(
        self, bucket: Bucket, gradients: list[Tensor], agreement: Tensor
    ) -> list[Tensor]:
        """This rank's shards of `shampoo.directions`, each as a stack of one.

        The preconditioner's state is sharded too, so it goes to the owners and back.
        """
        members, found = bucket.members, [*map(torch.empty_like, gradients)]
        read, written = (_items(members, keys) for keys in shampoo.keys_used(bucket.count))
        exchange, wholes = self._exchange(members, read), defaultdict[int, dict[Any, Tensor]](dict)
        shards = [local(members[i].state[key]) if key else gradients[i] for i, key in read]
        for place, whole in zip(exchange.owned, exchange.gather(shards), strict=True):
            index, key = read[place]
            wholes[index][key] = whole

        if wholes:
            stand_ins = [
                Member(own[None], None, members[index].state | own, bucket.settings)
                for index, own in wholes.items()
            ]
            given = [own[None] for own in wholes.values()]
            agreement = torch.stack([agreement[index] for index in wholes])
            stacks = shampoo.directions(Bucket(stand_ins, bucket.skip), given, agreement)
            for own, direction in zip(wholes.values(), itertools.chain(*stacks), strict=True):
                own[None] = direction

        exchange = self._exchange(members, written)
        shards = [local(members[i].state[key]) if key else found[i] for i, key in written]
        owned = (written[place] for place in exchange.owned)
        exchange.scatter([wholes[index][key] for index, key in owned], shards)
        return [x[None] for x in found]

    def apply(
        self, bucket: Bucket, shards: list[Tensor], function: Callable[[int, Tensor], Tensor]
    ) -> list[Tensor]:
        """This rank's shards of `function(index, whole)`, for each member."""
        exchange = self._exchange(bucket.members, _items(bucket.members, ()))
        found = [*map(torch.empty_like, shards)]
        exchange.scatter([*map(function, exchange.owned, exchange.gather(shards))], found)
        return found

    def _exchange(self, members: Sequence[Member], items: Sequence[Item]) -> Exchange:
        shardings: list[Sharding] = [member.sharding for member in members if member.sharding]
        if (known := (*shardings, *items)) not in self._exchanges:
            owners, shapes = (
                owners_of(shardings),
                (members[i].state[k or "exp_avg"].shape for i, k in items),
            )
            parts = [shardings[i].for_state(s) for (i, _), s in zip(items, shapes, strict=True)]
            self._exchanges[known] = Exchange(parts, [owners[i] for i, _ in items])
        return self._exchanges[known]


def _items(members: Sequence[Member], keys: Sequence[str]) -> list[Item]:
    own = ((i, key) for i, member in enumerate(members) for key in (None, *keys))
    return [(i, key) for i, key in own if key is None or key in members[i].state]
