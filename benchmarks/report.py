"""Timing and tables."""

import math
import re
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

TABLES: dict[str, list[str]] = {}  # the lines printed under each title


class MissingError(Exception):
    """Says which data a section lacks, and where to find it."""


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
    TABLES[title] = []
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: Any) -> None:
    print(line := "| " + " | ".join(map(_shown, cells)) + " |", flush=True)
    TABLES[next(reversed(TABLES))].append(line)


def with_tables(page: str) -> str:
    """`page`, with each table that follows a comment `<!-- its title -->` as just measured."""
    for title, lines in TABLES.items():
        mark = f"<!-- {title} -->\n"
        page = re.sub(re.escape(mark) + r"(\|.*\n)*", mark + "\n".join(lines) + "\n", page)
    return page


def _shown(cell: Any) -> str:
    if not isinstance(cell, float):
        return str(cell)
    return "not reached" if math.isinf(cell) else f"{cell:.0f}" if cell >= 100 else f"{cell:.3g}"
