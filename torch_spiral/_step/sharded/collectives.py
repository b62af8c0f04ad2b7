"""What the ranks send each other in a step. Each collective serves many tensors at once.

Some work needs a whole tensor. Each sharded tensor then has one *owner* among the ranks that share
it, which gets all its shards for that moment and keeps nothing.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from ..member import Member, own, real
from .layout import Cut, Sharding

Owner = dict[int, int]  # its rank along each dimension of the mesh that cuts the tensor


class Axis:
    """The ranks along one dimension of a mesh. Equal ranks make equal axes, in any mesh."""

    def __init__(self, mesh: Any, axis: int) -> None:
        self._group, self._device_type = mesh.get_group(axis), mesh.device_type
        self._ranks = tuple(dist.get_process_group_ranks(self._group))
        self.rank: int = mesh.get_local_rank(axis)

    def __hash__(self) -> int:
        return hash(self._ranks)

    def __eq__(self, other: object) -> bool:
        return hash(self) == hash(other)

    def sum(self, x: Tensor) -> Tensor:
        """The sum of the ranks' tensors."""
        dist.all_reduce(total := self._sendable(x.clone()), group=self._group)
        return total.to(x.device)

    def swap(self, parts: Sequence[Tensor], sent: list[int], due: list[int]) -> Tensor:
        """Send each rank so many of the entries of `parts`, and return those `due` from each."""
        flat = self._sendable(torch.cat([part.reshape(-1) for part in parts]))
        received = flat.new_empty(sum(due))
        dist.all_to_all_single(received, flat, due, sent, self._group)
        return received.to(parts[0].device)

    def _sendable(self, x: Tensor) -> Tensor:
        """FSDP2 may have offloaded the parameters from the device that the group serves."""
        return x.contiguous() if x.device.type == self._device_type else x.to(self._device_type)


class Leg(NamedTuple):
    """One all-to-all, which undoes one cut of each of several tensors."""

    axis: Axis
    sent: list[tuple[int, torch.Size]]  # the index and shape of each own part, in order of owners
    owned: list[tuple[int, Cut]]
    received: list[torch.Size]  # the parts of the owned tensors, rank by rank
    sent_sizes: list[int]  # the entries for each rank
    received_sizes: list[int]


class Exchange:
    """Brings the shards of some tensors to their owners, and takes them back."""

    def __init__(self, shardings: Sequence[Sharding], owners: Sequence[Owner]) -> None:
        self._legs: list[Leg] = []
        self._is_here = [True] * len(shardings)  # after all legs: whether this rank is the owner
        for cuts in itertools.zip_longest(*(sharding.cuts()[::-1] for sharding in shardings)):
            along: dict[Axis, list[tuple[int, Cut]]] = defaultdict(list)
            for index, cut in enumerate(cuts):
                if cut is not None:
                    along[Axis(shardings[index].mesh, cut.axis)].append((index, cut))
            for axis, tensors in along.items():
                if tensors := [(index, cut) for index, cut in tensors if self._is_here[index]]:
                    ranks = [owners[index][cut.axis] for index, cut in tensors]
                    self._legs.append(_leg(axis, tensors, ranks))
                    for (index, _), rank in zip(tensors, ranks, strict=True):
                        self._is_here[index] = rank == axis.rank
        self.owned = [index for index, is_here in enumerate(self._is_here) if is_here]

    def gather(self, shards: Sequence[Tensor]) -> list[Tensor]:
        """The whole of each tensor that is `owned`."""
        held = dict(enumerate(shards))
        for leg in self._legs:
            sent = [held.pop(index) for index, _ in leg.sent]
            parts = _split(leg.axis.swap(sent, leg.sent_sizes, leg.received_sizes), leg.received)
            for place, (index, cut) in enumerate(leg.owned):
                held[index] = torch.cat(parts[place :: len(leg.owned)], cut.dim)
        return [held[index] for index in self.owned]

    def scatter(self, wholes: Sequence[Tensor], shards: Sequence[Tensor]) -> None:
        """Undo `gather`: write the owners' `wholes` over all `shards`."""
        held, nothing = dict(zip(self.owned, wholes, strict=True)), shards[0].new_empty(0)
        for leg in reversed(self._legs):
            parts = (held.pop(index).split(cut.lengths, cut.dim) for index, cut in leg.owned)
            sent = [nothing, *itertools.chain(*zip(*parts, strict=True))]
            flat = leg.axis.swap(sent, leg.received_sizes, leg.sent_sizes)
            indices, shapes = zip(*leg.sent, strict=True)
            held.update(zip(indices, _split(flat, shapes), strict=True))
        torch._foreach_copy_([*shards], [held[index] for index in range(len(shards))])


