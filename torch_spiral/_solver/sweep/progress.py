"""What the sweeps of a run hand on, from batch to batch and from epoch to epoch."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from torch import Tensor

from ..._basics.scalars import Scalar, dots
from ..._basics.slots import Slot
from .schedule import Schedule
from .steps import Steps

PLAIN = ("fallback", "ahead", "draws", "loss", "counts", "steered")


class Typical(NamedTuple):
    """Fading sums over the batches so far. Their ratio is the weight of a typical sample."""

    weight: float = 0.0
    samples: float = 0.0

    def after(self, weight: float, samples: int, fade: float = 1.0) -> "Typical":
        """The sums, multiplied by `fade`, with one more batch added."""
        return Typical(fade * self.weight + weight, fade * self.samples + samples)

    def worth(self, weight: float) -> float:
        """The number of typical samples that have this `weight` together."""
        return weight / (self.weight / self.samples) if weight else 0.0


@dataclass
class Progress:
    """A transaction works on a copy. A live sweep changes it in place, one whole step at a time."""

    schedule: Schedule
    steps: Steps | None = None
    # Where to go back to, should harm be found. `None` stands for the weights of `steps`.
    fallback: Tensor | None = None
    ahead: bool = False  # the model holds the weights of `steps`, which no full pass has measured
    draws: int = 0  # sweeps begun; each has its own order and random numbers
    loss: float = math.inf  # the mean of the losses that the last sweep saw
    steered: bool = False  # in that sweep the user's code edited weights or gradients
    typical: Typical = field(default_factory=Typical)
    # The loss and the weight of each batch so far of the sweep under way:
    losses: list[Scalar] = field(default_factory=list)
    counts: list[float] = field(default_factory=list)

    def clone(self) -> "Progress":
        """A copy to sweep with, from the first batch."""
        return replace(self, steps=self.steps and self.steps.clone(), losses=[], counts=[])

    def mean_loss(self) -> float:
        """The mean loss of this sweep's batches so far, or else of the last sweep."""
        products = zip(dots(*self.losses), self.counts, strict=True)
        samples = sum(self.counts)
        return sum(loss * count for loss, count in products) / samples if samples else self.loss

    def rewind(self) -> None:
        """Have the next sweep begin anew. The steps of the one under way stay."""
        self.loss, self.losses, self.counts = self.mean_loss(), [], []

    def state_dict(self) -> dict[str, Any]:
        """The entries for a checkpoint."""
        return {key: getattr(self, key) for key in PLAIN} | {
            **self.typical._asdict(),
            "schedule": vars(self.schedule),
            "steps": self.steps and self.steps.state_dict(),
            "losses": dots(*self.losses),
        }

    @classmethod
    def from_state_dict(cls, state: dict[str, Any], slots: Sequence[Slot]) -> "Progress":
        """Undo `state_dict`."""
        schedule = Schedule(**{**state["schedule"], "levels": tuple(state["schedule"]["levels"])})
        steps = state["steps"] and Steps.from_state_dict(state["steps"], slots)
        plain = {key: state[key] for key in (*PLAIN, "losses")}
        return cls(schedule, steps, typical=Typical(state["weight"], state["samples"]), **plain)
