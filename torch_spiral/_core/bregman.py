"""Bregman proximal maps of the built-in kernels, reduced to the Euclidean one."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from .penalty import Penalty
from .scalars import dot, epsilon, like, norm, widest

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


def has_closed_form(penalty: Penalty) -> bool:
    """Whether `in_closed_form` applies. Different prices per nonzero would make it a knapsack."""
    prices = {price for _, price in penalty.priced()}
    rules = (rule for _, rule in penalty.regularized if rule.structure.price() is None)
    return len(prices) <= 1 and not penalty.decayed and all(rule.homogeneous for rule in rules)


def in_closed_form(
    s: Tensor, step: float, penalty: Penalty, quartic: float, quadratic: float
) -> Tensor:
    """The quartic prox for norms, cones and L0: a multiple of a Euclidean prox."""
    shrunk = penalty.prox(s.clone(), step)
    if priced := list(penalty.priced()):
        # The best support is some number of the largest entries, so compare all those numbers.
        for slot, _ in priced:
            slot.view(shrunk).zero_()
        sizes = torch.cat([slot.view(s).abs().flatten() for slot, _ in priced])
        ranked, order = sizes.to(widest(sizes)).sort(descending=True)
        squared = torch.cat([ranked.new_zeros(1), ranked.square().cumsum(0)]) + dot(shrunk, shrunk)
        root = cubic_root(quartic, quadratic, squared)
        counts = torch.arange(len(squared), device=s.device, dtype=squared.dtype)
        cost = step * priced[0][1] * counts - squared * (3 - quadratic / root) / (4 * root)
        kept = torch.zeros_like(sizes, dtype=torch.bool).index_fill_(
            0, order[: cost.argmin()], True
        )
        masks = kept.split([slot.shape.numel() for slot, _ in priced])
        for (slot, _), mask in zip(priced, masks, strict=True):
            slot.view(shrunk).copy_(slot.view(s) * mask.view(slot.shape))
    return shrunk.div_(cubic_root(quartic, quadratic, dot(shrunk, shrunk)))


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


def weighted(x: Tensor, step: float | Tensor, penalty: Penalty) -> Tensor:
    """Minimise `g(w) + Σ (w − x)² / (2 step)`, with a step per coordinate."""
    if not isinstance(step, Tensor) or penalty.separable:
        return penalty.prox(x, step)
    # Strongly convex, so accelerated proximal gradient reaches rounding level at a known rate.
    shortest = float(step.min())
    ratio, rate = shortest / step, math.sqrt(shortest / float(step.max()))
    w = ahead = x
    for _ in range(math.ceil(80 / rate)):
        previous, w = w, penalty.prox(ahead - ratio * (ahead - x), shortest)
        if not norm(w - ahead) > epsilon(w) * rate * norm(w):
            break
        ahead = w + (1 - rate) / (1 + rate) * (w - previous)
    return w
