"""The passes that an iteration makes from its `Position`, and the direction's proposal for one."""

import math
from collections.abc import Generator

import torch
from torch import Tensor

from .._basics.arrays import Array
from .._basics.scalars import dot, epsilon, norm
from .._core.evaluation import Evaluation
from .._core.point import Iterate
from ..directions._base import Probes
from . import changes
from .oracle import Task
from .position import Position
from .rounding import Secant


def measure(position: Position, x: Tensor, *, gradient: bool = True) -> Task[Secant | None]:
    """Make a full pass at `x`. The answer is `None` unless all of it is finite."""
    if not math.isfinite(dot(x, x)):
        return None
    return (yield from measure_finite(position, x, gradient=gradient))


def measure_finite(position: Position, x: Tensor, *, gradient: bool = True) -> Task[Secant | None]:
    """`measure`, for an `x` that is known to be finite."""
    new = yield from position.oracle.evaluate(x, gradient=gradient)
    state = position.state
    # The secant comes first, since it reads `new.finite` from the device with its own scalars.
    measured = Secant(position.z, new, state.recent_norm, state.noise)
    secant = measured if new.finite else None
    if position.standing == "stored":
        yield from changes.compare(position, secant)
    return secant


def trial(position: Position, x: Tensor) -> Task[tuple[Secant, Iterate] | None]:
    """Evaluate `x` for the linesearch, with the proximal gradient step from it."""
    position.trials += 1
    if torch.equal(x, position.z.z):
        return Secant(position.z, position.z.evaluation, position.state.recent_norm), position.z
    secant = yield from measure(position, x)
    return (secant, position.point(secant.new)) if secant else None


def propose(position: Position, *, feasible: bool) -> Task[Array]:
    """`z + d` for a `d` within its bound, or `None`. Its probes may have to be `feasible`."""
    z, d = position.z, position.state.direction.propose(position.z)
    if type(d) is not Tensor and isinstance(d, Generator):
        d = yield from _answer_probes(position, d, feasible)
    if d is None:
        return None
    if not isinstance(d, Tensor) or d.shape != z.z.shape:
        raise TypeError(
            f"A direction must propose None or a flat tensor of shape {tuple(z.z.shape)}, "
            f"got {getattr(d, 'shape', d)}."
        )
    if d.requires_grad or d.dtype != z.z.dtype or d.device != z.z.device:
        d = d.detach().to(z.z)
    d, eps = z.xp.array(d), epsilon(d)
    # The default skips a bound so loose that it cannot bind, since testing it waits for the device.
    if not (feasible and position.method.direction_bound * eps > 1):
        bound = position.method.direction_bound * max(z.gap, eps * z.evaluation.size)
        d = d * (bound / length) if (length := norm(d)) > bound else d
    return z.arrays.z + d


def _answer_probes(position: Position, probes: Probes, feasible: bool) -> Task[Tensor | None]:
    answer: Iterate | None = None
    while True:
        try:
            x = probes.send(answer).detach().to(position.z.z).contiguous()
        except StopIteration as stop:
            return stop.value
        # Outside the constraints the loss counts as what it is at the nearest point within.
        secant = yield from measure(
            position, position.penalty.project(x.clone()) if feasible else x
        )
        new = secant.new if secant else None
        answer = position.point(Evaluation(x, new.loss, new.gradient, new.eps)) if new else None
