"""The stepsizes of all blocks, and the kernel that they add up to."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from ._penalty import Penalty
from .kernels import Kernel


@dataclass(frozen=True)
class Stepsizes:
    """`Σ h_b / γ_b = total kernel`, where block `b` has `1 / γ_b = total shares[b]`."""

    total: float  # 1 / γ̂
    shares: np.ndarray  # they sum to one
    kernels: Sequence[Kernel]  # one for all blocks, or one each
    kernel: Kernel

    @classmethod
    def of(cls, total: float, shares: np.ndarray, kernels: Sequence[Kernel]) -> "Stepsizes":
        """Mix the kernels by their shares."""
        mixed = kernels[0].mix(kernels, shares.tolist()) if len(kernels) > 1 else kernels[0]
        return cls(total, shares, kernels, mixed)

    @classmethod
    def from_inverses(cls, inverses: np.ndarray, kernels: Sequence[Kernel]) -> "Stepsizes":
        """Take `1 / γ_b` for each block."""
        total = float(inverses.sum())
        return cls.of(total, inverses / total, kernels)

    def at(self, total: float) -> "Stepsizes":
        """Scale all stepsizes alike."""
        return replace(self, total=total)

    def kernel_of(self, block: int) -> Kernel:
        """`h_b`."""
        return self.kernels[block if len(self.kernels) > 1 else 0]

    def descend(self, x: Tensor, tilt: Tensor, penalty: Penalty) -> Tensor:
        """The paper's `T(s)` for `s = Σ ∇h_b(x) / γ_b − tilt`."""
        return self.kernel._descend(x, tilt, 1 / self.total, penalty)

    def distance(self, y: Tensor, x: Tensor) -> float:
        """`Σ D_b(y, x) / γ_b`."""
        return self.total * float(self.kernel.distance(y, x))
