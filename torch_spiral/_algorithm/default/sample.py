"""A sample of the blocks of a large sum: how it is drawn, and the loss that stands for the sum."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..._basics.scalars import norm
from ..._core.evaluation import Evaluation
from ..oracle import Comparison, Oracle, Task
from ..position import Position
from ..rounding import spacing
from ..table import visiting_order

# The share of the blocks in a sample: in the first round, later, and if those mislead. Small
# samples, often renewed, did best. But one of fewer than `SMALLEST` rows is mostly overhead.
FIRST_SHARE, SHARE, MOST_SHARE, SMALLEST = 1 / 256, 1 / 32, 1 / 4, 200
MOST_NOISE = 1.5  # of the gradient, in a sample that can do without a correction


def sample_size(oracle: Oracle, share: float) -> int:
    """The blocks in a sample."""
    return max(round(max(share, SMALLEST / oracle.samples) * len(oracle.counts)), 1)


def draw_samples(position: Position, size: int) -> Iterator[np.ndarray]:
    """Each has a block from each of `size` runs, since the data may be sorted by class or time."""
    blocks = len(position.oracle.counts)
    order = visiting_order(position.method, blocks, position.state.iterations)
    runs = (itertools.cycle(order[order * size // blocks == run]) for run in range(size))
    return map(np.array, zip(*runs, strict=True))


def choose_share(position: Position) -> Task[tuple[float, bool]]:
    """Grow a sample until its gradient at `z` is near the true one. Return its share, and if it is.

    That is the norm test of Byrd, Chin, Nocedal and Wu (2012). It fails at a start near the
    solution, and for a few blocks that are sorted by class.
    """
    oracle, z = position.oracle, position.z
    share, size = FIRST_SHARE, 0
    while True:
        last = size
        if (size := sample_size(oracle, share)) > last:
            own = yield from oracle.evaluate_some(z.z, next(draw_samples(position, size)))
            if norm(own.gradient - z.gradient) <= MOST_NOISE * z.optimality:
                return share, True
        if share >= MOST_SHARE:
            return share, False
        share *= 2


def measure_stiffness(position: Position) -> Task[None]:
    """Set the stepsize from the curvature of a small sample, along its own gradient."""
    oracle, z = position.oracle, position.z
    blocks = next(draw_samples(position, sample_size(oracle, FIRST_SHARE)))
    own = yield from oracle.evaluate_some(z.z, blocks)
    length = spacing(own.eps) * own.size / (own.gradient_norm or 1.0)
    x = z.penalty.project(torch.add(z.z, own.gradient, alpha=-length))
    change = (yield from oracle.evaluate_some(x, blocks)).gradient - own.gradient
    if 0 < (curvature := norm(change) / (norm(x - z.z) or math.inf)) < math.inf:
        position.rescale(curvature)


class Sampled(Evaluation):
    """Of the loss of a stage."""

    sampled = True


class Sample(Oracle):
    """The loss of a stage."""

    def __init__(self, whole: Oracle, blocks: np.ndarray, centre: Tensor, damping: float) -> None:
        super().__init__(whole.counts[blocks])
        self._whole, self._blocks, self.centre, self.damping = whole, blocks, centre, damping
        self._correction: Tensor | None = None

    def begin(self, anchor: Evaluation | None) -> Task[Evaluation]:
        """Take the gradient of the whole sum from `anchor`, and evaluate the centre."""
        if anchor is None:
            return (yield from self.evaluate(self.centre))
        self.charge(self.samples)
        own = yield from self._whole.evaluate_some(anchor.z, self._blocks)
        self._correction = anchor.gradient - own.gradient
        if anchor.z is self.centre:
            return Sampled(anchor.z, own.loss, anchor.gradient, anchor.eps)
        return (yield from self.evaluate(self.centre))

    def evaluate(self, x: Tensor, *, gradient: bool = True, trial: bool = True) -> Task[Evaluation]:
        self.charge(self.samples)
        own, step = (yield from self._whole.evaluate_some(x, self._blocks)), x - self.centre
        slope = self._correction
        squared, along = own.dots((step, step), 0.0 if slope is None else (slope, step))
        total = torch.add(own.gradient, step, alpha=self.damping)
        loss = own.loss + along + self.damping / 2 * squared
        return Sampled(x, loss, total if slope is None else total.add_(slope), own.eps)

    def compare(self, block: int, x: Tensor, earlier: Tensor | Evaluation) -> Task[Comparison]:
        raise NotImplementedError("A stage makes no sweep.")
