"""The contract of a direction."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from typing import Any, Protocol

import torch
from torch import Tensor

from .._point import Point


class Context(Protocol):
    """What the iteration offers to built-in directions that need more than the point."""

    oracle: Any

    def probe(self, x: Tensor) -> Generator[Any, Any, Point | None]:
        """Evaluate `x` at the cost of a pass. The answer is `None` where the loss is not finite."""


class Direction(ABC):
    """Proposes `d`, so that `z + d` is tried first. Subclass it to add your own.

    The optimizer works on a deep copy. It calls `update` and `reset` only once an iteration has
    succeeded, so keep all changes of state in those two.
    """

    @abstractmethod
    def propose(self, point: Point) -> Tensor | None:
        """Return `d` as a flat tensor, or `None` for the plain step `v − z`."""

    def update(self, old: Point, new: Point) -> None:  # noqa: B027
        """Learn from an accepted step."""

    def reset(self) -> None:  # noqa: B027
        """Forget everything learnt."""

    def state_dict(self) -> dict[str, Any]:
        """Return what was learnt, as tensors, numbers and strings in lists and dicts."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:  # noqa: B027
        """Take back the result of `state_dict`."""

    def _search(self, point: Point, context: Context) -> Generator[Any, Any, Tensor | None]:
        """`propose`, for directions that spend passes of their own."""
        yield from ()
        return self.propose(point)

    def _settle(self, x: Tensor, point: Point) -> Tensor:
        """Make a trial fit to be the next iterate: feasible, and with exact zeros."""
        return x if point._free is None else point._penalty.settle(x, point.v, point._free)

    def _gradient_changes(self, point: Point) -> Tensor | None:
        """Those of some steps with `⟨s, y⟩ = 1`, as rows, if any are at hand."""
        return None

    def _restart(self) -> None:
        """Forget what has just failed the linesearch. The units of the parameters still hold."""
        self.reset()

    def _adopt(self, point: Point, diagonal: Tensor, pairs: list[tuple[Tensor, Tensor]]) -> bool:
        """Start from a measured diagonal and pairs, and return true; or decline."""
        return False

    def _identity(self) -> str:
        """Equal for two directions if one can load the state of the other."""
        return type(self).__name__


class NoDirection(Direction):
    """`d = 0`. With the paper's sweep this is low-memory Finito/MISO.

    With `sweep="auto"` it is the proximal gradient method.
    """

    def propose(self, point: Point) -> Tensor:
        return torch.zeros_like(point.z)
