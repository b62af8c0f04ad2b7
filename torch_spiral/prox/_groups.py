"""Penalties that zero whole rows, columns or channels."""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor

from .._basics.checks import nonnegative, number
from .._basics.scalars import Scalar, dots, like
from ._base import (
    Coefficient,
    Deferred,
    Dims,
    FaceHessian,
    Part,
    Regularizer,
    Stacking,
    Terms,
    keep_signs,
    long_sum,
    shrink,
    spanned,
)


class SparseGroupL1(Regularizer):
    """The sparse group lasso, `l1 ‖x‖₁ + strength Σ ‖group‖₂`, with groups as in `GroupL1`."""

    convex = homogeneous = True
    _takes_complex = True

    def __init__(self, l1: float, strength: Coefficient, dim: Dims = -1) -> None:
        self.l1 = number("l1", l1, 0, closed=True)
        self.strength = nonnegative("strength", strength)
        self.dim = dim

    def value(self, x: Tensor) -> float:
        return dots(self._value(x, False))[0]

    def _value(self, x: Tensor, feasible: bool) -> Scalar:
        groups = long_sum(self._norms(x) * like(self.strength, x))
        return groups + self.l1 * long_sum(x.abs()) if self.l1 else groups

    def _stacking(self, shape: torch.Size) -> Stacking | None:
        if not shape:
            return None
        dims, stacked = spanned(self.dim, torch.empty(shape, device="meta"), self), copy.copy(self)
        stacked.dim = tuple(d - len(shape) for d in dims)
        return (self if stacked.dim == (self.dim,) else stacked), tuple(shape[dims[0] :])

    def prox(self, x: Tensor, step: Coefficient) -> Tensor:
        if self.l1:
            x = shrink(x, step * self.l1)
        norms = self._norms(x)
        kept = norms - step * like(self.strength, x)
        return x * torch.where(kept > 0, kept / norms, 0)

    def face_gradient(self, x: Tensor, subgradient: Deferred) -> tuple[Tensor, Tensor]:
        norms, strength = self._norms(x), like(self.strength, x)
        slope = x * torch.where(norms > 0, strength / norms, 0)
        if self.l1:
            return x.bool(), slope.add_(x.sign(), alpha=self.l1)
        return ((norms > 0) | (strength == 0)).expand_as(x), slope

    def face_hessian(self, x: Tensor, subgradient: Deferred) -> FaceHessian:
        norms = self._norms(x)
        inverse = torch.where(norms > 0, 1 / norms, 0)
        joint_curvature = like(self.strength, x) * inverse
        return FaceHessian(
            joint_curvature, (x * inverse).mul_(joint_curvature.sqrt()), spanned(self.dim, x, self)
        )

    def clip_to_face(self, y: Tensor, x: Tensor) -> None:
        keep_signs(y, x, self.l1 > 0)
        turned = (y * x).sum(spanned(self.dim, x, self), keepdim=True) < 0
        y.addcmul_(y, (turned & (like(self.strength, x) > 0)).to(y.dtype), value=-1)

    def _ties(self, x: Tensor) -> tuple[int, ...]:
        return spanned(self.dim, x, self)

    def _on_pairs(self, x: Tensor) -> Regularizer | None:
        return None if self.l1 else GroupL1(self.strength, (*self._ties(x), -1))

    def _parts(self) -> list[Part]:
        groups = Part("radial", GroupL1(self.strength, self.dim) if self.l1 else self)
        return [Part("entries", terms=Terms(self.l1)), groups] if self.l1 else [groups]

    def _norms(self, x: Tensor) -> Tensor:
        # Several times faster than `vector_norm` along any but the last dimension.
        return (
            (x.abs() if x.is_complex() else x)
            .square()
            .sum(spanned(self.dim, x, self), keepdim=True)
            .sqrt_()
        )

    def _check(self, x: Tensor) -> None:
        spanned(self.dim, x, self)
        super()._check(x)

    def _shape_of(self, name: str, x: Tensor) -> Sequence[int]:
        dims = spanned(self.dim, x, self)
        return [1 if d in dims else size for d, size in enumerate(x.shape)]


class GroupL1(SparseGroupL1):
    """The group lasso, `Σ strength ‖group‖₂`, that is `strength * x.norm(dim=dim).sum()`.

    A group runs along `dim`: for a `Linear` weight, `dim=1` zeroes rows (output units) and `dim=0`
    columns (inputs). `dim` may be a tuple, or `None` for the whole tensor. `strength ≥ 0` is a
    number, or weights that broadcast to `x.norm(dim=dim, keepdim=True)`.
    """

    def __init__(self, strength: Coefficient, dim: Dims = -1) -> None:
        super().__init__(0.0, strength, dim)
