"""Smooth stand-ins for the rows' bounds and for `g`, as the method of multipliers needs them.

For a function `h`, a multiplier `μ` and a weight `σ`, the stand-in is the Moreau envelope of `h` at
`t + μ / σ`. Its gradient there is the next multiplier.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from .._basics.scalars import epsilon, norm
from .._basics.slots import Slot
from .._core.penalty import Penalty
from .._solver.check.probes import scatter
from ..prox._adapter import Adapter
from ..prox._base import Terms

Linear = Callable[[Tensor], Tensor]


class Intervals:
    """The envelope of `l1 |t − kink|` on `[low, high]`, entry by entry."""

    def __init__(
        self,
        low: Tensor,
        high: Tensor,
        multipliers: Tensor,
        weights: Tensor | float,
        kinks: tuple[Tensor, Tensor] | None = None,  # with their `l1`
    ) -> None:
        self._weights, self._is_fixed = weights, low == high
        self._top, self._bottom = multipliers - weights * high, multipliers - weights * low
        self._kinks = kinks and (multipliers - weights * kinks[0], kinks[1])

    def at(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient, and where a bound or a kink holds the entry."""
        t = self._weights * t
        if self._kinks is None:
            gradient = (self._top + t).maximum((self._bottom + t).clamp_(max=0))
            return gradient, (gradient != 0) | self._is_fixed
        shifted, l1 = self._kinks[0] + t, self._kinks[1]
        inner = shifted.clamp(-l1, l1)
        gradient = inner.clamp(self._top + t, self._bottom + t)
        return gradient, (gradient != inner) | (shifted.abs() < l1) | self._is_fixed


class Regularization:
    """`g` in three parts: a quadratic, elementwise bounds and kinks, and pieces with any prox."""

    def __init__(self, penalty: Penalty, z: Tensor, x: Tensor) -> None:
        self.penalty, self.like = penalty, z  # for the code of users, which may need its dtype
        table = x.new_tensor(Terms()[:4])[:, None].repeat(1, len(x))
        self.others: list[tuple[Slot, Adapter]] = []
        for slot, rule in penalty.regularized:
            terms = rule.structure.terms()
            if terms is None or terms.radius < math.inf or slot.is_complex:
                self.others.append((slot, rule))
                continue
            for row, term in zip(table, terms, strict=False):
                slot.view(row)[...] = term.to(x.device) if isinstance(term, Tensor) else term
        for slot, decay in penalty.decayed:
            table[1, slot.start : slot.stop] += decay
        self.l1, self.decay = table[:2]
        self.low, self.high = table[2:].to(z.dtype).to(x.dtype)  # as the prox rounds them
        self.has_kinks = bool(self.l1.any())
        self.has_intervals = self.has_kinks or bool(table[2:].isfinite().any())
        self.has_faces = all(rule.has_faces and not slot.is_complex for slot, rule in self.others)
        self.is_elementwise = torch.ones_like(x, dtype=torch.bool)
        for slot, _ in self.others:
            self.is_elementwise[slot.start : slot.stop] = False

    def eps_of(self, rule: Adapter) -> float:
        """The rounding of a piece's prox."""
        return epsilon(self.l1 if rule.takes_any_dtype else self.like)

    def value(self, z: Tensor) -> float:
        """`g(z)`, for a feasible point."""
        return self.penalty.value(z, feasible=True)


class Response:
    """The envelope of `g` at one step: its gradient, its Hessian, and the prox output."""

    def __init__(self, gradient: Tensor, held: Tensor, weights: Tensor) -> None:
        """`held` marks the entries at a kink or a bound."""
        self.gradient, self.held, self._weights = gradient, held, weights
        self.pieces: list[tuple[Slot, _Piece]] = []

    def hessian(self) -> tuple[Tensor, Linear | None]:
        """Its diagonal part, and the whole of it if there is more."""
        diagonal = self._weights * self.held
        products = [(slot, piece.hessian(slot.view(diagonal))) for slot, piece in self.pieces]

        def times(step: Tensor) -> Tensor:
            image = diagonal * step
            for slot, product in products:
                slot.view(image).copy_(product(slot.view(step)))
            return image

        return diagonal, times if products else None


