"""The diagonal metric of a proximal sweep, learnt from the sizes of the blocks' gradients."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._basics.scalars import dots
from ..._basics.slots import Slot
from ..._core.penalty import Penalty

# The metric is this power of the mean squared gradient. Those squares show the curvature only where
# noise dominates them, so most of their spread is left out.
POWER = 1 / 3
DAMPING = 0.3  # this share of a tensor's mean metric is added to each of its entries
DIRECTIONS_DAMPING = 0.01  # that share for the diagonal that the direction starts from
FADE = 0.3  # the factor on the sums of squares at each renewal
# An entry of the gradient is clipped at so many times its root mean square. That bounds the step
# of a weight whose curvature the blocks so far have not shown.
CLIP = 4.0
# Blocks have weights of their own if together they touch this share of the sum of what each
# touches.
APART = 0.8


class Metric:
    """`diagonal` has a harmonic mean of 1, when each entry counts as its squared gradient does."""

    diagonal: Tensor
    low: Tensor  # the bounds of a clipped gradient
    high: Tensor

    def __init__(self, slots: Sequence[Slot], penalty: Penalty, x: Tensor) -> None:
        self._slots, self._penalty = slots, penalty
        self._squares, self._count = torch.zeros_like(x), 0.0
        self._densities: list[float] = []  # the share of each tensor's entries that a block touches

    def add(self, gradient: Tensor) -> None:
        """Take in the gradient of one block."""
        self._squares.addcmul_(gradient, gradient)
        self._count += 1

    def renew(self, gradient: Tensor) -> bool:
        """Fit the metric to the gradients so far, of which this is the last.

        It returns false if those are all zero or not finite.
        """
        squares = self._squares / self._count
        self._penalty.tie(squares)
        parts = [squares[slot.start : slot.stop] for slot in self._slots]
        now = self._shares_of_nonzeros(gradient)
        self._densities = [(a + b) / 2 for a, b in zip(now, self._densities or now, strict=True)]
        self.diagonal, self.high = torch.ones_like(squares), torch.zeros_like(squares)
        self._seen = seen = self._shares_of_nonzeros(squares)
        for slot, part, density, share in zip(
            self._slots, parts, self._densities, seen, strict=True
        ):
            if density and share:
                # From here on the mean is over the blocks that touch an entry.
                own, span = part * (share / density), slice(slot.start, slot.stop)
                self.high[span] = CLIP * own.sqrt().clamp_(min=own.sqrt().mean() / share)
                typical = own.pow_(POWER).mean() / share
                self.diagonal[span] = own.where(own > 0, typical).add_(typical, alpha=DAMPING)
        weighted, total = dots((squares / self.diagonal).sum(), squares.sum())
        if not 0 < weighted < math.inf:
            return False
        self.diagonal *= weighted / total
        self.low = -self.high
        self._squares *= FADE
        self._count *= FADE
        return True

    def curvature(self) -> Tensor:
        """An estimate of the Hessian's diagonal, up to a factor, for the direction to start from.

        A linesearch guards the direction, so this takes a higher power of the squares than a sweep.
        """
        squares = self._squares / self._squares.max()
        self._penalty.tie(squares)
        for slot in self._slots:
            part = squares[slot.start : slot.stop]
            mean, roots = part.mean(), part.sqrt_()
            roots.add_(roots.mean(), alpha=DIRECTIONS_DAMPING).mul_(mean / roots.mean())
        return squares.where(squares > 0, squares.nanmean())

    def are_local(self, blocks: int) -> bool:
        """Whether, in so many `blocks` up to the last renewal, most weights belong to one alone."""
        rows = zip(self._slots, self._densities, self._seen, strict=True)
        local = (slot for slot, density, seen in rows if seen >= APART * blocks * density > 0)
        return 2 * sum(slot.stop - slot.start for slot in local) > len(self._squares)

    def _shares_of_nonzeros(self, x: Tensor) -> list[float]:
        counts = dots(*(x[slot.start : slot.stop].count_nonzero() for slot in self._slots))
        return [n / (slot.stop - slot.start) for n, slot in zip(counts, self._slots, strict=True)]
