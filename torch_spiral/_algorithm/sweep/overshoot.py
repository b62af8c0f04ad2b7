"""Notices when the mean of the steps lags so far behind that it carries the weights uphill.

On a fixed loss that happens only once the gradients have shrunk. If they are still large, the loss
is moving, as a GAN's does. The steps then restart (O'Donoghue and Candès, 2015) at a shorter
length, and after the second time they give up the long mean.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._basics.scalars import dots

GRADIENT_FADE = 0.8  # of the recent gradients, in a step
COHERENT = 0.5  # the share of their mean square that their mean must have; for noise it is 0.11
PERIOD = 4  # steps between two tests
SHRUNK = 0.05  # of the peak of the mean square
MOST_REPEATS = 2  # a single one may come from a change of the task


class Overshoot(NamedTuple):
    """Recent gradients, on the sampled coordinates."""

    mean: Tensor
    square: Tensor
    peak: float = 0.0  # of `square`
    repeats: int = 0

    @classmethod
    def like(cls, sampled: Tensor) -> "Overshoot":
        """With no gradient so far."""
        return cls(torch.zeros_like(sampled), sampled.new_zeros(()))

    @property
    def persists(self) -> bool:
        """Whether the loss is taken to be moving."""
        return self.repeats >= MOST_REPEATS

    def updated(
        self, gradient: Tensor, y: Tensor, z: Tensor, steps: int
    ) -> tuple["Overshoot", bool]:
        """After the gradient at `y`, which is on its way to `z`; and whether to restart."""
        mean = self.mean.lerp(gradient, 1 - GRADIENT_FADE)
        square = self.square.lerp(torch.dot(gradient, gradient), 1 - GRADIENT_FADE)
        if steps % PERIOD:
            return self._replace(mean=mean, square=square), False
        signal, total, slope = dots(torch.dot(mean, mean), square, torch.dot(mean, z - y))
        peak = max(self.peak, total)
        if signal > COHERENT * total and slope > 0 and total > SHRUNK * peak:
            return Overshoot(mean.zero_(), square, peak, self.repeats + 1), True
        return Overshoot(mean, square, peak, self.repeats), False

    def state_dict(self) -> dict[str, Any]:
        """For a checkpoint: the constructor's arguments."""
        return self._asdict()
