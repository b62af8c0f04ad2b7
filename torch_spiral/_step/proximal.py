"""Regularizers, one tensor at a time.

The step moves a point `y`, and the model holds its prox `p`, which has the exact zeros. With the
subgradient `s = (y − p) / λ`, the step follows Robinson's normal map in place of the gradient:

    y = p + λ s        y ← y − step(∇f(p) + s)        p ← prox(y, λ)

The map vanishes just where `p` is stationary, whatever the preconditioner and `λ` are. So `λ` need
only be of the right order: a window of steps, times the rate, over the slope of a typical entry.
"""

import math

import torch
from torch import Tensor

from ..prox._adapter import Adapter
from . import rate
from .buckets import Bucket, is_whitened
from .member import Member, own, real
from .sharded.collectives import Summation, from_wholes
from .sharded.layout import local
from .sharded.owners import Owners

# `λ` in steps: over so many, a weight at zero sums its gradients before it moves. More make the
# zeros settle. It is a share of the steps so far, up to the most.
WINDOW_SHARE, LONGEST_WINDOW = 0.2, 200
# Under a constraint a longer one leaves a bound too late, or swaps good weights for untried ones.
SHORT_WINDOW = 8
SLOPE_PERIOD = 100  # the slope is read from the device as the steps double, and then so often
LEAST_RATE = 10  # in `λ`, as roundings of a typical weight; with less, `s` would be those roundings
FIRST_NUMBERS = {
    "prox_count": 0,
    "prox_slope": 0.0,
    "prox_least_rate": 0.0,
    "prox_lambda": 0.0,  # of the last step
    "pruning_steps": 0,  # which are not 0 if the start has violated a constraint
}


def normal_map(bucket: Bucket, gradients: list[Tensor]) -> list[Tensor]:
    """The gradients plus the subgradients. A penalty is subtracted from what is maximised."""
    if due := [i for i, member in enumerate(bucket.members) if _is_due(member)]:
        _read_slopes([bucket.members[i] for i in due], [gradients[i] for i in due])
    sign = -1 if bucket.settings.maximize else 1
    return [*torch._foreach_add(gradients, bucket.state("subgradient"), alpha=sign)]


def project(weights: list[Tensor], bucket: Bucket, owners: Owners) -> None:
    """Turn the moved `p` into `y`, and write the prox of that over it."""
    members, subgradients = bucket.members, bucket.state("subgradient")
    settings = bucket.settings
    cap = None if settings.finds_rate else settings.max_lr  # a found rate's is part of the slope
    if not (lr := min(float(settings.lr), cap or math.inf)):
        return
    steps = [_prox_step(member, lr) for member in members]

    def proxes(points: list[Tensor]) -> list[Tensor]:
        def prox(index: int, y: Tensor) -> Tensor:
            return _prox(members[index], y, steps[index])

        if bucket.is_sharded and not is_entrywise(bucket.settings.regularizer):
            return owners.apply(bucket, points, prox)
        return [*map(prox, range(len(points)), points)]

    points = [*map(_point, members, weights, subgradients, steps)]
    are_new = [not member.state["prox_count"] for member in members]
    if any(are_new):  # `y` begins as far beyond `p` as the prox will take it back
        for y, p, member, is_new in zip(points, proxes(points), members, are_new, strict=True):
            if is_new:  # or if it violates a constraint, at the nearest point that does not
                y.copy_(p if member.state["pruning_steps"] else y + (y - p).nan_to_num_(0, 0, 0))
    for x, s, y, p, step in zip(weights, subgradients, points, proxes(points), steps, strict=True):
        s.copy_(bucket.unless_skipped(s, y.sub_(p).div_(step).nan_to_num_(0, 0, 0)))
        x.copy_(bucket.unless_skipped(x, p))
    for member, step in zip(members, steps, strict=True):
        member.state.update(prox_count=member.state["prox_count"] + 1, prox_lambda=step)


def window(rule: Adapter, count: float) -> float:
    """The steps that `λ` stands for, after so many."""
    return min(max(WINDOW_SHARE * count, 1), SHORT_WINDOW if _confines(rule) else LONGEST_WINDOW)


def is_entrywise(rule: Adapter | None) -> bool:
    """Whether a prox is known to treat all entries alike and apart, and so works on a shard."""
    terms = rule.structure.terms() if rule and rule.identity else None  # its settings are numbers
    return terms is not None and terms.radius == math.inf


