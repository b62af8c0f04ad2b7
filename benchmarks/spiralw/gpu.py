"""A step of SPIRALW beside fused AdamW's on a CUDA device. It needs torch alone."""

import statistics
import time
from collections.abc import Callable
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import nn

from torch_spiral import SPIRALW

from ..report import MissingError, Ratio, heading, row

VOCABULARY, CONTEXT, STEPS = 50304, 1024, 164
MODELS = {"GPT-2 small": (768, 12, 32), "GPT-2 medium": (1024, 24, 16)}  # width, depth and batch
SPANS = slice(2, 32), slice(100, STEPS)  # the first two steps load kernels and allocate
KINDS = {
    "fused AdamW": lambda parameters: torch.optim.AdamW(parameters, 3e-4, fused=True),
    "SPIRALW": lambda parameters: SPIRALW(parameters, 3e-4),
    "SPIRALW, no rate": SPIRALW,
}


class Transformer(nn.Module):
    def __init__(self, width: int, depth: int) -> None:
        super().__init__()
        self.symbols, self.places = nn.Embedding(VOCABULARY, width), nn.Embedding(CONTEXT, width)
        shape = width, width // 64, 4 * width, 0.0, "gelu"
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(*shape, batch_first=True, norm_first=True)
            for _ in range(depth)
        )
        self.norm = nn.LayerNorm(width)
        self.register_buffer("mask", nn.Transformer.generate_square_subsequent_mask(CONTEXT))
        for table in (self.symbols, self.places):
            nn.init.normal_(table.weight, std=0.02)

    def forward(self, tokens: torch.Tensor) -> torch.Tensor:
        """The loss on the next tokens."""
        x = self.symbols(tokens[:, :-1]) + self.places.weight
        for layer in self.layers:
            x = layer(x, self.mask, is_causal=True)
        logits = F.linear(self.norm(x), self.symbols.weight)
        return F.cross_entropy(logits.flatten(0, 1), tokens[:, 1:].flatten())


def milliseconds(function: Callable[[], object]) -> float:
    torch.cuda.synchronize()
    start = time.perf_counter()
    function()
    torch.cuda.synchronize()
    return 1e3 * (time.perf_counter() - start)


def timings(kind: Callable, width: int, depth: int, batch: int) -> tuple[float, list[float]]:
    """The gradient's median time, and each step's. The gradient is renewed every fourth step."""
    torch.manual_seed(0)
    model, gradients, steps = Transformer(width, depth).cuda(), [], []
    opt = kind(model.parameters())

    def backward() -> None:
        opt.zero_grad()
        with torch.autocast("cuda", torch.bfloat16):
            loss = model(torch.randint(VOCABULARY, (batch, CONTEXT + 1), device="cuda"))
        loss.backward()

    for step in range(STEPS):
        gradients += [] if step % 4 else [milliseconds(backward)]
        steps.append(milliseconds(opt.step))
    return statistics.median(gradients), steps


def run(folder: Path | None) -> list[Ratio]:
    if not torch.cuda.is_available():
        raise MissingError("a CUDA device, and a build of torch for it.")
    columns = ["model", "optimizer", "the gradient", "steps 3 to 32", f"steps 101 to {STEPS}"]
    heading("On a GPU: milliseconds", [*columns, "a late batch over AdamW's"])
    for label, sizes in MODELS.items():
        runs = {name: timings(kind, *sizes) for name, kind in KINDS.items()}
        gradient = statistics.median(own for own, _ in runs.values())
        means = [[statistics.fmean(steps[span]) for span in SPANS] for _, steps in runs.values()]
        for name, (early, late) in zip(runs, means, strict=True):
            row(label, name, gradient, early, late, (gradient + late) / (gradient + means[0][1]))
    return []
