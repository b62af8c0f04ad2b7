"""The contract of a direction."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from typing import Any

import torch
from torch import Tensor

from .._core.point import Point

# Yields points to evaluate, is sent each as a `Point`, and returns the proposal.
Probes = Generator[Tensor, Point | None, Tensor | None]


class Direction(ABC):
    """Proposes `d`, so that `z + d` is tried first. Subclass it to add your own.

    Only `propose` is required. The optimizer works on a deep copy, and calls the methods that learn
    or forget only once an iteration has succeeded. So keep all changes of state in those.
    """

    @abstractmethod
    def propose(self, point: Point) -> Tensor | Probes | None:
        """Return `d` as a flat tensor, or `None` for the plain step `v − z`.

        To spend passes of your own, write it as a generator: `nearby = yield x` evaluates the flat
        tensor `x`, and gives a `Point`, or `None` where the loss is not finite.
        """

    def stays_on_face(self, point: Point) -> bool:
        """Whether trials are to keep the zeros and bounds of `point.v`, or have their own."""
        return True

    def update(self, old: Point, new: Point) -> None:  # noqa: B027
        """Learn from an accepted step."""

    def reset(self) -> None:  # noqa: B027
        """Forget everything learnt."""

    def state_dict(self) -> dict[str, Any]:
        """Return what was learnt, as tensors, numbers and strings in lists and dicts."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:  # noqa: B027
        """Take back the result of `state_dict`."""

    def footprint(self, size: int) -> int:
        """Return the numbers that it will hold for `size` parameters, if that may be too many."""
        return 0

    def state_label(self) -> str:
        """Return a name that is equal for two directions if one can load the state of the other."""
        return type(self).__name__

    def after_failure(self) -> None:
        """Forget what has just failed the default linesearch. By default, everything."""
        self.reset()

    def start_from(
        self, point: Point, diagonal: Tensor, pairs: list[tuple[Tensor, Tensor]]
    ) -> bool:
        """Take up curvature that the convergence check has measured, and return true; or decline.

        That is the Hessian's diagonal, and steps `s` with their gradient changes `y`.
        """
        return False

    def gradient_changes(self, point: Point) -> Tensor | None:
        """Return the `y` of some steps with `⟨s, y⟩ = 1`, as rows. They save the check passes."""
        return None


class NoDirection(Direction):
    """`d = 0`. With the paper's sweep this is low-memory Finito/MISO.

    With `sweep="auto"` it is the proximal gradient method.
    """

    def propose(self, point: Point) -> Tensor:
        return torch.zeros_like(point.z)
