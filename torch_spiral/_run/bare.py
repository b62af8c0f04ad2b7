"""A bare `step()`: the averaged step from the gradients in `.grad`, with no data and no loss."""

import math
from collections.abc import MutableMapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._basics.warn import warn
from .._core.penalty import Penalty
from .._data.ranks import Ranks
from .._replay.layout import Layout, rules_of
from .._replay.parameters import Groups, describe, every, trained
from .._replay.prior import Prior, PriorFunction
from .._solver.sweep.progress import Typical
from .._solver.sweep.steps import members_under
from .._step.member import State
from .._step.rate import distance
from .._step.rate.state import KEYS, longest_distance
from .._step.rate.step import AveragedStep
from .result import Record, unmeasured

States = MutableMapping[Tensor, State]  # the optimizer's `state`
# The mean weight of a batch fades by this in a step. A short memory would favour the light ones.
WEIGHT_FADE = 0.999
NOT_FINITE = (
    "The gradient holds NaN or inf, so SPIRAL skipped this step and changed nothing; "
    "opt.step_was_skipped tells of each such step. Check the batch for NaN, and the loss for an "
    "overflow."
)
NO_GRADIENT = (
    "No parameter has a gradient, so step() did nothing. Call loss.backward() before it, or pass "
    "it a closure."
)


class Bare:
    """The steps so far. What they know of each parameter is in the optimizer's `state`."""

    def __init__(self, count: int = 0, typical: Sequence[float] = ()) -> None:
        self._count, self._typical = count, Typical(*typical)  # each batch counts as one sample
        self.skipped, self._averaged = False, AveragedStep()
        self._described: list[object] | None = None
        self._layout: Layout | None = None
        self._penalty = Penalty([])

    @property
    def has_stepped(self) -> bool:
        """Whether any bare step has been taken."""
        return self._count > 0

    def step(
        self,
        groups: Groups,
        states: States,
        ranks: Ranks | None,
        weight: float | None,
        prior: PriorFunction | None,
    ) -> Record | None:
        """Step, and return the record; or leave everything as it is."""
        self.skipped = False
        if ranks is None and weight == 0:
            return None
        if ranks is None and all(p.grad is None for p in every(groups)):
            if not self._count:
                warn(NO_GRADIENT, UserWarning)
            return None
        moving = trained(groups)
        layout = self._read(groups, states, moving)
        gradients = self._gradients(layout, ranks, weight)
        if prior is not None:
            pairs = zip(gradients, Prior(prior, layout, groups).differentiate()[1], strict=True)
            gradients = [a if b is None else b if a is None else b + a for a, b in pairs]
        moves, tensors = set(map(id, moving)), layout.parameters
        gradients = [g if id(p) in moves else None for p, g in zip(tensors, gradients, strict=True)]
        members = members_under(self._penalty, tensors, gradients, [states[p] for p in tensors])
        self._averaged.take(members, waits=True)
        if self._averaged.skips():
            self.skipped = True
            warn(NOT_FINITE, RuntimeWarning)
            return None
        torch.clear_autocast_cache()  # it holds casts of the old values
        self._count += 1
        length = longest_distance(member.state for member in members)
        return unmeasured(self._count, math.nan, math.nan, math.nan, length or distance.FIRST)

    def share(self, weight: float) -> float:
        """Take in a batch's weight, and return it over that of a typical batch."""
        self._typical = self._typical.after(weight, 1, WEIGHT_FADE)
        return self._typical.worth(weight)

    def position(self) -> tuple[Tensor, float] | None:
        """The weights after the last step, and the regularizers' value there."""
        if self._layout is None or not self._count:
            return None
        x = self._layout.read()
        return x, self._penalty.value(x, feasible=True)

    def state_dict(self, groups: Groups, states: States) -> dict[str, Any] | None:
        """The entries for a checkpoint. Their `"states"` are by the index of the parameter."""
        if not self._count:
            return None
        own = (states.get(p, {}).items() for p in every(groups))
        found = [{key: x for key, x in items if key in KEYS} for items in own]
        return {"count": self._count, "weights": tuple(self._typical), "states": found}

    def _read(self, groups: Groups, states: States, moving: list[Tensor]) -> Layout:
        """Catch up with the groups. A parameter that is frozen after some steps keeps its place."""
        described: list[object] = [describe(moving), rules_of(groups)]
        if self._layout is None or described != self._described:
            stepped = [p for p in every(groups) if "momentum" in states.get(p, ())]
            layout = Layout(groups, [*moving, *stepped])
            self._penalty, self._layout, self._described = layout.penalty(groups), layout, described
        return self._layout

    def _gradients(
        self, layout: Layout, ranks: Ranks | None, weight: float | None
    ) -> Sequence[Tensor | None]:
        """The gradients, averaged over any ranks and scaled by the batch's weight.

        One that no rank has is `None`.
        """
        gradients = [p.grad for p in layout.parameters]
        if ranks is None:
            share = None if weight is None else self.share(weight)
            return [g if g is None or share is None else g * share for g in gradients]
        x, own = layout.read(), 1.0 if weight is None else weight
        if not self._count:
            layout.write(x := ranks.first(x))
        flat = layout.flatten(gradients).mul_(own) if own else layout.zeros()
        given = flat.new_tensor([p.grad is not None for p in layout.parameters])
        message, rows = ranks.exchange(torch.cat([flat, given]), [own], x.sum().item())
        flat, given = message.split([len(flat), len(given)])
        flat.div_((total := float(rows.sum())) or 1)
        views = layout.views(flat if weight is None else flat.mul_(self.share(total)))
        return [view if count else None for view, count in zip(views, given.tolist(), strict=True)]
