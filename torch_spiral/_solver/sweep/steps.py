"""The averaged step of `_step/`, on the tensors that make up a flat vector."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from ..._basics.scalars import Scalar
from ..._basics.slots import Slot
from ..._core.penalty import Penalty
from ..._step.member import Member, Settings, State
from ..._step.proximal import PRUNING_STEPS
from ..._step.rate import distance, edits
from ..._step.rate.state import copied, longest_distance
from ..._step.rate.step import AveragedStep

WARM_UP_SWEEPS = 16  # the warm-up of the distance ends after these, if that is sooner
# A dense start comes down to a limit on size in so many sweeps, but within so many steps.
PRUNING_SWEEPS, LONGEST_PRUNING = (6, 8), 2000
CUT_AFTER_HARM = 3.0  # of the steps, after some that did harm
SAVED = ("weights", "states", "warm_up", "pruning", "count", "watches_lag", "dense")


@dataclass
class Steps:
    """All that one step hands to the next. It changes in place."""

    slots: Sequence[Slot]
    weights: Tensor
    states: list[State]  # one for each slot
    warm_up: float
    pruning: int = 0  # the step from which on any limit on size holds
    count: int = 0
    watches_lag: bool = False  # where no full pass can tell of harm
    dense: Tensor | None = None  # the start, if a limit has cut it before the first step
    _is_shared: bool = field(default=True, init=False)  # somebody else holds `weights`

    def __post_init__(self) -> None:
        self._averaged = AveragedStep(self.warm_up, self.pruning)

    @classmethod
    def at(cls, x: Tensor, slots: Sequence[Slot], blocks: int, pruning: int = 0) -> "Steps":
        """Start at the weights `x`. A sweep has so many `blocks`."""
        warm_up = min(distance.WARM_UP, WARM_UP_SWEEPS * blocks)
        return cls(slots, x, [{} for _ in slots], warm_up, pruning)

    @classmethod
    def pruned_from(
        cls, x: Tensor, slots: Sequence[Slot], penalty: Penalty, blocks: int
    ) -> "Steps":
        """Start at weights that exceed a limit on size, and come down to it gradually."""
        fewest, most = PRUNING_SWEEPS
        length = min(max(fewest * blocks, PRUNING_STEPS), most * blocks, LONGEST_PRUNING)
        return cls.at(penalty.nearest(x, penalty.eased(1.0)), slots, blocks, length)

    @property
    def is_pruning(self) -> bool:
        """Whether a limit on size is still eased."""
        return self.count < self.pruning

    @property
    def length(self) -> float:
        """`d`: the length of a step, relative to the size of each tensor."""
        return longest_distance(self.states) or distance.FIRST

    def take(self, gradient: Tensor, loss: Scalar, penalty: Penalty, *, taper: float) -> bool:
        """Step, unless the loss or its gradient is not finite.

        `taper` is a factor on the lead: at 0 the weights are those of the mean.
        """
        members = self._members(penalty, gradient)
        self._averaged.take(
            members, loss=loss, taper=taper, waits=True, watches_lag=self.watches_lag
        )
        if self._averaged.skips():
            return False
        self.count, self.dense = self.count + 1, None
        return True

    def ease(self, penalty: Penalty, eased: bool) -> None:
        """While pruning, set the weights under the present limits, or under the final ones."""
        if self.is_pruning and self.count:
            for member in self._members(penalty):
                edits.limit(member, self.count if eased else math.inf)
        elif self.is_pruning:
            start = self.weights if self.dense is None else self.dense
            self.weights, self.dense = (start, None) if eased else (penalty.nearest(start), start)
            self._is_shared = True

    def move_to(self, x: Tensor) -> None:
        """Go on from other weights."""
        for slot, state in zip(self.slots, self.states, strict=True):
            edits.follow(state, slot.view(self.weights), slot.view(x))
        self.weights, self.dense, self._is_shared = x, None, True

    def shorten(self) -> None:
        """Keep all later steps well below the present length."""
        for state in self.states:
            edits.shorten(state, CUT_AFTER_HARM)

    def detach(self) -> Tensor:
        """Return the weights, which later steps leave as they are."""
        self._is_shared = True
        return self.weights

    def clone(self) -> "Steps":
        """A copy whose steps leave this one as it is."""
        self._is_shared = True
        return replace(self, states=[*map(copied, self.states)])

    def state_dict(self) -> dict[str, Any]:
        """The entries for a checkpoint."""
        return {key: getattr(self, key) for key in SAVED}

    @classmethod
    def from_state_dict(cls, state: dict[str, Any], slots: Sequence[Slot]) -> "Steps":
        """Undo `state_dict`."""
        return cls(slots, **state)

    def _members(self, penalty: Penalty, gradient: Tensor | None = None) -> list[Member]:
        """A `Member` for each tensor, on weights that the step may write to."""
        # Always a new object, since the layout takes the one that it wrote last to be unchanged.
        self.weights = self.weights.clone() if self._is_shared else self.weights.detach()
        self._is_shared = False
        weights = [slot.view(self.weights) for slot in self.slots]
        gradients = [None if gradient is None else slot.view(gradient) for slot in self.slots]
        return members_under(penalty, weights, gradients, self.states)


def members_under(
    penalty: Penalty,
    weights: Sequence[Tensor],
    gradients: Sequence[Tensor | None],
    states: Sequence[State],
) -> list[Member]:
    """A `Member` for each tensor of the penalty, whose decay is a term of the loss."""
    settings = (Settings(l2=decay, regularizer=rule) for _, rule, decay in penalty.tensors)
    return [Member(*row) for row in zip(weights, gradients, states, settings, strict=True)]


def must_prune(steps: Steps | None, penalty: Penalty, x: Tensor) -> bool:
    """Whether the weights `x` exceed a limit on size, and no regularizer has acted on them yet."""
    untouched = steps is None or not (steps.pruning or any("pull" in own for own in steps.states))
    return untouched and penalty.exceeds_a_size(x)
