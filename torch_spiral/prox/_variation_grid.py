"""The prox of total variation along several dimensions, by its dual (Beck and Teboulle, 2009).

The dual is a flow between neighbours, of at most `amount` on each edge. The prox is `x` plus what
flows in. Where a flow is below its limit the two ends are equal, so once the flows have settled,
the mean over each region of such edges gives flat pieces that are exactly flat.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._basics.scalars import dots, epsilon, widest

STEPS = 16  # between two looks at the progress
MOST_LOOKS = 4000
IDLE_STEPS = 2  # times the grid's side: the steps without a record after which rounding has won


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
        return torch.stack([w.roll(-stride) for stride in self.strides]).sub_(w).mul_(self.exists)

    def inflow(self, flow: Tensor) -> Tensor:
        """The net flow into each entry."""
        total = flow.sum(0)
        for row, stride in zip(flow, self.strides, strict=True):
            total[stride:] -= row[:-stride]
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
        self._drive, self._high = grid.jumps(grid.x).mul_(self.rate), amount * grid.exists
        self._low = -self._high
        self.flow = self._ahead = torch.zeros_like(self._drive) if guess is None else guess * amount
        self._count = 0

    def advance(self, steps: int) -> tuple[Tensor, Tensor]:
        """Return the last step, from its extrapolated start and from the flow before."""
        grid, rate = self.grid, self.rate
        for _ in range(steps):
            start, last = self._ahead, self.flow
            inflow, new = grid.inflow(start), start + self._drive
            new.sub_(inflow, alpha=rate)
            for row, stride in zip(new, grid.strides, strict=True):
                row[:-stride].add_(inflow[stride:], alpha=rate)
            self.flow, self._count = new.clamp_(self._low, self._high), self._count + 1
            self._ahead = torch.lerp(last, new, 1 + (self._count - 1) / (self._count + 2))
        return (new - start).view(-1), (new - last).view(-1)

    def estimate(self) -> Tensor:
        """The prox that the flow implies."""
        return self.grid.inflow(self.flow).add_(self.grid.x)

    def settle(self, error: float) -> Tensor:
        """The exact prox of an input within `error` of `x`, or as near as rounding lets it be."""
        goal, best, idle = error, math.inf, 0
        for _ in range(MOST_LOOKS):
            step, move = self.advance(STEPS)
            largest, onward = dots(step.abs().max(), (step, move))
            if onward < 0:
                self._ahead, self._count = self.flow, 0
            best, idle = (largest, 0) if largest < best else (best, idle + STEPS)
            if (
                largest <= 2 * epsilon(step) * self.flow.abs().max()
                or idle > IDLE_STEPS * self.grid.side
            ):
                break
            if largest <= self.rate * goal:
                flat, missed = self._flattened()
                if missed <= error:
                    return flat
                goal = largest / self.rate * error / missed / 2
        return self._flattened()[0]

    def _flattened(self) -> tuple[Tensor, float]:
        """The regions' means, and the most that they differ from `estimate`."""
        grid, inflow = self.grid, self.grid.inflow(self.flow)
        jumps = grid.jumps(grid.x).add_(grid.jumps(inflow))
        labels = grid.regions((self.flow.abs() < self._high) | (jumps * self.flow.sign() <= 0))
        base = grid.x[labels]  # so that an offset costs no digits
        offsets = (grid.x - base).add_(inflow)
        means = region_means(offsets, labels)
        return base.add_(means), offsets.sub_(means).abs_().max().item()
