"""The numbers of all tensors that share a device and a dtype, as one vector for each key.

They are computed together, and stay on the device. A tensor that must not move gets coefficients
of zero, so the host need not know whether the gradients were finite.
"""

import math
from collections.abc import Mapping, Sequence
from operator import is_

import torch
from torch import Tensor

from ..._basics.scalars import like
from ..buckets import mean_entries
from ..member import Member
from . import averaging, cadence, decay, distance, lag
from .averaging import Coefficients
from .pack import Pack
from .preconditioner import SQUARES_WEIGHT
from .rows import Rows
from .sharded_pack import ShardedPack
from .state import NUMBERS, TENSOR_KEYS, gather, is_by_rows
from .turn import Measures, Pace, Totals, Turn

# The most entries in a pack of several tensors, which bounds the scratch memory of a step. Scratch
# of up to this size is kept between steps, since for a small model fresh memory is a large cost.
LARGEST_PACK = 1 << 19
# Each pack of sharded tensors has collectives of its own, so these are large: a rank has up to so
# many entries in one, or up to this share of all its entries. So there are never more than 16.
LARGEST_SHARDED_PACK, SHARDED_PACK_SHARE = 1 << 25, 1 / 8
MEAN_SQUARE_WEIGHT = 0.05  # of a new whitened gradient, in the long run


class Table:
    """Steps its members, whose `places` in the list of all members it holds pack by pack."""

    def __init__(self, members: Sequence[Member], places: Sequence[int]) -> None:
        packs = _packs(members, places)
        self.places = [place for pack in packs for place in pack]
        members = [members[place] for place in self.places]
        self.numbers = {key: gather(members, key) for key in NUMBERS}
        self._packs: list[tuple[Pack | Rows, slice]] = []
        for pack in packs:
            start = self._packs[-1][1].stop if self._packs else 0
            span = slice(start, start + len(pack))
            numbers = {key: column[span] for key, column in self.numbers.items()}
            first = members[start]
            kind = ShardedPack if first.sharding else Rows if is_by_rows(first.state) else Pack
            self._packs.append((kind(members[span], numbers), span))
        for member in members:
            for key in {"pull", "remainder"} & member.state.keys():
                gather([member], key)
        self._views = [{key: m.state[key] for key in TENSOR_KEYS & m.state.keys()} for m in members]
        step = self.numbers["step"]
        self._entries = step.new_tensor([member.shape.numel() for member in members])
        self._least_weights = step.new_tensor([[SQUARES_WEIGHT], [MEAN_SQUARE_WEIGHT]])
        self._scratch_size = max(pack.scratch_size for pack, _ in self._packs)
        kept = self._scratch_size <= LARGEST_PACK
        self._scratch = step.new_empty(self._scratch_size) if kept else None
        self._options: list[tuple[float, ...]] = []
        self._versions = self._read_versions()

    def is_intact(self, members: Sequence[Member]) -> bool:
        """Whether the states still hold the views that it gave them, with its own numbers."""
        return self._versions == self._read_versions() and all(
            all(map(is_, map(members[place].state.get, views), views.values()))
            for place, views in zip(self.places, self._views, strict=True)
        )

    def step(
        self, members: Sequence[Member], counts: Sequence[int], go: Tensor, pace: Pace
    ) -> Tensor | None:
        """Move its members if `go`. If the step measures, return its terms of the `Totals`."""
        count, measures = pace.number, cadence.measures(pace.number)
        members, counts = [members[p] for p in self.places], [counts[p] for p in self.places]
        self._read_options(members)
        numbers, found = self._advance(go, pace.taper), []
        scratch = numbers.new_empty(self._scratch_size) if self._scratch is None else self._scratch
        for pack, span in self._packs:
            if any(member.moves for member in members[span]):
                live, sign, l2, squares, mean_square, *by = numbers[:, span].unbind()
                own = self._max_lr[span], live, sign, l2, squares, mean_square, Coefficients(*by)
                turn = Turn(count, measures, *own)
                found.append(pack.step(members[span], counts[span], turn, scratch))
            elif measures:
                found.append(Measures(*[self._live[span]] * len(Measures._fields)))  # all zero
        self._versions = self._read_versions()
        if not measures:
            return None
        whole = found[0] if len(found) == 1 else Measures(*map(torch.cat, zip(*found, strict=True)))
        assert whole is not None
        return self._terms(whole)

    def learn(self, totals: Tensor, shared: Tensor, pace: Pace) -> None:
        """Take in the sums over all tables, and their longest reach."""
        numbers, live, steps = self.numbers, self._live, cadence.interval(pace.number)
        total = Totals._make(like(totals, live))
        decay.learn(numbers, total.descent, total.radial, live)
        decay.hold_steps(numbers, self._decay_rate.sign(), steps, live)
        cut = lag.cut(numbers, total.agreement / total.full_agreement, total.level, live)
        numbers["size"].clamp_(min=(self._travelled / distance.FAR).mul_(cut < 1))
        reach = distance.reach(numbers, total.progress / total.spread, like(shared, live), steps)
        if pace.watches_lag:
            cut, reach = lag.respond(numbers, -total.slope / total.steepest, cut, reach, live)
            numbers["age"].mul_(cut)
            for pack, span in self._packs:
                pack.cut(cut[span])
        numbers["reach"].lerp_(reach, live)
        old, strayed = numbers["distance"], total.momentum_square / total.direction_square
        new = old.lerp(distance.settled(numbers, strayed, steps, pace.decays), live)
        # Longer steps weigh more in the mean, as if the earlier ones were fewer.
        numbers["age"].mul_((old / new).clamp_(max=1).pow_(averaging.POWER / (averaging.POWER + 1)))
        old.copy_(new)
        self._set_lengths()
        self._versions = self._read_versions()

    def _read_versions(self) -> list[int]:
        """The versions of some numbers, which show any write to them or to their views."""
        watched = self.numbers["step"], self.numbers["distance"], self.numbers["size"]
        return [x._version for x in watched if not x.is_inference()]

    def _read_options(self, members: Sequence[Member]) -> None:
        options = [_options(member) for member in members]
        if options != self._options:
            self._options, step = options, self.numbers["step"]
            table = like(torch.tensor(options, dtype=step.dtype, device="cpu").T.contiguous(), step)
            self._rate, decays, self._added_decay, self._max_lr, *self._constant = table.unbind()
            self._decay_rate = decays * self._rate.clamp(max=1) ** 2
            self._set_lengths()

    def _set_lengths(self) -> None:
        numbers = self.numbers
        self._length = (numbers["distance"] * self._rate).clamp_(max=1).mul_(numbers["size"])
        self._decay = decay.automatic(numbers).mul_(self._decay_rate)
        self._added = (self._added_decay * self._length).clamp_(max=1)

    def _advance(self, go: Tensor, taper: float) -> Tensor:
        """Count the step, and return a row for each field of `Turn` from `live` on."""
        numbers = self.numbers
        self._live = live = self._constant[0] * go.to(self._rate.device)
        share = numbers["step"].add_(live).add(1).reciprocal_()
        weights = share.add_(share).maximum(self._least_weights).unbind()
        lead = averaging.lead_at(numbers["age"], numbers["distance"]).mul_(taper)
        of_momentum, of_step = averaging.mix(numbers["age"], numbers["lead"], lead, live)
        # A decay that the user has set acts as AdamW's, with the first move of `y` for its rate.
        shrinkage = torch.addcmul(self._decay, self._added, of_step)
        rows = *self._constant, *weights, self._length, shrinkage, of_momentum, of_step
        return torch.stack(rows).mul_(live)

    def _terms(self, found: Measures) -> Tensor:
        numbers, live = self.numbers, self._live
        progress = distance.progress(found, self._decay_rate > 0).mul_(numbers["distance"].square())
        numbers["progress"].lerp_(progress.nan_to_num_(0, 0, 0), live * distance.SUM_WEIGHT)
        numbers["spread"].lerp_(found.spread, live)
        self._travelled = (found.way_square / self._entries).sqrt_().nan_to_num_(0, 0, 0)
        per_step = self._length.reciprocal()
        descent, unit = found.descent * self._length, numbers["size"] * self._rate
        gradient, recent = found.gradient_square.sqrt(), found.recent_square.sqrt()
        terms = Totals(
            progress=numbers["progress"],
            spread=numbers["spread"] * unit,
            descent=descent * self._decay_rate.sign(),
            radial=found.radial * self._decay_rate,
            # Halfway through the step, since before it the noise of the last ones is being undone.
            slope=found.slope.sub(descent, alpha=0.5),
            steepest=gradient * found.momentum_square.sqrt(),
            agreement=found.gradient_recent * unit * unit,
            full_agreement=(gradient * unit) * (recent * unit),
            level=(gradient * lag.RECENT_SHARE**0.5).minimum(recent).mul_(unit).square_(),
            direction_square=found.direction_square,
            momentum_square=found.momentum_square * per_step.square(),
        )
        return torch.stack(terms).mul_(live).nan_to_num_(0).sum(1)


