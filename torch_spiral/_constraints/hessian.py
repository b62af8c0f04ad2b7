"""The BFGS model `B` of the plain Lagrangian's Hessian, in a factored form that stays positive."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._basics.scalars import dot, dots, has_curvature
from .._solver.check.probes import Pair

DAMPING = 0.2  # Powell's least share of the model's curvature that a pair may show
FITTED_PAIRS = 7  # the latest, to which the diagonal is fitted
EVIDENCE = 10.0  # times its misfit: what a fit must explain, since successive steps are alike
MOST_FITTING = 5.0  # the factor by which one fit may change an entry


class Hessian:
    """`B = Rᵀ R`, where each pair adds one term to `R = √base + Σ w tᵀ`."""

    def __init__(self, base: Tensor, pairs: Sequence[Pair] = ()) -> None:
        """Each pair has `⟨s, y⟩ = 1`."""
        self.base, self.pairs, self._root = base, pairs, base.sqrt()
        self._w, self._t = base.new_zeros(2, len(pairs), len(base))
        for index, (step, change) in enumerate(pairs):
            image = self.root_times(step)
            image /= image.norm()
            self._t[index] = change - self.root_transposed(image)
            self._w[index] = image
        changes = torch.stack([change for _, change in pairs]) if pairs else self._t
        self.low_rank = changes, changes - self._t  # `B = diag(base) + Σ a aᵀ − Σ b bᵀ`
        added, removed = (rows.square().sum(0) for rows in self.low_rank)
        self.diagonal = (base + added - removed).maximum(1e-12 * (base + added))

    def root(self) -> Tensor:
        """`R` as a matrix."""
        return torch.addmm(self._root.diag(), self._w.T, self._t)

    def root_times(self, x: Tensor) -> Tensor:
        """`R x`."""
        return torch.addmv(self._root * x, self._w.T, self._t @ x)

    def root_transposed(self, x: Tensor) -> Tensor:
        """`Rᵀ x`."""
        return torch.addmv(self._root * x, self._t.T, self._w @ x)

    def times(self, x: Tensor) -> Tensor:
        """`B x`."""
        return self.root_transposed(self.root_times(x))

    def curvature(self, x: Tensor) -> float:
        """`⟨x, B x⟩`."""
        return dot(image := self.root_times(x), image)

    def after(self, step: Tensor, change: Tensor, memory: int) -> "Hessian":
        """The model that has also learnt this pair, and keeps `memory` of them."""
        image = self.times(step)
        expected, seen = dots((step, image), (step, change))
        if not (0 < expected < math.inf and math.isfinite(seen)):
            return self
        # The first model is only a guess, so the first pair is damped only if it must be.
        is_damped = not has_curvature(step, change) or (self.pairs and seen < DAMPING * expected)
        if is_damped:
            share = (1 - DAMPING) * expected / ((expected - seen) or expected)
            change, seen = torch.lerp(image, change, share), DAMPING * expected
        pairs = [*self.pairs, (step / math.sqrt(seen), change / math.sqrt(seen))]
        base = _fitted(_updated(self.base, *pairs[-1]), pairs[-FITTED_PAIRS:])
        base = _scaled(base, *pairs[-1], is_cautious=len(base) > memory)
        if is_damped:  # its `y` may be long and all but at right angles to `s`
            base = base.minimum(self.base)
        if not (base.isfinite().all() and base.min() > 0):
            return self
        return Hessian(base, pairs[-memory:])


def _updated(base: Tensor, s: Tensor, y: Tensor) -> Tensor:
    """The diagonal of a BFGS update, scaled first (Gilbert and Lemaréchal, 1989)."""
    flat, steep = dots((s, base * s), (y, y / base))
    base = steep * base * (1 - base * s * s / flat).clamp_(min=1e-15) + y * y
    return base / dot(s, base * s)


def _fitted(base: Tensor, pairs: Sequence[Pair]) -> Tensor:
    """Regress each entry of `y` on that of `s`, and follow that as far as it beats chance.

    This finds a diagonal Hessian in a few steps, and leaves the base of a dense one as it is.
    """
    if len(pairs) < 2:
        return base
    root = base.sqrt()
    steps, changes = (torch.stack(part) for part in zip(*pairs, strict=True))
    steps, changes = steps.mul_(root), changes.div_(root)
    squares, products = steps.square().sum(0), (steps * changes).sum(0)
    slopes = torch.where(squares > 0, products / squares, 1)
    misfit = ((changes - slopes * steps) * (squares > 0)).square_().sum() / (len(pairs) - 1)
    if not (explained := squares @ (slopes - 1).square_()) > EVIDENCE * misfit:
        return base
    # The variances of the slopes about 1, and of one entry's misfit, give a ridge for the fit.
    signal = (explained - 2 * misfit) / squares.sum()
    ridge = misfit / squares.count_nonzero() / signal
    factors = ((products + ridge) / (squares + ridge)).nan_to_num_(1)
    return base * factors.clamp_(1 / MOST_FITTING, MOST_FITTING)


def _scaled(base: Tensor, s: Tensor, y: Tensor, *, is_cautious: bool) -> Tensor:
    """The mean of Barzilai and Borwein's scales, or the stiffer if pairs cannot fill the space."""
    flat, steep = dots((s, base * s), (y, y / base))
    return base * (max(steep * flat, 1.0) ** (1 if is_cautious else 0.5) / (flat or math.nan))
