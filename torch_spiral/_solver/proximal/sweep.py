"""One proximal sweep. With `D` for the metric, block `b` takes the step

    q  =  ∇f_b(x), or with an anchor u:  ∇f_b(x) − ∇f_b(u) + ∇f(u)
    w  =  x − γ q / D
    y  =  w + (pull − rate) (w − slow)
    slow  +=  pull (w − slow)
    x  =  prox(y, γ / D)

With `pull = rate` this is the proximal gradient step, and `slow` a mean of its iterates. With
`pull = 1` it is Nesterov's method. The sweep ends on the prox of a mean of `slow`.
"""

import math

import torch
from torch import Tensor

from ..._basics.scalars import dot, dots, norm
from ..._core.evaluation import Evaluation
from ..oracle import Block, Task
from ..position import Position
from ..sweep.progress import Typical
from .metric import Metric
from .plan import Tests, plan
from .stepsizes import Stepsizes, Test

# Momentum fades at the rate `2 / (t + 1)` in step `t`, but at least at `LEAST_FADE / blocks`.
LEAST_FADE = 1.5
FASTEST_RATE = 0.3  # the most that this rate may be
# Step `t` has the weight `RECENCY / t` in the mean of `slow`. An anchor leaves less noise to
# average out.
RECENCY, ANCHORED_RECENCY = 5, 10
# The first test is repeated up to so often, until its step is within the factor `FIT` of the
# stepsize that it finds.
FIRST_TRIES, FIT = 8, 2.0
MOST_CUTS = 6  # after so many steps out of the loss's domain, the sweep ends where it is
# A prox that iterates takes so many of its steps for each block, and so many for the result.
ROUGH_STEPS, LAST_STEPS = 2, 16


