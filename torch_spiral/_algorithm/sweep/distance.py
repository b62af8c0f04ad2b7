"""Finds the length of the sweep's steps, as Prodigy does (Mishchenko and Defazio, 2023).

While the gradients still point away from the start, the solution lies farther off than the run has
come. That gives a lower bound on its distance, in units of each tensor's size:

    Σ d² ⟨g, start − y⟩  /  ‖size · Σ d² g‖₁
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._basics.scalars import Scalar

FIRST, LONGEST = 1e-3, 1.0
# The first gradients all agree, so the longest is shorter for so many steps, or sweeps if sooner.
WARM_UP, WARM_UP_SWEEPS = 200, 16
GROWTH = 4  # the power of the steps with which it may grow; faster, it overshoots after a plateau
FACTOR = 3.0  # on the bound, which the averaged point `y` makes a low one
SUM_FADE = 0.995  # of the two sums, in a step
# Both are sums over all coordinates, which every so many of them estimate well enough.
SAMPLED, WIDEST_STRIDE = 2048, 11


class Distance(NamedTuple):
    """The estimate `length`, and the sums behind it on the sampled coordinates."""

    stride: int
    start: Tensor
    sizes: Tensor
    gradients: Tensor
    warm_up: float
    progress: float = 0.0
    length: float = FIRST
    longest: float = LONGEST

    @classmethod
    def at(cls, x: Tensor, sizes: Tensor, blocks: float) -> "Distance":
        """For a run that starts at `x`."""
        stride = min(len(x) // SAMPLED | 1, WIDEST_STRIDE)  # odd, since widths are mostly even
        start = x[::stride].clone()
        warm_up = min(WARM_UP, WARM_UP_SWEEPS * blocks)
        return cls(stride, start, sizes[::stride].clone(), torch.zeros_like(start), warm_up)

    def updated(self, y: Tensor, gradient: Tensor, loss: Scalar, steps: int) -> "Distance | None":
        """After one more than `steps`. It is `None` unless the gradient and the loss are finite."""
        own, weight = gradient[:: self.stride].contiguous(), self.length**2
        gradients = self.gradients.lerp(own * weight, 1 - SUM_FADE)
        sums = (
            torch.dot(own, self.start - y[:: self.stride]),
            torch.dot(self.sizes, gradients.abs()),
            torch.dot(gradient, gradient).add_(loss),
        )
        along, spread, rest = torch.stack(sums).tolist()
        if not math.isfinite(along + spread + rest):
            return None
        progress = SUM_FADE * self.progress + (1 - SUM_FADE) * weight * along
        bound = FACTOR * progress / spread if spread else 0.0
        length = min(
            max(self.length, bound),
            self.longest,
            self.length * (1 + GROWTH / (steps + 1)),
            math.sqrt((steps + 1) / self.warm_up),
        )
        return self._replace(gradients=gradients, progress=progress, length=length)

    def capped(self, length: float) -> "Distance":
        """With that length, now and at the most."""
        return self._replace(length=length, longest=length)

    def state_dict(self) -> dict[str, Any]:
        """For a checkpoint: the constructor's arguments."""
        return self._asdict()

    def shifted(self, old: Tensor, new: Tensor) -> "Distance":
        """After a move that was no step, and so is no progress."""
        move = (new[:: self.stride] - old[:: self.stride]).nan_to_num_(0, 0, 0)
        return self._replace(start=move.add_(self.start))
