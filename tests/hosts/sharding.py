"""A network whose sizes no number of ranks divides, and the ways to shard it."""

import torch
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import parallel
from torch.utils._python_dispatch import TorchDispatchMode

from ..step.models import draw, smooth

try:
    from torch.distributed.fsdp import fully_shard
except ImportError:  # before torch 2.6 it does not run on a CPU
    fully_shard = None


class Block(nn.Module):
    def __init__(self, width, hidden):
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.up, self.down = nn.Linear(width, hidden), nn.Linear(hidden, width)

    def forward(self, x):
        return x + self.down(self.up(self.norm(x)).tanh())


def network(blocks=1, width=21, hidden=140, dtype=torch.float64):
    """Its last layer has one row, so all ranks but the first hold nothing of it."""
    torch.manual_seed(0)
    first = nn.Unflatten(1, (2, 8)), nn.Conv1d(2, 5, 3), nn.Flatten(), nn.Linear(30, width)
    middle = (Block(width, hidden) for _ in range(blocks))
    return nn.Sequential(*first, *middle, nn.Linear(width, 1)).to(dtype)


def fsdp(model, mesh=None):
    mesh = mesh or init_device_mesh("cpu", (torch.distributed.get_world_size(),))
    for block in blocks_of(model):
        fully_shard(block, mesh=mesh)
    return fully_shard(model, mesh=mesh)


def tensor_parallel(model, mesh=None):
    """The layers outside the blocks stay plain tensors."""
    mesh = mesh or init_device_mesh("cpu", (torch.distributed.get_world_size(),))
    plan = {"up": parallel.ColwiseParallel(), "down": parallel.RowwiseParallel()}
    for block in blocks_of(model):
        parallel.parallelize_module(block, mesh, plan)
    return model


def hybrid(model):
    return fsdp(model, init_device_mesh("cpu", (2, 2), mesh_dim_names=("copies", "shards")))


def fsdp_over_tensor_parallel(model):
    mesh = init_device_mesh("cpu", (2, 2), mesh_dim_names=("data", "tensor"))
    return fsdp(tensor_parallel(model, mesh["tensor"]), mesh["data"])


def blocks_of(model):
    return [module for module in model if isinstance(module, Block)]


def backward(model, step, share=(0, 1)):
    """On one of so many shares of the batch. All ranks may take all of it."""
    x = draw(1000 + step, 32, 16).chunk(share[1])[share[0]]
    model.zero_grad()
    dtype = next(model.parameters()).dtype
    (loss := (model(x.to(dtype)) - smooth()(x)).square().mean()).backward()
    return loss.item()


def train(model, opt, steps, share=(0, 1)):
    for step in range(steps) if isinstance(steps, int) else steps:
        backward(model, step, share)
        opt.step()
    return wholes(model)


def wholes(model):
    parameters = (p.detach() for p in model.parameters())
    return [p.full_tensor().clone() if hasattr(p, "full_tensor") else p.clone() for p in parameters]


def held(opt):
    """The bytes of all memory that the state's tensors refer to on this rank.

    A found rate's samples are left out. All ranks hold them, and they do not grow with a tensor.
    """
    items = (item for state in opt.state.values() for item in state.items())
    tensors = [x for key, x in items if torch.is_tensor(x) and key != "rate_samples"]
    storages = {(x.to_local() if hasattr(x, "to_local") else x).untyped_storage() for x in tensors}
    return sum(storage.nbytes() for storage in storages)


class Collectives(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        if any(kind.__name__ == "DTensor" for kind in types):
            return NotImplemented  # so that what it sends comes here too
        self.count += "c10d" in function.namespace
        return function(*arguments, **keywords or {})
