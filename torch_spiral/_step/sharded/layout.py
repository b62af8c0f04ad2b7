"""How a `DTensor` is cut among ranks. The step works on each rank's *shard*, a plain tensor."""

import importlib
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Cut(NamedTuple):
    """One dimension of the mesh divides one of a tensor, as `torch.chunk` does."""

    axis: int  # the dimension of the mesh
    dim: int  # that of the tensor
    lengths: list[int]  # of each rank's part; the last ones may be empty
    shape: torch.Size  # of what is divided, which is the part that earlier cuts have left


class Sharding(NamedTuple):
    """The layout of a `DTensor`, with the shape of the whole."""

    mesh: Any
    placements: tuple[Any, ...]
    shape: torch.Size

    def cuts(self) -> list[Cut]:
        """The cuts that lead from the whole to this rank's shard, in their order."""
        axes = [a for a, p in enumerate(self.placements) if _is_cut(p) and self.mesh.size(a) > 1]
        # FSDP2 marks its cut as strided where tensor parallelism has cut that dimension before it.
        late = [axis for axis in axes if hasattr(self.placements[axis], "split_factor")]
        shape, cuts = [*self.shape], []
        for axis in [axis for axis in axes if axis not in late] + late[::-1]:
            dim, parts = self.placements[axis].dim, self.mesh.size(axis)
            full = -(-shape[dim] // parts)
            lengths = [min(max(shape[dim] - rank * full, 0), full) for rank in range(parts)]
            cuts.append(Cut(axis, dim, lengths, torch.Size(shape)))
            shape[dim] = lengths[self.mesh.get_local_rank(axis)]
        return cuts

    def box(self) -> list[range]:
        """The indices of this rank's shard along each dimension."""
        box = [*map(range, self.shape)]
        for axis, dim, lengths, _ in self.cuts():
            rank = self.mesh.get_local_rank(axis)
            box[dim] = box[dim][sum(lengths[:rank]) :][: lengths[rank]]
        return box

    def for_state(self, shape: torch.Size) -> "Sharding":
        """The layout of a parameter's state of this shape: the same ranks share it, evenly."""
        if shape == self.shape:
            return self
        cut = _api().Shard(shape.index(max(shape)))
        return Sharding(self.mesh, tuple(cut if _is_cut(p) else p for p in self.placements), shape)

    def wrap(self, shard: Tensor) -> Tensor:
        """A `DTensor` on the memory of `shard`."""
        kind, whole = _api().DTensor, torch.empty(self.shape, device="meta")
        # `from_local` would move a shard that has been offloaded, so it gets one with no memory.
        blank = kind.from_local(
            shard.to("meta"),
            self.mesh,
            self.placements,
            run_check=False,
            shape=whole.shape,
            stride=whole.stride(),
        )
        # A `DTensor` that is made of a view takes on its offset, and `torch.save` then fails on it.
        wrapped = kind(shard.new_empty(0), blank._spec, requires_grad=False)
        wrapped._local_tensor = shard
        return wrapped

    def distribute(self, whole: Tensor) -> Tensor:
        """A `DTensor` with a copy of this rank's part of a tensor that every rank has."""
        return self.wrap(whole[tuple(slice(own.start, own.stop) for own in self.box())].clone())


def is_sharded(x: object) -> bool:
    """Whether it is a `DTensor`. Asking does not import `torch.distributed`."""
    return hasattr(x, "device_mesh")


def sharding_of(x: Any) -> Sharding | None:
    """The layout of a `DTensor`, in which each complex entry counts as two real ones."""
    if not is_sharded(x):
        return None
    return Sharding(x.device_mesh, x.placements, x.shape + (2,) * x.is_complex())


def local(x: Any) -> Any:
    """This rank's shard of a `DTensor`. Anything else is returned as it is."""
    return x._local_tensor if is_sharded(x) else x


def whole(x: Any) -> Tensor:
    """All of a `DTensor`, which all its ranks must ask for. A plain tensor is returned as it is."""
    return x.full_tensor() if is_sharded(x) else x


def local_gradients(parameters: Sequence[Any]) -> list[Tensor | None]:
    """Each parameter's gradient on the entries of its shard. `.grad` stays as it is.

    Under sequence parallelism some gradients are still partial sums. Those share one all-reduce.
    """
    gradients, pending = [p.grad for p in parameters], defaultdict(list)
    for index, (p, gradient) in enumerate(zip(parameters, gradients, strict=True)):
        if is_sharded(gradient) and gradient.placements != p.placements:
            pairs = [*zip(gradient.placements, p.placements, strict=True)]
            if all(has == due or (has.is_partial() and due.is_replicate()) for has, due in pairs):
                sums = tuple(has if has.is_partial() else _api().Replicate() for has, _ in pairs)
                pending[p.device_mesh, sums, gradient.dtype].append(index)
            else:
                gradients[index] = gradient.redistribute(p.device_mesh, p.placements)
    gradients = [*map(local, gradients)]
    for (mesh, sums, _), indices in pending.items():
        flat = torch.cat([gradients[index].flatten() for index in indices])
        flat = _api().DTensor.from_local(flat, mesh, sums, run_check=False).full_tensor()
        parts = flat.split([gradients[index].numel() for index in indices])
        for index, part in zip(indices, parts, strict=True):
            gradients[index] = part.view(gradients[index].shape)
    return gradients


def _is_cut(placement: Any) -> bool:
    return not (placement.is_replicate() or placement.is_partial())


def _api() -> Any:
    """The module of `DTensor`, which became public in torch 2.5."""
    public = importlib.import_module("torch.distributed.tensor")
    is_public = hasattr(public, "DTensor")
    return public if is_public else importlib.import_module("torch.distributed._tensor")
