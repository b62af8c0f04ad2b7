"""A pretrained language model, fine-tuned in full and with LoRA, by the loss on held-out text."""

import statistics
import sysconfig
from pathlib import Path

import torch
from torch import Tensor, nn

from ..network_tasks import Rows
from ..report import Ratio, heading, row
from .contenders import ADAM, OURS, train
from .jobs import Job, LowRankAdapter
from .validation import SEEDS, best_rate, tuned

MODEL, CONTEXT, BATCH, STEPS, HELD_OUT = "distilbert/distilgpt2", 64, 4, 40, 32


class LanguageModel(nn.Module):
    def __init__(self, *, adapted: bool) -> None:
        from transformers import AutoModelForCausalLM

        super().__init__()
        self.inner = AutoModelForCausalLM.from_pretrained(MODEL).requires_grad_(not adapted)
        for block in self.inner.transformer.h if adapted else ():
            frozen = block.attn.c_attn  # a linear layer by another name
            frozen.in_features, frozen.out_features = frozen.weight.shape
            block.attn.c_attn = LowRankAdapter(frozen)

    def forward(self, x: Tensor) -> Tensor:
        return self.inner(x, use_cache=False).logits


def source_code() -> tuple[Rows, Rows]:
    """Rows of tokens from the modules of Python's library. One file in ten is held out."""
    from transformers import AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(MODEL)
    files = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))

    def rows(chosen: list[Path], most: int | None) -> Rows:
        texts = [" ".join(file.read_text("utf-8").split()) for file in chosen]  # no indentation
        codes = torch.cat([*map(torch.tensor, tokenizer(texts, verbose=False)["input_ids"])])
        table = codes.unfold(0, CONTEXT + 1, CONTEXT + 1)
        table = table[torch.randperm(len(table), generator=torch.Generator().manual_seed(0))[:most]]
        return table[:, :-1], table[:, 1:]

    return rows([f for i, f in enumerate(files) if i % 10], None), rows(files[::10], HELD_OUT)


def run(folder: Path | None) -> list[Ratio]:
    data = source_code()
    columns = "at the start", ADAM, "its rate", OURS, "seconds a step"
    heading("A pretrained language model: the last validation loss", ["job", *columns, "AdamW's"])
    for label, adapted, first in (("in full", False, 3e-4), ("LoRA", True, 1e-2)):
        job = Job(lambda own=adapted: LanguageModel(adapted=own), *data, BATCH, STEPS, rate=first)
        key = f"{MODEL.partition('/')[2]}, {label}"
        rate, start = best_rate(key, job, ADAM), job.validation_loss(job.model(0))
        ours = [train(job, OURS, rate, seed) for seed in SEEDS]
        short = Job(job.build, *data, BATCH, STEPS // 5)
        row(
            label,
            start,
            f"{statistics.fmean(tuned(key, job, ADAM)):.3f}",
            rate,
            f"{statistics.fmean(curve.losses[-1] for curve in ours):.3f}",
            statistics.median(curve.seconds[-1] for curve in ours) / STEPS,
            train(short, ADAM, rate, 0).seconds[-1] / short.steps,
        )
    return []
