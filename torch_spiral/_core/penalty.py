"""`g` on the flat vector of all parameters, assembled from the regularizer of each tensor."""

import math
import sys
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._basics.arrays import Array, Backend, Torch
from .._basics.scalars import Scalar, dots, like
from .._basics.slots import Slot
from ..prox._adapter import Adapter
from ..prox._base import Coefficient, Prox, Terms, WarmStart, long_sum

Steps = dict[Slot, Coefficient]  # the stepsizes of each piece
StandIns = dict[Slot, Prox]  # for the prox of some tensors

# The error that an inexact prox may leave in an entry of `v`, over a typical entry of `z − v`.
INEXACT = 2.0


class Piece(NamedTuple):
    """`regularizer(x) + decay/2 ‖x‖²` on one tensor."""

    slot: Slot
    regularizer: Adapter | None
    decay: float


class Penalty:
    """The whole regularizer `g`: the sum of the pieces."""

    xp: Backend = Torch  # for the iterates under it; it may be `NumPy` if it `takes_arrays`

    def __init__(self, pieces: Sequence[Piece], *, on_pairs: bool = False) -> None:
        """With `on_pairs`, complex entries count as pairs of reals where that gives `g` faces."""
        self.tensors, pieces = pieces, _stacked([*map(_as_pairs, pieces)] if on_pairs else pieces)
        self.pieces = [piece for piece in pieces if piece.regularizer is not None or piece.decay]
        self.regularized = [(slot, rule) for slot, rule, _ in pieces if rule is not None]
        self.decayed = [(slot, decay) for slot, _, decay in pieces if decay]
        rules = [rule for _, rule in self.regularized]
        self.convex = all(rule.convex for rule in rules)
        self.separable = all(rule.separable for rule in rules)
        self.homogeneous = not self.decayed and all(rule.homogeneous for rule in rules)
        # With no face to solve on, weight decay is simplest as a part of the loss.
        self.joins_loss = (
            any(rule.structure.joins_loss for rule in rules) if rules else bool(self.decayed)
        )
        self.limits_a_size = any(rule.structure.eased for rule in rules)
        self.edits_show = all(rule.identity for rule in rules)  # in the regularizers' settings
        self.affordable_proxes = min(
            (rule.structure.affordable for rule in rules), default=sys.maxsize
        )
        self._iterative = [(s, own) for s, r in self.regularized if (own := r.structure.iterative)]
        self.iterates = len(self._iterative)  # the number of proxes that do
        self.accuracy = max((own.accuracy for _, own in self._iterative), default=0.0)  # of `prox`
        self.has_faces = all(r.has_faces and not slot.is_complex for slot, r in self.regularized)
        self.takes_arrays = all(rule.structure.takes_arrays for rule in rules) and not any(
            piece.slot.is_complex for piece in self.pieces
        )

    def __str__(self) -> str:
        names = [repr(rule) for _, rule, _ in self.tensors if rule is not None]
        return " and ".join(dict.fromkeys(names + ["weight_decay"] * bool(self.decayed)))

    def value(self, x: Array, *, feasible: bool = False) -> float:
        """`g(x)`. If `x` is known `feasible`, a constraint that says otherwise is rounding."""
        return self.value_and_dots(x, feasible=feasible)[0] if self.pieces else 0.0

    def value_and_dots(
        self, x: Array, *pairs: tuple[Array, Array], feasible: bool = True
    ) -> list[float]:
        """`g(x)`, followed by some inner products that are read in the same transfer."""
        if not self.pieces:
            return [0.0, *dots(*pairs)]
        parts: list[Scalar] = [rule.lazy_value(s.view(x), feasible) for s, rule in self.regularized]
        for (start, stop, *_), decay in self.decayed:
            parts.append(decay / 2 * long_sum(x[start:stop] ** 2))
        values, count, g = dots(*parts, *pairs), len(parts), 0.0
        for value in values[:count]:
            g += 0.0 if feasible and value == math.inf else value
        return [g, *values[count:]]

    def prox(self, x: Array, step: Coefficient | Steps, stand_ins: StandIns | None = None) -> Array:
        """The Euclidean prox, written over `x`. `step` may be a flat tensor if `separable`."""
        for slot, rule, decay in self.pieces:
            part: Array = slot.view(x)
            own: Any = step[slot] if type(step) is dict else step
            own = slot.view(own).real if own is step and isinstance(own, Tensor) else own
            if decay:
                part /= 1 + own * decay
                own = own / (1 + own * decay)
            if rule is not None:
                prox = stand_ins.get(slot, rule.prox) if stand_ins else rule.prox
                assign(part, prox(part, own))
        return x

    def nearest(self, x: Tensor, stand_ins: StandIns | None = None) -> Tensor:
        """The nearest point at which `g` is finite, as a new tensor."""
        return self.prox(x.clone(), torch.finfo(x.dtype).tiny, stand_ins)

    def tie(self, metric: Tensor) -> None:
        """Average a flat `metric`, in place, over the entries that must share a stepsize."""
        for slot, rule, _ in self.tensors:
            if slot.is_complex:
                pairs = metric[slot.start : slot.stop].view(-1, 2)
                pairs.copy_(pairs.mean(1, keepdim=True))
            part = slot.view(metric)
            if rule and (dims := rule.ties(part)) != ():
                part.copy_(part.mean(dims, keepdim=True))

    def steps_of(self, flat: Tensor) -> Steps:
        """Stepsizes that `tie` has seen to, in the form that the prox of each piece takes."""
        steps: Steps = {}
        for slot, rule, _ in self.pieces:
            part = slot.view(flat).real
            if (dims := rule.ties(part) if rule else ()) is None:
                steps[slot] = flat[slot.start].item()
            else:
                steps[slot] = part.amax(dims, keepdim=True) if dims else part
        return steps

    def warm_starts(self, known: list[WarmStart] | None) -> tuple[list[WarmStart], StandIns]:
        """For a run of calls to `prox`: a start for each that iterates, and that prox.

        The starts have the duals of those `known`, if there are any, and each call updates them.
        """
        fits = known is not None and len(known) == self.iterates  # or the regularizers are others
        given = known if known and fits else [WarmStart()] * self.iterates
        starts = [WarmStart(start.dual) for start in given]
        pairs = zip(self._iterative, starts, strict=True)
        return starts, {slot: partial(own.warm_prox, start=start) for (slot, own), start in pairs}

    def inexact_prox(
        self, x: Tensor, step: float, known: list[WarmStart], origin: Tensor
    ) -> list[WarmStart]:
        """The prox, written over `x`, from the `known` starts; it returns those of the next call.

        The `slack` of each is the error that it allows, over the result's distance from `origin`.
        """
        starts, warm = self.warm_starts(known)
        for start, given, (slot, _) in zip(starts, known, self._iterative, strict=True):
            start.origin, start.slack = slot.view(origin), given.slack
        self.prox(x, step, warm)
        return self.inexact_starts(starts)

    def inexact_starts(self, known: list[WarmStart] | None = None) -> list[WarmStart]:
        """Starts for `inexact_prox`, as exact as an iteration needs."""
        return [WarmStart(start.dual, slack=INEXACT) for start in self.warm_starts(known)[0]]

    def exceeds_a_size(self, x: Tensor) -> bool:
        """Whether `x` breaks a constraint that can be `eased`."""
        sized = ((slot, rule) for slot, rule in self.regularized if rule.structure.eased)
        return any(rule.value(slot.view(x)) == math.inf for slot, rule in sized)

    def eased(self, slack: float) -> StandIns:
        """For each limit on a tensor's size, the prox of a wider one."""
        return {
            slot: lambda x, step, eased=eased: eased(x, step, slack)  # type: ignore[misc]
            for slot, rule in self.regularized
            if (eased := rule.structure.eased)
        }

    def local_proxes(self, v: Tensor) -> StandIns:
        """For each prox that iterates, one that is cheap and holds near the prox output `v`."""
        return {slot: own.local_prox(slot.view(v)) for slot, own in self._iterative}

    @property
    def constrains(self) -> bool:
        """Whether `project` can change a point."""
        return any(rule.structure.confines() for _, rule in self.regularized)

    def project(self, x: Array) -> Array:
        """The nearest point within the convex constraints, written over `x`."""
        for slot, rule in self.regularized:
            if rule.structure.confines():
                part = slot.view(x)
                assign(part, rule.structure.project(part))
        return x

    def terms(self, x: Tensor) -> tuple[Tensor, list[tuple[int, int, float]]] | None:
        """`g` as rows l1, l2, low and high, and balls (start, stop, radius), if it can be."""
        table = x.new_tensor(Terms()[:4]).unsqueeze(1).repeat(1, len(x))
        balls = []
        for slot, rule in self.regularized:
            terms = rule.structure.terms()
            if terms is None or slot.is_complex:
                return None
            for row, term in zip(table, terms, strict=False):
                slot.view(row)[...] = like(term, x)
            if terms.radius < math.inf:
                balls.append((slot.start, slot.stop, terms.radius))
        for slot, decay in self.decayed:
            table[1, slot.start : slot.stop] += decay
        return table, balls

    def priced(self) -> Iterator[tuple[Slot, float]]:
        """The tensors that pay per nonzero, with the price."""
        for slot, rule in self.regularized:
            if (price := rule.structure.price()) is not None:
                yield slot, price


def _as_pairs(piece: Piece) -> Piece:
    slot, rule, decay = piece
    if not slot.is_complex or rule is None or rule.identity is None:  # a copy would miss edits
        return piece
    real = rule.structure.on_pairs(torch.empty(slot.shape, device="meta"))
    return Piece(Slot.at(slot.start, (*slot.shape, 2)), Adapter(real), decay) if real else piece


def _stacked(pieces: Sequence[Piece]) -> list[Piece]:
    """Join neighbours that have one regularizer into one tensor, whose calls cost far less."""
    joined: list[Piece] = []
    last: object = None
    for slot, rule, decay in pieces:
        stacking = None if slot.is_complex else rule.stacking(slot.shape) if rule else (None, ())
        key = stacking and (decay, stacking[1], stacking[0] and stacking[0].identity)
        if stacking:
            start = joined.pop().slot.start if key == last else slot.start
            rule, row = stacking
            slot = Slot.at(start, ((slot.stop - start) // math.prod(row), *row))
        joined.append(Piece(slot, rule, decay))
        last = key
    return joined


def assign(part: Array, value: Array) -> None:
    """Write `value` into a view, unless it is that view."""
    if value is not part:
        part[...] = value
