"""Kernels: the functions `h` relative to which the losses are smooth.

A kernel acts on the flat vector of all trainable parameters, in the order of the groups.
Complex parameters come first, as pairs of reals.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from . import _bregman
from ._checks import number, number_or_tensor
from ._penalty import Penalty
from ._scalars import dot, norm

__all__ = ["Diagonal", "Euclidean", "Kernel", "Quartic"]


class Kernel(ABC):
    """A strictly convex, differentiable function `h`. Subclass it to add your own."""

    @abstractmethod
    def gradient(self, x: Tensor) -> Tensor:
        """Return `∇h(x)`."""

    @abstractmethod
    def distance(self, y: Tensor, x: Tensor) -> float:
        """Return `h(y) − h(x) − ⟨∇h(x), y − x⟩`, best in a form that does not cancel."""

    @abstractmethod
    def prox(self, s: Tensor, step: float, euclidean: Callable[[Tensor, Any], Tensor]) -> Tensor:
        """Return a minimiser of `step g(w) + h(w) − ⟨s, w⟩`.

        `euclidean(x, t)` minimises `t g(w) + ½‖w − x‖²`. `t` may be a tensor of the shape of `x`
        if the regularizers are separable.
        """

    def mix(self, kernels: Sequence["Kernel"], weights: Sequence[float]) -> "Kernel":
        """Return the kernel `Σ weights[i] kernels[i]`. Only a kernel per block needs it."""
        raise TypeError(
            f"A kernel per block needs their weighted sum, which {type(self).__name__} does not "
            f"provide. Define its mix(kernels, weights), or use one kernel for all blocks."
        )

    def _check(self, penalty: Penalty, x: Tensor) -> None:  # noqa: B027
        """Raise if there is no exact prox of `penalty`, or the kernel does not fit `x`."""

    def _descend(self, x: Tensor, tilt: Tensor, step: float, penalty: Penalty) -> Tensor:
        """Minimise `g(w) + ⟨tilt, w⟩ + distance(w, x) / step`."""
        s = torch.add(self.gradient(x), tilt, alpha=-step)
        return self.prox(
            s, step, lambda w, t: _bregman.weighted(w.clone(), t, penalty)
        ).contiguous()

    def _change(self, y: Tensor, x: Tensor) -> Tensor:
        """`∇h(y) − ∇h(x)`."""
        return self.gradient(y) - self.gradient(x)

    def _stiffness(self, x: Tensor) -> float:
        """The rough size of `∇²h` near `x`."""
        nearby = x + 1e-3 * (norm(x) or 1.0) / math.sqrt(len(x))
        return norm(self._change(nearby, x)) / norm(nearby - x)

    def _coefficients(self) -> tuple[float, float] | None:
        """`(a, b)` if `h = a/4 ‖x‖⁴ + b/2 ‖x‖²`, the form that compiled code takes."""
        return None


class _Polynomial(Kernel):
    """`quartic/4 ‖x‖⁴ + ½ Σ quadratic x²`: the built-in kernels and their sums."""

    _redefined = False

    def __init_subclass__(cls) -> None:
        """A subclass that redefines `h` gets none of the shortcuts that assume this form."""
        if any(
            getattr(cls, m) is not getattr(_Polynomial, m) for m in ("gradient", "distance", "prox")
        ):
            cls._redefined = True
            for name in ("_descend", "_change", "_stiffness", "_coefficients"):
                setattr(cls, name, getattr(Kernel, name))

    def __init__(self, quartic: float, quadratic: float | Tensor) -> None:
        self._quartic = quartic
        self._quadratic = quadratic

    def gradient(self, x: Tensor) -> Tensor:
        return x * self._factor(x)

    def distance(self, y: Tensor, x: Tensor) -> float:
        step, factor = y - x, self._factor(x)
        half = dot(step, step * factor) if isinstance(factor, Tensor) else factor * dot(step, step)
        growth = dot(step, y + x) if self._quartic else 0.0
        return half / 2 + self._quartic / 4 * growth * growth

    def prox(self, s: Tensor, step: float, euclidean: Callable[[Tensor, Any], Tensor]) -> Tensor:
        def at(extra: float) -> Tensor:
            metric = self._weights(s) + extra
            return euclidean(s / metric, step / metric)

        return _bregman.by_root(at, self._quartic)

    def mix(self, kernels: Sequence[Kernel], weights: Sequence[float]) -> Kernel:
        quartic: float = 0.0
        quadratic: Any = 0.0
        for kernel, weight in zip(kernels, weights, strict=True):
            if not isinstance(kernel, _Polynomial):
                return kernel.mix(kernels, weights)
            if kernel._redefined:
                mix = Kernel.mix if kernel is self else type(kernel).mix
                return mix(kernel, kernels, weights)
            quartic += weight * kernel._quartic
            quadratic = quadratic + weight * kernel._quadratic
        return _Polynomial(quartic, quadratic)

    def _check(self, penalty: Penalty, x: Tensor) -> None:
        diagonal = isinstance(self._quadratic, Tensor)
        if diagonal and len(self._weights(x)) != len(x):
            raise ValueError(
                f"Diagonal has {len(self._weights(x))} weights, but the trainable parameters have "
                f"{len(x)} real entries. Pass one weight for each."
            )
        if diagonal and any(slot.is_complex for slot, _, _ in penalty.pieces):
            exact = False
        elif self._quartic:
            exact = penalty.convex or (not diagonal and _bregman.has_closed_form(penalty))
        else:
            exact = penalty.convex or penalty.separable or not diagonal
        if not exact:
            name = "a sum of kernels" if type(self) is _Polynomial else type(self).__name__
            raise ValueError(
                f"{penalty} has no exact prox under {name}. Use kernels.Euclidean(), which with "
                f"no lipschitz= also handles gradients that are not Lipschitz."
            )

    def _descend(self, x: Tensor, tilt: Tensor, step: float, penalty: Penalty) -> Tensor:
        weights = self._weights(x)
        if not isinstance(weights, Tensor):
            if not self._quartic:
                return penalty.prox(torch.add(x, tilt, alpha=-step / weights), step / weights)
            if _bregman.has_closed_form(penalty):
                s = self.gradient(x).sub_(tilt, alpha=step)
                return _bregman.in_closed_form(s, step, penalty, self._quartic, weights)
        s = self.gradient(x).sub_(tilt, alpha=step)
        return self.prox(s, step, lambda point, t: _bregman.weighted(point, t, penalty))

    def _change(self, y: Tensor, x: Tensor) -> Tensor:
        step, factor = y - x, self._factor(x)
        if self._quartic:
            return (step * factor).add_(y, alpha=self._quartic * dot(step, y + x))
        return step if isinstance(factor, float) and factor == 1 else step.mul_(factor)

    def _stiffness(self, x: Tensor) -> float:
        factor = self._factor(x)
        return float(factor.mean()) if isinstance(factor, Tensor) else factor

    def _coefficients(self) -> tuple[float, float] | None:
        return None if isinstance(self._quadratic, Tensor) else (self._quartic, self._quadratic)

    def _weights(self, x: Tensor) -> Any:
        return self._quadratic.to(x) if isinstance(self._quadratic, Tensor) else self._quadratic

    def _factor(self, x: Tensor) -> Any:
        return self._weights(x) + self._quartic * dot(x, x) if self._quartic else self._weights(x)


class Euclidean(_Polynomial):
    """`½‖x‖²`, for losses with Lipschitz gradients. The default."""

    def __init__(self) -> None:
        super().__init__(0.0, 1.0)


class Quartic(_Polynomial):
    """`quartic/4 ‖x‖⁴ + quadratic/2 ‖x‖²`, for losses that grow like a fourth power.

    Both coefficients are positive.
    """

    def __init__(self, quartic: float = 1.0, quadratic: float = 1.0) -> None:
        super().__init__(number("quartic", quartic, 0), number("quadratic", quadratic, 0))


class Diagonal(_Polynomial):
    """`½ Σ weights x²`, for coordinates of very different scales.

    `weights` are positive: one tensor with an entry for every coordinate, or a list of tensors,
    one for each trainable parameter.
    """

    def __init__(self, weights: Tensor | Sequence[Tensor]) -> None:
        parts = weights if isinstance(weights, list | tuple) else [weights]
        checked = (number_or_tensor("weights", part) for part in parts)
        flat = torch.cat([torch.as_tensor(part, dtype=torch.float64).flatten() for part in checked])
        if not ((flat > 0) & flat.isfinite()).all():
            raise ValueError(
                f"weights must be positive and finite, got values from {float(flat.min())} to "
                f"{float(flat.max())}. Give a column of zeros any positive weight."
            )
        super().__init__(0.0, flat)
