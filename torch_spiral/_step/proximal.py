"""Regularizers in the step, one tensor at a time.

A mean of points has no exact zeros, so the model holds `p = prox(y, λ)`. The state holds the *pull*
`y − p`, and the step follows Robinson's normal map in place of the gradient:

    F(y) = ∇f(p) + (y − p) / λ

It vanishes just where `p` is stationary, whatever the preconditioner and `λ` are.
"""

import math

import torch
from torch import Tensor

from ..prox._adapter import Adapter
from . import preconditioner
from .member import Member, State, own, real

# `λ` in steps: over so many, a weight at zero sums its gradients before it moves. More make the
# zeros settle. It is a share of the steps so far, up to the most.
WINDOW_SHARE, LONGEST_WINDOW = 0.2, 200
# Under a constraint a longer one leaves a bound too late, or swaps good weights for untried ones.
SHORT_WINDOW = 8
LEAST_GRADIENT = 0.1  # of that of all tensors; behind a layer of zeros there is none at first
# A dense start comes down to a limit on size in so many steps, on Zhu and Gupta's cubic schedule.
PRUNING_STEPS = 100


def begin(member: Member, count: int, pruning_steps: int) -> None:
    """Give the state its numbers when a regularizer first acts, after `count` steps."""
    rule, weights = member.settings.regularizer, member.weights.detach()
    assert rule is not None
    if member.is_half:
        weights = weights.float()
    prunes = rule.structure.eased is not None and rule.value(weights) == math.inf
    member.state.update(prox_step=0.0, pruned_from=count, pruned_by=count + prunes * pruning_steps)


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


def settle(moved: Tensor, member: Member, count: int, live: Tensor) -> Tensor:
    """The prox of `y`, given the weights plus their move. It updates the pull, if `live`."""
    pull = member.state["pull"]
    y = moved + pull
    point = project(y, member, count)
    torch.where(live, y.sub_(point).nan_to_num_(0, 0, 0), pull, out=pull)
    return point.where(live, moved)


def fit_steps(members: list[Member], counts: list[int]) -> None:
    """Set each `λ` to a typical entry's stepsize, times the window. It waits for the device."""
    if all(member.settings.regularizer is None for member in members):
        return
    lead = members[0]
    rows = (torch.stack(_figures(m.state)).to(lead.dtype).to(lead.weights.device) for m in members)
    figures = torch.stack([*rows]).tolist()
    sizes = [member.weights.numel() for member in members]
    overall = sum(size * row[0] for size, row in zip(sizes, figures, strict=True)) / sum(sizes)
    for member, count, (gradient, length) in zip(members, counts, figures, strict=True):
        rule, state = member.settings.regularizer, member.state
        if rule is None or not overall:
            continue
        window = min(max(WINDOW_SHARE * count, 1), _longest_window(rule))
        step = window * member.settings.rate * length / max(gradient, LEAST_GRADIENT * overall)
        # `y` moves so that its prox stays. The first pull is only the way to a feasible start.
        state["pull"].mul_(step / state["prox_step"] if state["prox_step"] else 0.0)
        state["prox_step"] = step


def _figures(state: State) -> list[Tensor]:
    return [preconditioner.typical_gradient(state), state["distance"] * state["size"]]


def _longest_window(rule: Adapter) -> int:
    return SHORT_WINDOW if rule.structure.eased or rule.structure.confines() else LONGEST_WINDOW
