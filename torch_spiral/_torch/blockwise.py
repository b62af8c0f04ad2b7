"""The oracle for a user's loss: it breaks every question down into requests for one batch."""

import functools
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._algorithm.oracle import Comparison, Task, Visit
from .._core.point import Evaluation, Mean
from .._core.scalars import Scalar, dot, dots
from .._data.partition import Partition
from .._data.randomness import Replay, Use, base_seed, seeded_torch
from .domain import ErrorTypes
from .layout import Layout, accumulate
from .modules import Modules
from .shard import ShardOracle

NO_GRADIENT = (
    "The loss gave no gradient to any of the optimizer's parameters. Compute it from them, outside "
    "no_grad and without detach. In a loop over batches(), or with no data=, also call "
    "loss.backward()."
)


class Request(NamedTuple):
    """Asks a driver for the mean loss of one block at `x`."""

    block: int
    x: Tensor
    gradient: bool
    full: bool  # it is part of a full pass or a sweep, which asks for the blocks 0, 1, ... in turn
    trial: bool  # `x` is the algorithm's choice, not the user's
    live: bool = False  # the model holds `x` already, and keeps the step that follows


class Answer(NamedTuple):
    """A driver's reply."""

    loss: Scalar
    eps: float
    gradients: list[Tensor | None]  # empty unless asked for


class BlockOracle(ShardOracle):
    """Yields `Request`s and is sent `Answer`s."""

    can_sweep = True

    def __init__(
        self, partition: Partition, layout: Layout, seed: int, domain_errors: ErrorTypes
    ) -> None:
        super().__init__(partition, layout)
        self.domain_errors, self.slots = domain_errors, layout.slots
        self.batches = self.blocks  # those that requests refer to; a sweep has its own
        self._draw, self._live, self._announced, self._reached = 0, False, False, False
        self.modules = Modules(layout.parameters, distributed=self.ranks is not None)
        self.buffers = self.modules.state
        self.has_batches = partition.has_batches
        self._seeds = functools.partial(base_seed, seed, partition.rank, "loss")
        self._seed, self._use = self._seeds(), Use()
        # While it is set, the closure is treated as `torch.optim.LBFGS` would: it draws from the
        # user's streams, and may move the weights.
        self.replay: Replay | None = None

    @property
    def drew(self) -> bool:
        return self._use.drew or self.blocks.use.drew or self.others_drew

    def use_draw(self, draw: int) -> None:
        self._draw, self._seed = draw, self._seeds(draw)
        self.blocks.use_draw(draw)

    @property
    def has_running_state(self) -> bool:
        return self.buffers.has_own_rule

    @contextmanager
    def stage(self, request: Request) -> Iterator[None]:
        """Enclose an evaluation: load the request's weights, and fix the random numbers."""
        if not request.live:
            self.layout.write(request.x)
        for p in self.layout.parameters:
            p.grad = None
        with self._random_numbers(request), self.modules.evaluating(request.trial):
            yield

    def _random_numbers(self, request: Request) -> AbstractContextManager[None]:
        if self.replay is not None:
            return self.replay()
        seed = self._seed + self.batches.order.item(request.block)
        return seeded_torch(seed, self.layout.device, self._use)

    def announce(self, order: np.ndarray) -> None:
        self.blocks.announce(order[order < len(self.blocks)].repeat(2).tolist())

    @contextmanager
    def engaged(self) -> Iterator[None]:
        self.buffers.begin()
        try:
            with super().engaged():
                yield
        finally:
            self.buffers.end()

    @contextmanager
    def sweeping(self, draw: int, *, afresh: bool, live: bool) -> Iterator[None]:
        fixed, self._live = self._draw, live
        try:
            self.use_draw(draw if afresh else fixed)
            self.batches = self.blocks.dealt(draw, regroup=afresh, shuffle=not live)
            self._announced = False
            self.modules.begin_pass()
            yield
            self.modules.end_pass()
        finally:
            self.batches = self.blocks
            self.use_draw(fixed)

    def visit(self, turn: int, x: Tensor, trial: bool) -> Task[Visit]:
        self.charge(int(self.counts[turn]))
        if turn >= len(self.batches):
            return self._summed_visit(Visit(0.0, None, 0), x)
        if not self._announced:  # a resumed sweep begins at any turn
            self.batches.announce(range(turn, len(self.batches)))
            self._announced, self._reached = True, turn > 0
        answer = yield Request(turn, x, True, True, trial, self._live)
        reached = any(part is not None for part in answer.gradients)
        self._reached |= reached or not math.isfinite(answer.loss)
        if turn + 1 == len(self.batches) and not self._reached:
            raise RuntimeError(NO_GRADIENT)
        gradient = self.layout.flatten(answer.gradients) if reached else None
        loss = answer.loss if reached or math.isfinite(answer.loss) else math.inf
        return self._summed_visit(Visit(loss, gradient, self.batches.counts.item(turn)), x)

    def accept(self, evaluation: Evaluation | None) -> None:
        self.buffers.keep(self.buffers.read() if evaluation is None else evaluation.memo or {})

    def _local_pass(self, x: Tensor, gradient: bool, trial: bool) -> Task[Evaluation]:
        requests = [Request(block, x, gradient, True, trial) for block in range(len(self.blocks))]
        self.modules.begin_pass()
        mean, reached = yield from self._mean(x, requests, self.samples, gradient)
        self.modules.end_pass()
        if gradient and requests and not reached and math.isfinite(mean.loss):
            raise RuntimeError(NO_GRADIENT)
        mean.memo, self.drift = self.buffers.after_pass(len(requests))
        return mean

    def _local_part(self, x: Tensor, blocks: list[int], samples: int) -> Task[Evaluation]:
        requests = [Request(block, x, True, False, True) for block in blocks]
        return (yield from self._mean(x, requests, samples, True))[0]

    def _mean(
        self, x: Tensor, requests: list[Request], samples: int, gradient: bool
    ) -> Task[tuple[Evaluation, bool]]:
        """The answers' sum over `samples`, and whether any had a gradient. It does not wait."""
        self.buffers.rewind()
        self.blocks.announce([request.block for request in requests])
        total = torch.zeros_like(x) if gradient else x.new_empty(0)
        views = self.layout.views(total) if gradient else []
        counts = [self.blocks.counts.item(request.block) for request in requests]
        losses, eps, reached = [], self.layout.eps, False
        for request, count in zip(requests, counts, strict=True):
            answer = yield request
            losses.append(answer.loss)
            eps = max(eps, answer.eps)
            if gradient:
                reached = reached or any(part is not None for part in answer.gradients)
                accumulate(views, answer.gradients, count / samples)
        if self.replay is not None:
            x = self.layout.read(x)
        return Evaluation(x, Mean(losses, counts, samples), total, eps), reached

    def _local_comparison(
        self, block: int, x: Tensor, earlier: Tensor | Evaluation
    ) -> Task[Comparison]:
        old = earlier if isinstance(earlier, Tensor) else earlier.z
        change = torch.zeros_like(x)
        views = self.layout.views(change)
        self.buffers.rewind()
        before = yield Request(block, old, True, False, True)
        accumulate(views, before.gradients, -1.0)
        slope = dot(change, old - x)
        self.buffers.rewind()
        after = yield Request(block, x, True, False, True)
        accumulate(views, after.gradients, 1.0)
        loss, earlier_loss = dots(after.loss, before.loss)
        return Comparison(loss, earlier_loss, slope, change)
