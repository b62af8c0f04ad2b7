"""Steps 7 to 10: the incremental loop, in O(n) memory.

The paper's `s` is a sum over blocks, each term taken at that block's last point `z_b`. It is kept
as an offset from the anchor `u`, where all blocks start: near a solution the terms of a sweep are
far below the rounding of `s` itself.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from .._basics.scalars import dot, norm
from .._core.point import Iterate
from .._core.stepsizes import Stepsizes
from .oracle import Comparison, Oracle, Task
from .rounding import exceeds, loss_change, loss_noise
from .state import Method, StuckError

ALPHA = 0.999  # the paper's α
SIGMA = 0.5  # the paper's σ
MAX_SHRINKS = 200


class Table:
    """Sums over the blocks, weighted by their share `w_b` of the samples."""

    def __init__(self, anchor: Iterate, recent_norm: float, adaptive: bool) -> None:
        self.anchor, self.adaptive = anchor, adaptive
        self.recent_norm = max(recent_norm, anchor.evaluation.size)
        self.stepsizes = anchor.stepsizes
        self.inverses = self.stepsizes.inverse_stepsize * self.stepsizes.shares  # 1 / γ_b
        self.drift = torch.zeros_like(anchor.z)  # Σ w_b (∇F_b(z_b) − ∇F_b(u))
        self.shift = torch.zeros_like(anchor.z)  # Σ (∇h_b(z_b) − ∇h_b(u)) / γ_b
        # For the adaptive test 1.b alone:
        self.intercept = 0.0  # Σ w_b (F_b(z_b) + ⟨∇F_b(z_b), u − z_b⟩ − F_b(u))
        self.spread = 0.0  # Σ D_b(u, z_b) / γ_b

    def prox(self) -> Tensor:
        """`T(s)`."""
        linear_term = (self.drift - self.shift).add_(self.anchor.gradient)
        return self.stepsizes.descend(self.anchor.z, linear_term, self.anchor.penalty)

    def fits(self, z: Tensor, change: float) -> bool:
        """Test 1.b at `z`, where the loss is `change` above the anchor's."""
        anchor, step = self.anchor, z - self.anchor.z
        excess = change - self.intercept - dot(anchor.gradient, step) - dot(self.drift, step)
        bound = self.stepsizes.distance(z, anchor.z) + self.spread - dot(self.shift, step)
        eps = anchor.evaluation.eps
        noise = loss_noise(anchor.loss, norm(step), anchor.stiffness, self.recent_norm, eps)
        return excess <= ALPHA * max(bound, 0.0) + noise

    def shrink_all(self) -> None:
        """Multiply every stepsize by σ."""
        self.stepsizes = self.stepsizes.at(self.stepsizes.inverse_stepsize / SIGMA)
        self.shift /= SIGMA
        self.spread /= SIGMA

    def finish(self) -> None:
        """Take over the stepsizes that a sweep has changed in `inverses`."""
        before = self.anchor.stepsizes
        if not np.array_equal(self.inverses, before.inverse_stepsize * before.shares):
            self.stepsizes = Stepsizes.from_inverses(self.inverses, self.stepsizes.kernels)

    def visit(self, oracle: Oracle, block: int, earlier: Tensor | None) -> Task[Tensor]:
        """Move one block to `T(s)` from its `earlier` point, or from the anchor."""
        anchor, weight = self.anchor.evaluation, float(oracle.shares[block])
        kernel, old = self.stepsizes.kernel_of(block), anchor.z if earlier is None else earlier
        for _ in range(MAX_SHRINKS):
            x = self.prox()  # step 9
            seen = yield from oracle.compare(block, x, anchor if earlier is None else earlier)
            inverse = float(self.inverses[block])
            if not self.adaptive:
                break
            step = x - old
            excess = self._excess(seen, step, inverse / weight)
            over = excess - inverse / weight * kernel.distance(x, old)
            stiffness = self.stiffness(inverse / weight)
            if not exceeds(
                over, norm(step), stiffness, self.recent_norm, anchor.gradient_norm, anchor.eps
            ):
                self.intercept += weight * (excess - dot(seen.change, x - anchor.z))
                farther = kernel.distance(anchor.z, x) - kernel.distance(anchor.z, old)
                self.spread += inverse * farther
                break
            self._shrink(block, old)  # test 9.b
        else:
            raise StuckError("descent")
        self.drift.add_(seen.change, alpha=weight)  # step 10
        self.shift.add_(kernel.gradient_change(x, old), alpha=inverse)
        return x

    def stiffness(self, constant: float) -> float:
        return constant * self.anchor.stiffness * self.anchor.stepsize

    def _excess(self, seen: Comparison, step: Tensor, constant: float) -> float:
        """The paper's `p` for one block."""
        eps, before = self.anchor.evaluation.eps, seen.earlier_slope
        after = before + dot(seen.change, step)
        if not math.isfinite(seen.loss + after):
            return math.nan
        noise = loss_noise(
            seen.earlier_loss, norm(step), self.stiffness(constant), self.recent_norm, eps
        )
        return loss_change(seen.earlier_loss, seen.loss, before, after, noise, eps) - before

    def _shrink(self, block: int, old: Tensor) -> None:
        """Multiply by σ the stepsize of one block, whose point is `old`."""
        stepsizes, kernel = self.stepsizes, self.stepsizes.kernel_of(block)
        extra = float(self.inverses[block]) * (1 / SIGMA - 1)
        self.inverses[block] += extra
        inverse_stepsize, mixed = stepsizes.inverse_stepsize + extra, stepsizes.kernel
        if len(stepsizes.kernels) > 1:
            mixed = mixed.mix(
                [mixed, kernel],
                [stepsizes.inverse_stepsize / inverse_stepsize, extra / inverse_stepsize],
            )
        self.stepsizes = Stepsizes(inverse_stepsize, stepsizes.shares, stepsizes.kernels, mixed)
        self.shift.add_(kernel.gradient_change(old, self.anchor.z), alpha=extra)
        self.spread += extra * kernel.distance(self.anchor.z, old)


class SweepsAtOnce(ABC):
    """An oracle that has a faster way than `Table.visit`."""

    @abstractmethod
    def sweep_at_once(self, table: Table, order: np.ndarray) -> bool:
        """Do all of the sweep and return true, or leave it to the caller."""


def visiting_order(method: Method, blocks: int, iteration: int) -> np.ndarray:
    """The blocks of one sweep. The seed and the iteration fix them, so there is no RNG state."""
    if method.sweep == "cyclic":
        return np.arange(blocks)
    rng = np.random.default_rng([method.seed, iteration])
    if method.sweep == "random":
        return rng.integers(blocks, size=method.sweep_length or blocks)
    return rng.permutation(blocks)


def sweep(table: Table, oracle: Oracle, order: np.ndarray, *, repeats: bool) -> Task[None]:
    """Visit the blocks in `order`. If that `repeats` any, their points must be remembered."""
    if repeats or not (isinstance(oracle, SweepsAtOnce) and oracle.sweep_at_once(table, order)):
        points: dict[int, Tensor] = {}
        oracle.announce(order)
        for block in order.tolist():
            x = yield from table.visit(oracle, block, points.get(block))
            if repeats:
                points[block] = x
    table.finish()