def _options(member: Member) -> tuple[float, ...]:
    """A member's settings as numbers. The last three are `live`, `sign` and `l2` of a `Turn`."""
    own, moves = member.settings, member.moves
    changing = own.rate * moves, member.decays, own.decay or 0.0, own.max_lr or math.inf
    return *changing, moves, -1.0 if own.maximize else 1.0, own.l2


def _packs(members: Sequence[Member], places: Sequence[int]) -> list[list[int]]:
    """The places of the members, in lists of those that share their operations."""

    def order(place: int) -> tuple[bool, bool, tuple[int, ...]]:
        member = members[place]
        return is_by_rows(member.state), member.weights.ndim < 2, tuple(member.shape)

    whole, sharded = {}, {}
    for place in sorted(places, key=order):
        member = members[place]
        if member.sharding:  # all ranks must choose the same packs, so it is the mean shard
            sharded[place] = mean_entries(member)
        else:
            whole[place] = LARGEST_PACK if is_by_rows(member.state) else member.weights.numel()
    largest = max(LARGEST_SHARDED_PACK, SHARDED_PACK_SHARE * sum(sharded.values()))
    return _filled(whole, LARGEST_PACK) + _filled(sharded, largest)


def _filled(entries: Mapping[int, float], largest: float) -> list[list[int]]:
    """The keys in their order, in lists of as many as have `largest` entries together."""
    packs: list[list[int]] = []
    total = math.inf
    for place, own in entries.items():
        if (total := total + own) > largest:
            packs.append([])
            total = own
        packs[-1].append(place)
    return packs
