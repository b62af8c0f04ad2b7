"""The step of `_step/`, which finds its rate, on the tensors that make up a flat vector."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from ..._basics.scalars import Scalar
from ..._basics.slots import Slot
from ..._core.penalty import Penalty, Piece
from ..._step import PRUNING_STEPS, Member, Settings, State, Step, finding, longest_distance

# A dense start comes down to a limit on size in so many sweeps, but within so many steps.
PRUNING_SWEEPS, LONGEST_PRUNING = (6, 8), 2000
SAVED = ("weights", "states", "pruning", "count", "ratio", "regularized", "dense")


@dataclass
class Steps:
    """All that one step hands to the next. It changes in place."""

    slots: Sequence[Slot]
    weights: Tensor
    states: list[State]  # one for each slot
    pruning: int = 0  # the step from which on any limit on size holds
    count: int = 0
    ratio: float = 1.0  # of the rate that is found
    regularized: bool = False  # a regularizer has acted in some step
    dense: Tensor | None = None  # the weights to go on from, while `weights` meet the final limits
    _is_shared: bool = field(default=True, init=False)  # somebody else holds `weights`

    def __post_init__(self) -> None:
        self._step = Step(waits=True)

    @classmethod
    def at(cls, x: Tensor, slots: Sequence[Slot], pruning: int = 0) -> "Steps":
        """Start at the weights `x`."""
        return cls(slots, x, [{} for _ in slots], pruning)

    @classmethod
    def pruned_from(
        cls, x: Tensor, slots: Sequence[Slot], penalty: Penalty, blocks: int
    ) -> "Steps":
        """Start at weights that exceed a limit on size, and come down to it gradually."""
        fewest, most = PRUNING_SWEEPS
        length = min(max(fewest * blocks, PRUNING_STEPS), most * blocks, LONGEST_PRUNING)
        return cls.at(penalty.nearest(x, penalty.eased(1.0)), slots, length)

    @property
    def is_pruning(self) -> bool:
        """Whether a limit on size is still eased."""
        return self.count < self.pruning

    @property
    def length(self) -> float:
        """The length of a step, relative to the size of each tensor."""
        return self.ratio * longest_distance(self.states)

    def take(self, gradient: Tensor, loss: Scalar, penalty: Penalty) -> bool:
        """Step, unless the loss or its gradient is not finite."""
        # A loss on a device is judged with the gradient, so that one wait serves both.
        overflow = loss.isfinite().logical_not_() if isinstance(loss, Tensor) else None
        if overflow is None and not math.isfinite(loss):
            return False
        # Always a new object, since the layout takes the one that it wrote last to be unchanged.
        self.weights = self.weights.clone() if self._is_shared else self.weights.detach()
        self._is_shared = False
        settings = finding(Settings(pruning_steps=max(self.pruning, 1)), self.ratio)
        members = [
            member_under(
                piece, piece.slot.view(self.weights), piece.slot.view(gradient), state, settings
            )
            for piece, state in zip(penalty.tensors, self.states, strict=True)
        ]
        self._step.take(members, overflow)
        if self._step.skips.was_skipped:
            return False
        self.count, self.dense = self.count + 1, None
        self.regularized |= bool(penalty.regularized)
        return True

    def ease(self, penalty: Penalty, eased: bool) -> None:
        """While pruning, set the weights under the present limits, or under the final ones."""
        if self.is_pruning:
            dense = self.weights if self.dense is None else self.dense
            self.weights, self.dense = (dense, None) if eased else (penalty.nearest(dense), dense)
            self._is_shared = True

    def move_to(self, x: Tensor) -> None:
        """Go on from other weights."""
        self.weights, self.dense, self._is_shared = x, None, True

    def shorten(self) -> None:
        """Keep all later steps below a quarter of the present length.

        They take this ratio of a distance that is itself at most a quarter.
        """
        self.ratio = self.length or self.ratio

    def detach(self) -> Tensor:
        """Return the weights, which later steps leave as they are."""
        self._is_shared = True
        return self.weights

    def clone(self) -> "Steps":
        """A copy whose steps leave this one as it is."""
        self._is_shared = True
        return replace(self, states=[*map(_copied, self.states)])

    def state_dict(self) -> dict[str, Any]:
        """The entries for a checkpoint."""
        return {key: getattr(self, key) for key in SAVED}

    @classmethod
    def from_state_dict(cls, state: dict[str, Any], slots: Sequence[Slot]) -> "Steps":
        """Undo `state_dict`."""
        return cls(slots, **state)


def member_under(
    piece: Piece, weights: Tensor, gradient: Tensor, state: State, settings: Settings
) -> Member:
    """The `Member` for one tensor of a penalty, whose decay is a term of the loss."""
    if piece.decay:
        gradient = gradient.to_dense().add(weights.detach(), alpha=piece.decay)
    return Member(weights, gradient, state, settings._replace(regularizer=piece.regularizer))


def must_prune(steps: Steps | None, penalty: Penalty, x: Tensor) -> bool:
    """Whether the weights `x` exceed a limit on size, and no regularizer has acted on them yet."""
    untouched = steps is None or not (steps.pruning or steps.regularized)
    return untouched and penalty.exceeds_a_size(x)


def _copied(state: State) -> State:
    return {key: x.clone() if isinstance(x, Tensor) else x for key, x in state.items()}
