"""The smooth term that the user adds to the mean of the batches' losses."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._basics.scalars import Scalar
from .backward import Gradients
from .domain import ErrorTypes, rejects_trial
from .layout import Layout
from .stage import read_loss

PriorFunction = Callable[[], Tensor]
CONTRACT = (
    "prior= takes a function with no argument, which computes one number from the parameters and "
    "returns it as a tensor. It does not call backward."
)


class Prior:
    """Evaluates the prior. It reads no data, so it costs no pass, and every rank has all of it."""

    def __init__(self, function: PriorFunction, layout: Layout, domain_errors: ErrorTypes) -> None:
        self._function, self._layout, self._domain_errors = function, layout, domain_errors

    def __call__(self, x: Tensor, *, trial: bool) -> tuple[Scalar, Tensor]:
        """The value and the flat gradient at `x`. A `trial` outside the domain gets NaN."""
        self._layout.write(x)
        try:
            value, gradients = differentiate(self._function, self._layout.parameters)
        except Exception as error:
            if not (trial and rejects_trial(error, self._domain_errors)):
                raise
            return math.nan, torch.zeros_like(x)
        return value, self._layout.flatten(gradients)


def differentiate(function: PriorFunction, parameters: list[Tensor]) -> tuple[Scalar, Gradients]:
    """The prior at the present weights, and its gradients. `.grad` stays as it is."""
    with torch.enable_grad():
        output = function()
    value, _ = read_loss(output, None, CONTRACT, name="prior")
    trained = [p for p in parameters if p.requires_grad]
    if not (output.requires_grad and trained):  # it may be a function of frozen parameters
        return value, [None] * len(parameters)
    found = iter(torch.autograd.grad(output, trained, allow_unused=True))
    return value, [next(found) if p.requires_grad else None for p in parameters]
