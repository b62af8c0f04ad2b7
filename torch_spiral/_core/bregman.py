"""Bregman proximal maps of the built-in kernels, reduced to the Euclidean one."""

import math

import torch
from torch import Tensor

from .._basics.polynomial import cubic_root
from .._basics.scalars import dot, epsilon, norm, widest
from .penalty import Penalty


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
