"""Timing and tables."""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple


class Ratio(NamedTuple):
    """Our cost divided by a peer's, for the summary plot."""

    label: str
    value: float


def seconds(function: Callable[[], Any], repeats: int = 3) -> float:
    """The shortest of several runs."""
    best = math.inf
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        best = min(best, time.perf_counter() - start)
    return best


def geometric_mean(values: Iterable[float]) -> float:
    logs = [math.log(value) for value in values]
    return math.exp(sum(logs) / len(logs))


def heading(title: str, columns: Sequence[str]) -> None:
    """Begin a Markdown table."""
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(_shown, cells)) + " |", flush=True)


def _shown(cell: Any) -> str:
    if not isinstance(cell, float):
        return str(cell)
    return "not reached" if math.isinf(cell) else f"{cell:.0f}" if cell >= 100 else f"{cell:.3g}"
