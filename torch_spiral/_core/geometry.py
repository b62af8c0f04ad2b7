"""What the algorithm derives from a kernel `h`."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._basics.arrays import Array, backend
from .._basics.polynomial import Polynomial
from .._basics.scalars import dot, norm
from ..kernels import Kernel
from . import bregman
from .penalty import Penalty


def geometry_of(kernel: Kernel) -> "Geometry":
    """The fastest form that is true to `kernel`."""
    form = kernel._polynomial()  # which is no part of what users write
    if form is None:
        return Geometry(kernel)
    plain = not form.quartic and not isinstance(form.quadratic, Tensor) and form.quadratic == 1
    return (EuclideanGeometry if plain else PolynomialGeometry)(kernel, form)


class Geometry:
    """The Bregman geometry of any kernel, computed from its three methods."""

    # `(a, b)` if `h = a/4 ‖x‖⁴ + b/2 ‖x‖²`, the form that compiled code takes.
    coefficients: tuple[float, float] | None = None
    is_euclidean = False

    def __init__(self, kernel: Kernel) -> None:
        self.kernel, self.distance = kernel, kernel.distance

    def mix(self, others: Sequence["Geometry"], weights: Sequence[float]) -> "Geometry":
        """That of the weighted sum of the kernels."""
        return geometry_of(self.kernel.mix([other.kernel for other in others], weights))

    def check(self, penalty: Penalty, x: Tensor) -> None:
        """Raise if there is no exact prox of `penalty`, or the kernel does not fit `x`."""

    def descend(self, x: Tensor, linear_term: Tensor, step: float, penalty: Penalty) -> Tensor:
        """Minimise `g(w) + ⟨linear_term, w⟩ + distance(w, x) / step`."""
        s = torch.add(self.kernel.gradient(x), linear_term, alpha=-step)
        found = self.kernel.prox(s, step, lambda w, t: bregman.weighted(w.clone(), t, penalty))
        return found.contiguous()

    def gradient_change(self, y: Tensor, x: Tensor) -> Tensor:
        """`∇h(y) − ∇h(x)`."""
        return self.kernel.gradient(y) - self.kernel.gradient(x)

    def stiffness(self, x: Tensor) -> float:
        """The rough size of `∇²h` near `x`."""
        nearby = x + 1e-3 * (norm(x) or 1.0) / math.sqrt(len(x))
        return norm(self.gradient_change(nearby, x)) / norm(nearby - x)


class PolynomialGeometry(Geometry):
    """The geometry of the built-in kernels and their sums, in forms that do not cancel."""

    def __init__(self, kernel: Kernel, form: Polynomial) -> None:
        super().__init__(kernel)
        self.form = form
        if not isinstance(form.quadratic, Tensor):
            self.coefficients = form.quartic, form.quadratic

    def check(self, penalty: Penalty, x: Tensor) -> None:
        quartic, weights = self.form
        diagonal = isinstance(weights, Tensor)
        if isinstance(weights, Tensor) and len(weights) != len(x):
            raise ValueError(
                f"Diagonal has {len(weights)} weights, but the trainable parameters have "
                f"{len(x)} real entries. Pass one weight for each."
            )
        if diagonal and any(slot.is_complex for slot, _, _ in penalty.pieces):
            exact = False
        elif quartic:
            exact = penalty.convex or (not diagonal and bregman.has_closed_form(penalty))
        else:
            exact = penalty.convex or penalty.separable or not diagonal
        if not exact:
            name = "a sum of kernels" if quartic and diagonal else type(self.kernel).__name__
            raise ValueError(
                f"{penalty} has no exact prox under {name}. Use kernels.Euclidean(), which with "
                f"no lipschitz= also handles gradients that are not Lipschitz."
            )

    def descend(self, x: Tensor, linear_term: Tensor, step: float, penalty: Penalty) -> Tensor:
        if self.coefficients is not None:
            quartic, weight = self.coefficients
            if not quartic:
                return penalty.prox(torch.add(x, linear_term, alpha=-step / weight), step / weight)
            if bregman.has_closed_form(penalty):
                s = self.kernel.gradient(x).sub_(linear_term, alpha=step)
                return bregman.in_closed_form(s, step, penalty, quartic, weight)
        return super().descend(x, linear_term, step, penalty)

    def gradient_change(self, y: Tensor, x: Tensor) -> Tensor:
        step, factor = y - x, self.form.factor(x)
        if quartic := self.form.quartic:
            return (step * factor).add_(y, alpha=quartic * dot(step, y + x))
        return step.mul_(factor)

    def stiffness(self, x: Tensor) -> float:
        factor = self.form.factor(x)
        return float(factor.mean()) if isinstance(factor, Tensor) else factor


class EuclideanGeometry(PolynomialGeometry):
    """The geometry of `½‖x‖²`, on the arrays of either backend."""

    is_euclidean = True

    def descend(self, x: Array, linear_term: Array, step: float, penalty: Penalty) -> Array:
        return penalty.prox(backend(x).add(x, linear_term, alpha=-step), step)

    def gradient_change(self, y: Array, x: Array) -> Array:
        return y - x

    def stiffness(self, x: Array) -> float:
        return 1.0
