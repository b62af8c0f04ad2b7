"""This rank's blocks, and how they add up with those of the other ranks.

Block `b` of the problem is the union of every rank's `b`-th batch.
"""

from typing import Any, cast

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from .._replay.loaders.draws import is_sharded
from .._replay.loaders.loaded import Loaded, as_loader
from .blocks import Blocks, Data, Frozen, Listed
from .ranks import ProcessGroup, Ranks


class Partition:
    """Blocks with their sizes, and their constants if the user gave any."""

    def __init__(
        self,
        data: Data,
        group: ProcessGroup,
        seed: int,
        lipschitz: float | Tensor | None,
        device: torch.device,
        saved: dict[str, Any] | None = None,
    ) -> None:
        self.has_batches, self._device = data is not None, device
        if saved is None:
            self._divide(data, group, seed, lipschitz)
            return
        self.ranks: Ranks | None = saved["ranks"] and Ranks(*saved["ranks"])
        self.rank = self.ranks.rank if self.ranks else 0
        self.blocks = _as_blocks(data, seed, self.rank, saved["frozen"])
        self.counts: np.ndarray = saved["counts"]
        self.constants: np.ndarray | None = saved["constants"]

    def saved(self) -> dict[str, Any]:
        """What gives the same blocks again, with no draw and no word to the other ranks."""
        ranks = self.ranks and (self.ranks.group, (self.ranks.rank, self.ranks.size))
        sums = {"counts": self.counts, "constants": self.constants}
        return {"frozen": self.blocks.frozen(), "ranks": ranks, **sums}

    def _divide(
        self, data: Data, group: ProcessGroup, seed: int, lipschitz: float | Tensor | None
    ) -> None:
        sharded = (loader := as_loader(data)) is not None and is_sharded(loader)
        self.ranks = Ranks(group) if sharded or group is not None else None
        self.rank = self.ranks.rank if self.ranks else 0
        try:
            self.blocks = _as_blocks(data, seed, self.rank)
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


def _as_blocks(data: Data, seed: int, rank: int, frozen: Frozen | None = None) -> Blocks:
    """Read the optimizer's `data` argument."""
    if data is None:
        return Blocks([1])
    if isinstance(data, Blocks):
        return data
    if as_loader(data) is not None:
        return Loaded(cast(DataLoader[Any], data), seed, rank, frozen)
    if isinstance(data, list | tuple):
        return Listed(data, seed)
    raise TypeError(
        "data must be a DataLoader, a list of batches or a LinearModel, got "
        f"{type(data).__name__}. Wrap a data set in a DataLoader, and an iterator in list(). "
        "For a script written for AdamW, with a rate here, use `from torch_spiral import SPIRALW`. "
        "For the arguments of torch.optim.LBFGS, such as lr=, use torch_spiral.compat.LBFGS."
    )


def _add(arrays: list[np.ndarray]) -> np.ndarray:
    longest = max(map(len, arrays))
    return np.sum([np.pad(array, (0, longest - len(array))) for array in arrays], axis=0)
