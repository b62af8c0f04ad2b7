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
from ...prox._adapter import Adapter
from ..member import Member, own, real
from ..sharded.collectives import Summation
from ..sharded.layout import local
from . import preconditioner

# `λ` in steps: over so many, a weight at zero sums its gradients before it moves. More make the
# zeros settle. It is a share of the steps so far, up to the most.
WINDOW_SHARE, LONGEST_WINDOW = 0.2, 200
# Under a constraint a longer one leaves a bound too late, or swaps good weights for untried ones.
SHORT_WINDOW = 8
LEAST_GRADIENT = 0.1  # of that of all tensors; behind a layer of zeros there is none at first
# A dense start comes down to a limit on size in so many steps, on Zhu and Gupta's cubic schedule.
PRUNING_STEPS = 100


def is_infeasible(member: Member) -> Tensor:
    """A vector with a 1 if the member's weights violate its constraint, or else a 0."""
    rule, weights = member.settings.regularizer, member.weights.detach()
    assert rule is not None
    value = rule.value(weights.float() if member.is_half else weights)
    return weights.new_full((1,), float(value == math.inf), dtype=member.dtype)


def is_entrywise(rule: Adapter | None) -> bool:
    """Whether a prox is known to treat all entries alike and apart, and so works on a shard."""
    terms = rule.structure.terms() if rule and rule.identity else None  # its settings are numbers
    return terms is not None and terms.radius == math.inf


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
        window = min(max(WINDOW_SHARE * count, 1), _longest_window(rule))
        step = window * member.settings.rate * length / max(gradient, LEAST_GRADIENT * overall)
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


def _longest_window(rule: Adapter) -> int:
    return SHORT_WINDOW if rule.structure.eased or rule.structure.confines() else LONGEST_WINDOW
