"""All rows of all constraints, as one function of the flat weights. No Jacobian is ever stored."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._basics.scalars import epsilon, like
from .._replay.domain import ErrorTypes, rejects_trial
from .._replay.layout import Layout
from .constraint import Constraint, bounds_of

FEW_ROWS = 64  # up to so many in a constraint, each row's gradient is measured by itself
PROBES = 8  # or else all are estimated from so many random steps


class Rows:
    """All constraints as one vector. It keeps its last graph, for products with the Jacobian."""

    low: Tensor
    high: Tensor

    def __init__(
        self, constraints: Sequence[Constraint], layout: Layout, errors: ErrorTypes
    ) -> None:
        self._constraints, self._layout, self._errors = constraints, layout, errors
        self._outputs: list[Tensor] = []
        self._point: tuple[Tensor, list[int]] | None = None  # with the parameters' versions
        self.shapes: list[torch.Size] = []
        self.eps = layout.eps  # of the coarsest dtype

    def begin(self, x: Tensor) -> None:
        """Evaluate the start, and raise if a constraint cannot be used."""
        self.values(x)
        self.shapes, lows, highs = [output.shape for output in self._outputs], [], []
        for index, output in enumerate(self._outputs):
            low, high = bounds_of(self._constraints[index])
            try:
                lows.append(low.expand(output.shape).flatten())
                highs.append(high.expand(output.shape).flatten())
            except RuntimeError:
                raise ValueError(
                    f"constraints[{index}] has bounds of shape {tuple(low.shape)}, but its "
                    f"function returns the shape {tuple(output.shape)}. Give bounds of that shape, "
                    "or numbers."
                ) from None
            self._check_start(index, output)
            self.eps = max(self.eps, epsilon(output))
        self.low, self.high = like(torch.cat(lows), x), like(torch.cat(highs), x)

    def values(self, x: Tensor, *, trial: bool = False) -> Tensor:
        """`c(x)`. It is NaN where a function rejects a `trial`."""
        self._layout.write(x)
        versions = [p._version for p in self._layout.parameters]
        if self._point is None or self._point[0] is not x or self._point[1] != versions:
            try:
                self._point = None
                self._outputs = [*map(self._call, range(len(self._constraints)))]
            except Exception as error:
                if not (trial and rejects_trial(error, self._errors)):
                    raise
                return torch.full_like(self.low, math.nan)
            self._point = x, versions
        return torch.cat([like(output.detach(), x).flatten() for output in self._outputs])

    def transposed(self, weights: Tensor) -> Tensor:
        """`Σ weights ∇c`, at the point of the last `values`."""
        return self._layout.flatten(self._gradients(self._outputs, self.split(weights)))

    def slopes(self, x: Tensor, units: Tensor) -> Tensor:
        """`‖units ⊙ ∇c‖` of each row at `x`. For a constraint of many rows it is an estimate."""
        start, estimates = self.values(x), torch.zeros_like(self.low)
        parts = self.split(estimates)
        for output, part in zip(self._outputs, parts, strict=True):
            for row in range(output.numel() * (output.numel() <= FEW_ROWS)):
                (weights := torch.zeros_like(part)).view(-1)[row] = 1
                gradient = self._layout.flatten(self._gradients([output], [weights]))
                part.view(-1)[row] = gradient.mul_(units).norm()
        if any(part.numel() > FEW_ROWS for part in parts):
            for part, probed in zip(parts, self.split(self._probed(x, units, start)), strict=True):
                part.copy_(probed if part.numel() > FEW_ROWS else part)
        return estimates.nan_to_num_(0, 0, 0)

    def split(self, flat: Tensor) -> list[Tensor]:
        """A vector with an entry for each row, in the shapes of the constraints."""
        parts = flat.split([shape.numel() for shape in self.shapes])
        return [part.view(shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def name(self, row: int) -> str:
        """The words by which a message points the user to this row."""
        for index, shape in enumerate(self.shapes):
            if row < shape.numel():
                place = ", ".join(map(str, np.unravel_index(row, shape)))
                return f"row {place} of " * bool(shape) + f"constraints[{index}]"
            row -= shape.numel()
        raise IndexError(row)

    def _probed(self, x: Tensor, units: Tensor, start: Tensor) -> Tensor:
        """A step of normal random entries changes a row by its slope, as a root mean square."""
        generator = torch.Generator("cpu").manual_seed(0)
        length, changes = math.sqrt(self.eps), []
        for _ in range(PROBES):
            step = like(torch.randn(len(x), generator=generator, device="cpu"), x)
            changes.append((self.values(x + length * step * units, trial=True) - start) / length)
        self.values(x)
        return torch.stack(changes).square().nanmean(0).sqrt()

    def _gradients(
        self, outputs: Sequence[Tensor], weights: Sequence[Tensor]
    ) -> list[Tensor | None]:
        pairs = [(y, like(w, y)) for y, w in zip(outputs, weights, strict=True) if y.requires_grad]
        ys, ws = [y for y, _ in pairs], [w for _, w in pairs]
        if not pairs:
            return [None] * len(self._layout.parameters)
        parameters = self._layout.parameters
        return [*torch.autograd.grad(ys, parameters, ws, retain_graph=True, allow_unused=True)]

    def _call(self, index: int) -> Tensor:
        with torch.enable_grad():
            output = self._constraints[index].function()
        if not (isinstance(output, Tensor) and output.is_floating_point()):
            raise TypeError(
                f"The function of constraints[{index}] must return a real tensor, got "
                f"{getattr(output, 'dtype', type(output).__name__)}. Return the quantity itself, "
                "not a comparison or an item(), and join several with torch.stack."
            )
        is_old = bool(self._outputs) and output is self._outputs[index]
        if is_old and not (output.is_leaf or output._is_view()):
            raise ValueError(
                f"The function of constraints[{index}] returns a tensor that was computed earlier. "
                "Compute it within the function, which is called at each trial point."
            )
        if self.shapes and output.shape != self.shapes[index]:
            raise ValueError(
                f"The function of constraints[{index}] has returned the shape "
                f"{tuple(self.shapes[index])} and then {tuple(output.shape)}. It must keep one."
            )
        return output

    def _check_start(self, index: int, output: Tensor) -> None:
        gradients = self._gradients([output], [torch.ones_like(output)])
        if output.numel() and all(gradient is None for gradient in gradients):
            raise ValueError(
                f"The function of constraints[{index}] does not depend on the optimizer's "
                "parameters. Compute it from them, without detach, item, NumPy or no_grad."
            )
        if not (output.isfinite().all() and self._layout.flatten(gradients).isfinite().all()):
            raise ValueError(
                f"constraints[{index}] or its gradient holds NaN or inf at the starting point. "
                "Start from weights at which both are finite."
            )
