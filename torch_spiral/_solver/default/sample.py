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

# A sample holds this share of the blocks, since small ones that are often renewed do best. But it
# has at least `SMALLEST` rows, or evaluating it would be mostly overhead.
SHARE, SMALLEST = 1 / 32, 200


def sample_size(oracle: Oracle) -> int:
    """The number of blocks in a sample."""
    return max(round(max(SHARE, SMALLEST / oracle.samples) * len(oracle.counts)), 1)


def draw_samples(position: Position) -> Iterator[np.ndarray]:
    """Draw samples that each span the data, since that may be sorted by class or time."""
    blocks, size = len(position.oracle.counts), sample_size(position.oracle)
    order = visiting_order(position.method, blocks, position.state.iterations)
    runs = (itertools.cycle(order[order * size // blocks == run]) for run in range(size))
    return map(np.array, zip(*runs, strict=True))


def measure_stiffness(position: Position) -> Task[None]:
    """Set the stepsize from the curvature of a sample, along its own gradient."""
    oracle, z, blocks = position.oracle, position.z, next(draw_samples(position))
    own = yield from oracle.evaluate_some(z.z, blocks)
    length = spacing(own.eps) * own.size / (own.gradient_norm or 1.0)
    x = z.penalty.project(torch.add(z.z, own.gradient, alpha=-length))
    change = (yield from oracle.evaluate_some(x, blocks)).gradient - own.gradient
    if 0 < (curvature := norm(change) / (norm(x - z.z) or math.inf)) < math.inf:
        position.rescale(curvature)


class Sampled(Evaluation):
    """An evaluation of a stage's loss, which is on a sample of the blocks."""

    sampled = True


class Sample(Oracle):
    """The loss of a stage."""

    def __init__(self, whole: Oracle, blocks: np.ndarray, centre: Tensor, damping: float) -> None:
        super().__init__(whole.counts[blocks])
        self._whole, self._blocks, self.centre, self.damping = whole, blocks, centre, damping

    def begin(self, anchor: Evaluation) -> Task[Evaluation]:
        """Take the gradient of the whole sum from `anchor`, and evaluate the centre."""
        self.charge(self.samples)
        own = yield from self._whole.evaluate_some(anchor.z, self._blocks)
        self._correction = anchor.gradient - own.gradient
        if anchor.z is self.centre:
            return Sampled(anchor.z, own.loss, anchor.gradient, anchor.eps)
        return (yield from self.evaluate(self.centre))

    def evaluate(self, x: Tensor, *, gradient: bool = True, trial: bool = True) -> Task[Evaluation]:
        self.charge(self.samples)
        own, step = (yield from self._whole.evaluate_some(x, self._blocks)), x - self.centre
        squared, along = own.dots((step, step), (self._correction, step))
        total = torch.add(own.gradient, step, alpha=self.damping).add_(self._correction)
        return Sampled(x, own.loss + along + self.damping / 2 * squared, total, own.eps)

    def compare(self, block: int, x: Tensor, earlier: Tensor | Evaluation) -> Task[Comparison]:
        raise NotImplementedError("A stage makes no sweep.")
