"""The face of a point: the piece of the domain around it on which the objective is smooth."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ..._basics.scalars import epsilon, norm
from ..._core.point import Iterate
from .probes import scatter

# The relative size of a nudge. It is far above rounding, and small enough to stay on most kinks.
NUDGE = 1e-3
JUMP = 30  # a prox that moves `v` by more than `‖v‖ / JUMP` has left the face


class Face(ABC):
    """What a Newton step needs to know of `g`."""

    free: Tensor  # 1 where a coordinate may move, else 0
    gradient: Tensor  # the objective's, and zero where a coordinate is not free
    diagonal: Tensor | float = 0.0  # that of the Hessian of `g`, where it is known and positive
    coupled: Tensor  # where `g` ties a coordinate to others
    # Whether the face was inferred from a prox that couples coordinates, and so may be wrong.
    is_guessed = False

    @abstractmethod
    def gradient_change(self, step: Tensor) -> Tensor:
        """The Hessian of `g` times `step`."""

    @abstractmethod
    def clip(self, x: Tensor) -> Tensor:
        """A copy of `x` in which every coordinate that has crossed a kink stops there."""

    @abstractmethod
    def retract(self, x: Tensor) -> Tensor:
        """A point near `x` that is fit to be an iterate."""

    def precondition(self, gradient: Tensor, inverse: Tensor) -> tuple[Tensor, Tensor]:
        """The part of `gradient` along the face, and the Newton step for a diagonal Hessian."""
        return gradient, -gradient * inverse


class DescribedFace(Face):
    """The face of regularizers that describe their own."""

    def __init__(self, point: Iterate) -> None:
        self._step = step = point.arrays.in_tensors()
        hessian = step.hessian()
        self.free = torch.ones_like(point.z) if step.free is None else step.free.to(point.z)
        self._groups = hessian.groups
        self.coupled = (self._groups.rank_one if self._groups else 0 * self.free) != 0
        self._curvature = torch.zeros_like(point.z)
        for part in (hessian.diagonal, hessian.joint_curvature):
            if part is not None:
                self._curvature += part
        self.diagonal = self._curvature.clamp(min=0)
        # The residual has the slope of `g` at `v`, and the model is taken at `z`.
        self.gradient = (point.gradient_map + self.gradient_change(point.residual)) * self.free

    def gradient_change(self, step: Tensor) -> Tensor:
        change = self._curvature * step
        if (groups := self._groups) is not None:
            groups.push(
                change, -groups.sums(step[None], groups.rank_one)[0] * groups.denominators()
            )
        return change

    def clip(self, x: Tensor) -> Tensor:
        self._step.clip(x := x.clone())
        return x

    def retract(self, x: Tensor) -> Tensor:
        return self._step.settle(x)

    def precondition(self, gradient: Tensor, inverse: Tensor) -> tuple[Tensor, Tensor]:
        if (groups := self._groups) is None:
            return super().precondition(gradient, inverse)
        bent = groups.rank_one * inverse
        loads = groups.sums(gradient[None], bent)[0] * groups.slacks(bent)
        along, whole = gradient.clone(), gradient.clone()
        groups.push(along, loads * (1 - groups.denominators()))
        groups.push(whole, loads)
        return along, whole.mul_(inverse).neg_()


class ImpliedFace(Face):
    """The face of regularizers that have only `value` and `prox`, as those two imply it.

    A subgradient `u` at `v` has `prox(v + γ u, γ) = v` for every `γ`, if `g` is convex. With a
    short `γ` rounding hides the soft coordinates, and with a long one the stiff ones. So every
    question is put to a ladder of stepsizes, up to the `longest`, and each coordinate heeds the
    rungs that resolve it.
    """

    def __init__(self, point: Iterate, longest: float) -> None:
        self.point, v = point, point.v
        # each stepsize of the ladder resolves another quarter of the digits
        rung = epsilon(v) ** -0.25
        self._margin = rung * epsilon(v)  # a relative difference above this is no rounding
        self._subgradient = point.gradient_map - point.gradient
        self._ladder: list[float] = []
        self._local = point.penalty.local_proxes(v)
        stepsize = point.stepsize / point.stepsizes.kernel.stiffness(point.z)
        moves, seen, known = torch.zeros(3, len(v), dtype=torch.bool, device=v.device)
        while not self._ladder or stepsize < min(rung * longest, torch.finfo(v.dtype).max ** 0.5):
            x = torch.add(v, self._subgradient, alpha=stepsize)
            nearest = self._exact_prox(x.clone(), stepsize)
            if self._ladder and not norm(nearest - v) <= norm(v) / JUMP + 8 * self._margin * norm(
                x
            ):
                break  # `g` is not convex, and the prox has jumped to another piece
            resolved = torch.maximum((x - v).abs(), (x - nearest).abs()) > self._margin * v.abs()
            self._subgradient = torch.where(resolved, (x - nearest) / stepsize, self._subgradient)
            self._ladder.append(stepsize)
            known = known | resolved
            _, held, resolved = self._nudge(v, stepsize)
            moves, seen, stepsize = moves | (resolved & ~held), seen | resolved, stepsize * rung
        self.free = (moves | ~seen).to(v)
        self._subgradient *= known  # the first guess cancels the gradient, which proves nothing
        self.gradient = (point.gradient + self._subgradient) * self.free
        # A coordinate that is on its own shows the same curvature whatever the others do.
        self.coupled = torch.zeros_like(known)
        steps = [NUDGE * v * scatter(v, seed) for seed in (0, 1)]
        one, other = (torch.where(v != 0, self.gradient_change(s) / s, 0) for s in steps)
        differs = (one - other).abs() > 0.1 * one.abs()
        for slot, _ in point.penalty.regularized:
            span = slice(slot.start, slot.stop)
            self.coupled[span] = 2 * differs[span].sum() > one[span].count_nonzero()
        self.is_guessed = bool(self.coupled.any())
        self.diagonal = one.masked_fill_(self.coupled, 0).clamp_(min=0)

    def gradient_change(self, step: Tensor) -> Tensor:
        # This is the Moreau envelope's, under the shortest stepsize that resolves each coordinate.
        v, change = self.point.v, torch.zeros_like(step)
        for stepsize in reversed(self._ladder):
            start = torch.add(v, self._subgradient, alpha=stepsize)
            lost = step - (self._prox(start + step, stepsize) - self._prox(start, stepsize))
            resolved = lost.abs() > self._margin * (start.abs() + step.abs())
            change = torch.where(resolved, lost / stepsize, change)
        return change * (self.clip(v + step) == v + step)

    def clip(self, x: Tensor) -> Tensor:
        clipped, moved = x, (x - self.point.v).abs()
        for stepsize in reversed(self._ladder):
            nearest, held, resolved = self._nudge(x, stepsize)
            resolved &= moved > self._margin * stepsize * self._subgradient.abs()
            resolved &= (x - nearest).abs() > self._margin * stepsize * self._subgradient.abs()
            clipped = torch.where(held & resolved, nearest, clipped)
        return clipped

    def retract(self, x: Tensor) -> Tensor:
        x, stepsize = self.clip(torch.where(self.free > 0, x, self.point.v)), self._ladder[0]
        # A coordinate on its kink must not be pushed out again by the rounding of the subgradient.
        shifted = torch.add(x, self._subgradient, alpha=(1 - self._margin) * stepsize)
        return self._exact_prox(shifted, stepsize)

    def _nudge(self, x: Tensor, stepsize: float) -> tuple[Tensor, Tensor, Tensor]:
        """Where the prox puts `x`, what it holds there against a nudge, and what it can resolve."""
        shifted = torch.add(x, self._subgradient, alpha=stepsize)
        nudge = NUDGE * (x - self.point.v - stepsize * self._subgradient)
        nearest = self._prox(shifted, stepsize)
        held = self._prox(shifted + nudge, stepsize) == nearest
        return nearest, held, nudge.abs() > self._margin * shifted.abs()

    def _exact_prox(self, x: Tensor, stepsize: float) -> Tensor:
        """The prox, written over `x`. One that iterates begins where the point's has ended."""
        penalty, known = self.point.penalty, self.point.arrays.starts
        return penalty.prox(x, stepsize, penalty.warm_starts(known)[1] if known else None)

    def _prox(self, x: Tensor, stepsize: float) -> Tensor:
        """The prox near `v`, in a form that is cheap enough for many calls."""
        return self.point.penalty.prox(x.clone(), stepsize, self._local)
