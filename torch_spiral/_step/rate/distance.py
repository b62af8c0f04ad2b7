"""Finds the length `d c` of the steps, as Prodigy does (Mishchenko and Defazio, 2023).

`c` is the size of a tensor's entries. While the gradients still point away from the start, the
solution lies farther off than the run has come. That bounds its distance in units of `c` by

    progress / spread  =  Σ d² ⟨g, start − y⟩  /  ‖c Σ d² g‖₁

Each tensor keeps its own two sums, on a sample of its entries. All share the `d` of their totals.

That estimate, the *reach*, only grows on a fixed loss. `d` falls below it once the run has settled:
when `z` has strayed from `y` far less than a random walk of its steps would have, the steps mostly
undo each other. Shorter ones then bring less noise and less decay, and the error goes on falling.
"""

import itertools
import math
from collections.abc import Mapping

import torch
from torch import Tensor

from .turn import Measures

SHORTEST, FIRST, LONGEST = 1e-8, 2e-3, 1.0
# The steps pile up noise in `z`. A decay holds that in check, with `d` up to this. Without one,
# `d` must fall as the root of the mean's age, from this age on.
LONGEST_WITH_DECAY, NOISY_AGE = 0.3, 10
WARM_UP = 200  # steps; the first gradients all agree, so until then `d ≤ √(steps / WARM_UP)`
GROWTH = 4  # the power of the steps with which `d` may grow; faster, it overshoots after a plateau
SETTLED = 150  # `d` falls while ‖z − y‖² is less than ‖step‖² times the age of the mean over this
FACTOR = 2.5  # on the bound, which the averaged point `y` makes a low one
SUM_WEIGHT = 0.005  # of a new term in the two sums
SAMPLED = 1024  # about so many entries of a tensor
VECTOR_SIZES = (0.02, 0.1)  # the first values of a bias or a gain say little of how far it must go
LARGEST_SIZE = 0.15  # an embedding starts at 1, but needs no steps to match
FAR = 3  # sizes; a tensor that has come farther, and still has far to go, gets a larger size


def stride(entries: int) -> int:
    """The stride of the sampled entries. It is coprime to `entries`, to meet every column."""
    return next(n for n in itertools.count(max(entries // SAMPLED, 1)) if math.gcd(n, entries) == 1)


def samples(entries: int) -> int:
    """The number of sampled entries."""
    return -(-entries // stride(entries))


def first_size(weights: Tensor, inputs: int | None) -> Tensor:
    """`c` for finite weights, which are a matrix with so many `inputs`, or else a vector."""
    size = torch.linalg.vector_norm(weights) / math.sqrt(weights.numel())
    if inputs is None:
        return size.clamp_(*VECTOR_SIZES)
    # A matrix that starts near zero gets the size that torch would have given it.
    return size.clamp_(min=(3 * inputs) ** -0.5).clamp_(max=LARGEST_SIZE)


def progress(found: Measures, decays: Tensor) -> Tensor:
    """`⟨g, start − y⟩` for each tensor.

    Against a decay the gradient pulls outwards for ever. So there the way outwards counts only as
    far as the gradient points along it, unless the tensor started at zero and has no other way.
    """
    square, radial = found.weights_square, found.gradient_weights
    cosine = radial.abs() / (square.sqrt() * found.gradient_square.sqrt())
    outwards = (found.way_weights / square).clamp_(max=0).mul_(radial).mul_(1 - cosine)
    return found.gradient_way - outwards.nan_to_num_(0, 0, 0).mul_(decays & (found.start_size > 0))


def reach(state: Mapping[str, Tensor], bound: Tensor, shared: Tensor, steps: float) -> Tensor:
    """Each tensor's reach after so many more `steps`. A new one catches up with the `shared`."""
    count, old = state["step"] + 1, state["reach"]
    wanted = (FACTOR * bound).nan_to_num_(0, 0, 0).maximum(shared).maximum(old)
    longest = state["longest"].minimum((count / state["warm_up"]).sqrt_())
    return wanted.minimum(old * (1 + GROWTH * steps / count)).minimum(longest)


def settled(state: Mapping[str, Tensor], strayed: Tensor, steps: float, decays: bool) -> Tensor:
    """Each tensor's `d` after so many more `steps`, given `‖z − y‖² / ‖step‖²`."""
    age = state["age"].clamp(min=1)
    excess = (SETTLED * (strayed + 1) / age - 1).nan_to_num_(1).clamp_(max=1)
    factor = excess.mul_((GROWTH * steps / age).clamp_(max=2)).exp_()
    wanted = state["reach"].minimum(factor.mul_(state["distance"])).clamp_(min=SHORTEST)
    if decays:
        return wanted.clamp_(max=LONGEST_WITH_DECAY)
    return wanted.minimum((NOISY_AGE / age).sqrt_())