class Envelope:
    """The envelope of `g` about the point `x + step`, less the quadratic part."""

    def __init__(
        self,
        g: Regularization,
        x: Tensor,
        subgradient: Tensor,
        metric: Tensor,
        stiffness: float,
        step: Tensor | float = 0.0,
    ) -> None:
        self._g, self._x, self._subgradient = g, x + step, subgradient
        self.weights, self._steps = stiffness * metric, []
        self.rounding = 0.0  # of the gradient, as the length of the step that it would cause
        for slot, rule in g.others:  # each prox takes one stepsize, and its rounding grows with `σ`
            span, eps = slice(slot.start, slot.stop), g.eps_of(rule)
            own = min(stiffness, eps ** -(0.4 if rule.has_faces and not slot.is_complex else 0.25))
            self.weights[span] = weight = own * metric[span].mean().item()
            self._steps.append(1 / weight)
            self.rounding += 4 * own * eps * norm(x[span] * metric[span].sqrt())
        kinks = (-self._x, g.l1) if g.has_kinks else None
        bounds = g.low - x - step, g.high - x - step
        self._intervals = g.has_intervals and Intervals(*bounds, subgradient, self.weights, kinks)

    def at(self, step: Tensor) -> Response:
        """The response to one more `step`."""
        if self._intervals:
            response = Response(*self._intervals.at(step), self.weights)
        else:
            response = Response(torch.zeros_like(step), step != step, self.weights)
        for (slot, rule), stepsize in zip(self._g.others, self._steps, strict=True):
            shifted = slot.view(self._x + step + stepsize * self._subgradient)
            cast = (lambda t: t) if rule.takes_any_dtype else partial(_cast, model=self._g.like)
            piece = _Piece(rule, shifted, stepsize, cast, rule.has_faces and not slot.is_complex)
            slot.view(response.gradient).copy_(piece.gradient)
            if piece.free is not None:
                slot.view(response.held).copy_(~piece.free)
            response.pieces.append((slot, piece))
        return response

    def kinks_along(self, step: Tensor, direction: Tensor) -> Tensor:
        """The multiples of `direction` at which an entry passes the middle of its kink."""
        if not self._g.has_kinks:
            return step[:0]
        return (-(self._x + step + self._subgradient / self.weights) / direction)[self._g.l1 > 0]

    def target(self, step: Tensor, response: Response) -> Tensor:
        """The prox output of a `response`, which has exact zeros and meets all bounds."""
        g, point = self._g, self._x + step
        if self._intervals:
            edges = torch.stack([g.low, g.high, torch.where(g.l1 > 0, 0, g.low)])
            nearest = edges.gather(0, (edges - point).abs_().argmin(0, keepdim=True))[0]
            is_held = response.held & nearest.isfinite()
            point = torch.where(is_held, nearest, point).clamp_(g.low, g.high)
        for slot, piece in response.pieces:
            slot.view(point).copy_(piece.output)
        return point


class _Piece:
    """The envelope of one regularizer that couples its entries, or whose form is not known."""

    def __init__(
        self, rule: Adapter, shifted: Tensor, stepsize: float, cast: Linear, has_faces: bool
    ) -> None:
        self._rule, self._given, self._stepsize, self._wide = rule, cast(shifted), stepsize, shifted
        self._own = rule.prox(self._given.clone(), stepsize)
        self.output, self.free = self._own.to(shifted), None
        self.gradient = (self._given.to(shifted) - self.output) / stepsize
        self._cast = cast
        if has_faces:  # its slope there does not carry the rounding of the point
            free, slope = rule.face_gradient(self._own, partial(cast, self.gradient))
            self.free = free.to(shifted.device)
            self.gradient = torch.where(self.free, slope.to(shifted), self.gradient)

    def hessian(self, diagonal: Tensor) -> Linear:
        """Return `σ (I − the prox's Jacobian)`, and write its `diagonal` part."""
        if self.free is None:
            return self._by_differences(diagonal)
        weight, wide = 1 / self._stepsize, self._wide
        face = self._rule.face_hessian(self._own, partial(self._cast, self.gradient))
        bend = torch.as_tensor(face.diagonal, dtype=self._own.dtype, device=self._own.device)
        bend = bend.to(wide).clamp(min=0)
        diagonal.copy_(torch.where(self.free, bend * (weight / (weight + bend)), weight))
        if face.rank_one is None:
            return diagonal.mul
        normal = face.rank_one.to(wide)
        bent = normal * self.free * (weight / (weight + bend))
        rest = float(not face.rigid) - (bent * normal).sum(face.dims, keepdim=True) / weight
        slack = torch.where(rest != 0, 1 / rest, 0)
        return lambda step: (
            diagonal * step - bent * slack * (bent * step).sum(face.dims, keepdim=True)
        )

    def _by_differences(self, diagonal: Tensor) -> Linear:
        given, stepsize, iterative = self._given, self._stepsize, self._rule.structure.iterative
        prox = iterative.local_prox(self._own) if iterative else self._rule.prox
        base = prox(given.clone(), stepsize) if iterative else self._own
        length = math.sqrt(torch.finfo(given.dtype).eps) * (given.norm().item() or 1.0)

        def times(step: Tensor) -> Tensor:
            factor = length / (step.norm().item() or 1.0)
            moved = given + self._cast(factor * step)
            lost = (moved - given) - (prox(moved, stepsize) - base)
            return lost.to(step) / (factor * stepsize)

        nudge = scatter(given.real.flatten(), 0).view(given.shape) * (length / given.numel() ** 0.5)
        held = (prox(given + nudge, stepsize) == base).to(diagonal.device) / stepsize
        diagonal.copy_(held * (1 + 1j) if diagonal.is_complex() else held)
        return times


def _cast(x: Tensor, model: Tensor) -> Tensor:
    return x.to(model.dtype.to_complex() if x.is_complex() else model.dtype).to(model.device)
