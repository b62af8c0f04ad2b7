"""All rows of all constraints, as one function of the flat weights, and its derivatives."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack

import numpy as np
import torch
from torch import Tensor

from .._basics.scalars import epsilon, like
from .._replay.domain import ErrorTypes, rejects_trial
from .._replay.layout import Layout
from .constraint import Constraint, bounds_of

BATCH_ENTRIES = 1 << 23  # the most that a batch of backward passes may hold


def widened(x: Tensor) -> Tensor:
    """`x` in float64. A float32 vector goes to the host, since its device may lack that dtype."""
    return x if x.dtype == torch.float64 else x.cpu().double()


class Rows:
    """All constraints as one vector `c`. Points `z` are as the model's; all else is `widened`."""

    low: Tensor
    high: Tensor

    def __init__(
        self, constraints: Sequence[Constraint], layout: Layout, errors: ErrorTypes
    ) -> None:
        self._constraints, self._layout, self._errors = constraints, layout, errors
        self._device = widened(layout.zeros()[:0]).device
        self._outputs: list[Tensor] = []  # with their graphs
        self._point: tuple[Tensor, list[int]] | None = None  # with the parameters' versions
        self._reversed: dict[int, tuple[Tensor, Sequence[Tensor | None]]] = {}
        self._batch_sizes: dict[tuple[int, torch.Size], int] = {}
        self.shapes: list[torch.Size] = []
        self.eps = layout.eps  # of the coarsest dtype
        self.evaluations = 0

    def begin(self, z: Tensor) -> None:
        """Evaluate the start, and raise if a constraint cannot be used."""
        self._evaluate(z)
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
        self.low, self.high = self._wide(torch.cat(lows)), self._wide(torch.cat(highs))

    def values(self, z: Tensor, *, trial: bool = False) -> Tensor:
        """`c(z)`. It is NaN where a function rejects a `trial`."""
        try:
            self._evaluate(z)
        except Exception as error:
            if not (trial and rejects_trial(error, self._errors)):
                raise
            return torch.full_like(self.low, math.nan)
        return torch.cat([self._wide(output.detach()).flatten() for output in self._outputs])

    def excess(self, values: Tensor) -> Tensor:
        """How far each value lies above its upper bound, or with a minus below its lower."""
        return values - values.clamp(self.low, self.high)

    def pull(self, z: Tensor, multipliers: Tensor) -> Tensor:
        """`Σ multipliers ∇c(z)`, over all constraints."""
        parts = [part.view(1, -1) for part in self.split(multipliers)]
        return torch.cat([self.backward(z, *item) for item in enumerate(parts)]).sum(0)

    def backward(self, z: Tensor, index: int, weights: Tensor) -> Tensor:
        """`weights @ J`, for a matrix of weights and the Jacobian of one constraint."""
        self._evaluate(z)
        output, parameters = self._outputs[index], self._layout.parameters
        if not output.requires_grad:
            return weights.new_zeros(len(weights), len(z))
        seeds = like(weights, output).view(len(weights), *output.shape)
        return self._products(index, [output], parameters, [seeds])

    def forward(self, z: Tensor, index: int, steps: Tensor) -> Tensor:
        """`steps @ Jᵀ`, by differentiating a backward pass. Code in NumPy does not allow that."""
        self._evaluate(z)
        if index not in self._reversed:
            seed = torch.zeros_like(output := self._outputs[index], requires_grad=True)
            self._reversed[index] = (
                seed,
                torch.autograd.grad(
                    output, self._layout.parameters, seed, create_graph=True, allow_unused=True
                ),
            )
        seed, gradients = self._reversed[index]
        ends, seeds = [], []
        for slot, gradient in zip(self._layout.slots, gradients, strict=True):
            if gradient is not None and gradient.requires_grad:
                ends.append(torch.view_as_real(gradient) if slot.is_complex else gradient)
                part = like(steps[:, slot.start : slot.stop], gradient)
                seeds.append(part.reshape(len(steps), *ends[-1].shape))
        return self._products(index, ends, [seed], seeds)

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

    def _evaluate(self, z: Tensor) -> None:
        self._layout.write(z)
        versions = [p._version for p in self._layout.parameters]
        if self._point is None or self._point[0] is not z or self._point[1] != versions:
            self._point, self._reversed, self.evaluations = None, {}, self.evaluations + 1
            self._outputs = [*map(self._call, range(len(self._constraints)))]
            self._point = z, versions

    def _products(
        self, index: int, ends: list[Tensor], inputs: list[Tensor], seeds: list[Tensor]
    ) -> Tensor:
        """One backward pass for each slice of the `seeds`, in batches where the graph allows."""

        def product(*own: Tensor) -> Tensor:
            found = torch.autograd.grad(ends, inputs, own, True, materialize_grads=True)
            return torch.cat([*map(_flat, found)])

        if len(seeds[0]) > 2 and (size := self._batch_size(index, ends, product, seeds)) > 1:
            return self._wide(torch.vmap(product, chunk_size=size)(*seeds).detach())
        return self._wide(torch.stack([*map(product, *seeds)]).detach())

    def _batch_size(
        self, index: int, ends: list[Tensor], product: Callable[..., Tensor], seeds: list[Tensor]
    ) -> int:
        """The backward passes to make at once. A custom one may take plain tensors only."""
        if (key := (index, seeds[0].shape[1:])) not in self._batch_sizes:
            entries = _entries(ends, lambda: product(*(seed[0] for seed in seeds)))
            self._batch_sizes[key] = BATCH_ENTRIES // entries
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("error")  # torch warns of an operation that it loops over
                    torch.vmap(product)(*(seed[:1] for seed in seeds))
            except Exception:
                self._batch_sizes[key] = 1
        return self._batch_sizes[key]

    def _wide(self, x: Tensor) -> Tensor:
        return x.to(self._device).double()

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
        gradients: Sequence[Tensor | None] = [None] * len(parameters := self._layout.parameters)
        if output.requires_grad:
            seed = torch.ones_like(output)
            gradients = torch.autograd.grad(output, parameters, seed, True, allow_unused=True)
        if output.numel() and all(gradient is None for gradient in gradients):
            raise ValueError(
                f"The function of constraints[{index}] does not depend on the optimizer's "
                "parameters. Compute it from them, without detach, item, NumPy or no_grad."
            )
        if not (output.isfinite().all() and self._layout.flatten([*gradients]).isfinite().all()):
            raise ValueError(
                f"constraints[{index}] or its gradient holds NaN or inf at the starting point. "
                "Start from weights at which both are finite."
            )


def _flat(gradient: Tensor) -> Tensor:
    gradient = gradient.to_dense() if gradient.is_sparse else gradient
    return (
        torch.stack([gradient.real, gradient.imag], -1) if gradient.is_complex() else gradient
    ).flatten()


def _entries(ends: list[Tensor], backward: Callable[[], Tensor]) -> int:
    """The entries of all gradients that a `backward` pass from these `ends` computes."""
    waiting = [*{end.grad_fn for end in ends if end.grad_fn}]
    seen, sizes = set(waiting), [1]
    while waiting:
        waiting += (new := {after for after, _ in waiting.pop().next_functions if after} - seen)
        seen |= new

    def count(gradients: Sequence[Tensor | None]) -> None:
        sizes.extend(own.numel() for own in gradients if own is not None)

    with ExitStack() as hooks:
        for node in seen:
            hooks.callback(node.register_prehook(count).remove)
        return backward().numel() + sum(sizes)
