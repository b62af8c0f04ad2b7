"""Regularizers in the step, one tensor at a time.

A mean of points has no exact zeros, so the model holds `p = prox(y, λ)`. The state holds the *pull*
`y − p`, and the step follows Robinson's normal map in place of the gradient:

    F(y) = ∇f(p) + (y − p) / λ

It vanishes just where `p` is stationary, whatever the preconditioner and `λ` are.
"""

import math

import torch
from torch import Tensor

from ..._basics.scalars import like
from ..member import Member, own, real
from ..proximal import window
from ..sharded.collectives import Summation
from ..sharded.layout import local
from . import preconditioner

LEAST_GRADIENT = 0.1  # of that of all tensors; behind a layer of zeros there is none at first


def is_infeasible(member: Member) -> Tensor:
    """A vector with a 1 if the member's weights violate its constraint, or else a 0."""
    rule, weights = member.settings.regularizer, member.weights.detach()
    assert rule is not None
    value = rule.value(weights.float() if member.is_half else weights)
    return weights.new_full((1,), float(value == math.inf), dtype=member.dtype)


def project(y: Tensor, member: Member, count: float) -> Tensor:
    """`prox(y, λ)` for a real `y`, under the limit on size that holds after `count` steps."""
    rule, state = member.settings.regularizer, member.state
    assert rule is not None
    x, step = own(y.clone(), member), state["prox_step"] or torch.finfo(y.dtype).tiny
    first, last = state["pruned_from"], state["pruned_by"]
    if count < last and rule.structure.eased is not None:
        x = rule.structure.eased(x, step, ((last - count) / (last - first)) ** 3)
    else:
        x = rule.prox(x, step)
    return real(x).reshape(y.shape)


def settle(moved: Tensor, y: Tensor, point: Tensor, pull: Tensor, live: Tensor) -> Tensor:
    """If `live`, update the `pull` and return the prox `point` of `y`; or else return `moved`."""
    torch.where(live, y.sub_(point).nan_to_num_(0, 0, 0), pull, out=pull)
    return point.where(live, moved)


def fit_steps(members: list[Member], counts: list[int]) -> None:
    """Set each `λ` to a typical entry's stepsize, times the window. It waits for the device."""
    if all(member.settings.regularizer is None for member in members):
        return
    figures, sizes = _figures(members), [member.shape.numel() for member in members]
    overall = sum(size * row[0] for size, row in zip(sizes, figures, strict=True)) / sum(sizes)
    for member, count, (gradient, length) in zip(members, counts, figures, strict=True):
        rule, state = member.settings.regularizer, member.state
        if rule is None or not overall:
            continue
        step = window(rule, count) * member.settings.rate * length
        step /= max(gradient, LEAST_GRADIENT * overall)
        # `y` moves so that its prox stays. The first pull is only the way to a feasible start.
        local(state["pull"]).mul_(step / state["prox_step"] if state["prox_step"] else 0.0)
        state["prox_step"] = step


def _figures(members: list[Member]) -> list[list[float]]:
    """The typical gradient of each member, and the length of its steps."""
    states, lead = [member.state for member in members], members[0].state["size"]
    terms = torch.stack([like(preconditioner.gradient_sums(state), lead) for state in states], 1)
    gradients = map(preconditioner.typical_gradient, states, Summation(members)(terms).unbind(1))
    lengths = [like(state["distance"] * state["size"], lead) for state in states]
    return torch.stack([torch.stack([*gradients]), torch.stack(lengths)], 1).tolist()
