"""Algorithm 1 of the paper.

An iteration here runs steps 3 to 11 and then steps 1 and 2 of the next, so that it ends on a prox
output whose loss and gradient are known.
"""

import math
from typing import Any

import torch
from torch import Tensor

from .._point import Point
from .._scalars import epsilon, norm
from ..directions import Direction
from .oracle import Ask
from .position import LossChangedError, Position
from .rounding import Move, lyapunov_change, model_noise
from .state import StuckError
from .sweep import MAX_SHRINKS, SIGMA, Table, sweep, visiting_order


class Iteration(Position):
    """One iteration under fixed stepsizes."""

    lessons: tuple[tuple[Point, Point], ...] = ()  # steps for the direction to learn from
    trials = 0
    failed = False  # the direction led nowhere
    measured: Any = None  # the curvature that a check has found

    @property
    def guide(self) -> Direction:
        """The direction as it will be once any reset is committed."""
        return self.method.blank if self.state.forget else self.method.direction

    def advance(self) -> Ask[None]:
        """Go from `z^k` to `z^{k+1}`."""
        if not self.state.started:
            yield from self.land(self.table(self.z))
        u = yield from self.linesearch()  # steps 3 to 5
        z = self.z
        table = self.table(u)  # step 6
        order = visiting_order(self.method, len(self.oracle.counts), self.state.iterations)
        repeats = self.method.sweep == "random"
        yield from sweep(table, self.oracle, order, repeats=repeats)  # steps 7 to 10
        yield from self.land(table)  # steps 11, 1 and 2
        self.learn(z, self.z)

    def linesearch(self) -> Ask[Point]:
        """Return `u`. Fixed stepsizes always fit, so for them the loop runs once."""
        for _ in range(MAX_SHRINKS):
            if (yield from self.fits(self.z)) and (u := (yield from self.search())):  # step 3
                return u
            self.rescale(self.z._steps.total / SIGMA)
        raise StuckError("descent")

    def search(self) -> Ask[Point | None]:
        """Steps 4 and 5. Return `None` if the stepsizes turn out too long."""
        d = yield from self.direction()  # step 4
        if d is None:
            return (yield from self.plain_step(failed=False))
        tau, target = 1.0, d.add_(self.z.z)
        for _ in range(self.method.max_backtracks + 1):
            x = target if tau == 1 else torch.lerp(self.origin(), target, tau)  # 5.a
            move, u = yield from self.trial(x)  # 5.b and 5.c
            if move and u:
                if not (yield from self.fits(u)):
                    return None
                if accepted := (yield from self.accept(move, u)):  # 5.d
                    return accepted
            if not (tau := tau * self.shortening(move, u)):  # 5.f
                break
        return (yield from self.plain_step(failed=True))  # 5.e

    def direction(self) -> Ask[Tensor | None]:
        """Return `d`, no longer than the bound, or `None` for the plain step."""
        z = self.z
        d = yield from self.guide._search(z, self)
        if d is None:
            return None
        if not isinstance(d, Tensor) or d.shape != z.z.shape:
            raise TypeError(
                f"A direction must propose None or a flat tensor of shape {tuple(z.z.shape)}, "
                f"got {getattr(d, 'shape', d)}."
            )
        d = d.detach().to(z.z)  # a user's direction may keep it, so it is copied below
        bound = self.method.direction_bound * max(z._gap, epsilon(d) * z._evaluation.size)
        length = norm(d)
        return d.mul(bound / length if length > bound else 1.0).contiguous()

    def trial(self, x: Tensor) -> Ask[tuple[Move | None, Point | None]]:
        """Evaluate `u = x` and compute `y`."""
        self.trials += 1
        if torch.equal(x, self.z.z):
            return Move(self.z, self.z._evaluation, self.state.extent), self.z
        move = yield from self.measure(x)
        return move, self.point(move.new) if move else None

    def fits(self, point: Point) -> Ask[bool]:
        """Whether the descent lemma holds from `point.z` to `point.v`."""
        yield from ()
        return True

    def accept(self, move: Move, u: Point) -> Ask[Point | None]:
        """Return the point to go on from if `L(y, u) ≤ L(v, z)`."""
        yield from ()
        return u if lyapunov_change(move, self.z, u) <= 0 else None

    def origin(self) -> Tensor:
        """The trial at `τ = 0`."""
        return self.z.v

    def shortening(self, move: Move | None, u: Point | None) -> float:
        """The factor on `τ` after a rejected trial."""
        return self.method.beta

    def plain_step(self, *, failed: bool) -> Ask[Point | None]:
        """Take `u = v`."""
        _, u = yield from self.trial(self.z.v)
        if u is None and not self.method.adaptive:
            raise StuckError("lipschitz")
        return u if u and (yield from self.fits(u)) else None

    def land(self, table: Table) -> Ask[None]:
        """Steps 1 and 2: move to `z = T(s)`."""
        move = yield from self.measure(table.prox())
        z = move and self.point(move.new)
        # Under true constants the objective never rises.
        if not (move and z) or (self.state.started and self._rises(move, z)):
            raise StuckError("lipschitz")
        self.arrive(z)

    def table(self, anchor: Point) -> Table:
        """`s` with every block at `anchor`."""
        return Table(anchor, self.state.extent, adaptive=self.method.adaptive)

    def probe(self, x: Tensor) -> Ask[Point | None]:
        """Evaluate `x` for a direction."""
        move = yield from self.measure(x)
        return self.point(move.new) if move else None

    def learn(self, old: Point, new: Point) -> None:
        """Note a step for the direction, which hears of it when the iteration is committed."""
        self.lessons += ((old, new),)

    def run(self, x: Tensor) -> Ask[None]:
        """Do one iteration from the model's weights `x`, on the loss as it is now."""
        state = self.state
        yield from self.locate(x, verify=not self.trusted and state.trouble is not None)
        while True:  # at most twice, since only an unverified point is evaluated afresh
            before, state.trouble = self.z, None
            try:
                yield from self.advance()
                if torch.equal(self.z.z, before.z):
                    raise StuckError("rounding")
            except LossChangedError:
                self.lessons = ()
                continue
            except StuckError as stuck:
                self.move_to(before)  # with its stepsizes, which would otherwise collapse
                self.lessons, state.trouble = (), stuck.trouble
                if not self.verified and (yield from self.verify()):
                    continue
            break
        state.iterations += 1
        state.backtracks = max(self.trials - 1, 0)
        state.extent = max(self.z._evaluation.size, 0.9 * state.extent)

    def teach(self) -> None:
        """Update the direction. The caller does this as it commits the state."""
        if self.state.forget:
            self.method.direction.reset()
            self.state.forget = False
        elif self.failed:
            self.method.direction._restart()
        for old, new in self.lessons:
            self.method.direction.update(old, new)

    def _rises(self, move: Move, z: Point) -> bool:
        old, eps = self.z, move.new.eps
        noise = move.noise + model_noise(old, z) + eps * old._stiffness * move.extent**2
        # `g` is infinite at the old point if the user has tightened a constraint since.
        return move.change + z._g - old._g > noise and self.penalty.value(old.z) < math.inf