class Sweep:
    """The steps from `start`, where `anchor` may be a full pass."""

    def __init__(self, position: Position, start: Tensor, anchor: Evaluation | None) -> None:
        self._oracle, self._penalty, self._anchor = position.oracle, position.penalty, anchor
        self._seed = position.method.seed, position.state.iterations
        self.metric = Metric(self._oracle.slots, self._penalty, start)
        self._starts, self._proxes = self._penalty.warm_starts(anchor.starts if anchor else None)
        self._x = self._tested = self._safe = start
        self._slow: Tensor | None = None
        self._mean, self._stepsize = start, 0.0
        self.stepsizes: Stepsizes | None = None
        self.steps = 0  # the steps taken so far
        self.steepness = 0.0  # the norm of the first gradient

    def run(self, samples: float) -> Task[Tensor | None]:
        """Evaluate at most so many samples, and return the end; or `None` if it is given up."""
        oracle, counts, cuts, typical = self._oracle, self._oracle.counts, 0, Typical()
        self._end = oracle.spent + samples
        turns = [*plan(counts, samples, self._anchor, self._seed)]
        is_announced = False  # the first test, and a cut, depart from the plan
        for count, (index, tests, evaluations) in enumerate(turns, 1):
            if not self._affords(index, evaluations):
                break
            if not is_announced:
                coming = turns[count - 1 :] if count > 1 else turns[:1]
                oracle.announce_blocks(
                    [own.block for own in coming for _ in range(own.evaluations)]
                )
                is_announced = count > 1
            block = yield from self._evaluate(index, self._x, trial=count > 1)
            at_anchor = block and (yield from self._at_anchor(index))
            if block is None or (self._anchor and at_anchor is None):
                if self.stepsizes is None or (cuts := cuts + 1) > MOST_CUTS:
                    break
                self.stepsizes.cut()
                self._x, self._slow, is_announced = self._safe, None, False
                continue
            self.metric.add(block.gradient)
            if tests and not (yield from self._test(block, at_anchor, tests, count)):
                return None
            typical = typical.after(block.weight, counts.item(index))
            share = typical.worth(block.weight) * len(counts) / oracle.samples
            if self._anchor is None or at_anchor is None:
                estimate = block.gradient * share
            else:
                estimate = torch.add(self._anchor.gradient, block.gradient - at_anchor, alpha=share)
            self._step(estimate, count)
        if not self.steps:
            return None
        for start in self._starts:
            start.steps = LAST_STEPS
        return self._penalty.prox(self._mean, self._steps, self._proxes)

    def _affords(self, index: int, evaluations: int) -> bool:
        return self._oracle.spent + evaluations * self._oracle.counts.item(index) <= self._end

    def _evaluate(self, index: int, x: Tensor, *, trial: bool = True) -> Task[Block | None]:
        """The block at `x`, if all of that is finite."""
        block = yield from self._oracle.evaluate_block(index, x, trial=trial)
        return block if math.isfinite(sum(dots(block.loss, block.gradient.sum()))) else None

    def _at_anchor(self, index: int) -> Task[Tensor | None]:
        """The block's gradient at the anchor, from its table or from a second evaluation."""
        if (anchor := self._anchor) is None:
            return None
        if anchor.table is not None:
            return anchor.table[index]
        block = yield from self._evaluate(index, anchor.z)
        return block and block.gradient

    def _test(self, block: Block, at_anchor: Tensor | None, tests: Tests, count: int) -> Task[bool]:
        """Renew the stepsizes. False says that the sweep cannot go on, or would not pay."""
        if Tests.OWN in tests:
            self._stepsize = 0.0  # which renews `_steps`
            if not self.metric.renew(block.gradient):
                return False
            # A weight that one block alone touches gets one step a pass, as from a full pass.
            if 4 * count >= max(len(self._oracle.counts), 16) and self.metric.are_local(count):
                return False
        if (stepsizes := self.stepsizes) is None:
            self.stepsizes = yield from self._first_stepsizes(block)
            return self.stepsizes is not None
        if Tests.OWN in tests and (test := (yield from self._own_step(block, stepsizes.short))):
            stepsizes.along_its_own(test)
        if Tests.OTHERS in tests and (test := (yield from self._probe(block))):
            stepsizes.along_anothers(test)
        if Tests.WAY in tests and (test := (yield from self._way_back(block, at_anchor))):
            stepsizes.along_the_way(test)
        return True

    def _first_stepsizes(self, block: Block) -> Task[Stepsizes | None]:
        """Test the first block's step until it fits, from the one that would zero its loss."""
        self.steepness, found = norm(block.gradient), None
        stepsize = (
            abs(float(block.loss)) / dot(block.gradient, block.gradient / self.metric.diagonal) or 1
        )
        for _ in range(FIRST_TRIES):
            if not self._affords(block.number, 1):
                break
            if (test := (yield from self._own_step(block, stepsize))) is None:
                stepsize /= FIT**4
                continue
            found = Stepsizes(test, anchored=self._anchor is not None)
            if 1 / FIT < stepsize * test.curvature < FIT:
                break
            stepsize = found.short
        return found

    def _own_step(self, block: Block, stepsize: float) -> Task[Test | None]:
        self._move = torch.div(block.gradient, self.metric.diagonal).mul_(-stepsize)
        return self._probe(block)

    def _probe(self, block: Block) -> Task[Test | None]:
        """Test the block along the last own step, within the constraints."""
        x = self._penalty.project(block.x + self._move)
        other = yield from self._evaluate(block.number, x)
        return other and Test.of(x - block.x, other.gradient - block.gradient, self.metric.diagonal)

    def _way_back(self, block: Block, gradient: Tensor | None) -> Task[Test | None]:
        """Test the block against its `gradient` at the anchor, or else at the last test's point."""
        x = self._tested
        if gradient is None:
            self._tested, earlier = block.x, (yield from self._evaluate(block.number, x))
            if earlier is None:
                return None
            gradient = earlier.gradient
        return Test.of(block.x - x, block.gradient - gradient, self.metric.diagonal)

    def _step(self, estimate: Tensor, count: int) -> None:
        assert self.stepsizes is not None
        metric, blocks = self.metric, len(self._oracle.counts)
        rate = min(max(2 / (count + 1), LEAST_FADE / blocks), FASTEST_RATE)
        stepsize, pull = self.stepsizes.at(rate)
        if not stepsize <= self._stepsize <= 1.05 * stepsize:
            self._stepsize, self._flat_steps = stepsize, stepsize / metric.diagonal
            self._steps = self._penalty.steps_of(self._flat_steps)
            for start in self._starts:
                start.steps, start.slack = ROUGH_STEPS, stepsize * norm(estimate) / len(estimate)
        estimate.clamp_(metric.low, metric.high)
        w = torch.addcmul(self._x, estimate, self._flat_steps, value=-1, out=estimate)
        if self._slow is None:
            self._slow, self._mean = w.clone(), w.clone()
        y = torch.lerp(self._slow, w, 1 + pull - rate)
        self._slow.lerp_(w, pull)
        recency = RECENCY if self._anchor is None else ANCHORED_RECENCY
        self._mean.lerp_(self._slow, min(recency / count, 1.0))
        self.steps += 1
        self._safe, self._x = self._x, self._penalty.prox(y, self._steps, self._proxes)
