"""One face for the algorithm on any regularizer: built in, subclassed, or a user's own."""

import itertools
import types
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._basics.scalars import Scalar
from ._base import Regularizer, Structure

TRAITS = ("convex", "separable", "homogeneous")
PLAIN = {bool, int, float, tuple, type(None)}  # the settings that cannot be edited in place
SCALES = (1e-3, 1.0, 1e3)  # of the points and the stepsizes at which a trait is tested


class Adapter:
    """Offers what the regularizer declares, less what it inherits from a `g` that it redefines."""

    def __init__(self, inner: Any) -> None:
        methods = (getattr(inner, name, None) for name in ("value", "prox"))
        if isinstance(inner, type) or not all(map(callable, methods)):
            raise TypeError(
                "regularizer must be an object with the methods value(x) and prox(x, step), such "
                f"as prox.L1(1e-3); got {inner!r}."
            )
        self.inner, self.value, self.prox = inner, inner.value, inner.prox
        self.identity = identity(inner)
        self.convex, self.separable, self.homogeneous = (
            bool(getattr(inner, trait, False)) for trait in TRAITS
        )
        self._redefined = not (self._inherits("value") and self._inherits("prox"))
        self.face_gradient, self.face_hessian, self.clip_to_face, self.retract_to_face = map(
            self._method, ("face_gradient", "face_hessian", "clip_to_face", "retract_to_face")
        )
        self.takes_any_dtype = not self._redefined  # a user's code may hold tensors of one dtype
        self.has_faces = getattr(self.face_gradient, "__func__", 0) is not Regularizer.face_gradient
        if self._redefined:  # it may be a constraint, and its curvature may be negative
            self.prox = self._checked_prox
            joins_loss = self.has_faces and not self.convex
            self.structure = Structure(joins_loss, lambda: True, self._project, self._check_traits)
        else:
            self.structure = inner._structure()  # which is no part of what users write

    def __repr__(self) -> str:
        return repr(self.inner) if _is_built_in(type(self.inner)) else type(self.inner).__name__

    def lazy_value(self, x: Tensor, feasible: bool) -> Scalar:
        """`g(x)`, which may still be on the device."""
        if self.structure.lazy_value is not None:
            return self.structure.lazy_value(x, feasible)
        return float(self.value(x))

    def ties(self, x: Tensor) -> tuple[int, ...] | None:
        """The dimensions along which `prox` needs one stepsize; `None` if it needs a number."""
        return () if self.separable else self.structure.ties(x)

    def stacking(self, shape: torch.Size) -> "tuple[Adapter, tuple[int, ...]] | None":
        """A regularizer that can act on this tensor and others at once, and the shape of a row."""
        if self.identity is None or (found := self.structure.stacking(shape)) is None:
            return None
        return (self if found[0] is self.inner else Adapter(found[0])), found[1]

    def _method(self, name: str) -> Callable[..., Any]:
        if hasattr(self.inner, name) and not (self._redefined and self._inherits(name)):
            return getattr(self.inner, name)
        return types.MethodType(getattr(Regularizer, name), self.inner)

    def _inherits(self, name: str) -> bool:
        owners = (kind for kind in type(self.inner).__mro__ if name in vars(kind))
        own = name in getattr(self.inner, "__dict__", ())
        return not own and _is_built_in(next(owners, object))

    def _checked_prox(self, x: Tensor, step: Any) -> Tensor:
        result = self.inner.prox(x, step)
        if not isinstance(result, Tensor) or result.shape != x.shape:
            raise TypeError(
                f"{self!r}.prox must return a tensor of its input's shape {tuple(x.shape)}, got "
                f"{getattr(result, 'shape', result)}."
            )
        return result.detach() if result.requires_grad else result

    def _project(self, x: Tensor) -> Tensor:
        return self.prox(x, torch.finfo(x.dtype).tiny)

    def _check_traits(self, x: Tensor) -> None:
        """Drop each trait that a built-in class claims, but the subclass does not bear out."""
        for trait in TRAITS:
            if getattr(self, trait) and self._inherits(trait):
                generator = torch.Generator("cpu").manual_seed(0)
                a, b = torch.randn(
                    2, *x.shape, generator=generator, dtype=x.dtype, device="cpu"
                ).to(x)
                cases = itertools.product(SCALES, SCALES)
                setattr(self, trait, all(self._bears_out(trait, s * a, s * b, t) for s, t in cases))

    def _bears_out(self, trait: str, x: Tensor, y: Tensor, step: float) -> bool:
        image = self.prox(x.clone(), step)
        slack = torch.finfo(x.dtype).eps ** 0.6 * (x.norm() + image.norm())
        if trait == "homogeneous":
            return bool((self.prox(2 * x, 2 * step) / 2 - image).norm() <= slack)
        if trait == "convex":  # then the prox brings any two points closer
            others = (torch.lerp(x, y, share) for share in (0.01, 0.1, 1.0))
            return all(
                (self.prox(other.clone(), step) - image).norm() <= (other - x).norm() + slack
                for other in others
            )
        try:
            found = self.prox(x.clone(), torch.full_like(x.real, step))
        except (TypeError, ValueError, RuntimeError):
            return False
        return bool((found - image).norm() <= slack)


def identity(regularizer: object) -> object:
    """A value that shows any edit to a regularizer, or `None` if one could go unseen."""
    if not _is_built_in(type(regularizer)):
        return None
    own = dict(vars(regularizer))
    return (type(regularizer), own) if set(map(type, own.values())) <= PLAIN else None


def _is_built_in(kind: type) -> bool:
    return kind.__module__.startswith(str(__package__))
