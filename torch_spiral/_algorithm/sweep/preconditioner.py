"""Turns a batch's gradient into a step that has the units of the weights.

The step is `c S R⁻¹ S g`. `R` is the gradient's recent root mean square, as in RMSprop, and `c` the
size of each tensor. `S` shrinks the few directions of a layer's input that dominate its gradient,
such as the mean of pixels or of ReLUs. They are the stiffest, and no diagonal can see them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._basics.scalars import dots, like
from ..._basics.slots import Slot

# The mean square is over this share of the steps so far, up to the most. So it forgets the steep
# start, yet hardly depends on the batch at hand, which would bias the result.
MEMORY_SHARE, LONGEST_MEMORY = 0.5, 1000
VECTOR_SIZES = (0.03, 0.1)  # the first values of a bias or a gain say little of how far it must go
LARGEST_SIZE = 0.15  # an embedding starts at 1, but needs no steps to match
RANK = 2  # directions that are shrunk in each matrix
SUBSPACE_FADE = 0.7  # what an update of them keeps
UPDATES, LONGEST_PERIOD = 8, 32  # each time that the steps double, but at least every so many
DOMINANT = 4.0  # times the mean of the other eigenvalues, from which on a direction is shrunk
LEAST_FACTOR = 0.65  # of `S`; a smaller one fits faster still, but the test loss suffers


def is_update_due(steps: int) -> bool:
    """Whether to estimate anew what changes slowly, except at first."""
    return not steps % min(max((1 << steps.bit_length() - 1) // UPDATES, 1), LONGEST_PERIOD)


class Subspace(NamedTuple):
    """The leading eigenvectors of the mean of `GᵀG`, where `G` is the gradient of a matrix."""

    basis: Tensor  # stored by columns, which makes its products several times faster
    eigenvalues: Tensor
    trace: Tensor
    shrinkage: Tensor  # 1 less the factor on each

    def updated(self, gradient: Tensor, kept: float) -> "Subspace":
        """After one step of the power method."""
        old, eigenvalues, trace, _ = self
        image = torch.addmm(
            old * eigenvalues, gradient.T, gradient @ old, beta=kept, alpha=1 - kept
        )
        trace = trace.lerp(torch.linalg.vector_norm(gradient).square_(), 1 - kept)
        tiny = torch.finfo(trace.dtype).tiny
        basis, triangle = torch.linalg.qr(image.div_(trace + tiny))
        shares = triangle.diagonal().abs()
        # An input with no gradient must get none from rounding, which `R` would make a full step.
        basis = basis.mul_(image.sign_().abs_()).where(shares > 0, old)
        rest = (1 - shares.sum()).clamp_(min=0) * (DOMINANT / (len(basis) - len(shares)))
        factors = ((rest + tiny) / (shares + tiny)).pow_(0.25).clamp_(LEAST_FACTOR, 1)
        return Subspace(basis, shares * trace, trace, 1 - factors)

    def shrink(self, matrix: Tensor) -> None:
        """Apply `S` in place."""
        matrix.addmm_((matrix @ self.basis).mul_(self.shrinkage), self.basis.T, alpha=-1)


@dataclass
class Preconditioner:
    """For the tensors in `slots`."""

    slots: Sequence[Slot]
    sizes: list[float]
    squares: Tensor  # their mean
    subspaces: dict[int, Subspace]  # by the index of the slot

    def __post_init__(self) -> None:
        self._lengths = [slot.stop - slot.start for slot in self.slots]
        self._sizes = self.squares.new_tensor(self.sizes)
        self._longest = self.squares.new_tensor(self._lengths).sqrt_()  # for entries of size 1
        slots = (self.slots[index] for index in self.subspaces)
        self._matrices = [Slot.at(s.start, (s.shape[0], s.shape[1:].numel())) for s in slots]

    @classmethod
    def at(cls, x: Tensor, slots: Sequence[Slot]) -> "Preconditioner":
        """For a run that starts at `x`."""
        parts = [x[slot.start : slot.stop] for slot in slots]
        squares = dots(*((part, part) for part in parts))
        sizes, subspaces, generator = [], {}, torch.Generator("cpu").manual_seed(0)
        for index, (slot, part, square) in enumerate(zip(slots, parts, squares, strict=True)):
            size, inputs = math.sqrt(square / len(part)), slot.shape[1:].numel()
            if len(slot.shape) < 2:
                sizes.append(min(max(size, VECTOR_SIZES[0]), VECTOR_SIZES[1]))
                continue
            # A matrix that starts near zero gets the size that torch would have given it.
            sizes.append(min(max(size, (3 * inputs) ** -0.5), LARGEST_SIZE))
            if (rank := min(RANK, slot.shape[0], inputs // 2)) and not slot.is_complex:
                drawn = torch.randn(rank, inputs, generator=generator, dtype=x.dtype, device="cpu")
                basis, zeros = like(drawn / math.sqrt(inputs), x).T, x.new_zeros(rank)
                subspaces[index] = Subspace(basis, zeros, x.new_zeros(()), zeros)
        return cls(slots, sizes, torch.zeros_like(x), subspaces)

    def apply(self, gradient: Tensor, steps: int) -> Tensor:
        """Learn from the gradient of step number `steps`, and write the step over it."""
        matrices = [slot.view(gradient) for slot in self._matrices]
        if is_update_due(steps):
            kept, pairs = min(SUBSPACE_FADE, 1 - 1 / steps), zip(self.subspaces.items(), matrices)  # noqa: B905
            self.subspaces = {index: own.updated(matrix, kept) for (index, own), matrix in pairs}
        self._shrink(matrices)
        memory = min(1 + MEMORY_SHARE * (steps - 1), LONGEST_MEMORY)
        squares = self.squares.mul_(1 - 1 / memory).addcmul_(gradient, gradient, value=1 / memory)
        gradient.mul_(squares.clamp_(min=16 * torch.finfo(squares.dtype).tiny).rsqrt())
        self._shrink(matrices)
        # Gradients that grow, as at the end of a plateau, outrun their mean square. So the step is
        # clipped, as in Adafactor: tensor by tensor, since entry by entry would bias rare inputs.
        parts = gradient.split_with_sizes(self._lengths)
        excess = torch.stack(torch._foreach_norm(parts)).div_(self._longest).clamp_(min=1)
        torch._foreach_mul_(parts, (self._sizes / excess).unbind())
        return gradient

    def scale(self, x: Tensor) -> Tensor:
        """Multiply each tensor's part by its size, in place."""
        torch._foreach_mul_(x.split_with_sizes(self._lengths), self.sizes)
        return x

    def state_dict(self) -> dict[str, Any]:
        """For a checkpoint."""
        subspaces = {index: list(own) for index, own in self.subspaces.items()}
        return {"sizes": self.sizes, "squares": self.squares, "subspaces": subspaces}

    @classmethod
    def from_state_dict(cls, state: dict[str, Any], slots: Sequence[Slot]) -> "Preconditioner":
        """Undo `state_dict`."""
        subspaces = {index: Subspace(*own) for index, own in state["subspaces"].items()}
        return cls(slots, state["sizes"], state["squares"], subspaces)

    def _shrink(self, matrices: list[Tensor]) -> None:
        for subspace, matrix in zip(self.subspaces.values(), matrices, strict=True):
            subspace.shrink(matrix)
