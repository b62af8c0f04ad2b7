"""The factor `c` on a whitened gradient `U`, so that the weights travel about as far as AdamW's.

`U` is first brought to a root mean square of 1, which also clips an outlier. Only if it is below
`FULL_STEP` does it fall short, so that vanishing gradients give shorter steps, as under AdamW.

Successive whitened gradients agree less than AdamW's directions do, so they get a factor above 1.
It gives way if the steps undo each other, which their agreement `ρ` shows:

    c = TRAVEL ρ² within BOUNDS, and cut so that the momentum's root mean square is at most 1
"""

import itertools

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .buckets import Bucket

FULL_STEP = 1 / 3
TRAVEL = 1.5
BOUNDS = 0.3, 1.8  # with a lower floor `c` itself swings; with a higher ceiling a fine-tune forgets


def agreement(bucket: Bucket) -> Tensor:
    """`ρ` of each member: below 1 if its steps undo each other, and above 1 on a long slope.

    It is the momentum's squared norm over the `noise`, which uncorrelated terms would give it.
    """
    squares = bucket.squared_norms(bucket.state("exp_avg"))
    return squares.div_(torch.stack(bucket.state("noise"))).nan_to_num_(1, 1)


def increments(stacks: list[Tensor], agreement: Tensor, bucket: Bucket) -> list[Tensor]:
    """Scale the stacks of `U` in place, and return `(1 − β₁) c U` for each member."""
    beta, lengths = bucket.settings.betas[0], [stack.shape[0] for stack in stacks]
    norms = torch.cat([vector_norm(stack.flatten(1), dim=1) for stack in stacks])
    squares = bucket.sum_over_shards(norms.square_())
    entries = [bucket.members[end - 1].shape.numel() for end in itertools.accumulate(lengths)]
    sizes = torch.cat(torch._foreach_div(squares.split(lengths), entries)).sqrt_()
    factors = (
        _factor(agreement, beta, bucket.count).div_(sizes.clamp_(min=FULL_STEP)).mul_(1 - beta)
    )

    noise = torch.stack(noises := bucket.state("noise"))
    new = torch.addcmul(noise * beta**2, factors.square(), squares)
    torch._foreach_copy_(noises, bucket.unless_skipped(noise, new).unbind())
    for stack, own in zip(stacks, factors.split(lengths), strict=True):
        stack.mul_(own.view(-1, *[1] * (stack.ndim - 1)))
    return [x for stack in stacks for x in stack.unbind()]


def _factor(agreement: Tensor, beta: float, count: int) -> Tensor:
    """`c` at step number `count`."""
    # The share of the mean square of uncorrelated terms that their running mean keeps.
    kept = (1 - beta) / (1 + beta) * (1 + beta**count) / (1 - beta**count)
    wanted = agreement.square().mul_(TRAVEL).clamp_(*BOUNDS)
    return wanted.minimum(agreement.mul(kept).rsqrt_())
