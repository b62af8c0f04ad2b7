"""The proximal gradient step `v` from a point `z`, and what it shows of `g`.

There are two kinds: for a `g` that describes its faces, and for any other.
"""

import copy
from dataclasses import dataclass
from functools import cached_property, partial

import torch

from .._basics.arrays import Array, backend
from .._basics.scalars import equal
from .._basics.slots import Groups, Slot, Span
from ..prox._base import WarmStart
from .penalty import Penalty, assign
from .stepsizes import Stepsizes


@dataclass
class Hessian:
    """The `FaceHessian` of all pieces, on the flat vector. A part that is zero is `None`."""

    diagonal: Array = None
    joint_curvature: Array = None  # the diagonal of pieces that join the loss
    groups: Groups | None = None


class PlainStep:
    """The proximal gradient step `v` from `z`, for any `g`. `Iterate` explains its vectors."""

    free: Array = None
    is_exact = False  # `gradient_map` survives a step below the rounding of `z`
    # If set, a prox that iterates begins there and is inexact. Finding `v` leaves those it ends at.
    starts: list[WarmStart] | None = None

    def __init__(self, z: Array, gradient: Array, stepsizes: Stepsizes, penalty: Penalty) -> None:
        self.z, self.gradient, self._steps, self._penalty = z, gradient, stepsizes, penalty

    @cached_property
    def v(self) -> Array:
        if self.starts is None:
            return self._steps.descend(self.z, self.gradient, self._penalty)
        step = 1 / self._steps.inverse_stepsize
        v = torch.add(self.z, self.gradient, alpha=-step)
        self.starts = self._penalty.inexact_prox(v, step, self.starts, self.z)
        return v

    @cached_property
    def gradient_map(self) -> Array:
        return self._residual()

    def hessian(self) -> Hessian:
        """The curvature of `g` on the face of `v`, as far as it is known."""
        return Hessian()

    def clip(self, y: Array) -> None:
        """Stop at its kink each coordinate that crosses one between `v` and `y`, in place."""

    def settle(self, y: Array) -> Array:
        """A point near `y` on the face of `v`."""
        return y

    def has_exact_zeros(self, *, is_prox_output: bool) -> bool:
        """Whether the zeros and active bounds of `z` are those of `v`."""
        return is_prox_output and equal(self.z == 0, self.v == 0)

    def release(self) -> None:
        """Free the long vectors that are cheap to compute again. This `v` may be dear."""

    def joint_curvature(self) -> Array:
        """The curvature of `g` that counts as part of the loss's, or `None`."""
        return self.hessian().joint_curvature if self._penalty.joins_loss else None

    def whole_gradient(self) -> Array:
        """The gradient of the loss and of a weight decay that has joined it."""
        if (joint := self.joint_curvature()) is None:
            return self.gradient
        return backend(joint).addcmul(self.gradient, joint, self.z, out=joint)

    def in_tensors(self) -> "PlainStep":
        """The same step for the code that needs torch."""
        if isinstance(self.z, torch.Tensor):
            return self
        twin = copy.copy(self)
        for name in ("z", "gradient", "v", "gradient_map", "free"):
            setattr(twin, name, x if (x := getattr(self, name)) is None else torch.from_numpy(x))
        return twin

    def _residual(self) -> Array:
        mapping = self._steps.kernel.gradient_change(self.z, self.v)
        mapping *= self._steps.inverse_stepsize
        return mapping


class StepToAFace(PlainStep):
    """The proximal gradient step for a `g` that describes its faces."""

    is_exact = True

    @cached_property
    def gradient_map(self) -> Array:
        """Where `g` is smooth the residual is recomputed as `∇f + ∇g(v)`, which does not cancel."""
        v, gradient, residual, xp = self.v, self.gradient, self._residual(), backend(self.z)
        size, free, end = v.shape[0], None, 0
        for slot, rule in self._penalty.regularized:
            if end < slot.start:
                residual[end : slot.start] = gradient[end : slot.start]
            subgradient = partial(self._subgradient, slot, residual)
            inside, slope = rule.face_gradient(slot.view(v), subgradient)
            slope += slot.view(gradient)
            xp.overwrite(slot.view(residual), inside, slope)
            if slot.stop - slot.start == size and inside.shape == slot.shape:
                free = inside if inside.ndim == 1 else inside.reshape(-1)
            else:
                free = xp.ones_like(v, dtype=bool) if free is None else free
                slot.view(free)[...] = inside
            end = slot.stop
        if end < size:
            residual[end:] = gradient[end:]
        for (start, stop, *_), decay in self._penalty.decayed:
            moving = v[start:stop] if free is None else v[start:stop] * free[start:stop]
            xp.add(part := residual[start:stop], moving, alpha=decay, out=part)
        self.free = free
        return residual

    @cached_property
    def free(self) -> Array:
        _ = self.gradient_map  # which finds it on the way
        return self.free

    def hessian(self) -> Hessian:
        result, penalty, v = Hessian(), self._penalty, self.v
        for slot, rule in penalty.regularized:
            subgradient = partial(self._subgradient, slot, self.gradient_map)
            diagonal, rank_one, dims, rigid = rule.face_hessian(slot.view(v), subgradient)
            if type(diagonal) not in (int, float) or diagonal:
                name = "joint_curvature" if rule.structure.joins_loss else "diagonal"
                part = slot.view(_allocated(result, name, v))
                part += diagonal
            if rank_one is not None:
                result.groups = result.groups or Groups(torch.zeros_like(v), [])
                slot.view(result.groups.rank_one).copy_(rank_one)
                result.groups.spans.append(Span(slot, dims, rigid))
        for slot, decay in penalty.decayed:
            name = "diagonal" if penalty.regularized else "joint_curvature"
            _allocated(result, name, v)[slot.start : slot.stop] += decay
        return result

    def clip(self, y: Array) -> None:
        for slot, rule in self._penalty.regularized:
            rule.clip_to_face(slot.view(y), slot.view(self.v))

    def settle(self, y: Array) -> Array:
        if self.free is None:
            return y
        y = backend(y).where(self.free, y, self.v)
        for slot, rule in self._penalty.regularized:
            rule.clip_to_face(part := slot.view(y), slot.view(self.v))
            assign(part, rule.retract_to_face(part))
        return y

    def has_exact_zeros(self, *, is_prox_output: bool) -> bool:
        return self.free is None or equal(backend(self.z).where(self.free, self.z, self.v), self.z)

    def release(self) -> None:
        vars(self).pop("v", None)
        if vars(self).get("gradient_map") is not self.gradient:
            vars(self).pop("gradient_map", None)
            vars(self).pop("free", None)

    def _subgradient(self, slot: Slot, residual: Array) -> Array:
        """What the prox implies for a regularizer, without its piece's weight decay."""
        whole = slot.view(residual) - slot.view(self.gradient)
        for other, decay in self._penalty.decayed:
            if other is slot:
                backend(whole).add(whole, slot.view(self.v), alpha=-decay, out=whole)
        return whole


def _allocated(hessian: Hessian, name: str, v: Array) -> Array:
    if getattr(hessian, name) is None:
        setattr(hessian, name, backend(v).zeros_like(v))
    return getattr(hessian, name)
