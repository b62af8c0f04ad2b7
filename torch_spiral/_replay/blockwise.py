"""The oracle for a user's loss: it breaks every question down into requests for one batch."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager

import numpy as np
import torch
from torch import Tensor

from .._basics.scalars import dot, dots
from .._core.evaluation import Evaluation, Mean
from .._data.partition import Partition
from .._data.seeds import base_seed
from .._solver.oracle import Block, Comparison, Task, Visit
from . import remarks
from .buffers import write
from .denominators import weight_of
from .domain import ErrorTypes
from .layers import Layers
from .layout import Layout, accumulate
from .modules import Modules
from .randomness import Replay, Seeder
from .shard import ShardOracle
from .stage import Answer, Looks, Request, Stage
from .watch import Watch


class BlockOracle(ShardOracle):
    """The oracle of a user's loss. It yields a `Request` for each batch, and gets an `Answer`."""

    can_sweep = True

    def __init__(
        self, partition: Partition, layout: Layout, seed: int, domain_errors: ErrorTypes
    ) -> None:
        super().__init__(partition, layout)
        self.domain_errors, self.slots = domain_errors, layout.slots
        self.batches = self.blocks  # those that requests refer to; a sweep has its own
        self._live = self._announced = self._reached = False
        self.modules = Modules(layout.parameters, distributed=self.ranks is not None)
        self.buffers, self.has_batches = self.modules.state, partition.has_batches
        self._layers = Layers(layout.parameters)
        self.stage = Stage(layout, self.modules, self._layers if len(self.counts) > 1 else None)
        self._table: list[Visit] | None = None  # the blocks so far of a pass that is tabulated
        # Whether batches may weigh otherwise than as their sizes.
        self._is_uneven = self.ranks is not None or not self.blocks.is_sized
        self._seeds = functools.partial(base_seed, seed, partition.rank, "loss")
        self._seed, self._seeder = self._seeds(), Seeder(len(self.blocks), layout.device)
        on_host = layout.device.type == "cpu"
        self._watch = Watch(self.modules, self.remarks, on_host=on_host, batched=self.has_batches)
        # the blocks whose weight was not zero at the user's own weights
        self._weighty: set[int] = set()
        # With `as_torch` the closure is treated as `torch.optim.LBFGS` would treat it: it draws
        # from the user's streams, and may move the weights.
        self.as_torch, self.replay = False, Replay(layout.device)
        self.forgiven: list[str] = []  # the errors that have lately rejected a trial, by name

    @property
    def drew(self) -> bool:
        return self._seeder.drew or self.blocks.drew or self.others_drew

    @property
    def _is_local_network(self) -> bool | None:
        if self._layers.depth is None:
            return None
        return self._watch.moves_weights or self._layers.make_a_network(self.modules.seen)

    @property
    def has_running_state(self) -> bool:
        return self.buffers.has_own_rule

    @property
    def has_foreign_weights(self) -> bool:
        return bool(self.modules.foreign_weights())

    def use_draw(self, draw: int) -> None:
        self.draw, self._seed = draw, self._seeds(draw)
        self.blocks.use_draw(draw)

    def holding(self, request: Request) -> AbstractContextManager[None]:
        """Enclose the user's loop body: load the request's weights, and fix the random numbers."""
        randomness = self._seeder.holding(self._seed_of(request))
        return self.stage.holding(request, randomness, as_torch=False)

    def call(self, request: Request, closure: Callable[[], Answer]) -> Answer:
        """Run a closure at the request's weights, with its random numbers fixed."""

        def evaluate(randomness: AbstractContextManager[None]) -> Answer:
            with self.stage.holding(request, randomness, as_torch=self.as_torch):
                return closure()

        # A second call on one rank alone could hang in a collective.
        source, varies = self.replay if self.as_torch else self._seeder, self._varies
        return source.run(self._seed_of(request), evaluate, None if self.ranks else varies)

    def size_of(self, request: Request, loss: object) -> int | None:
        """The length that a loss for each sample must have."""
        if self.batches.is_sized:
            return self.batches.counts.item(request.block) if self.has_batches else None
        return len(loss) if isinstance(loss, Tensor) and loss.ndim else None

    def announce(self, order: np.ndarray) -> None:
        self.blocks.announce(order[order < len(self.blocks)].repeat(2).tolist())

    def __enter__(self) -> None:
        self.buffers.begin()

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        try:
            super().__exit__(kind, *details)
        finally:
            self.buffers.end()

    @contextmanager
    def sweeping(self, draw: int, *, afresh: bool, live: bool) -> Iterator[None]:
        fixed, self._live = self.draw, live
        try:
            self.use_draw(draw if afresh else fixed)
            self.batches = self.blocks.dealt(draw, regroup=afresh, shuffle=not live)
            self._announced, self.stage.weighs = False, self.has_batches
            self._watch.begin_pass()
            yield
            self.modules.end_pass()
        finally:
            self.batches = self.blocks
            self.use_draw(fixed)

    def visit(self, turn: int, x: Tensor, trial: bool) -> Task[Visit]:
        self.charge(int(self.counts[turn]))
        if turn >= len(self.batches):
            return self._visit_with_prior(self._summed_visit(Visit(0.0, None, 0, 0.0), x), x, trial)
        if not self._announced:  # a resumed sweep begins at any turn
            self.batches.announce(range(turn, len(self.batches)))
            self._announced, self._reached = True, turn > 0
        last, count = turn + 1 == len(self.batches), self.batches.counts.item(turn)
        looks = self._watch.in_sweep(turn, len(self.batches), self._live)
        answer = yield Request(
            turn, x, full=True, trial=trial, live=self._live, sweep=True, looks=looks
        )
        moved = self.stage.moved if self._live else self._follow()
        if not (weight := self._weight(answer, count)):
            answer = self.stage.skipped()
        reached = answer.has_gradient
        self._reached |= reached or not math.isfinite(answer.loss)
        if last and not self._reached and (weight or self.ranks is None):
            raise RuntimeError(remarks.NO_GRADIENT if weight else remarks.ALL_SKIPPED)
        gradient = self.layout.flatten(answer.gradients) if reached else None
        loss = answer.loss if reached or math.isfinite(answer.loss) else math.inf
        edited = answer.edited or self.stage.moved is not None
        edited |= self._live and self._watch.others_have_moved(last=last)
        total = self._summed_visit(Visit(loss, gradient, count, weight, moved, edited), x)
        return self._visit_with_prior(total, x, trial)

    def announce_blocks(self, order: list[int]) -> None:
        self.blocks.announce([block for block in order if block < len(self.blocks)])
        self.stage.weighs = self._is_uneven or not self.mean_density
        self.modules.begin_pass()

    def evaluate_block(self, block: int, x: Tensor, *, trial: bool) -> Task[Block]:
        self.charge(self.counts.item(block))
        local = Visit(0.0, None, 0, 0.0)
        if block < len(self.blocks):
            self.buffers.rewind()
            looks = self._watch.in_block(block, len(self.blocks))
            local = self._block_of((yield Request(block, x, trial=trial, looks=looks)), block)
        whole = self._whole_block(block, local, x)
        if self.prior is None:
            return whole
        value, gradient = self.prior(x, trial=trial)
        return whole._replace(loss=whole.loss + value, gradient=gradient.add_(whole.gradient))

    @contextmanager
    def tabulating(self, wanted: bool) -> Iterator[None]:
        self._table = [] if wanted else None
        try:
            yield
        finally:
            self._table = None

    def _summed(self, local: Evaluation, x: Tensor, share: float) -> tuple[Evaluation, float]:
        mean, density = super()._summed(local, x, share)
        if (table := self._table) is not None:
            table += [Visit(0.0, None, 0, 0.0)] * (len(self.counts) - len(table))
            mean.table = [self._whole_block(*row, x).gradient for row in enumerate(table)]
            self._table = None
        return mean, density

    def _block_of(self, answer: Answer, block: int) -> Visit:
        """This rank's part of a block."""
        if not (weight := self._weight(answer, count := self.blocks.counts.item(block))):
            return Visit(0.0, None, count, 0.0)
        return Visit(answer.loss, self.layout.joined(answer.gradients), count, weight)

    def _whole_block(self, block: int, local: Visit, x: Tensor) -> Block:
        """The mean over the ranks. A block that all have skipped has a loss of zero."""
        loss, gradient, _, weight, *_ = self._summed_visit(local, x)
        return Block(block, x, loss, torch.zeros_like(x) if gradient is None else gradient, weight)

    def accept(self, evaluation: Evaluation | None) -> None:
        self.buffers.keep(self.buffers.read() if evaluation is None else evaluation.memo or {})

    def _local_pass(self, x: Tensor, gradient: bool, trial: bool) -> Task[Evaluation]:
        self._watch.begin_pass()
        # Where each batch has weighed as its size, it is enough to make sure of that now and then.
        unsure = self._is_uneven or not (trial and self.mean_density) or self._watch.is_rare
        many, count = self.counts.size > 1 or self.ranks is not None, self.blocks.counts.size
        self.stage.weighs, blocks = unsure and self.has_batches and many, range(count)
        mean = yield from self._mean(x, blocks, self.samples, gradient, full=True, trial=trial)
        self.modules.end_pass()
        mean.memo, self.drift = self.buffers.after_pass(count)
        return mean

    def _local_part(self, x: Tensor, blocks: list[int], samples: int) -> Task[Evaluation]:
        return (yield from self._mean(x, blocks, samples, True, full=False, trial=True))

    def _mean(
        self,
        x: Tensor,
        blocks: Sequence[int],
        samples: int,
        gradient: bool,
        *,
        full: bool,
        trial: bool,
    ) -> Task[Evaluation]:
        """The answers' mean, times these blocks' share of so many `samples`. It does not wait."""
        self.buffers.rewind()
        self.blocks.announce(blocks)
        total = torch.zeros_like(x) if gradient else x.new_empty(0)
        views = self.layout.views(total) if gradient else []
        counts = self.blocks.counts[blocks].tolist()
        answers: list[Answer] = []
        batch_weights, unit, reached, eps = [], 0.0, False, self.layout.eps
        for block, count in zip(blocks, counts, strict=True):
            looks = self._watch.in_pass(block, len(blocks), trial) if full else Looks()
            answer = yield Request(block, x, gradient=gradient, full=full, trial=trial, looks=looks)
            x = x if (moved := self._follow(trial)) is None else moved
            if self._table is not None:
                self._table.append(self._block_of(answer, block))
            if weight := self._weight(answer, count):
                # Weights are counted in samples, so that those in proportion to the sizes change no
                # rounding.
                unit = unit or weight / count
                reached = reached or answer.has_gradient
                if gradient:
                    accumulate(views, answer.gradients, weight / unit / samples)
            elif trial and block in self._weighty:  # as when the loop skips a loss of NaN
                answer, weight, unit = self.stage.rejected(), count * (unit or 1), unit or 1
            answers.append(answer := answer if weight else self.stage.skipped())
            eps = answer.eps if answer.eps > eps else eps
            batch_weights.append(weight)
        shares, scale = [weight / (unit or 1) for weight in batch_weights], 1.0
        self._is_uneven |= shares != counts
        if unit and shares != counts and sum(shares) != sum(counts):
            total.mul_(scale := sum(counts) / sum(shares))
            shares = [scale * share for share in shares]
        self.density = unit / scale if any(counts) else None
        mean = Mean([answer.loss for answer in answers], shares, samples)
        evaluation = Evaluation(x, mean, total, eps)
        if full:
            self._watch.review(answers, batch_weights, self.blocks.is_sized)
            if not trial:
                self._weighty = {block for block, weight in enumerate(batch_weights) if weight}
            if unit and gradient and not reached and math.isfinite(evaluation.loss):
                raise RuntimeError(remarks.NO_GRADIENT)
        return evaluation

    def _local_comparison(
        self, block: int, x: Tensor, earlier: Tensor | Evaluation
    ) -> Task[Comparison]:
        old = earlier if isinstance(earlier, Tensor) else earlier.z
        change, count = torch.zeros_like(x), self.blocks.counts.item(block)
        views = self.layout.views(change)
        self.buffers.rewind()
        before = yield Request(block, old)
        weight = self._weight(before, count)
        # The algorithm weighs a block by its samples, so this is what its loss counts beyond that.
        factor = weight / (count * self.mean_density) if count and self.mean_density else 1.0
        accumulate(views, before.gradients if weight else [None] * len(views), -factor)
        slope = dot(change, old - x)
        self.buffers.rewind()
        after = yield Request(block, x)
        accumulate(views, after.gradients if weight else [None] * len(views), factor)
        loss, earlier_loss = dots(after.loss, before.loss) if weight else (0.0, 0.0)
        return Comparison(factor * loss, factor * earlier_loss, slope, change)

    def _seed_of(self, request: Request) -> int:
        return self._seed + self.batches.order.item(request.block)

    def _varies(self, answer: Answer, again: Callable[[], Answer]) -> bool:
        """Whether a second evaluation gives another answer. It leaves no trace in the buffers."""
        answer.gradients[:] = [g if g is None else g.clone() for g in answer.gradients]
        buffers, other = self.buffers.read(), again()
        write(buffers)
        first, second = (self.layout.flatten([*own.gradients]) for own in (answer, other))
        loss, other_loss = dots(answer.loss, other.loss)
        return math.isfinite(loss + dot(first, first)) and not (
            loss == other_loss and torch.equal(first, second)
        )

    def _weight(self, answer: Answer, count: int) -> float:
        """The batch's weight: what the user gave, or what the loss shows, or else its size."""
        weight = answer.weight
        if weight is None and answer.terms:
            weight = weight_of(answer.terms, is_sized=self.blocks.is_sized)
        return count if weight is None or not count else weight

    def _follow(self, remark: bool = False) -> Tensor | None:
        """The weights that the loss has set, if any. Several ranks could not agree on them."""
        if (moved := self.stage.moved) is None or self.as_torch:
            return moved
        self._watch.note_move(remark=remark)
        return moved if self.ranks is None else None
