"""Which sums of regularizers have an exact prox: those whose proxes can be applied in turn.

That holds if each prox leaves the subgradients of the earlier terms valid (Yu, "On decomposing the
proximal map", 2013). Shrinking or clipping all entries alike keeps the order of neighbours, which
is all that total variation sees. Scaling a slice keeps the subgradients of any norm or cone in it.
"""

import copy
import functools
import math
import operator
from collections.abc import Callable
from typing import Any, get_args

import torch
from torch import Tensor

from .._basics.scalars import like
from ._base import Coefficient, Kind, Part, Terms, spanned
from ._elementwise import Box, Entrywise

NEUTRAL = Terms()


def chain_of(parts: list[Part]) -> list[Part] | None:
    """The parts in the order of their proxes, or `None` if no order is exact."""
    found = {kind: [part for part in parts if part.kind == kind] for kind in get_args(Kind)}
    terms = functools.reduce(_merged, (part.terms for part in found["entries"]), NEUTRAL)
    first, radial = found["variation"] + found["spectral"], found["radial"]
    later = found["even"] + found["threshold"]
    has_l1, has_l2 = (not _is(terms[index], 0) for index in (0, 1))
    is_bounded = not (_is(terms.low, -math.inf) and _is(terms.high, math.inf))
    if len(first + later) > 1 or (has_l2 and first + later + radial and not _is(terms.l2)):
        return None
    if later + radial and not (_is(terms.low, 0, -math.inf) and _is(terms.high, 0, math.inf)):
        return None
    if (has_l1 and found["even"]) or ((has_l1 or is_bounded) and found["spectral"]):
        return None
    if radial and not all(part.rule.homogeneous for part in later):
        return None
    entries = [Part("entries", Entrywise(terms), terms)] * (has_l1 or has_l2 or is_bounded)
    if found["variation"]:
        variation = copy.copy(first[0].rule)
        if not all(map(_is, terms)):
            return None
        if is_bounded and not (has_l1 or has_l2):  # it heeds bounds itself
            variation.low, variation.high = (None if math.isinf(x) else x for x in terms[2:4])
            first, entries = [Part("variation", variation)], []
        elif variation.isotropic and (has_l1 or is_bounded):
            return None
    if sum(not part.rule.homogeneous for part in radial) > 1:
        return None
    return [*first, *entries, *later, *radial] or [Part("entries", Entrywise(terms), terms)]


def nested(chain: list[Part], x: Tensor) -> list[Part] | None:
    """The chain for a tensor like `x`, or `None` unless each radial part holds the earlier ones."""

    def dims(part: Part) -> set[int]:
        if part.kind in ("entries", "even", "spectral"):
            return set() if part.kind == "entries" else set(range(x.ndim))
        return set(spanned(part.rule.dim, x, part.rule))

    others = [part for part in chain if part.kind != "radial"]
    radial = sorted(chain[len(others) :], key=lambda p: (not p.rule.homogeneous, len(dims(p))))
    chain = others + radial
    fits = (dims(a) <= dims(b) for i, b in enumerate(radial, len(others)) for a in chain[:i])
    return chain if all(fits) else None


def _is(term: Coefficient, *values: float) -> bool:
    """Whether the term is a number, and one of the `values` if any are given."""
    return not isinstance(term, Tensor) and (not values or term in values)


def _merged(a: Terms, b: Terms) -> Terms:
    low, high = _both(torch.maximum, max, a.low, b.low), _both(torch.minimum, min, a.high, b.high)
    Box(low, high)  # which raises if that is empty
    l1, l2 = (_both(torch.add, operator.add, a[index], b[index]) for index in (0, 1))
    return Terms(l1, l2, low, high)


def _both(of_tensors: Callable[..., Tensor], of_numbers: Any, a: Any, b: Any) -> Any:
    if _is(a) and _is(b):
        return of_numbers(a, b)
    a, b = (b, a) if _is(a) else (a, b)
    return of_tensors(a, a.new_tensor(b) if _is(b) else like(b, a))
