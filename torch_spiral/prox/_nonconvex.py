"""Nonconvex ways to ask for sparsity. Each prox is a global minimiser at every stepsize."""

import math
from abc import abstractmethod

import numpy as np
import torch
from torch import Tensor

from .._basics.checks import integer, number
from .._basics.scalars import widest
from ._base import (
    Coefficient,
    Deferred,
    Dims,
    EasedProx,
    FaceHessian,
    Part,
    Regularizer,
    Stacking,
    accurate_sum,
    keep_signs,
    long_sum,
    spanned,
)


class _Support(Regularizer):
    """Constant for as long as the set of nonzeros stays the same."""

    separable = True
    _takes_complex = True

    def face_gradient(self, x: Tensor, subgradient: Deferred) -> tuple[Tensor, Tensor]:
        return x.bool(), torch.zeros_like(x)

    def _parts(self) -> list[Part]:
        return [Part("even", self)]


class L0(_Support):
    """`strength` times the number of nonzeros, `strength ≥ 0`."""

    def __init__(self, strength: float) -> None:
        self.strength = number("strength", strength, 0, closed=True)

    def value(self, x: Tensor) -> float:
        return self.strength * int(x.count_nonzero())

    def _value(self, x: Tensor, feasible: bool) -> Tensor:
        return self.strength * x.count_nonzero().to(widest(x.real))

    def prox(self, x: Tensor, step: Coefficient) -> Tensor:
        return x.masked_fill(x.abs() <= (2 * step * self.strength) ** 0.5, 0)

    def _stacking(self, shape: torch.Size) -> Stacking:
        return self, ()

    def _price(self) -> float:
        return self.strength


class _Budget(_Support):
    """At most `k` groups are nonzero."""

    homogeneous = True
    k: int

    @abstractmethod
    def _per_group(self, sizes: Tensor) -> Tensor:
        """The norm of each group, in a shape that broadcasts."""

    def value(self, x: Tensor) -> float:
        return 0.0 if int(self._per_group(x.abs()).count_nonzero()) <= self.k else math.inf

    def _value(self, x: Tensor, feasible: bool) -> float:
        return 0.0 if feasible else self.value(x)

    def prox(self, x: Tensor, step: Coefficient) -> Tensor:
        return self._eased(x, step, 0.0)

    def _easing(self) -> EasedProx:
        return self._eased

    def _eased(self, x: Tensor, step: Coefficient, slack: float) -> Tensor:
        merit = self._per_group(x.abs() / step.sqrt() if isinstance(step, Tensor) else x.abs())
        k = min(self.k + round(slack * max(merit.numel() - self.k, 0)), merit.numel())
        return x.where(_largest(merit.reshape(-1), k).view(merit.shape), 0)


class TopK(_Budget):
    """The constraint that a tensor has at most `k ≥ 0` nonzeros."""

    def __init__(self, k: int) -> None:
        self.k = integer("k", k, 0)

    def _per_group(self, sizes: Tensor) -> Tensor:
        return sizes


class TopGroups(_Budget):
    """The constraint that at most `k ≥ 0` groups of a tensor are nonzero.

    A group runs along `dim`, as in `GroupL1`: for a `Linear` weight, `dim=1` keeps `k` rows (output
    units) and `dim=0` keeps `k` columns (inputs).
    """

    def __init__(self, k: int, dim: Dims = -1) -> None:
        self.k, self.dim = integer("k", k, 0), dim

    def face_gradient(self, x: Tensor, subgradient: Deferred) -> tuple[Tensor, Tensor]:
        return self._per_group(x.abs()).bool().expand_as(x), torch.zeros_like(x)

    def _per_group(self, sizes: Tensor) -> Tensor:
        dims = spanned(self.dim, sizes, self)
        largest = sizes.amax(dims, keepdim=True)  # so that no square leaves the range
        unit = largest.where(largest > 0, 1)
        return (sizes / unit).square_().sum(dims, keepdim=True).sqrt_().mul_(largest)

    def _check(self, x: Tensor) -> None:
        spanned(self.dim, x, self)


def _largest(merit: Tensor, k: int) -> Tensor:
    """A mask of the `k` entries of greatest merit."""
    if merit.is_cpu and 0 < k < len(merit):  # NumPy selects several times faster
        values = merit.detach().numpy()
        mask = values >= np.partition(values, -k)[-k]
        if np.count_nonzero(mask) == k:  # there is no tie
            return torch.from_numpy(mask)
    kept = merit.topk(k, sorted=False).indices
    return torch.zeros_like(merit, dtype=torch.bool).index_fill_(0, kept, True)