class Summation:
    """Adds up numbers of tensors over their shards. Ranks that hold the same shard count once."""

    def __init__(self, members: Sequence[Member]) -> None:
        cut: dict[Axis, set[int]] = defaultdict(set)
        for index, member in enumerate(members):
            if (sharding := member.sharding) is not None:
                for axis, *_ in sharding.cuts():
                    cut[Axis(sharding.mesh, axis)].add(index)
        indices, device = range(len(members)), members[0].weights.device
        self._axes = [
            (axis, torch.tensor([index in those for index in indices], device=device))
            for axis, those in cut.items()
        ]

    def __call__(self, x: Tensor) -> Tensor:
        """The last dimension of `x` runs over the members."""
        for axis, is_cut in self._axes:
            x = axis.sum(x).where(is_cut, x)
        return x


def owners_of(shardings: Sequence[Sharding]) -> list[Owner]:
    """The largest tensors are dealt first, each to the rank that has the fewest entries so far."""
    loads: dict[tuple[int, ...], dict[tuple[int, ...], int]] = {}
    owners: dict[int, Owner] = {}
    for index in sorted(range(len(shardings)), key=lambda index: -shardings[index].shape.numel()):
        cuts = sorted(shardings[index].cuts())
        grid = tuple(len(cut.lengths) for cut in cuts)
        load = loads.setdefault(grid, dict.fromkeys(itertools.product(*map(range, grid)), 0))
        ranks = min(load, key=load.__getitem__)
        load[ranks] += shardings[index].shape.numel()
        owners[index] = {cut.axis: rank for cut, rank in zip(cuts, ranks, strict=True)}
    return [owners[index] for index in range(len(shardings))]


def sum_over_meshes(x: Tensor, members: Iterable[Member]) -> Tensor:
    """A sum of `x` that all ranks of the members' meshes get. It may count a rank many times."""
    meshes = dict.fromkeys(member.sharding.mesh for member in members if member.sharding)
    axes = (Axis(mesh, axis) for mesh in meshes for axis in range(mesh.ndim) if mesh.size(axis) > 1)
    for axis in dict.fromkeys(axes):
        x = axis.sum(x)
    return x


def from_wholes(
    members: Sequence[Member], summary: Callable[[Member], Tensor], size: int
) -> Tensor:
    """A row for each member, on all ranks: what `summary` makes of its whole weights."""
    rows = [m.weights.new_zeros(size, dtype=m.dtype) if m.sharding else summary(m) for m in members]
    if shardings := [member.sharding for member in members if member.sharding]:
        exchange = Exchange(shardings, owners_of(shardings))
        shards = [real(member.weights).to(member.dtype) for member in members]
        for index, whole in zip(exchange.owned, exchange.gather(shards), strict=True):
            member = members[index]
            rows[index] = summary(member._replace(weights=own(whole, member), sharding=None))
    return Summation(members)(torch.stack(rows, 1)).T


def _leg(axis: Axis, tensors: list[tuple[int, Cut]], owners: list[int]) -> Leg:
    def shape(cut: Cut, rank: int) -> torch.Size:
        return torch.Size([*cut.shape[: cut.dim], cut.lengths[rank], *cut.shape[cut.dim + 1 :]])

    by_owner: list[list[tuple[int, Cut]]] = [[] for _ in tensors[0][1].lengths]
    for tensor, owner in zip(tensors, owners, strict=True):
        by_owner[owner].append(tensor)
    owned = by_owner[axis.rank]
    sent = [[(index, shape(cut, axis.rank)) for index, cut in theirs] for theirs in by_owner]
    received = [[shape(cut, rank) for _, cut in owned] for rank in range(len(by_owner))]
    return Leg(
        axis,
        sent=[*itertools.chain(*sent)],
        owned=owned,
        received=[*itertools.chain(*received)],
        sent_sizes=[sum(size.numel() for _, size in parts) for parts in sent],
        received_sizes=[sum(size.numel() for size in parts) for parts in received],
    )


def _split(flat: Tensor, shapes: Sequence[torch.Size]) -> list[Tensor]:
    parts = flat.split_with_sizes([shape.numel() for shape in shapes])
    return [part.view(shape) for part, shape in zip(parts, shapes, strict=True)]
