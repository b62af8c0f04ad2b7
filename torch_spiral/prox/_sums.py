"""`a + b` of two regularizers: the parts of `_chain.py`, whose proxes are applied in turn."""

import functools
import operator
from typing import Any

from torch import Tensor

from .._basics.scalars import Scalar, dots
from ._adapter import Adapter, identity
from ._base import (
    Coefficient,
    Deferred,
    FaceHessian,
    Iterative,
    Part,
    Regularizer,
    Terms,
    WarmStart,
)
from ._chain import chain_of, nested

REMEDY = (
    "Keep one as the regularizer. Pass a squared norm as weight_decay=, a smooth or smoothed term "
    "as prior=, or a constraint as solve(constraints=...)."
)


def add(a: Any, b: Any) -> Any:
    """The sum. It holds the two, so that later edits to them count."""
    if not all(callable(getattr(b, name, None)) for name in ("value", "prox")):
        return NotImplemented
    rules = [Adapter(part.rule) for part in _chain(a, b)]
    coupling = sum(rule.structure.parts()[0].kind != "entries" for rule in rules)
    has_faces = coupling <= 1 and all(rule.has_faces for rule in rules)
    return (SumWithFaces if has_faces else Sum)(a, b)


def _chain(a: Any, b: Any) -> list[Part]:
    parts = [Adapter(own).structure.parts() for own in (a, b)]
    if not all(parts) or (chain := chain_of(parts[0] + parts[1])) is None:
        raise ValueError(f"{Adapter(a)!r} + {Adapter(b)!r} has no exact prox. {REMEDY}")
    return chain


class Sum(Regularizer):
    """A sum whose prox is exact."""

    def __init__(self, a: Regularizer, b: Regularizer) -> None:
        self._operands = a, b
        self._known: tuple[object, list[Part], list[Adapter]] | None = None
        self.convex, self.separable = a.convex and b.convex, a.separable and b.separable
        self.homogeneous = a.homogeneous and b.homogeneous

    def __repr__(self) -> str:
        return " + ".join(map(repr, self._operands))

    def __reduce__(self) -> tuple[Any, ...]:
        return operator.add, self._operands  # so that a pickle names no private class

    def value(self, x: Tensor) -> float:
        return sum(float(rule.value(x)) for rule in self._operands)

    def prox(self, x: Tensor, step: Coefficient) -> Tensor:
        return self._from(0, x, step)

    def _from(self, first: int, x: Tensor, step: Coefficient) -> Tensor:
        """Apply the proxes from the one of that number on."""
        for part in self._links(x)[0][first:]:
            x = part.rule.prox(x, step)
            step = step / (1 + step * l2) if type(l2 := part.terms.l2) is float and l2 else step
        return x

    def _links(self, x: Tensor | None = None) -> tuple[list[Part], list[Adapter]]:
        """The chain for the operands as they are now, in its order for a tensor like `x`."""
        key = [*map(identity, self._operands)], None if x is None else x.ndim
        if self._known is None or None in key[0] or key != self._known[0]:
            chain = _chain(*self._operands)
            if (ordered := chain if x is None else nested(chain, x)) is None:
                raise ValueError(
                    f"{self!r} has no exact prox, since the slices of its terms overlap without "
                    f"one lying within the other. {REMEDY}"
                )
            self._known = key, ordered, [Adapter(part.rule) for part in ordered]
        return self._known[1:]

    def _value(self, x: Tensor, feasible: bool) -> Scalar:
        return sum(dots(*(rule.lazy_value(x, feasible) for rule in self._links(x)[1])))

    def _project(self, x: Tensor) -> Tensor:
        for rule in self._links(x)[1]:
            x = rule.structure.project(x) if rule.structure.confines() else x
        return x

    def _iterative(self) -> Iterative | None:
        rules = self._links()[1]
        if (own := rules[0].structure.iterative) is None:
            return None

        def first(x: Tensor) -> Any:
            return self._links(x)[1][0].structure.iterative

        def warm_prox(x: Tensor, step: Coefficient, start: WarmStart) -> Tensor:
            if len(rules) > 1 and start.origin is not None:  # which only the last prox comes near
                start.origin, start.slack = None, 0.0
            return self._from(1, first(x).warm_prox(x, step, start), step)

        def local_prox(v: Tensor) -> Any:
            return self.prox if len(rules) > 1 else first(v).local_prox(v)

        return Iterative(warm_prox, local_prox, own.accuracy)

    def _parts(self) -> list[Part]:
        return [part for own in self._operands for part in Adapter(own).structure.parts()]

    def _terms(self) -> Terms | None:
        chain = self._links()[0]
        return chain[0].terms if [part.kind for part in chain] == ["entries"] else None

    def _ties(self, x: Tensor) -> tuple[int, ...] | None:
        ties = [rule.ties(x) for rule in self._links(x)[1]]
        return None if None in ties else tuple(sorted({d for own in ties for d in own or ()}))

    def _check(self, x: Tensor) -> None:
        for own in self._operands:
            Adapter(own).structure.check(x)
        self._links(x)

    @property
    def _confines(self) -> bool:  # type: ignore[override]
        return any(Adapter(own).structure.confines() for own in self._operands)

    @functools.cached_property
    def _joins_loss(self) -> bool:  # type: ignore[override]
        return any(rule.structure.joins_loss for rule in self._links()[1])

    @functools.cached_property
    def _affordable(self) -> int:  # type: ignore[override]
        return min(rule.structure.affordable for rule in self._links()[1])


class SumWithFaces(Sum):
    """Terms on the entries, and at most one more. Its face is where all are smooth."""

    def face_gradient(self, x: Tensor, subgradient: Deferred) -> tuple[Tensor, Tensor]:
        first, *rest = self._links(x)[1]
        free, slope = first.face_gradient(x, subgradient)
        for rule in rest:
            own, more = rule.face_gradient(x, functools.partial(_less, subgradient, slope))
            free, slope = free & own, slope + more
        return free, slope

    def face_hessian(self, x: Tensor, subgradient: Deferred) -> FaceHessian:
        first, *rest = self._links(x)[1]
        hessian = first.face_hessian(x, subgradient)
        for rule in rest:
            slope = first.face_gradient(x, subgradient)[1]
            own = rule.face_hessian(x, functools.partial(_less, subgradient, slope))
            hessian = own._replace(diagonal=own.diagonal + hessian.diagonal)
        return hessian

    def clip_to_face(self, y: Tensor, x: Tensor) -> None:
        for rule in self._links(x)[1]:
            rule.clip_to_face(y, x)

    def retract_to_face(self, y: Tensor) -> Tensor:
        return self._links(y)[1][-1].retract_to_face(y)


def _less(subgradient: Deferred, slope: Tensor) -> Tensor:
    return subgradient() - slope
