"""Kernels: the functions `h` relative to which the losses are smooth.

A kernel acts on the flat vector of all trainable parameters, in the order of the groups.
Complex parameters come first, as pairs of reals.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ._basics.checks import detached, number, number_or_tensor, on_host
from ._basics.polynomial import Polynomial, by_root
from ._basics.scalars import dot

__all__ = ["Diagonal", "Euclidean", "Kernel", "Quartic"]
EuclideanProx = Callable[[Tensor, float | Tensor], Tensor]


class Kernel(ABC):
    """A strictly convex, differentiable function `h`. Subclass it to add your own."""

    @abstractmethod
    def gradient(self, x: Tensor) -> Tensor:
        """Return `∇h(x)`."""

    @abstractmethod
    def distance(self, y: Tensor, x: Tensor) -> float:
        """Return `h(y) − h(x) − ⟨∇h(x), y − x⟩`, best in a form that does not cancel."""

    @abstractmethod
    def prox(self, s: Tensor, step: float, euclidean: EuclideanProx) -> Tensor:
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

    def _polynomial(self) -> Polynomial | None:
        """The coefficients of `h`, if it is sure to be of that form."""
        return None


class _Polynomial(Kernel):
    """`quartic/4 ‖x‖⁴ + ½ Σ quadratic x²`: the built-in kernels and their sums."""

    def __init__(self, quartic: float, quadratic: float | Tensor) -> None:
        self._quartic = quartic
        self._quadratic = quadratic

    def gradient(self, x: Tensor) -> Tensor:
        return x * self._form().factor(x)

    def distance(self, y: Tensor, x: Tensor) -> float:
        step, factor = y - x, self._form().factor(x)
        half = dot(step, step * factor) if isinstance(factor, Tensor) else factor * dot(step, step)
        growth = dot(step, y + x) if self._quartic else 0.0
        return half / 2 + self._quartic / 4 * growth * growth

    def prox(self, s: Tensor, step: float, euclidean: EuclideanProx) -> Tensor:
        def at(extra: float) -> Tensor:
            metric = self._form().weights(s) + extra
            return euclidean(s / metric, step / metric)

        return by_root(at, self._quartic)

    def mix(self, kernels: Sequence[Kernel], weights: Sequence[float]) -> Kernel:
        quartic: float = 0.0
        quadratic: float | Tensor = 0.0
        for kernel, weight in zip(kernels, weights, strict=True):
            if (form := kernel._polynomial()) is None:
                return (Kernel if kernel is self else type(kernel)).mix(kernel, kernels, weights)
            quartic, quadratic = (
                quartic + weight * form.quartic,
                quadratic + weight * form.quadratic,
            )
        mixed = Quartic()  # a public class, in case it is pickled
        _Polynomial.__init__(mixed, quartic, quadratic)
        return mixed

    def _form(self) -> Polynomial:
        return Polynomial(self._quartic, self._quadratic)

    def _polynomial(self) -> Polynomial | None:
        kind, methods = type(self), ("gradient", "distance", "prox")
        inherited = all(getattr(kind, name) is getattr(_Polynomial, name) for name in methods)
        return self._form() if inherited else None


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
        checked = (number_or_tensor("weights", detached(part)) for part in parts)
        flat = torch.cat([on_host(part).flatten() for part in checked])
        if not ((flat > 0) & flat.isfinite()).all():
            raise ValueError(
                f"weights must be positive and finite, got values from {float(flat.min())} to "
                f"{float(flat.max())}. Give a column of zeros any positive weight."
            )
        super().__init__(0.0, flat)
