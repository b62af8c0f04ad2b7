"""Finds the length of the sweep's steps, as Prodigy does (Mishchenko and Defazio, 2023).

While the gradients still point away from the start, the solution lies farther off than the run has
come. That gives a lower bound on its distance, in units of each tensor's size:

    Σ d² ⟨g, start − y⟩  /  ‖size · Σ d² g‖₁
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._core.scalars import Scalar, dots

FIRST, LONGEST = 1e-3, 1.0
WARM_UP = 200  # steps, before which the longest is shorter; the first gradients all agree
FACTOR = 3.0  # on the bound, which the averaged point `y` makes a low one
FADE = 0.995  # of the two sums, in a step
# Both are sums over all coordinates, which every so many of them estimate well enough.
SAMPLED, WIDEST_STRIDE = 2048, 11


@dataclass(frozen=True)
class Distance:
    """The estimate `length`, and the sums behind it on the sampled coordinates."""

    stride: int
    start: Tensor
    sizes: Tensor
    gradients: Tensor
    progress: float = 0.0
    length: float = FIRST
    longest: float = LONGEST

    @classmethod
    def at(cls, x: Tensor, sizes: Tensor) -> "Distance":
        """For a run that starts at `x`."""
        stride = min(len(x) // SAMPLED | 1, WIDEST_STRIDE)  # odd, since widths are mostly even
        start = x[::stride].clone()
        return cls(stride, start, sizes[::stride].clone(), torch.zeros_like(start))

    def updated(self, y: Tensor, gradient: Tensor, loss: Scalar, steps: int) -> "Distance | None":
        """After one more than `steps`. It is `None` unless the gradient and the loss are finite."""
        own, weight = gradient[:: self.stride].contiguous(), self.length**2
        gradients = torch.add(FADE * self.gradients, own, alpha=weight)
        along, spread, squared, value = dots(
            torch.dot(own, self.start - y[:: self.stride]),
            torch.dot(self.sizes, gradients.abs()),
            torch.dot(gradient, gradient),
            loss,
        )
        if not math.isfinite(along + spread + squared + value):
            return None
        progress = FADE * self.progress + weight * along
        bound = FACTOR * progress / spread if spread else 0.0
        length = min(max(self.length, bound), self.longest, math.sqrt((steps + 1) / WARM_UP))
        return replace(self, gradients=gradients, progress=progress, length=length)

    def shifted(self, old: Tensor, new: Tensor) -> "Distance":
        """After a move that was no step, and so is no progress."""
        move = (new[:: self.stride] - old[:: self.stride]).nan_to_num_(0, 0, 0)
        return replace(self, start=move.add_(self.start))
