"""The default, `sweep="auto"`: one pass an iteration, and a sweep only while that pays.

It departs from Algorithm 1 in three ways. A trial is moved onto the face of `v` before it is
evaluated, so that an accepted one is the next iterate. The stepsize follows the curvature of the
whole sum, in both directions. And the sweep takes long, variance-reduced steps.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._point import Point
from .._scalars import dot
from .iteration import Iteration
from .oracle import Ask
from .rounding import Move, lyapunov_change, model_noise, rises_in_any_units
from .state import StuckError
from .sweep import MAX_SHRINKS, visiting_order

SUFFICIENT = 1e-4  # the share of the plain step's promise that the objective must fall by
FADE = 0.7  # of the peak curvature, after each plain step
SLOW_FADE = 0.99  # and after any other
BAND = 8  # the stepsize grows once it is this many times too short
LEAST_BLOCKS = 32  # a long sweep over fewer is no better than a few gradient steps
FIRST_SWEEP = 3  # iterations before it is tried


class TunedIteration(Iteration):
    """One iteration of the default method."""

    move: Move  # to the point that was accepted last
    fall = 0.0  # of the Lyapunov value on that move
    plain = False  # whether it was the plain step

    def advance(self) -> Ask[None]:
        state = self.state
        if self._sweep_is_due() and (yield from self._try_long_sweep()):
            return
        spent = self.oracle.spent
        u = yield from self.linesearch()
        state.gain = self.fall * self.oracle.samples / max(self.oracle.spent - spent, 1)
        self._finish(u)

    def direction(self) -> Ask[Tensor | None]:
        d = yield from super().direction()
        return d if d is not None and dot(d, d) else None  # without a sweep, `u = z` goes nowhere

    def trial(self, x: Tensor) -> Ask[tuple[Move | None, Point | None]]:
        z = self.z
        if not self.penalty.has_faces:
            return (yield from super().trial(self.penalty.project(x.clone())))
        x = self.guide._settle(x, z)
        g = self.penalty.value(x, feasible=True)
        # Uphill even in the linear model is not worth a pass, unless the loss may bend down.
        slope = dot(z.gradient, x - z.z)
        uphill = not self.penalty.folded and not slope + g - z._g < model_noise(z, z)
        if uphill or (not slope and torch.equal(x, z.z)):
            return None, None
        self.trials += 1
        move = yield from self.measure(x)
        return move, self.point(move.new, g) if move else None

    def probe(self, x: Tensor) -> Ask[Point | None]:
        # Outside the constraints the loss counts as what it is at the nearest point within.
        move = yield from self.measure(self.penalty.project(x.clone()))
        return self.point(replace(move.new, z=x)) if move else None

    def accept(self, move: Move, u: Point) -> Ask[Point | None]:
        if self.penalty.has_faces:
            return self._judge(move, u)
        if not lyapunov_change(move, self.z, u) <= 0:
            return None
        # `u` is no prox output, so go on to `y`, as the paper does after an empty sweep.
        onward = yield from self.measure(u.v)
        if onward is None or not self._descends(onward, y := self.point(onward.new)):
            return None
        self.learn(self.z, u)
        self.fall = -lyapunov_change(onward, self.z, y)
        self.move = Move(u, onward.new, self.state.extent)
        return y

    def origin(self) -> Tensor:
        """`v` lies uphill if the stepsize has grown too long, so head for `z` where that can do."""
        return self.z.z if self.penalty.has_faces and self.method.adaptive else self.z.v

    def shortening(self, move: Move | None, u: Point | None) -> float:
        """Interpolate the objective, where there is one; never more than `beta`."""
        beta = self.method.beta
        if move and move.length <= 2 * self.z._gap and move.breaks(4 * self.z._distance):
            return 0.0  # it is about as short as `v` and still uphill, so the stepsize is at fault
        if move is None or u is None:
            return min(beta, 0.2)
        if not self.penalty.has_faces:
            return beta
        slope, excess = move.before + u._g - self.z._g, move.change - move.before
        if not slope < 0 < excess:
            return beta
        # Fit `slope t + excess t^power`. On a steep wall a parabola would cut far too much.
        power = min(max(move.bend / excess, 2.0), 4.0)
        return min(max((-slope / (power * excess)) ** (1 / (power - 1)), 0.05), beta)

    def plain_step(self, *, failed: bool) -> Ask[Point]:
        self.failed, self.plain = self.failed or failed, True
        for _ in range(MAX_SHRINKS):
            z = self.z
            if torch.equal(z.v, z.z):
                raise StuckError("rounding")
            move, u = yield from super().trial(z.v)
            if move and u and self._descends(move, u):
                self.move, self.fall = move, -lyapunov_change(move, z, u)
                return u
            if not self.method.adaptive:
                raise StuckError(
                    "rounding" if move and not move.breaks(z._distance) else "lipschitz"
                )
            needed = (move.change - move.before) / z._distance if move and z._distance else 10.0
            self.rescale(z._steps.total * min(max(needed, 2.0), 1e3))
        raise StuckError("descent")

    def _descends(self, move: Move, u: Point) -> bool:
        """Whether the objective fell enough. This guards a stepsize that no pass has tested."""
        z = self.z
        promise = max(z._g - z._model, 0.0)
        if not move.change + u._g - z._g <= model_noise(z, u) - SUFFICIENT * promise:
            return False
        return not rises_in_any_units(move, z, u)

    def _judge(self, move: Move, u: Point) -> Point | None:
        """Accept a `u` that is a prox output, or not."""
        if not self._descends(move, u):
            return None
        change = lyapunov_change(move, self.z, u)
        if not change <= 0 and self.method.adaptive:
            seen = move.curvature()
            if seen is not None and seen > self.z._steps.total:  # the stepsize was at fault
                self.rescale(1.05 * seen)
                u = self.point(move.new, u._g)
                change = lyapunov_change(move, self.z, u)
        self.move, self.fall = move, -change
        # With a stepsize that may be stale, the Lyapunov test rejects good steps along a narrow
        # valley. But it steers a nonconvex `g` to a good face.
        return u if change <= 0 or (self.method.adaptive and self.penalty.convex) else None

    def _finish(self, u: Point) -> None:
        """Move to `u`, and set the stepsize for the next iteration."""
        state, total, seen = self.state, u._steps.total, self.move.curvature()
        plain = self.plain or bool(self.lessons)
        self.learn(self.lessons[-1][1] if self.lessons else self.z, u)
        self.z._shed()
        self.arrive(u)
        if not self.method.adaptive or seen is None or not math.isfinite(seen):
            return
        # A quasi-Newton step may miss the steepest direction for long; a plain one cannot.
        fade = FADE if plain else SLOW_FADE if len(u.z) > 1 else 0.0
        first, state.peak = not state.peak, max(seen, fade * state.peak)
        # Each change costs a prox, and the memory of directions on the residual: so change rarely.
        if state.peak > total:
            self.rescale(max(1.05 * state.peak, 1.25 * total))
        elif first or BAND * state.peak < total:
            self.rescale(max(1.05 * state.peak, total / 10))

    def _sweep_is_due(self) -> bool:
        state, blocks = self.state, len(self.oracle.counts)
        if blocks < LEAST_BLOCKS or not self.oracle.sweeps_pay:
            return False
        if not state.sweep_wait:
            state.sweep_wait, state.sweep_due = FIRST_SWEEP, state.iterations + FIRST_SWEEP
            # The noise of a block limits the step, and falls with its size.
            state.sweep_reach = min(self.oracle.samples / blocks / 32, 16.0)
        return state.iterations >= state.sweep_due and state.gain > 0

    def _try_long_sweep(self) -> Ask[bool]:
        """Sweep with variance-reduced steps anchored at `z`; keep the result if it passes."""
        state, oracle, z = self.state, self.oracle, self.z
        steps = z._steps.at(z._steps.total / min(state.sweep_reach, 1))
        momentum = 1 - 1 / max(state.sweep_reach, 1)  # a longer step would be unstable
        order = visiting_order(self.method, len(oracle.counts), state.iterations)
        spent, x = oracle.spent, steps.descend(z.z, z.gradient, self.penalty)
        ahead = x
        oracle.announce(order)
        for block in order.tolist():
            seen = yield from oracle.compare(block, ahead, z._evaluation)
            # Gradients that drift far from the anchor's mean divergence: stop paying for it.
            sane = 1e3 * (abs(seen.earlier_loss) + abs(z.loss)) + abs(seen.earlier_slope)
            if not abs(seen.loss) <= sane:
                x = z.z
                break
            share = float(oracle.weights[block]) * len(order)
            tilt = torch.add(z.gradient, seen.change, alpha=share)
            x, previous = steps.descend(ahead, tilt, self.penalty), x
            ahead = self.penalty.project(torch.lerp(previous, x, 1 + momentum)) if momentum else x
        move = None if x is z.z else (yield from self.measure(x))
        u = move and self._judge(move, self.point(move.new))
        state.sweep_reach *= 1.5 if u else 1 / 3
        paid = u is not None and self.fall * oracle.samples > state.gain * (oracle.spent - spent)
        state.sweep_wait = 1 if paid else 3 * state.sweep_wait
        state.sweep_due = state.iterations + 1 + state.sweep_wait
        if u:
            self._finish(u)
        return u is not None
