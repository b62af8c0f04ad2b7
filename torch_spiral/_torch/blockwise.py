"""The oracle for a user's loss: it breaks every question down into requests for one batch."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._algorithm.oracle import Comparison, Task
from .._core.point import Evaluation
from .._core.scalars import Scalar, dot, dots, epsilon
from .._data.partition import Partition
from .._data.randomness import base_seed, seeded_torch
from .domain import ErrorTypes
from .layout import Layout
from .modules import Modules
from .shard import ShardOracle


class Request(NamedTuple):
    """Asks a driver for the mean loss of one block at `x`."""

    block: int
    x: Tensor
    gradient: bool
    full: bool  # it is part of a full pass
    trial: bool  # `x` is the algorithm's choice, not the user's


class Answer(NamedTuple):
    """A driver's reply."""

    loss: Scalar
    eps: float
    gradients: list[Tensor | None]  # empty unless asked for


class BlockOracle(ShardOracle):
    """Yields `Request`s and is sent `Answer`s."""

    def __init__(
        self, partition: Partition, layout: Layout, seed: int, domain_errors: ErrorTypes
    ) -> None:
        super().__init__(partition, layout)
        self.domain_errors = domain_errors
        self.modules = Modules(distributed=self.ranks is not None)
        self.has_batches = partition.has_batches
        self._seed = base_seed(seed, partition.rank, "loss")

    def stage(self, request: Request) -> AbstractContextManager[None]:
        """Load the request's weights. Evaluate within the context returned, which fixes the RNG."""
        self.layout.write(request.x)
        for p in self.layout.parameters:
            p.grad = None
        return seeded_torch(self._seed + request.block, self.layout.device)

    def announce(self, order: np.ndarray) -> None:
        self.blocks.announce(order[order < len(self.blocks)].repeat(2).tolist())

    @contextmanager
    def engaged(self) -> Iterator[None]:
        with super().engaged(), self.modules.shielded():
            yield

    def accept(self, evaluation: Evaluation) -> None:
        self.modules.keep(evaluation.memo or {})

    def _local_pass(self, x: Tensor, gradient: bool, trial: bool) -> Task[Evaluation]:
        self.modules.rewind()
        self.blocks.announce(range(len(self.blocks)))
        total = torch.zeros_like(x) if gradient else x.new_empty(0)
        views = self.layout.views(total) if gradient else []
        losses, eps, reached = [], epsilon(x), not (gradient and len(self.blocks))
        for block, count in enumerate(counts := self.blocks.counts.tolist()):
            answer = yield Request(block, x, gradient, True, trial)
            losses.append(answer.loss)
            eps = max(eps, answer.eps)
            if gradient:
                reached = reached or any(part is not None for part in answer.gradients)
                _accumulate(views, answer.gradients, count / self.samples)
        size, steepness, *means = dots((x, x), (total, total) if gradient else 0.0, *losses)
        sums, squares = [mean * n for mean, n in zip(means, counts, strict=True)], (size, steepness)
        if not math.isfinite(loss := sum(sums) / self.samples):
            return Evaluation(x, loss, total, eps, None, squares)
        if not reached:
            raise RuntimeError(
                "The loss gave no gradient to any of the optimizer's parameters. Compute it from "
                "them, outside no_grad and without detach. In a loop over batches(), or with no "
                "data=, also call loss.backward()."
            )
        return Evaluation(
            x, math.fsum(sums) / self.samples, total, eps, self.modules.read(), squares
        )

    def _local_comparison(
        self, block: int, x: Tensor, earlier: Tensor | Evaluation
    ) -> Task[Comparison]:
        old = earlier if isinstance(earlier, Tensor) else earlier.z
        change = torch.zeros_like(x)
        views = self.layout.views(change)
        self.modules.rewind()
        before = yield Request(block, old, True, False, True)
        _accumulate(views, before.gradients, -1.0)
        slope = dot(change, old - x)
        self.modules.rewind()
        after = yield Request(block, x, True, False, True)
        _accumulate(views, after.gradients, 1.0)
        loss, earlier_loss = dots(after.loss, before.loss)
        return Comparison(loss, earlier_loss, slope, change)


def _accumulate(views: list[Tensor], gradients: list[Tensor | None], weight: float) -> None:
    given = [gradient for gradient in gradients if gradient is not None]  # a missing one is zero
    if len(given) < len(views):
        views = [view for view, own in zip(views, gradients, strict=True) if own is not None]
    if given:
        with torch.no_grad():
            torch._foreach_add_(views, given, alpha=weight)
    gradients.clear()  # the driver holds its answer for as long as the algorithm works on it
