"""Minimises a small dense quadratic plus an L1 penalty within bounds, by active sets."""

import torch
from torch import Tensor
from torch.linalg import solve_ex, solve_triangular

from .._basics.scalars import epsilon, norm
from ..directions._proximal import accelerated_steps

SOLVES = 12  # the most linear solves for one direction
PINS = 4  # and the most of those for one step
LEAST_DAMPING = 1e-4
DAMPING_FALL = 10  # the damping falls by this after a full step
DAMPING_RISE = 30  # and grows by this after a short one, so that it settles on the safe side
LENGTHS = 10  # of a projected step, tried at once; each is a quarter of the last
MOST_DAMPING = 10  # beyond it the model is only its diagonal
DAMPING_GROWTH = 1000  # after a failed factorization, which is dear
# A factor of this size or more is kept while no more than this share of it has been pinned since.
LEAST_KEPT, MOST_PINNED = 200, 0.2
LEAST_APPROACHED = 400  # free coordinates, from which a factorization costs very many products
APPROACH_STEPS = 150


def submatrix(matrix: Tensor, index: Tensor) -> Tensor:
    """`matrix[index][:, index]`; `gather` picks columns several times faster than indexing."""
    return matrix.index_select(0, index).gather(1, index.expand(len(index), -1))


class Factor:
    """Solves with `UᵀU`, the matrix on the coordinates `free`, also once some of them are held."""

    def __init__(self, free: Tensor, upper: Tensor) -> None:
        self.free, self.upper = free, upper
        self._held = torch.zeros_like(free, dtype=torch.bool)
        self._normals = upper[:, :0]  # `U⁻ᵀ e` for each that is

    def serves(self, held: Tensor) -> bool:
        """Whether it is cheaper than a new one."""
        size = len(self.free)
        return size >= LEAST_KEPT and int(held[self.free].sum()) <= MOST_PINNED * size

    def solve(self, slope: Tensor, held: Tensor) -> Tensor:
        """The step on `free` for that part of `slope`, zero where `held`."""
        lower, held = self.upper.T, held[self.free]
        fresh = (held & ~self._held).nonzero().T
        units = lower.new_zeros(len(lower), fresh.shape[1]).scatter_(0, fresh, 1.0)
        slope = slope[self.free].masked_fill_(held, 0)
        both = solve_triangular(lower, torch.cat([slope[:, None], units], 1), upper=False)
        half, normals = both[:, :1], torch.cat([self._normals, both[:, 1:]], 1)
        self._held, self._normals = held, normals
        if normals.numel():
            half = half - normals @ solve_ex(normals.T @ normals, normals.T @ half).result
        return solve_triangular(self.upper, half, upper=True)[:, 0].masked_fill_(held, 0)


