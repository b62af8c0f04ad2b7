"""A bare `step()`: the sweep's step from the gradients in `.grad`, with no data and no loss."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .._algorithm.sweep.steps import Steps, must_prune
from .._core.penalty import Penalty
from .._data.ranks import Ranks
from .._torch.closure import without_autocast
from .._torch.layout import Layout, rules_of
from .._torch.parameters import Groups, describe, every, trained
from .notices import warn
from .result import Record, unmeasured

# No epoch's end brings the weights back to the mean, so after these steps they draw near it slowly.
FULL_LEAD = 500
WEIGHT_FADE = (
    0.999  # a step, of the mean weight of a batch; a short memory would favour the light ones
)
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
    """The steps so far, for all parameters that have had a gradient to take.

    One that is frozen later keeps its place, so that a loop may freeze and thaw them in turn.
    """

    def __init__(
        self,
        layout: Layout | None = None,
        steps: Steps | None = None,
        weights: Sequence[float] = (0.0, 0.0),
    ) -> None:
        self._weights = weights  # fading sums of the batches' weights, and of their number
        self.skipped, self._layout, self._steps = False, layout, steps
        self._kinds = describe(layout.parameters) if layout else []
        self._described: list[object] | None = None
        self._rules: list[object] | None = None
        self._penalty = Penalty([])

    def step(self, groups: Groups, ranks: Ranks | None, weight: float | None) -> Record | None:
        """Step, and return the record; or leave everything as it is."""
        self.skipped = False
        if ranks is None and weight == 0:
            return None
        if ranks is None and all(p.grad is None for p in every(groups)):
            if self._steps is None:
                warn(NO_GRADIENT, UserWarning)
            return None
        moving = trained(groups)
        layout = self._read(groups, moving)
        with without_autocast(layout.device.type):
            steps = self._take(layout, set(map(id, moving)), ranks, weight)
        if steps is None:
            self.skipped = True
            warn(NOT_FINITE, RuntimeWarning)
            return None
        self._steps = steps
        return unmeasured(steps.count, math.nan, math.nan, math.nan, steps.length)

    def share(self, weight: float) -> float:
        """Take in a batch's weight, and return it over that of a typical batch."""
        total, count = self._weights
        self._weights = total, count = WEIGHT_FADE * total + weight, WEIGHT_FADE * count + 1
        return weight * count / total if weight else 0.0

    def position(self) -> tuple[Tensor, float] | None:
        """The weights after the last step, and the regularizers' value there."""
        if self._steps is None:
            return None
        return self._steps.weights, self._penalty.value(self._steps.weights, feasible=True)

    def state_dict(self, groups: Groups) -> dict[str, Any] | None:
        """For a checkpoint."""
        if self._layout is None or self._steps is None:
            return None
        ids = set(map(id, self._layout.parameters))
        members = [index for index, p in enumerate(every(groups)) if id(p) in ids]
        return {"members": members, "steps": self._steps.state_dict(), "weights": self._weights}

    @classmethod
    def from_state_dict(cls, state: dict[str, Any] | None, groups: Groups) -> "Bare":
        """Undo `state_dict`."""
        if state is None:
            return cls()
        members = set(state["members"])
        layout = Layout(groups, [p for i, p in enumerate(every(groups)) if i in members])
        if layout.size != len(state["steps"]["z"]):
            raise ValueError(
                "The checkpoint is for other parameters. Build the optimizer as it was, or load "
                "the model's weights alone and start a new one."
            )
        return cls(layout, Steps.from_state_dict(state["steps"], layout.slots), state["weights"])

    def _read(self, groups: Groups, moving: list[Tensor]) -> Layout:
        """Catch up with the groups. New, moved or converted parameters start the steps anew."""
        layout, described = self._layout, describe(moving)
        if layout is None or described != self._described:
            layout = Layout(groups, [*moving, *(layout.parameters if layout else ())])
        rules = rules_of(groups)
        if layout is not self._layout or rules != self._rules:
            self._penalty, self._rules = layout.penalty(groups), rules
        if layout is not self._layout and (kinds := describe(layout.parameters)) != self._kinds:
            self._steps, self._kinds = None, kinds
        self._layout, self._described = layout, described
        return layout

    def _take(
        self, layout: Layout, moving: set[int], ranks: Ranks | None, weight: float | None
    ) -> Steps | None:
        steps, penalty = self._steps, self._penalty
        x = layout.read(steps.weights if steps else None)
        prunes = must_prune(steps, penalty, x)
        if steps is None or prunes:
            x = ranks.first(x) if ranks else x
            if prunes:
                steps = Steps.pruned_from(x, layout.slots, penalty)
            else:
                steps = Steps.at(penalty.nearest(x), layout.slots)
            steps.expect_a_moving_loss()
        elif x is not steps.weights:
            steps.move_to(x)
        pairs = zip(layout.parameters, layout.slots, strict=True)
        idle = [s for p, s in pairs if id(p) not in moving or (p.grad is None and not ranks)]
        gradient = layout.flatten([p.grad for p in layout.parameters])
        if ranks is not None:
            own = 1.0 if weight is None else weight
            gradient = gradient.mul_(own) if own else gradient.zero_()
            gradient, rows = ranks.exchange(gradient, [own], x.sum().item())
            gradient.div_((total := float(rows.sum())) or 1)
            weight = None if weight is None else total
        if weight is not None:
            gradient.mul_(self.share(weight))
        del x
        taper = math.sqrt(FULL_LEAD / max(steps.count, FULL_LEAD))
        if not steps.take(gradient, 0.0, penalty, taper=taper, idle=idle):
            return None
        layout.write(steps.weights)
        return steps
