"""What a batch's mean loss was divided by, as far as its graph shows.

The objective is the loss of all the data at once only if each batch weighs as much as that.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

MEAN, SUM = 1, 2  # torch's codes for a reduction
MOST_NODES = 64  # a longer sum is a loop over samples, not a few terms
# Nodes that hand a scalar on, or a multiple of it.
LINEAR = (
    "AddBackward",
    "SubBackward",
    "RsubBackward",
    "MulBackward",
    "NegBackward",
    "ToCopyBackward",
    "CloneBackward",
)
UNKNOWN = math.nan


class Term(NamedTuple):
    """One of the means whose sum is the loss."""

    denominator: float
    counted: bool  # the batch's own values made it, as with class weights or `mask.sum()`
    labels: bool = False  # it is torch's cross-entropy


class Denominators:
    """Reads the terms of each batch's loss."""

    def __init__(self) -> None:
        self._ignores = False  # some label has been seen to be ignored

    def terms(self, loss: Tensor, *, thorough: bool) -> list[Term]:
        """Unless `thorough`, it spares an accelerator the wait for a count of plain labels."""
        if loss.ndim or loss.grad_fn is None:
            return [Term(len(loss) if loss.ndim else UNKNOWN, False)]
        found, waiting = list[Term](), list[tuple[Any, bool]]([(loss.grad_fn, False)])
        for _ in range(MOST_NODES):
            if not waiting:
                return found
            node, averaged = waiting.pop()
            name, children = node.name(), [child for child, _ in node.next_functions if child]
            if name.startswith(LINEAR):
                waiting += [(child, averaged) for child in children]
            elif _divides(node) and not _is_a_sum(children[0]):
                waiting.append((children[0], averaged or _may_average(node, children[0])))
            elif not _is_penalty(node):
                term = self._term(node, name, thorough or loss.is_cpu)
                found.append(Term(term.denominator, False) if averaged else term)
        return [Term(UNKNOWN, False)]

    def _term(self, node: Any, name: str, thorough: bool) -> Term:
        if name.startswith("MeanBackward"):
            return Term(_averaged(node), False)
        if _divides(node):
            other = node._saved_other
            return Term(abs(_value(other)), not _is_number(other))
        if getattr(node, "_saved_reduction", None) != MEAN:
            return Term(UNKNOWN, False)
        if not name.startswith("NllLoss"):
            return Term(
                node._saved_self.numel() if hasattr(node, "_saved_self") else UNKNOWN, False
            )
        labels = node._saved_target.numel()
        if not (thorough or self._ignores or node._saved_weight is not None):
            return Term(labels, True, True)
        total = node._saved_total_weight
        denominator = float(total)
        if abs(denominator - labels) <= torch.finfo(total.dtype).eps / 2 * labels:
            denominator = labels  # half precision cannot count beyond a few hundred
        self._ignores |= denominator != labels
        return Term(denominator, True, True)


def weight_of(terms: Sequence[Term], *, is_sized: bool) -> float | None:
    """The batch's weight, if the terms leave no doubt or its size is in doubt."""
    chosen = {term.denominator for term in terms if term.labels}
    if not chosen and (not is_sized or any(term.counted for term in terms)):
        chosen = {term.denominator for term in terms}
    return weight if len(chosen) == 1 and math.isfinite(weight := chosen.pop()) else None


def disagree(batches: Sequence[tuple[float, Sequence[Term]]], *, is_sized: bool) -> bool:
    """Whether some term was not divided in proportion to the weights that the batches got.

    A denominator that is the same in all batches says nothing, since its term may ignore them.
    """
    if len({len(terms) for _, terms in batches}) != 1:
        return not is_sized
    weights, confirmed = [weight for weight, _ in batches], is_sized
    for column in zip(*([term.denominator for term in terms] for _, terms in batches), strict=True):
        if all(map(math.isfinite, column)):
            ratios = [value / weight for value, weight in zip(column, weights, strict=True)]
            proportional = math.isclose(min(ratios), max(ratios), rel_tol=1e-4)
            if not proportional and min(column) < max(column):
                return True
            confirmed |= proportional
    return not confirmed


def _averaged(node: Any) -> float:
    """The entries under a mean, or under a mean of means."""
    while (child := node.next_functions[0][0]).name().startswith("MeanBackward"):
        node = child
    return math.prod(node._saved_self_sym_sizes)


def _divides(node: Any) -> bool:
    """Whether it is a division by something that has no gradient."""
    children = node.next_functions
    return node.name().startswith("DivBackward") and not any(child for child, _ in children[1:])


def _is_a_sum(node: Any) -> bool:
    while node.name().startswith("NegBackward"):
        node = node.next_functions[0][0]
    return getattr(node, "_saved_reduction", None) == SUM or node.name().startswith("SumBackward")


def _may_average(division: Any, numerator: Any) -> bool:
    """Whether this division may be `sum(losses) / len(losses)`. Lightning divides by 1."""
    if not numerator.name().startswith("AddBackward"):
        return False
    is_one = _is_number(divisor := division._saved_other) and _value(divisor) == 1
    return not (is_one and all(child for child, _ in numerator.next_functions))


def _value(scalar: Any) -> float:
    """`item` fails on a saved Python number while any dispatch mode is on."""
    return scalar.tolist() if hasattr(scalar, "tolist") else scalar


def _is_number(value: object) -> bool:
    """Torch saves a Python number as a tensor, which only type promotion tells apart."""
    if not isinstance(value, Tensor):
        return True
    narrow = torch.float16 if value.is_floating_point() else torch.int8
    promoted = torch.result_type(torch.empty((), dtype=narrow, device="cpu"), value)
    return value.itemsize > 2 and promoted == narrow


def _is_penalty(node: Any) -> bool:
    """Whether the term is a function of one parameter alone, such as its norm."""
    while len(children := node.next_functions) == 1 and children[0][0] is not None:
        if (
            hasattr(node, "_saved_reduction")
            or "Index" in (name := node.name())
            or "Embedding" in name
        ):
            return False
        node = children[0][0]
    return not children