class Quadratic:
    """`⟨gradient, x − z⟩ + ½ ⟨x − z, hessian (x − z)⟩ + Σ l1 |x|` over `low ≤ x ≤ high`."""

    def __init__(
        self,
        z: Tensor,
        gradient: Tensor,
        hessian: Tensor,
        l1: Tensor,
        low: Tensor,
        high: Tensor,
        damping: float,
    ) -> None:
        self.z, self.gradient, self.hessian = z, gradient, hessian
        self.l1, self.low, self.high = l1, low, high
        # Added to the diagonal, in proportion. Nearly dependent columns make Newton steps so long
        # that most coordinates cross a kink; it grows when they do, and shrinks otherwise.
        self.damping = damping
        self.solves = 0

    def minimise(self, accuracy: float) -> Tensor | None:
        """A point below `z` whose residual is `accuracy` times that of `z`, or the best found."""
        x, goal, approached = self.z, None, False
        while self.solves < SOLVES:
            slope = torch.addmv(self.gradient, self.hessian, x - self.z)
            # The subgradient of least norm says which coordinates want to move, and where to.
            subgradient = torch.where(
                x != 0, slope + self.l1 * x.sign(), slope - slope.clamp(-self.l1, self.l1)
            )
            held = ((x <= self.low) & (subgradient >= 0)) | ((x >= self.high) & (subgradient <= 0))
            held |= (x == 0) & (subgradient == 0) & (self.l1 > 0)
            size = norm(subgradient.masked_fill_(held, 0))
            goal = accuracy * size if goal is None else goal
            if size <= goal:
                break
            if not approached and len(x) - int(held.sum()) >= LEAST_APPROACHED:
                x, approached = self._approach(x, slope, goal), True
            else:
                x = self._descend(x, subgradient, held)
        return None if x is self.z else x

    def _approach(self, start: Tensor, slope: Tensor, goal: float) -> Tensor:
        """Accelerated proximal gradient steps, which find most of a large support far sooner.

        They work on the offset from `start`, in float32 and in units of the diagonal.
        """
        units = self.hessian.diagonal().rsqrt()
        scale, short = norm(slope * units) or 1.0, units.float()
        hessian = self.hessian.to(short, copy=True).mul_(short).mul_(short[:, None])
        kink, low, high = (((x - start) / units / scale).float() for x in (0, self.low, self.high))
        l1, pull = ((x * units / scale).float() for x in (self.l1, slope))

        def prox(x: Tensor, step: float) -> Tensor:
            return kink.clamp(x.sub(l1, alpha=step), x.add(l1, alpha=step)).clamp_(low, high)

        x = torch.zeros_like(pull)
        steps = accelerated_steps(x, pull, hessian.mv, prox, 2.0, APPROACH_STEPS)
        for x, step, curvature, _ in steps:  # noqa: B007
            if not scale * norm(step.mul_(curvature).div_(short)) > goal / 2:
                break
        found = torch.addcmul(start, x.to(start), units, value=scale).clamp_(self.low, self.high)
        for edge, exact in ((kink, 0.0), (low, self.low), (high, self.high)):
            found = torch.where(x == edge, exact, found)
        return found if found.isfinite().all() else start

    def _descend(self, x: Tensor, subgradient: Tensor, held: Tensor) -> Tensor:
        """Newton steps on the piece of `x`, pinning whatever leaves it."""
        side = torch.where(x != 0, x, -subgradient).sign_().mul_(self.l1 > 0)
        low = torch.where(side > 0, self.low.clamp(min=0), self.low)
        high = torch.where(side < 0, self.high.clamp(max=0), self.high)
        y, first, factor = x, None, None
        for _ in range(PINS):
            self.solves += 1
            factor = factor if factor and factor.serves(held) else self._factorise(held)
            if factor is None:
                break
            step = factor.solve(torch.addmv(subgradient, self.hessian, y - x), held)
            wanted = y.index_add(0, factor.free, step, alpha=-1)
            y, first = wanted.clamp(low, high), wanted if first is None else first
            crossed = y != wanted
            if not crossed.any():
                break
            held = held | crossed
        if first is None:
            return x
        # Pinning many at once may end uphill. The first step, clipped, descends if it is short.
        lengths = 0.25 ** torch.arange(LENGTHS, dtype=x.dtype, device=x.device).unsqueeze(1)
        candidates = torch.cat([y.unsqueeze(0), (x + lengths * (first - x)).clamp_(low, high)])
        moves = candidates - x
        change, best = (
            (moves * torch.addmm(subgradient, moves, self.hessian, alpha=0.5)).sum(1).min(0)
        )
        self.damping = (
            self.damping / DAMPING_FALL
            if best <= 1 and change < 0
            else min(max(DAMPING_RISE * self.damping, LEAST_DAMPING), 1.0)
        )
        return candidates[best] if change < 0 else x

    def _factorise(self, held: Tensor) -> Factor | None:
        free = (~held).nonzero().squeeze(1)
        matrix = submatrix(self.hessian, free)
        self.damping = max(self.damping, 16 * epsilon(matrix))
        while self.damping < MOST_DAMPING:
            matrix.diagonal().mul_(1 + self.damping)
            factor, failure = torch.linalg.cholesky_ex(matrix, upper=True)
            if not failure:
                return Factor(free, factor)
            self.damping = max(DAMPING_GROWTH * self.damping, LEAST_DAMPING)
        self.damping = 1.0
        return None
