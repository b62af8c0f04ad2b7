"""The dual of isotropic total variation: the flows from one point have a norm of at most `amount`.

Unlike the other kind it cannot be clipped to its bounds afterwards, so each step heeds them.
"""

import math
from collections.abc import Callable

from torch import Tensor

from .._basics.scalars import dots, epsilon
from ._base import long_sum
from ._variation_grid import Flow, Grid


def lengths(edges: Tensor) -> Tensor:
    """The norm of each point's edges, without the overflow of their squares."""
    first, *others = edges.unbind()
    for row in others:
        first = first.hypot(row)
    return first


class IsotropicFlow(Flow):
    """`clip` maps a flat tensor into the bounds, if there are any."""

    def __init__(
        self,
        grid: Grid,
        amount: float,
        guess: Tensor | None,
        clip: Callable[[Tensor], Tensor] | None,
    ) -> None:
        super().__init__(grid, amount, guess)
        self._clip = clip

    def _patience(self, steps: int) -> float:
        """Its flows may creep along their spheres, so that records become ever rarer."""
        return super()._patience(steps) + steps / 2

    def _step(self, start: Tensor) -> Tensor:
        grid = self.grid
        if self._clip is None:
            new = self._ascent(start).mul_(grid.exists)
        else:
            new = (
                grid.jumps(self._clip(grid.inflow(start).add_(grid.x))).mul_(self.rate).add_(start)
            )
        return new.div_(new.div(self.amount).square_().sum(0).sqrt_().clamp_(min=1))

    def _flattened(self) -> tuple[Tensor, float]:
        """The regions' means, and a bound on their root mean square error, from the duality gap."""
        grid, inflow, pulls = self.grid, self.grid.inflow(self.flow), self.flow / self.amount
        free, clip = inflow + grid.x, self._clip or Tensor.clone
        is_slack = lengths(pulls) < 1 - 8 * epsilon(pulls)
        opposed = (grid.jumps(estimate := clip(free)) * pulls).sum(0) <= 0
        flat = clip(self._means((is_slack | opposed).expand_as(pulls), inflow)[0])
        # ‖j‖ − ⟨j, p⟩ for the jumps j and the unit pulls p, in a form that does not cancel.
        sizes = lengths(jumps := grid.jumps(flat))
        turns = (jumps / sizes.where(sizes > 0, 1)).sub_(pulls).square_().sum(0).mul_(sizes)
        moved = flat - estimate
        twice, squared, held = dots(long_sum(turns), (moved, moved), (moved, estimate - free))
        return flat, math.sqrt(max(self.amount * twice + squared + 2 * held, 0) / len(flat))
