"""The stepsizes of all blocks, and the kernel that they add up to."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from .geometry import Geometry
from .penalty import Penalty


@dataclass(frozen=True)
class Stepsizes:
    """`Σ h_b / γ_b = kernel / γ̂`, where block `b` has `1 / γ_b = shares[b] / γ̂`."""

    inverse_stepsize: float  # 1 / γ̂
    shares: np.ndarray  # they sum to one
    kernels: Sequence[Geometry]  # one for all blocks, or one each
    kernel: Geometry

    @classmethod
    def of(
        cls, inverse_stepsize: float, shares: np.ndarray, kernels: Sequence[Geometry]
    ) -> "Stepsizes":
        """Mix the kernels by their shares."""
        mixed = kernels[0].mix(kernels, shares.tolist()) if len(kernels) > 1 else kernels[0]
        return cls(inverse_stepsize, shares, kernels, mixed)

    @classmethod
    def from_inverses(cls, inverses: np.ndarray, kernels: Sequence[Geometry]) -> "Stepsizes":
        """Take `1 / γ_b` for each block."""
        inverse_stepsize = float(inverses.sum())
        return cls.of(inverse_stepsize, inverses / inverse_stepsize, kernels)

    def at(self, inverse_stepsize: float) -> "Stepsizes":
        """Scale all stepsizes alike."""
        return Stepsizes(inverse_stepsize, self.shares, self.kernels, self.kernel)

    def kernel_of(self, block: int) -> Geometry:
        """`h_b`."""
        return self.kernels[block if len(self.kernels) > 1 else 0]

    def descend(self, x: Tensor, linear_term: Tensor, penalty: Penalty) -> Tensor:
        """The paper's `T(s)` for `s = Σ ∇h_b(x) / γ_b − linear_term`."""
        return self.kernel.descend(x, linear_term, 1 / self.inverse_stepsize, penalty)

    def distance(self, y: Tensor, x: Tensor) -> float:
        """`Σ D_b(y, x) / γ_b`."""
        return self.inverse_stepsize * float(self.kernel.distance(y, x))
