"""The moves of the weights, in place and by torch's fused kernels.

Those change nothing if the bucket's `skip` is 1, so the host need not know whether it is.
"""

import torch
from torch import Tensor

from .buckets import Bucket

LEAST_MOMENTUM = 1e-12  # the kernel takes no buffer with a momentum of zero


def adamw(weights: list[Tensor], gradients: list[Tensor], bucket: Bucket) -> None:
    """The step of `torch.optim.AdamW(fused=True)`."""
    settings, steps, skip = bucket.settings, bucket.state("step"), bucket.skip
    if skip is None:
        torch._foreach_add_(steps, 1)
    else:
        torch._foreach_add_(steps, 1 - skip, alpha=1)
    _decay(weights, bucket)
    torch._fused_adamw_(
        weights,
        gradients,
        bucket.state("exp_avg"),
        bucket.state("exp_avg_sq"),
        bucket.state("max_exp_avg_sq") if settings.amsgrad else [],
        steps,
        lr=bucket.lr,
        beta1=settings.betas[0],
        beta2=settings.betas[1],
        weight_decay=0.0,
        eps=settings.eps,
        amsgrad=settings.amsgrad,
        maximize=settings.maximize,
        found_inf=skip,
    )


def nesterov(weights: list[Tensor], increments: list[Tensor], bucket: Bucket) -> None:
    """AdamW's decay, and a step with Nesterov's momentum. Each increment is added to that."""
    settings, beta, lr = bucket.settings, bucket.settings.betas[0], bucket.lr
    torch._foreach_add_(bucket.state("step"), 1)
    _decay(weights, bucket)
    if weights[0].is_meta:  # it has no values to move, and no such kernel
        return
    torch._fused_sgd_(
        weights,
        increments,
        bucket.state("exp_avg"),
        lr=lr / (1 - beta ** (bucket.count + 1)),
        momentum=max(beta, LEAST_MOMENTUM),
        dampening=0.0,
        nesterov=True,
        weight_decay=0.0,
        maximize=settings.maximize,
        is_first_step=False,
        found_inf=bucket.skip,
    )


def rmsprop(gradients: list[Tensor], live: Tensor, bucket: Bucket) -> list[Tensor]:
    """Stacks of gradients over their running root mean square, which learns where it is `live`."""
    beta, kept = bucket.settings.betas[1], bucket.state("exp_avg_sq")
    means, least = bucket.stacked(kept), bucket.settings.eps**2
    weights = bucket.spread(live * ((1 - beta) / (1 - beta**bucket.count)))
    directions = []
    for g, mean, weight in zip(gradients, means, weights, strict=True):
        mean.lerp_(squares := g.square().add_(least), weight)
        directions.append(torch.clamp(mean, min=least, out=squares).rsqrt_().mul_(g))
    bucket.unstack(means, kept)
    return directions


def cap(weights: list[Tensor], start: list[Tensor], max_lr: float, bucket: Bucket) -> None:
    """Take back as much of each tensor's move as exceeds `max_lr`, as a root mean square."""
    torch._foreach_sub_(start, weights)
    backs = [x.nan_to_num_(0, 0, 0) for x in start]  # a masked logit stays infinite
    for x, back, norm, member in zip(
        weights, backs, bucket.squared_norms(backs).sqrt_(), bucket.members, strict=True
    ):
        longest = max_lr * member.shape.numel() ** 0.5
        x.addcmul_(back, (1 - longest / norm).clamp_(min=0))


def _decay(weights: list[Tensor], bucket: Bucket) -> None:
    """AdamW's. Its fused kernel for CUDA would turn a masked logit, which is infinite, into NaN."""
    if bucket.settings.decay:
        shrinkage = bucket.lr * bucket.settings.decay
        if bucket.skip is not None:
            shrinkage = shrinkage * (1 - bucket.skip.to(bucket.dtype))
        torch._foreach_mul_(weights, 1 - shrinkage)