def _confines(rule: Adapter | None) -> bool:
    """Whether it may be a constraint."""
    return rule is not None and bool(rule.structure.eased or rule.structure.confines())


def _point(member: Member, p: Tensor, subgradient: Tensor, step: float) -> Tensor:
    """`y`. Under a constraint it stays put as `λ` grows, or pruned weights would return larger."""
    if _confines(member.settings.regularizer):
        step = min(step, member.state["prox_lambda"])
    return p.add(subgradient, alpha=step)


def _prox_step(member: Member, lr: float) -> float:
    """`λ`. Where nothing has a slope, any will do."""
    rule, state = member.settings.regularizer, member.state
    assert rule is not None
    step = window(rule, state["prox_count"]) * max(lr, state["prox_least_rate"])
    step /= state["prox_slope"] or 1.0
    return min(max(step, torch.finfo(member.dtype).tiny), torch.finfo(member.dtype).max ** 0.5)


def _prox(member: Member, y: Tensor, step: float) -> Tensor:
    """`prox(y, λ)` for a real `y`, under the limit on size that holds after this step."""
    rule, state = member.settings.regularizer, member.state
    assert rule is not None
    x, left = own(y.clone(), member), state["pruning_steps"] - state["prox_count"] - 1
    if left > 0 and rule.structure.eased is not None:
        x = rule.structure.eased(x, step, (left / state["pruning_steps"]) ** 3)
    else:
        x = rule.prox(x, step)
    return real(x).reshape(y.shape)


def _is_due(member: Member) -> bool:
    count = member.state["prox_count"]
    has_doubled = count < SLOPE_PERIOD and count.bit_count() == 1
    return has_doubled or not (count % SLOPE_PERIOD and member.state["prox_slope"])


def _read_slopes(members: list[Member], gradients: list[Tensor]) -> None:
    """Set each slope to the mean of what the step divides by, plus the regularizer's own slope.

    Without the second, the prox would erase a layer that has no gradient yet.
    """
    norms = Summation(members)(torch.stack([*map(_typical_gradient, members, gradients)]))
    figures = from_wholes(members, _penalty_figures, 3)
    units = torch.stack([*map(_unit_of_rate, members)])
    rows = torch.cat([norms[:, None], units[:, None], figures], 1).tolist()
    for member, (norm, unit, size, slope, is_infeasible) in zip(members, rows, strict=True):
        if 0 < (slope := (slope + norm) / unit) < math.inf:
            member.state["prox_slope"] = slope
        member.state["prox_least_rate"] = LEAST_RATE * torch.finfo(member.dtype).eps * size / unit
        if not member.state["prox_count"]:
            member.state["pruning_steps"] = member.settings.pruning_steps * bool(is_infeasible)


def _unit_of_rate(member: Member) -> Tensor:
    """The length of a step at an `lr` of 1."""
    if not (settings := member.settings).finds_rate:
        return member.weights.new_ones((), dtype=member.dtype)
    own = rate.numbers_of(member.state)
    return (own.distance * own.size).clamp(max=(settings.max_lr or math.inf) / float(settings.lr))


def _typical_gradient(member: Member, gradient: Tensor) -> Tensor:
    """This rank's term of the mean over the entries of their gradient's root mean square."""
    # While it prunes, the squares are those of pruned weights over `λ`, and would shrink `λ` again.
    if (count := member.state["prox_count"]) < max(member.state["pruning_steps"], 1):
        return gradient.abs().sum() / member.shape.numel()
    squares = member.state["exp_avg_sq"]
    weight = 1 if is_whitened(member) else 1 - member.settings.betas[1] ** count
    term = local(squares).sqrt().sum() / squares.numel()
    if member.settings.finds_rate:  # its squares are in units of the level
        return term * rate.numbers_of(member.state).level
    return term / weight**0.5


def _penalty_figures(member: Member) -> Tensor:
    """A weight's mean size; the regularizer's value over their L1 norm; 1 if they violate it."""
    rule, x = member.settings.regularizer, real(member.weights.detach()).to(member.dtype)
    assert rule is not None
    value, norm = x.new_zeros(()) + rule.value(own(x, member)), x.abs().sum()
    figures = norm / x.numel(), value.abs() / norm, value.isposinf().to(x)
    return torch.stack(figures).nan_to_num_(0, 0, 0)
