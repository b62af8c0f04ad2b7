"""Regularizers that users write, including subclasses of the built-in ones."""

import itertools
from typing import Any

import torch
from torch import Tensor

from ._base import Regularizer

TRAITS = ("convex", "separable", "homogeneous")
SCALES = (1e-3, 1.0, 1e3)  # of the points and the stepsizes at which a trait is tested


def as_regularizer(candidate: Any) -> Regularizer | None:
    """Return `candidate` as a `Regularizer`, or explain why it is none."""
    if candidate is None:
        return None
    methods = (getattr(candidate, name, None) for name in ("value", "prox"))
    if isinstance(candidate, type) or not all(map(callable, methods)):
        raise TypeError(
            f"regularizer must be an object with the methods value(x) and prox(x, step), such as "
            f"prox.L1(1e-3); got {candidate!r}."
        )
    # A user's subclass of a built-in may redefine `g`, which voids the structure it inherits.
    return candidate if _is_built_in(type(candidate)) else Foreign(candidate)


class Foreign(Regularizer):
    """A user's object, known by its two methods and its traits alone."""

    _confines = _takes_complex = True

    def __init__(self, inner: Any) -> None:
        self.inner = inner
        for trait in TRAITS:
            setattr(self, trait, bool(getattr(inner, trait, False)))

    def value(self, x: Tensor) -> float | Tensor:
        return self.inner.value(x)

    def prox(self, x: Tensor, step: Any) -> Tensor:
        return self.inner.prox(x, step)

    def __repr__(self) -> str:
        return type(self.inner).__name__

    def _check(self, x: Tensor) -> None:
        """Drop each trait that a built-in class claims, but the subclass does not bear out."""
        if self._inherits("value") and self._inherits("prox"):
            return self.inner._check(x)
        generator = torch.Generator().manual_seed(0)
        pair = torch.randn(2, *x.shape, generator=generator, dtype=x.dtype, device="cpu").to(x)
        for trait, (size, step) in itertools.product(TRAITS, itertools.product(SCALES, SCALES)):
            if getattr(self, trait) and self._inherits(trait):
                setattr(self, trait, self._bears_out(trait, size * pair[0], size * pair[1], step))
        return None

    def _inherits(self, name: str) -> bool:
        owners = (kind for kind in type(self.inner).__mro__ if name in vars(kind))
        own = name in getattr(self.inner, "__dict__", ())
        return not own and _is_built_in(next(owners, object))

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
        return found.shape == image.shape and bool((found - image).norm() <= slack)


def _is_built_in(kind: type) -> bool:
    return kind.__module__.startswith(f"{__package__}.")
