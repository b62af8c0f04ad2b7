"""The peak of torch's allocator, in copies of the parameters. The gradient always counts."""

import functools
from pathlib import Path

import numpy as np
import torch

from torch_spiral import SPIRAL, SPIRALW, prox

from . import network_tasks
from .network_tasks import Task
from .report import Ratio, heading, row
from .solver.network_peers import ADAM, OURS, train
from .spiralw.step_costs import backward, transformer

MODELS = (2, 1000, 250), (2, 10**4, 90), (2, 10**5, 25), (20, 10**5, 25), (2, 10**6, 25)


def peak_bytes(function: object) -> int:
    """The most that torch's allocator holds at once, of what `function` allocates."""
    with torch.profiler.profile(
        activities=[torch.profiler.ProfilerActivity.CPU], profile_memory=True
    ) as profile:
        function()
    events = [
        event for event in profile.profiler.kineto_results.events() if event.name() == "[memory]"
    ]
    return int(
        np.cumsum(
            [event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())]
        ).max()
    )


def spiralw() -> None:
    heading("Memory of a step of SPIRALW", ["optimizer", "between steps", "peak"])
    backward(model := transformer(), 0)
    size = sum(p.nbytes for p in model.parameters())
    gradients = sum(p.grad.nbytes for p in model.parameters())
    for name, kind in {"SPIRALW": SPIRALW, "AdamW, foreach": torch.optim.AdamW}.items():
        opt = kind(model.parameters(), 1e-3, foreach=True)
        peak = peak_bytes(lambda opt=opt: [opt.step() for _ in range(3)])
        state = sum(x.nbytes for own in opt.state.values() for x in own.values())
        row(name, (gradients + state) / size, (gradients + peak) / size)
    for dtype in (torch.float32, torch.bfloat16):
        table = torch.zeros(100_000, 1000, dtype=dtype)
        opt, table.grad, size = SPIRALW([table], 1e-3), torch.ones_like(table), table.nbytes
        peak = peak_bytes(lambda opt=opt: [opt.step() for _ in range(2)])
        state = sum(x.nbytes for x in opt.state[table].values())
        label = f"SPIRALW, a table of 100 million in {str(dtype).removeprefix('torch.')}"
        row(label, 1 + state / size, 1 + peak / size)


def sweeps() -> None:
    heading(
        "Memory of sweeps",
        ["optimizer", "peak"],
    )
    rows = torch.randn(64, 1000), torch.arange(64) % 10
    task = Task(lambda: model, rows, rows, batch_size=4)
    for name in (OURS, ADAM):
        model = network_tasks.mlp(1000, 500, 500, 500, 10)
        size = 4 * sum(p.numel() for p in model.parameters())
        row(
            name,
            peak_bytes(functools.partial(train, task, name, 1e-3, 8, 0, lambda _: False)) / size,
        )


def quasi_newton() -> None:
    heading(
        "Memory of quasi-Newton steps",
        ["blocks", "parameters", "iterations", "no penalty", "L1", "groups"],
    )
    for blocks, size, count in MODELS:
        scales, cells = 10 ** (-3 * torch.rand(size // 100, 100)), []
        for regularizer in (None, prox.L1(1e-8), prox.GroupL1(1e-8)):
            w = torch.zeros_like(scales, requires_grad=True)
            opt = SPIRAL([w], list(range(blocks)), regularizer=regularizer)

            def loss(
                block: int, w: torch.Tensor = w, scales: torch.Tensor = scales
            ) -> torch.Tensor:
                return (scales * (w - 1)).cumsum(1).square().sum()

            cells.append(peak_bytes(lambda: [opt.step(loss) for _ in range(count)]) / (4 * size))  # noqa: B023
        row(blocks, size, count, *cells)


def run(folder: Path | None) -> list[Ratio]:
    spiralw()
    sweeps()
    quasi_newton()
    return []
