"""A bare `step()`: the step of `_step/` from the gradients in `.grad`, with no data and no loss."""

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
from .._solver.sweep.steps import member_under
from .._spiralw.groups import notice_rate, rate_of
from .._step import KEYS, Settings, State, Step, finding, longest_distance
from .result import Record, unmeasured

States = MutableMapping[Tensor, State]  # the optimizer's `state`
BETAS, EPS = (0.9, 0.999), 1e-8  # Adam's
FIND_RATE = "find_rate"  # the key of groups from before format 6, whose `"lr"` was never a rate
# The running mean of the batches' weights fades by this in a step. A short memory would favour the
# light batches.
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
        self.skipped, self._step = False, Step(waits=True)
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
        adams: Groups = (),
    ) -> Record | None:
        """Step, and return the record; or leave everything as it is.

        For the parameters of `adams`, the rate, `betas` and `eps` are those of these groups.
        """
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
        moves, settings = set(moving), self._settings(groups, adams)
        members = [
            member_under(piece, p, gradient, states[p], settings[p])
            for piece, p, gradient in zip(
                self._penalty.tensors, layout.parameters, gradients, strict=True
            )
            if p in moves and gradient is not None and p.numel()
        ]
        self._step.take(members)
        if self._step.skips.was_skipped:
            self.skipped = True
            warn(NOT_FINITE, RuntimeWarning)
            return None
        torch.clear_autocast_cache()  # it holds casts of the old values
        self._count += 1
        rates = (float(m.settings.lr) for m in members if not m.settings.finds_rate)
        length = max(rates, default=0.0) or longest_distance(m.state for m in members)
        return unmeasured(self._count, math.nan, math.nan, math.nan, length)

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

    def _settings(self, groups: Groups, adams: Groups) -> dict[Tensor, Settings]:
        """Those of each parameter. As in `SPIRALW`, the rate is found unless one is given."""
        is_old = any(FIND_RATE in group for group in groups)
        if is_old or not (adams or notice_rate(groups, has_stepped=self.has_stepped)):
            return dict.fromkeys(every(groups), finding(Settings()))
        found: dict[Tensor, Settings] = {}
        for group in (*groups, *adams):
            first, second = map(float, group.get("betas", BETAS))
            settings = Settings(rate_of(group["lr"]), (first, second), group.get("eps", EPS))
            found |= dict.fromkeys(group["params"], settings)
        return found

    def _read(self, groups: Groups, states: States, moving: list[Tensor]) -> Layout:
        """Catch up with the groups. A parameter that is frozen after some steps keeps its place."""
        described: list[object] = [describe(moving), rules_of(groups)]
        if self._layout is None or described != self._described:
            stepped = [p for p in every(groups) if "step" in states.get(p, ())]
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
