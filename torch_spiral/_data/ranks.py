"""Data parallelism: sums over the ranks of a process group.

All messages of an optimizer have one length, so any two calls pair up. That lets a rank that fails
or stops say so in place of whatever the others are waiting for.
"""

import enum
import math
import pickle
import time
from collections.abc import Sequence
from typing import Any, Optional

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

ProcessGroup = Optional["dist.ProcessGroup"]  # which some builds of torch lack


class Signal(enum.IntEnum):
    """What a rank is doing, as it tells the others in each all-reduce."""

    WORKING = 0
    STOPPING = 1
    FAILING = 2


class PeerError(RuntimeError):
    """Another rank broke off. All ranks know it, so nobody needs to be told."""


class PeerStoppedError(PeerError):
    """Another rank left `solve` in good order."""


def is_distributed() -> bool:
    """Whether a process group is running."""
    return dist.is_available() and dist.is_initialized()


class Ranks:
    """The ranks that share one problem."""

    _SCALARS = 7
    deadline = math.inf  # of this rank, on its monotonic clock
    is_late = False  # some rank had passed its own at the last exchange

    def __init__(self, group: ProcessGroup, place: tuple[int, int] | None = None) -> None:
        if place is not None:  # the rank and the size, from a pickle
            self.group, (self.rank, self.size) = group, place
            return
        if not is_distributed():
            raise RuntimeError(
                "process_group= or a DistributedSampler asks for data parallelism, but no process "
                "group is running. Call torch.distributed.init_process_group first."
            )
        if not isinstance(group, dist.ProcessGroup | None):
            raise TypeError(
                f"process_group must be a ProcessGroup such as dist.group.WORLD, got {group!r}."
            )
        self.group = None if group is dist.group.WORLD else group  # the default can be pickled
        self.rank, self.size = dist.get_rank(self.group), dist.get_world_size(self.group)

    def gather(self, item: object, device: torch.device) -> list[Any]:
        """One object from each rank. It goes by way of `device`, as NCCL demands."""
        content = torch.frombuffer(bytearray(pickle.dumps(item)), dtype=torch.uint8)
        longest = torch.tensor([len(content)], device=device)
        dist.all_reduce(longest, dist.ReduceOp.MAX, group=self.group)
        table = torch.zeros(self.size, int(longest), dtype=torch.uint8, device="cpu")
        table[self.rank, : len(content)] = content
        dist.all_reduce(table := table.to(device), group=self.group)
        return [pickle.loads(row.tobytes()) for row in table.cpu().numpy()]

    def exchange(
        self, vector: Tensor, scalars: Sequence[float], tag: float
    ) -> tuple[Tensor, np.ndarray]:
        """One all-reduce: the sum of `vector`, and a row of `scalars` from each rank.

        `tag` names the request, and must be the same on all ranks.
        """
        own = Signal.WORKING, tag if math.isfinite(tag) else 0, time.monotonic() >= self.deadline
        total, rows = self._reduce(vector, [*own, *scalars])
        self.is_late = bool(rows[:, 2].any())
        self._raise_signals(rows[:, 0], Signal.STOPPING)
        if (rows[:, 1] != rows[0, 1]).any():
            raise PeerError(
                "The ranks are evaluating different weights. Change the weights, the regularizer "
                "and the options on all ranks alike, and load a checkpoint on all of them."
            )
        return total, rows[:, 3 : 3 + len(scalars)]

    def first(self, x: Tensor) -> Tensor:
        """The vector of the first rank."""
        return self.exchange(torch.zeros_like(x) if self.rank else x, [], 0)[0]

    def leave(self, like: Tensor, signal: Signal) -> None:
        """Tell the others that this rank will not answer their next request."""
        rows = self._reduce(torch.zeros_like(like), [signal])[1]
        if signal is Signal.STOPPING:
            self._raise_signals(rows[:, 0], Signal.FAILING)

    def _reduce(self, vector: Tensor, scalars: Sequence[float]) -> tuple[Tensor, np.ndarray]:
        # A rank writes its own row only, each scalar as two parts, so float32 loses nothing.
        table = torch.zeros(self.size, 2, 2 + self._SCALARS, dtype=vector.dtype, device="cpu")
        exact = torch.tensor(scalars, dtype=torch.float64, device="cpu")
        table[self.rank, 0, : len(exact)] = exact
        table[self.rank, 1, : len(exact)] = (exact - exact.to(vector.dtype)).nan_to_num_(0, 0, 0)
        message = torch.cat([vector, table.flatten().to(vector.device)])
        dist.all_reduce(message, group=self.group)
        rows = message[len(vector) :].cpu().double().view(table.shape).sum(1)
        return message[: len(vector)], rows.numpy()

    def _raise_signals(self, signals: np.ndarray, least: Signal) -> None:
        rank = int(signals.argmax())
        if signals[rank] == Signal.FAILING:
            raise PeerError(
                f"Rank {rank} raised an exception or left the loop; see its output. The weights "
                f"and the optimizer are those of the last iteration on every rank."
            )
        if signals[rank] >= least:
            raise PeerStoppedError(f"Rank {rank} stopped while this rank went on.")
