"""The block-diagonal factors `L` and `R` of the preconditioner, for matrices of one shape.

As in KL-Shampoo (Lin et al., 2025), each is the inverse root of the covariance of one side of the
gradient, taken after the other side has been whitened.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..member import Member
from ..roots import DAMPING, inverse_root
from .state import SIDES, gather

COVARIANCE_WEIGHT = 0.1  # of a new gradient, in the long run
FAINT = 0.01  # of the mean variance: the least damping, below which the diagonal takes over
# The first covariances hold little but the signal. To whiten that away would leave only noise.
FIRST_DAMPING = 0.5


class Blocks:
    """The covariances and the roots, by side. A side that has no blocks is missing."""

    def __init__(self, members: Sequence[Member]) -> None:
        def stacked(key: str) -> Tensor:
            return gather(members, key).view(len(members), *members[0].state[key].shape)

        sides = [side for side in SIDES if f"{side}_root" in members[0].state]
        self._covariances = {side: stacked(f"{side}_covariance") for side in sides}
        self._roots = {side: stacked(f"{side}_root") for side in sides}
        self._batches = {side: _batches(root) for side, root in self._roots.items()}

    def whiten(self, gradients: Tensor, scratch: Tensor) -> None:
        """Write `L G R` over a stack of matrices. `scratch` has its shape."""
        source, target = gradients, scratch
        for side in self._roots:
            self._multiply(side, source, target)
            source, target = target, source
        if source is not gradients:
            gradients.copy_(source)

    def add(self, gradients: Tensor, scratch: Tensor, live: Tensor, count: int) -> None:
        """Take the gradients of step number `count` into the covariances, where `live`."""
        weight = live.view(-1, 1, 1, 1) * max(COVARIANCE_WEIGHT, 2 / (count + 1))
        for side, other in (SIDES, SIDES[::-1]):
            if (covariance := self._covariances.get(side)) is None:
                continue
            if other in self._roots:
                self._multiply(other, gradients, scratch)
            parts = self._split(side, scratch if other in self._roots else gradients)
            products = torch.cat([torch.bmm(part, part.mT) for part in parts])
            covariance.lerp_(products.view(covariance.shape), weight)

    def renew(self, live: Tensor, count: int) -> None:
        """Compute the roots at step number `count`, where `live`."""
        damping = max(DAMPING, FIRST_DAMPING / count**2)
        for side, root in self._roots.items():
            new = inverse_root(self._covariances[side], FAINT, damping)
            root.lerp_(new, live.view(-1, 1, 1, 1))

    def _multiply(self, side: str, source: Tensor, target: Tensor) -> None:
        """Write `L G`, or `G R`, to `target`."""
        parts = self._batches[side], self._split(side, source), self._split(side, target)
        for root, part, out in zip(*parts, strict=True):
            factors, out = ((root, part), out) if side == "row" else ((part.mT, root), out.mT)
            if out.is_contiguous():
                torch.bmm(*factors, out=out)
            else:  # MPS would write such an `out=` wrongly
                out.copy_(torch.bmm(*factors))

    def _split(self, side: str, stack: Tensor) -> Sequence[Tensor]:
        """Views of the rows, or of the columns, that each block acts on."""
        stack, blocks = stack if side == "row" else stack.mT, self._roots[side].shape[1:3]
        return [stack] if blocks[0] == 1 else stack.unflatten(1, blocks).unbind()


def _batches(blocks: Tensor) -> Sequence[Tensor]:
    """A batch of products goes through the matrices if each has one block, and else the blocks."""
    return [blocks[:, 0]] if blocks.shape[1] == 1 else blocks.unbind()
