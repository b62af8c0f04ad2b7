"""What SPIRALW holds and sends under FSDP2, and what that comes to for a large model."""

import math
import tempfile
import time
from pathlib import Path

import torch
import torch.distributed as dist
import torch.multiprocessing as mp
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.utils._python_dispatch import TorchDispatchMode

from torch_spiral import SPIRALW
from torch_spiral._step import state
from torch_spiral._step.blocks import blocks_for
from torch_spiral._step.shampoo import keys_used

from ..report import Ratio, heading, row

WIDTH, LAYERS, FIRST, STEPS, MB = 512, 3, 100, 32, 1e6
# Llama 2 7B: 32 layers of width 4096 with a feed-forward of 11008, and 32000 tokens.
LLAMA = [*[(4096, 4096)] * 4, *[(11008, 4096)] * 2, (4096, 11008), (4096,), (4096,)] * 32
LLAMA += [(32000, 4096), (32000, 4096), (4096,)]


class Traffic(TorchDispatchMode):
    """Counts collectives, and the bytes that this rank sends to others if they run on a ring."""

    calls = sent = 0

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        name, others = function.__name__, dist.get_world_size() - 1
        self.calls += function.namespace == "c10d"
        if name.startswith("alltoall"):
            splits = arguments[4]
            self.sent += (sum(splits) - splits[dist.get_rank()]) * arguments[1].element_size()
        elif name.startswith("allreduce"):
            self.sent += 2 * arguments[0][0].nbytes * others / (others + 1)
        elif name.startswith(("_allgather", "_reduce_scatter")):
            self.sent += min(arguments[0].nbytes, arguments[1].nbytes) * others
        elif function.namespace == "c10d":
            raise NotImplementedError(name)
        return function(*arguments, **keywords or {})


def transformer() -> nn.Module:
    torch.manual_seed(0)
    options = {"dropout": 0.0, "batch_first": True, "norm_first": True}
    layers = (nn.TransformerEncoderLayer(WIDTH, 8, 4 * WIDTH, **options) for _ in range(LAYERS))
    return nn.Sequential(nn.Embedding(256, WIDTH), *layers, nn.Linear(WIDTH, 256))


def work(rank: int, world: int, folder: str) -> None:
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=world)
    found, mesh = {}, init_device_mesh("cpu", (world,))
    for kind in (torch.optim.AdamW, SPIRALW):
        model = transformer()
        for module in (*model[1:-1], model):
            fully_shard(module, mesh=mesh)
        opt, tokens = kind(model.parameters(), 1e-3), torch.randint(256, (1, 8))
        with Traffic() as fsdp:
            nn.functional.cross_entropy(model(tokens)[0], tokens[0]).backward()
        for _ in range(FIRST):
            opt.step()
        with Traffic() as own:
            for _ in range(STEPS):
                opt.step()
        start = time.perf_counter()
        for _ in range(STEPS):
            opt.step()
        seconds = (time.perf_counter() - start) / STEPS
        tensors = (x for s in opt.state.values() for x in s.values() if torch.is_tensor(x))
        storages = {getattr(x, "_local_tensor", x).untyped_storage() for x in tensors}
        held = sum(storage.nbytes() for storage in storages)
        figures = held / MB, own.sent / STEPS / MB, own.calls / STEPS, fsdp.sent / MB, 1e3 * seconds
        dist.all_reduce(most := torch.tensor(figures), dist.ReduceOp.MAX)
        found[kind.__name__] = most.tolist()
    if rank == 0:
        torch.save(found, f"{folder}/result")
    dist.destroy_process_group()


def calculated(shapes: list[tuple[int, ...]], ranks: int) -> tuple[float, float]:
    """The megabytes of state that a rank holds, and those that it sends in a step, on average."""
    held = travels = 0.0
    for shape in map(torch.Size, shapes):
        own = state.moment_shapes(shape, blocks := blocks_for(shape), finds_rate=False)
        held += sum(map(math.prod, own.values()))
        if blocks:  # the gradient goes to its owner and comes back, and so does the state in use
            keys = (
                key for step in range(STEPS) for used in keys_used(FIRST + 1 + step) for key in used
            )
            travels += 2 * shape.numel() + sum(math.prod(own.get(key, [0])) for key in keys) / STEPS
    return 4 * held / ranks / MB, 4 * travels / ranks * (1 - 1 / ranks) / MB


def run(folder: Path) -> list[Ratio]:
    shapes = [tuple(p.shape) for p in transformer().parameters()]
    columns = ["ranks", "state, MB", "calculated", "AdamW's", "sent, MB", "calculated"]
    columns += ["FSDP2 itself sends", "collectives", "ms a step", "AdamW's"]
    heading("Sharding: the most that any rank holds and sends", columns)
    for world in (1, 2, 4):
        with tempfile.TemporaryDirectory() as scratch:
            mp.spawn(work, (world, scratch), world)
            found = torch.load(f"{scratch}/result")
        (held, sent, calls, fsdp, ms), adamw = found["SPIRALW"], found["AdamW"]
        on_paper = calculated(shapes, world)
        row(world, held, on_paper[0], adamw[0], sent, on_paper[1], fsdp, calls, ms, adamw[-1])

    weights, ranks = sum(map(math.prod, LLAMA)), 64
    held, sent = calculated(LLAMA, ranks)
    heading("Sharding, calculated: 7 billion weights on 64 ranks", ["for one rank", "MB"])
    row("SPIRALW's state", held)
    row("AdamW's state", 2 * 4 * weights / ranks / MB)
    row("What SPIRALW sends in a step", sent)
    row("What FSDP2 sends in a step, in bfloat16", 3 * 2 * weights * (1 - 1 / ranks) / MB)
    row(
        "The largest whole gradient that an owner gets",
        4 * max(math.prod(own) for own in LLAMA if blocks_for(torch.Size(own))) / MB,
    )
    return []
