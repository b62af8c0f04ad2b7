"""The form of the built-in kernels, and the equations in one unknown that their proxes lead to."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from torch import Tensor

from .scalars import dot, epsilon, like

Real = TypeVar("Real", float, Tensor)


class Polynomial(NamedTuple):
    """The kernel `quartic/4 ‖x‖⁴ + ½ Σ quadratic x²`."""

    quartic: float
    quadratic: float | Tensor

    def weights(self, x: Tensor) -> float | Tensor:
        """`quadratic`, on the device and in the dtype of `x`."""
        return like(self.quadratic, x)

    def factor(self, x: Tensor) -> float | Tensor:
        """`∇h(x) / x`."""
        return self.weights(x) + self.quartic * dot(x, x) if self.quartic else self.weights(x)


def cubic_root(quartic: float, quadratic: float, squared: Real) -> Real:
    """The root `t ≥ quadratic` of `t² (t − quadratic) = quartic squared`, for floats or tensors."""
    # Cardano's formula, arranged so that every term is positive.
    half = 13.5 * quartic * squared / quadratic**3
    cube = (1 + half + half**0.5 * (half + 2) ** 0.5) ** (1 / 3)
    return quadratic / 3 * (1 + cube + 1 / cube)


def by_root(at: Callable[[float], Tensor], quartic: float) -> Tensor:
    """The quartic prox for convex `g`: `at(t)` where `t = quartic ‖at(t)‖²`.

    `‖at(t)‖` does not grow with `t`, so each trial brackets the root from both sides.
    """
    w = at(0.0)
    high = quartic * dot(w, w) if quartic else 0.0
    if not 0 < high < math.inf:
        return w
    t, low, previous = high, 0.0, None
    for attempt in range(200):
        w = at(t)
        image = quartic * dot(w, w)
        low, high = max(low, min(t, image)), min(high, max(t, image))
        if high - low <= 2 * epsilon(w) * high:
            break
        # Secant steps on log(image / t), which is nearly linear in log t; bisection as a guard.
        guess, current = math.nan, (math.log(t), math.log(image / t)) if image else None
        if current and previous and current[1] != previous[1] and attempt % 8 != 7:
            slope = (current[1] - previous[1]) / (current[0] - previous[0] or math.nan)
            guess = t * math.exp(max(min(-current[1] / slope, 100), -100))
        if abs(guess - t) <= epsilon(w) * t:
            break
        middle = math.sqrt(low) * math.sqrt(high) if low else high / 16
        t, previous = guess if low < guess < high else middle, current
    return w
