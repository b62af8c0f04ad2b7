"""This rank's blocks, and how they add up with those of the other ranks.

Block `b` of the problem is the union of every rank's `b`-th batch.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .blocks import Blocks, Frozen
from .ranks import Ranks

Read = Callable[[int, Frozen | None], Blocks]  # takes the rank, and an earlier draw of its blocks


class Partition:
    """Blocks with their sizes, and their constants if the user gave any."""

    def __init__(
        self,
        read: Read,
        has_batches: bool,
        ranks: Ranks | None,
        lipschitz: float | Tensor | None,
        device: torch.device,
        saved: dict[str, Any] | None = None,
    ) -> None:
        self.has_batches, self._device = has_batches, device
        self.ranks = ranks if saved is None else saved["ranks"] and Ranks(*saved["ranks"])
        self.rank = self.ranks.rank if self.ranks else 0
        if saved is None:
            self._divide(read, lipschitz)
            return
        self.blocks = read(self.rank, saved["frozen"])
        self.counts: np.ndarray = saved["counts"]
        self.constants: np.ndarray | None = saved["constants"]

    def saved(self) -> dict[str, Any]:
        """What gives the same blocks again, with no draw and no word to the other ranks."""
        ranks = self.ranks and (self.ranks.group, (self.ranks.rank, self.ranks.size))
        sums = {"counts": self.counts, "constants": self.constants}
        return {"frozen": self.blocks.frozen(), "ranks": ranks, **sums}

    def _divide(self, read: Read, lipschitz: float | Tensor | None) -> None:
        try:
            self.blocks = read(self.rank, None)
            shard = self.blocks.counts, self._summed(lipschitz)
        except Exception as error:
            if self.ranks:
                self.ranks.gather(str(error), self._device)
            raise
        shards = self.ranks.gather(shard, self._device) if self.ranks else [shard]
        for rank, report in enumerate(shards):
            if isinstance(report, str):
                raise ValueError(f"The data of rank {rank} was refused: {report}")
        self.counts = _add([counts for counts, _ in shards])
        if not len(self.counts) or not self.counts.all():
            fault = "has a batch with no samples" if len(self.counts) else "is empty"
            raise ValueError(f"data {fault}. Pass at least one batch, each with a sample or more.")
        # Σ L_i over each block. Their mean bounds the constant of the block's mean loss.
        self.constants = None if lipschitz is None else _add([sums for _, sums in shards])

    def _summed(self, lipschitz: float | Tensor | None) -> np.ndarray:
        blocks = self.blocks
        if not isinstance(lipschitz, Tensor):
            return blocks.counts * (lipschitz or 0.0)
        if not self.has_batches:
            return np.array([lipschitz.mean().item()])
        if lipschitz.numel() != blocks.population:
            raise ValueError(
                f"lipschitz has {lipschitz.numel()} entries for {blocks.population} samples. Pass "
                f"one number, or one for each sample."
            )
        values = lipschitz.flatten().cpu().double().numpy()[blocks.members()]
        owners = np.repeat(np.arange(len(blocks)), blocks.counts)
        return np.bincount(owners, values, len(blocks))


def _add(arrays: list[np.ndarray]) -> np.ndarray:
    longest = max(map(len, arrays))
    return np.sum([np.pad(array, (0, longest - len(array))) for array in arrays], axis=0)
