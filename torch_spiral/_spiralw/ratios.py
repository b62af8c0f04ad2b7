"""What the groups' options mean where the rate is found: of the rates only the ratios count."""

from collections.abc import Sequence

from torch.nn.parameter import is_lazy

from .._step import Settings, finding
from .groups import DEFAULT_DECAY, Group, rate_of


def relative(settings: Sequence[Settings], groups: Sequence[Group]) -> list[Settings]:
    """The `settings` of the `groups`, which hold all ranks' parameters, with their ratios.

    The default decay becomes the automatic one.
    """
    if any(own.amsgrad for own in settings):
        raise ValueError("SPIRALW takes amsgrad=True only with a rate to obey. Pass lr.")
    return [
        finding(
            own._replace(decay=own.decay * (own.decay != DEFAULT_DECAY)),
            ratio,
            decays=own.decay > 0,
        )
        for own, ratio in zip(settings, _ratios(groups), strict=True)
    ]


def _ratios(groups: Sequence[Group]) -> list[float]:
    """Each group's rate over the fastest's."""
    ranks = [*map(_rank, groups)] if len(groups) > 1 else [0] * len(groups)

    def fastest(rates: list[float]) -> float:
        pairs = [(rank, rate) for rank, rate in zip(ranks, rates, strict=True) if rate]
        return max(pairs, default=(0, 1.0))[1]

    rates = [rate_of(group["lr"]) for group in groups]
    firsts = [rate_of(group.get("initial_lr", group["lr"])) for group in groups]
    now, at_first = fastest(rates), fastest(firsts)
    # A schedule that brings all groups to one floor does not mean to speed the slow ones up.
    pairs = zip(rates, firsts, strict=True)
    ratios = (min(rate / now, max(rate, first) / at_first) for rate, first in pairs)
    # Rounded, so that a schedule which all groups share leaves no trace in their ratios.
    return [float(f"{ratio:.6g}") for ratio in ratios]


def _rank(group: Group) -> int:
    """2 if it trains a matrix, 1 if it trains anything, or else 0.

    The step is found for the matrices, so a scalar or a frozen layer with a high rate must not slow
    them.
    """
    trained = [p for p in group["params"] if p.requires_grad or p.grad is not None]
    return bool(trained) + any(not is_lazy(p) and p.ndim > 1 for p in trained)
