"""Two processes against one on a compute-bound network, with one thread each."""

import tempfile
import time
from pathlib import Path

import torch
import torch.distributed as dist
import torch.multiprocessing as mp
import torch.nn.functional as F
from torch import nn

from torch_spiral import SPIRAL, prox

from ..report import Cost, Ratio, heading, row


def work(rank: int, world: int, folder: str) -> None:
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=world)
    torch.manual_seed(0)
    X = torch.randn(40_960, 256)
    y = (X @ torch.randn(256, 10) + 10 * torch.randn(len(X), 10)).argmax(1)
    model = nn.Sequential(nn.Linear(256, 256), nn.Tanh(), nn.Linear(256, 10))
    batches = [
        (x[rank::world].clone(), t[rank::world])
        for x, t in zip(X.split(2048), y.split(2048), strict=True)
    ]
    opt = SPIRAL(
        model.parameters(),
        batches,
        regularizer=prox.L1(1e-5),
        process_group=dist.group.WORLD if world > 1 else None,
    )
    opt.step(lambda b: F.cross_entropy(model(b[0]), b[1]))
    start, before = time.perf_counter(), opt.last.passes
    for _ in range(6):
        opt.step(lambda b: F.cross_entropy(model(b[0]), b[1]))
    if rank == 0:
        torch.save(
            (time.perf_counter() - start, opt.last.passes - before, opt.last.objective),
            f"{folder}/result",
        )
    dist.destroy_process_group()


def run(folder: Path) -> list[Ratio]:
    heading(
        "Data parallelism: 6 iterations, 40960 samples, 68362 parameters",
        ["processes", "seconds", "passes", "objective", "times faster a pass"],
    )
    runs = {1: [], 2: []}
    for world in (1, 2) * 3:
        with tempfile.TemporaryDirectory() as scratch:
            mp.spawn(work, (world, scratch), world)
            runs[world].append(torch.load(f"{scratch}/result"))
    times = {world: Cost([result[0] for result in results]) for world, results in runs.items()}
    speeds = {world: results[0][1] / times[world].median for world, results in runs.items()}
    for world, results in runs.items():
        row(world, times[world], *results[0][1:], speeds[world] / speeds[1])
    return []
