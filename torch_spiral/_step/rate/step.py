"""One averaged step, from the gradients to the weights."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..._basics.scalars import Scalar, like
from ..member import Member, real, without_autocast
from ..proximal import PRUNING_STEPS
from ..sharded.collectives import sum_over_meshes
from . import cadence, distance, proximal
from .completion import complete
from .table import Table
from .turn import Pace


class AveragedStep:
    """Takes the steps of one run. It holds only what can be made again from the members' states."""

    def __init__(
        self, warm_up: float = distance.WARM_UP, pruning_steps: int = PRUNING_STEPS
    ) -> None:
        self._warm_up, self._pruning_steps = warm_up, pruning_steps
        self._tables: list[Table] = []
        self._kinds: list[object] = []
        self._counts: list[int] = []  # each member's steps, if none was skipped since the last read
        self._finite: list[Tensor] = []  # whether the gradients were, in each step since then
        self._last: Tensor | bool = True  # and in the latest
        self._unreported = 0

    @property
    def was_skipped(self) -> bool:
        """Whether the latest gradients were not finite. It may wait for the device."""
        return not self._last

    def skips(self) -> int:
        """The steps that are known to have been skipped since the last call."""
        count, self._unreported = self._unreported, 0
        return count

    @torch.no_grad()
    def take(
        self,
        members: Sequence[Member],
        *,
        loss: Scalar = 0.0,
        taper: float = 1.0,
        waits: bool = False,
        watches_lag: bool = True,
    ) -> None:
        """Step, unless a gradient or the `loss` is not finite, or all gradients are zero.

        `taper` is a factor on the lead. If it `waits`, the host learns of a skip at once.
        """
        members = [
            m
            for m in members
            if m.shape.numel() and (m.gradient is not None or "momentum" in m.state)
        ]
        if not any(member.gradient is not None for member in members):
            self._last = True
            return
        with without_autocast(members):
            self._take(members, loss, taper, waits, watches_lag)

    def read(self, *more: Tensor) -> list[float]:
        """Wait for the device, catch up with the steps that it has skipped, and read `more`."""
        if not self._finite:
            return torch.stack(more).tolist() if more else []
        lead = self._tables[0].numbers["step"]
        flags = torch.stack([like(flag.float(), lead) for flag in (*more, *self._finite)])
        steps = [like(table.numbers["step"], lead) for table in self._tables]
        values = torch.cat([flags, *steps]).tolist()
        self._unreported += values[len(more) : len(flags)].count(0)
        places = [place for table in self._tables for place in table.places]
        for place, count in zip(places, values[len(flags) :], strict=True):
            self._counts[place] = int(count)
        self._finite = []
        return values[: len(more)]

    def _take(
        self, members: list[Member], loss: Scalar, taper: float, waits: bool, watches_lag: bool
    ) -> None:
        finite, go = _judge(members, loss)
        kinds: list[object] = [_kind(member) for member in members]
        intact = kinds == self._kinds and all(table.is_intact(members) for table in self._tables)
        moving = [place for place, member in enumerate(members) if member.moves]
        self._last = finite
        if waits or not (intact and moving) or self._is_due(cadence.reads, moving):
            self._last, goes = map(bool, self.read(finite, go))
            self._unreported += not self._last
            # Until its first step a tensor's state is only a placeholder, as hosts ask for one.
            if self._last and (not intact or (goes and not all(self._counts[p] for p in moving))):
                self._build(members, kinds)
            if not (goes and moving):
                return
            if self._is_due(cadence.fits_prox, moving):
                proximal.fit_steps([members[p] for p in moving], [self._counts[p] for p in moving])
        else:
            self._finite.append(finite)
        for place in moving:
            self._counts[place] += 1
        count = min(self._counts[place] for place in moving)
        pace = Pace(count, taper, watches_lag, any(member.decays for member in members))
        terms = [table.step(members, self._counts, go, pace) for table in self._tables]
        if (lead := terms[0]) is not None:
            totals = sum((like(own, lead) for own in terms[1:] if own is not None), lead)
            longest = [like(table.numbers["reach"].max(), lead) for table in self._tables]
            shared = torch.stack(longest).max()
            for table in self._tables:
                table.learn(totals, shared, pace)

    def _is_due(self, cadence_of: Callable[[int], bool], moving: list[int]) -> bool:
        counts = [self._counts[place] for place in moving]
        return not min(counts) or cadence_of(max(counts) + 1)

    def _build(self, members: list[Member], kinds: list[object]) -> None:
        """Give each member a whole state, and gather those in tables."""
        self._tables, self._kinds, self._counts = [], [], [0] * len(members)
        places = defaultdict(list)
        for place, member in enumerate(members):
            places[member.weights.device, member.dtype].append(place)
        for own in places.values():
            counts = complete([members[p] for p in own], self._warm_up, self._pruning_steps)
            for place, count in zip(own, counts, strict=True):
                self._counts[place] = count
        self._tables = [Table(members, own) for own in places.values()]
        self._kinds = kinds


def _kind(member: Member) -> object:
    """All of a member that the tables depend on."""
    weights, _, state, settings, sharding = member
    plain = settings.regularizer is None, not settings.l2
    return id(state), weights.shape, weights.dtype, weights.device, plain, sharding


def _judge(members: Sequence[Member], loss: Scalar) -> tuple[Tensor, Tensor]:
    """Whether the gradients and the loss are finite, and whether there is also a step to take."""
    alike = defaultdict(list)
    for member in members:
        if (gradient := member.gradient) is not None and member.settings.rate:
            values = real(gradient._values() if gradient.is_sparse else gradient)
            alike[values.device, member.dtype].append(values)
    totals = [
        torch.stack(torch._foreach_norm(gradients, 2, dtype=dtype)).sum()
        for (_, dtype), gradients in alike.items()
    ] or [members[0].weights.new_zeros((), dtype=members[0].dtype)]
    total = functools.reduce(lambda x, y: x + like(y, x), totals)
    total = sum_over_meshes(total, members).square_()  # so all ranks step, or none
    bound = (
        total if isinstance(loss, float) and math.isfinite(loss) else total + abs(like(loss, total))
    )
    finite = bound < math.inf
    pulled = any(m.moves and (m.settings.regularizer or m.settings.l2) for m in members)
    return finite, finite if pulled else finite.logical_and(total)
