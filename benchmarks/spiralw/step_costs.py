"""What a step of SPIRALW costs in seconds."""

import statistics
from collections.abc import Callable
from pathlib import Path

import torch
from torch import nn

from torch_spiral import SPIRALW

from ..network_tasks import cross_entropy
from ..report import Cost, Ratio, heading, row, timed
from .jobs import LanguageModel, source_code

SPANS = {"steps 1 to 32": range(32), "steps 101 to 132": range(100, 132)}


def transformer() -> nn.Module:
    """10.8 million weights."""
    torch.manual_seed(0)
    return LanguageModel(384, depth=6, context=128)


def backward(model: nn.Module, batch: int) -> None:
    """On 2048 tokens."""
    text = source_code()[0][0][43 * batch :].flatten()[: 2048 + 1]
    model.zero_grad()
    cross_entropy(model(text[:-1].view(16, 128)), text[1:].view(16, 128)).backward()


def once(function: Callable[[], object]) -> float:
    return timed(function, 1).median


def step_seconds() -> list[Ratio]:
    """Both optimizers get the same gradients, which are renewed at every fourth step."""
    model, twin, gradient, steps = transformer(), transformer(), [], []
    optimizers = SPIRALW(model.parameters(), 1e-3), torch.optim.AdamW(twin.parameters(), fused=True)
    for step in range(132):
        if not step % 4:
            gradient.append(once(lambda step=step: backward(model, step)))
            for p, q in zip(model.parameters(), twin.parameters(), strict=True):
                q.grad = p.grad
        steps.append([once(opt.step) for opt in optimizers])
    heading(
        "A transformer of 10.8 million weights: seconds a batch",
        ["mean of", "the gradient", "SPIRALW's step", "fused AdamW's", "ratio of the sums"],
    )
    ratios, shared = [], statistics.median(gradient)
    for label, span in SPANS.items():
        ours, theirs = map(statistics.fmean, zip(*(steps[step] for step in span), strict=True))
        row(label, shared, ours, theirs, (shared + ours) / (shared + theirs))
        ratios.append(Ratio.of(f"{label}: fused", Cost([shared + ours]), Cost([shared + theirs])))
    return ratios


def small_step() -> Ratio:
    """Both optimizers get the same gradients, and take turns."""
    heading(
        "A step of the small language model, in milliseconds",
        ["mean of", "SPIRALW", "plain AdamW", "ratio"],
    )
    model, twin, steps = LanguageModel(48), LanguageModel(48), []
    optimizers = SPIRALW(model.parameters(), 1e-3), torch.optim.AdamW(twin.parameters())
    for x, y in zip(*(part[: 16 * 900].split(16) for part in source_code()[0]), strict=True):
        model.zero_grad()
        cross_entropy(model(x), y).backward()
        for p, q in zip(model.parameters(), twin.parameters(), strict=True):
            q.grad = p.grad.clone()
        steps.append([1e3 * once(opt.step) for opt in optimizers])
    ours, theirs = map(statistics.fmean, zip(*steps[100:], strict=True))
    row("steps 101 to 900", ours, theirs, ours / theirs)
    return Ratio.of("the small language model: plain", Cost([ours]), Cost([theirs]))


def sparse_table() -> Ratio:
    heading(
        "A step on 256 rows of a sparse embedding of 500000 x 64, in milliseconds",
        ["mean of", "SPIRALW", "SparseAdam", "ratio"],
    )
    tables = [nn.Embedding(500_000, 64, sparse=True) for _ in range(2)]
    optimizers = (
        SPIRALW(tables[0].parameters(), 1e-3),
        torch.optim.SparseAdam(tables[1].parameters()),
    )
    steps = []
    for _ in range(300):
        rows = torch.randint(500_000, (256,))
        for table in tables:
            table.zero_grad()
            table(rows).square().mean().backward()
        steps.append([1e3 * once(opt.step) for opt in optimizers])
    ours, theirs = map(statistics.fmean, zip(*steps[2:], strict=True))
    row("steps 3 to 300", ours, theirs, ours / theirs)
    return Ratio.of("256 rows: SparseAdam", Cost([ours]), Cost([theirs]))


def run(folder: Path | None) -> list[Ratio]:
    return [*step_seconds(), small_step(), sparse_table()]
