"""The smooth term that the user adds to the mean of the batches' losses."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._basics.scalars import Scalar
from .backward import Gradients
from .domain import ErrorTypes, rejects_trial
from .layout import Layout
from .parameters import Groups, every
from .stage import read_loss

PriorFunction = Callable[[], Tensor]
CONTRACT = (
    "prior= takes a function with no argument, which computes one number from the parameters and "
    "returns it as a tensor. It does not call backward."
)


class Prior:
    """Evaluates the prior. It reads no data, so it costs no pass, and every rank has all of it."""

    def __init__(
        self, function: PriorFunction, layout: Layout, groups: Groups, errors: ErrorTypes = ()
    ) -> None:
        self._function, self._layout, self._domain_errors = function, layout, errors
        self._may_be_constant = len(layout.parameters) < len(every(groups))  # some are frozen

    def __call__(self, x: Tensor, *, trial: bool) -> tuple[Scalar, Tensor]:
        """The value and the flat gradient at `x`. A `trial` outside the domain gets NaN."""
        self._layout.write(x)
        value, gradients = self.differentiate(trial=trial)
        return value, self._layout.flatten(gradients)

    def differentiate(self, *, trial: bool = False) -> tuple[Scalar, Gradients]:
        """The value at the present weights, and the gradients. `.grad` stays as it is."""
        parameters = self._layout.parameters
        try:
            with torch.enable_grad():
                output = self._function()
        except Exception as error:
            if not (trial and rejects_trial(error, self._domain_errors)):
                raise
            return math.nan, [None] * len(parameters)
        value, _ = read_loss(output, None, CONTRACT, name="prior")
        found = self._gradients(output, [p for p in parameters if p.requires_grad])
        if not (trial or self._may_be_constant or any(own is not None for own in found)):
            raise RuntimeError(
                f"The prior has no gradient in the parameters: does it detach them? {CONTRACT}"
            )
        rest = iter(found)
        return value, [next(rest) if p.requires_grad else None for p in parameters]

    def _gradients(self, output: Tensor, trained: list[Tensor]) -> Gradients:
        if not (output.requires_grad and trained):
            return [None] * len(trained)
        try:
            return [*torch.autograd.grad(output, trained, allow_unused=True)]
        except RuntimeError as error:
            if "graph a second time" not in str(error):
                raise
            raise RuntimeError(
                f"The prior reuses a graph: is part of it computed outside the function? {CONTRACT}"
            ) from error
