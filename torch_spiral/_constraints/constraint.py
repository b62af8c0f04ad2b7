"""`Constraint`."""

import math
from collections.abc import Callable, Iterable
from typing import Any, cast

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._basics.checks import number_or_tensor, on_host


class Constraint:
    """`low ≤ function() ≤ high`, entry by entry, for `SPIRAL.solve`.

    Equal bounds make an equality. The function must be smooth, and may be nonlinear. A bound on the
    parameters themselves is better given as `prox.Box`, which holds exactly.

    Args:
        function: It takes no argument, and computes a tensor of any shape from the parameters, by
            operations that autograd can follow. Each entry is one *row*.
        low: A number, or an array that broadcasts to that shape. `None` and `-inf` are no bound.
        high: Likewise.
    """

    def __init__(
        self,
        function: Callable[[], Tensor],
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(
                f"A Constraint needs a function, got {type(function).__name__}. It is called at "
                "each trial point, so write Constraint(lambda: w.sum(), ...)."
            )
        if low is None and high is None:
            raise ValueError("A Constraint needs low, high or both. Equal ones make an equality.")
        self.function = function
        self.low = None if low is None else number_or_tensor("low", low)
        self.high = None if high is None else number_or_tensor("high", high)
        bounds_of(self)


def bounds_of(constraint: Constraint) -> tuple[Tensor, Tensor]:
    """Both bounds in one shape, on the host. It raises unless some value lies between them."""
    given = (constraint.low, -math.inf), (constraint.high, math.inf)
    low, high = (on_host(absent if bound is None else bound) for bound, absent in given)
    try:
        low, high = torch.broadcast_tensors(low, high)
    except RuntimeError:
        raise ValueError(
            f"A Constraint's low has shape {tuple(low.shape)} and its high {tuple(high.shape)}. "
            "Give each the shape of the function's result, or a number."
        ) from None
    if (empty := (low > high) | low.isposinf() | high.isneginf()).any():
        raise ValueError(
            f"A Constraint has low = {float(low[empty][0]):g} and high = "
            f"{float(high[empty][0]):g}, between which no number lies. Give low ≤ high."
        )
    return low, high


def listed(given: object) -> list[Constraint]:
    """Read the argument `constraints` of `solve`."""
    if given is None:
        return []
    is_many = isinstance(given, Iterable) and not isinstance(given, dict)
    found: list[Any] = [*cast(Iterable[Any], given)] if is_many else [given]
    for item in found:
        if not isinstance(item, Constraint):
            raise TypeError(
                "constraints must be a list such as [Constraint(lambda: w.sum(), low=1, high=1)], "
                f"got a {type(item).__name__}. A class of prox is the optimizer's regularizer."
            )
    return found
