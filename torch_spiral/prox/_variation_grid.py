"""The prox of total variation along several dimensions, by its dual (Beck and Teboulle, 2009).

The dual is a flow between neighbours, of at most `amount` on each edge. The prox is `x` plus what
flows in. Where a flow is below its limit the two ends are equal, so once the flows have settled,
the mean over each region of such edges gives flat pieces that are exactly flat.
"""

import functools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._basics.scalars import dots, epsilon, widest

STEPS = 16  # between two looks at the progress
MOST_LOOKS = 4000
IDLE_STEPS = 2  # times the grid's side: the steps without a record after which rounding has won

Allowance = Callable[[Tensor], float]  # the error to allow in each entry, given the flat result


class Grid:
    """The edges of a flattened tensor. A flow has a row of them for each of `dims`."""

    def __init__(self, x: Tensor, dims: Sequence[int]) -> None:
        self.x, self.side = x.reshape(-1), sum(x.shape[d] for d in dims)
        self.strides = [math.prod(x.shape[d + 1 :]) for d in dims]
        exists = x.new_ones(len(dims), *x.shape)
        for row, d in zip(exists, dims, strict=True):
            row.select(d, -1).zero_()
        self.exists = exists.flatten(1)

    def jumps(self, w: Tensor) -> Tensor:
        """The differences of a flat `w` along the edges."""
        jumps = torch.zeros_like(self.exists)
        for row, stride in zip(jumps, self.strides, strict=True):
            torch.sub(w[stride:], w[:-stride], out=row[:-stride])
        return jumps.mul_(self.exists)

    def inflow(self, flow: Tensor) -> Tensor:
        """The net flow into each entry."""
        rows = flow.unbind()
        total = functools.reduce(torch.add, rows) if len(rows) > 1 else rows[0].clone()
        for row, stride in zip(rows, self.strides, strict=True):
            total[stride:].sub_(row[:-stride])
        return total

    def regions(self, tied: Tensor) -> Tensor:
        """For each entry, the first of those that `tied` edges connect it with."""
        rows, starts = (tied & (self.exists > 0)).nonzero().unbind(1)
        ends = starts + starts.new_tensor(self.strides)[rows]
        labels = torch.arange(len(self.x), device=self.x.device)
        while len(starts):  # hook each tree to its least neighbour, and flatten the trees
            labels.scatter_reduce_(0, starts.maximum(ends), starts.minimum(ends), "amin")
            while not torch.equal(labels, labels := labels[labels]):
                pass
            starts, ends = labels[starts], labels[ends]
            apart = (starts != ends).nonzero()[:, 0]
            starts, ends = starts[apart], ends[apart]
        return labels


def region_means(x: Tensor, labels: Tensor) -> Tensor:
    """Each entry of a flat `x` replaced by the mean of its region."""
    sums = torch.zeros_like(x, dtype=widest(x)).index_add_(0, labels, x.to(widest(x)))
    counts = torch.zeros_like(sums).index_add_(0, labels, torch.ones_like(sums))
    return sums.div_(counts).to(x.dtype)[labels]


class Flow:
    """Accelerated projected gradient steps on the dual."""

    def __init__(self, grid: Grid, amount: float, guess: Tensor | None) -> None:
        self.grid, self.amount, self.rate = grid, amount, 1 / (4 * len(grid.strides))
        # The differences of `x` are taken apart, so that its offset does not round the flow's.
        self._drive = grid.jumps(grid.x).mul_(self.rate)
        self.flow = self._ahead = torch.zeros_like(self._drive) if guess is None else guess * amount
        self._count = 0

    def advance(self, steps: int) -> tuple[Tensor, Tensor]:
        """Return the extrapolated start of the last step, and the flow before it."""
        for _ in range(steps):
            start, last = self._ahead, self.flow
            self.flow, self._count = self._step(start), self._count + 1
            self._ahead = torch.lerp(last, self.flow, 1 + (self._count - 1) / (self._count + 2))
        return start, last

    def estimate(self) -> Tensor:
        """The prox that the flow implies."""
        return self.grid.inflow(self.flow).add_(self.grid.x)

    def settle(self, allowed: Allowance) -> Tensor:
        """The prox to the accuracy that is `allowed`, or as near as rounding lets it be."""
        goal, best, idle = None, math.inf, 0
        for look in range(MOST_LOOKS):
            step, move = ((self.flow - earlier).view(-1) for earlier in self.advance(STEPS))
            largest, onward = dots(step.abs().max(), (step, move))
            if onward < 0:
                self._ahead, self._count = self.flow, 0
            best, idle = (largest, 0) if largest < best else (best, idle + STEPS)
            if largest <= 2 * epsilon(step) * self.flow.abs().max() or idle > self._patience(
                look * STEPS
            ):
                break
            goal = allowed(self.estimate()) if goal is None else goal
            if largest <= self.rate * goal:
                flat, missed = self._flattened()
                if missed <= (error := allowed(flat)):
                    return flat
                goal = largest / self.rate * error / missed / 2
        return self._flattened()[0]

    def _patience(self, steps: int) -> float:
        """The steps without a record, after so many in all, that show rounding to have won."""
        return IDLE_STEPS * self.grid.side

    def _step(self, start: Tensor) -> Tensor:
        return self._ascent(start).clamp_(-self.amount, self.amount).mul_(self.grid.exists)

    def _ascent(self, start: Tensor) -> Tensor:
        """A gradient step on the dual, before the limit on the flows."""
        inflow, new = self.grid.inflow(start), start + self._drive
        new.sub_(inflow, alpha=self.rate)
        for row, stride in zip(new.unbind(), self.grid.strides, strict=True):
            row[:-stride].add_(inflow[stride:], alpha=self.rate)
        return new

    def _flattened(self) -> tuple[Tensor, float]:
        """The regions' means: the exact prox of an input that differs by at most the second."""
        grid, inflow = self.grid, self.grid.inflow(self.flow)
        jumps = grid.jumps(grid.x).add_(grid.jumps(inflow))
        tied = (self.flow.abs() < self.amount) | (jumps * self.flow.sign() <= 0)
        flat, missed = self._means(tied, inflow)
        return flat, missed.abs_().max().item()

    def _means(self, tied: Tensor, inflow: Tensor) -> tuple[Tensor, Tensor]:
        """The means of the estimate over the regions of `tied` edges, and what they leave."""
        base = self.grid.x[labels := self.grid.regions(tied)]  # so that an offset costs no digits
        offsets = (self.grid.x - base).add_(inflow)
        means = region_means(offsets, labels)
        return base.add_(means), offsets.sub_(means)