class _Concave(Regularizer):
    """`Σ ρ(|x|)` for a concave `ρ` with a kink at zero."""

    separable = True
    _joins_loss = True
    strength: float

    @abstractmethod
    def _profile(self, size: Tensor) -> Tensor:
        """The penalty `ρ` on an entry of this size."""

    @abstractmethod
    def _derivatives(self, size: Tensor) -> tuple[Tensor, Tensor]:
        """`ρ'` and `ρ''`."""

    @abstractmethod
    def _stationary(self, size: Tensor, step: Tensor) -> Tensor:
        """The best nonzero candidate for the prox of `size ≥ 0`, or zero if there is none."""

    def value(self, x: Tensor) -> float:
        return accurate_sum(self._profile(x.abs()))

    def _value(self, x: Tensor, feasible: bool) -> Tensor:
        return long_sum(self._profile(x.abs()))

    def _stacking(self, shape: torch.Size) -> Stacking:
        return self, ()

    def prox(self, x: Tensor, step: Coefficient) -> Tensor:
        step = torch.as_tensor(step, dtype=x.dtype, device=x.device)
        return x.sign() * self._stationary(x.abs(), step)

    def _better(self, first: Tensor, second: Tensor, size: Tensor, step: Tensor) -> Tensor:
        rise = step * (self._profile(second) - self._profile(first))
        gain = (second - first) * (size - (first + second) / 2)
        return torch.where(rise < gain, second, first)

    def face_gradient(self, x: Tensor, subgradient: Deferred) -> tuple[Tensor, Tensor]:
        free = x.bool()
        return free, torch.where(free, x.sign() * self._derivatives(x.abs())[0], 0)

    def face_hessian(self, x: Tensor, subgradient: Deferred) -> FaceHessian:
        return FaceHessian(torch.where(x.bool(), self._derivatives(x.abs())[1], 0))

    def clip_to_face(self, y: Tensor, x: Tensor) -> None:
        keep_signs(y, x, self.strength > 0)

    def _parts(self) -> list[Part]:
        return [Part("even", self)]


class Lp(_Concave):
    """`strength Σ |x|ᵖ`, for `strength ≥ 0` and `0 < p < 1`, such as 1/2 or 2/3."""

    def __init__(self, strength: float, p: float = 0.5) -> None:
        self.strength = number("strength", strength, 0, closed=True)
        self.p = number("p", p, 0, 1)

    def _profile(self, size: Tensor) -> Tensor:
        return self.strength * size**self.p

    def _derivatives(self, size: Tensor) -> tuple[Tensor, Tensor]:
        first = self.strength * self.p * size ** (self.p - 1)
        return first, first * (self.p - 1) / size

    def _stationary(self, size: Tensor, step: Tensor) -> Tensor:
        jump = (2 * step * self.strength * (1 - self.p)) ** (1 / (2 - self.p))
        kept = size > jump * (2 - self.p) / (2 - 2 * self.p)
        # Above the threshold, w + step ρ'(w) is convex with a slope in [1/2, 1]. Newton's method
        # from w = size therefore falls monotonically, and reaches float64 precision in ten steps.
        w = size
        for _ in range(10):
            first, second = self._derivatives(w)
            w = w - (w - size + step * first) / (1 + step * second)
        return torch.where(kept, w, 0)


class MCP(_Concave):
    """The minimax concave penalty, for `strength ≥ 0` and `gamma > 0`.

    `Σ strength |x| − x² / (2 gamma)` up to `|x| = gamma strength`, and constant beyond.
    """

    def __init__(self, strength: float, gamma: float = 3.0) -> None:
        self.strength = number("strength", strength, 0, closed=True)
        self.gamma = number("gamma", gamma, 0)

    def _profile(self, size: Tensor) -> Tensor:
        size = size.clamp(max=self.gamma * self.strength)
        return size * (self.strength - size / (2 * self.gamma))

    def _derivatives(self, size: Tensor) -> tuple[Tensor, Tensor]:
        first = (self.strength - size / self.gamma).clamp_(min=0)
        return first, first.sign() / -self.gamma

    def _stationary(self, size: Tensor, step: Tensor) -> Tensor:
        firm = ((size - step * self.strength) / (1 - step / self.gamma)).clamp_(min=0).minimum(size)
        hard = size * (size > self.strength * (step * self.gamma).sqrt())
        return torch.where(step < self.gamma, firm, hard)


class SCAD(_Concave):
    """The smoothly clipped absolute deviation, for `strength ≥ 0` and `gamma > 1`.

    Its slope is `strength` up to `|x| = strength`, and falls linearly to 0 at `gamma strength`.
    """

    def __init__(self, strength: float, gamma: float = 3.7) -> None:
        self.strength = number("strength", strength, 0, closed=True)
        self.gamma = number("gamma", gamma, 1)

    def _profile(self, size: Tensor) -> Tensor:
        size = size.clamp(max=self.gamma * self.strength)
        excess = (size - self.strength).clamp_(min=0)
        return self.strength * size - excess.square() / (2 * (self.gamma - 1))

    def _derivatives(self, size: Tensor) -> tuple[Tensor, Tensor]:
        first = ((self.gamma * self.strength - size) / (self.gamma - 1)).clamp_(0, self.strength)
        return first, first.sign() * (size > self.strength) / (1 - self.gamma)

    def _stationary(self, size: Tensor, step: Tensor) -> Tensor:
        soft = (size - step * self.strength).clamp_(min=0)
        knee, width = self.gamma * self.strength, self.gamma - 1
        firm = soft.maximum((width * size - step * knee) / (width - step)).minimum(size)
        jumped = self._better(soft.clamp(max=self.strength), size.clamp(min=knee), size, step)
        return torch.where(step < width, firm, jumped)
