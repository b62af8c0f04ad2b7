"""Timing and tables."""

import contextlib
import math
import re
import statistics
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

TABLES: dict[str, list[str]] = {}  # the lines printed under each title
SKIPPED: dict[str, None] = {}  # what was missing, and where to find it
TIE = 1.15  # a ratio of times within this factor of 1 is below the noise of a shared machine


class MissingError(Exception):
    """Says which data or package is lacking, and where to find it."""


@contextlib.contextmanager
def unless_missing(name: str) -> Iterator[None]:
    """Leave a row that says so in place of those that lack their data."""
    try:
        yield
    except MissingError as missing:
        SKIPPED[str(missing)] = None
        row(name, "skipped")


class Cost(NamedTuple):
    """Repeated measurements. If `stopped`, the solver had not finished by then."""

    runs: Sequence[float]
    stopped: bool = False

    @property
    def median(self) -> float:
        return statistics.median(self.runs)

    def __str__(self) -> str:
        if self.stopped:
            return f"> {shown(self.median)}"
        spread = f" ({shown(min(self.runs), 2)}–{shown(max(self.runs), 2)})"
        return shown(self.median) + spread * (len(self.runs) > 1)


class Ratio(NamedTuple):
    """Our cost divided by a peer's."""

    label: str
    value: float
    kind: str = ""  # "tie", or "<" or ">" for a bound, since the peer or we were stopped

    @classmethod
    def of(cls, label: str, ours: Cost, *peers: Cost) -> "Ratio":
        """To the best of the `peers`. It is a tie if it is near 1, or the two spreads overlap."""
        theirs = best(peers)
        value = ours.median / theirs.median
        if ours.stopped or theirs.stopped:
            return cls(label, value, ">" if ours.stopped else "<")
        overlap = min(ours.runs) <= max(theirs.runs) and min(theirs.runs) <= max(ours.runs)
        return cls(label, value, "tie" if overlap or 1 / TIE < value < TIE else "")

    @classmethod
    def mean(cls, label: str, ratios: Sequence["Ratio"]) -> "Ratio":
        """The geometric mean, which is a bound if any of its terms is."""
        value = geometric_mean(ratio.value for ratio in ratios)
        bounds = "".join(sorted({ratio.kind for ratio in ratios} & {"<", ">"}))
        return cls(label, value, bounds or ("tie" if 1 / TIE < value < TIE else ""))

    def __str__(self) -> str:
        value = shown(self.value, 2)
        return f"{value}, a tie" if self.kind == "tie" else f"{self.kind} {value}".strip()


def best(costs: Iterable[Cost]) -> Cost:
    """The least. One that was stopped counts at its bound."""
    return min(costs, key=lambda cost: (cost.median, cost.stopped))


def timed(function: Callable[[], Any], repeats: int = 5, unit: float = 1.0) -> Cost:
    """The time of each of several runs, in seconds unless `unit` is less."""
    runs = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        runs.append((time.perf_counter() - start) / unit)
    return Cost(runs)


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
    print(line := "| " + " | ".join(map(shown, cells)) + " |", flush=True)
    TABLES[next(reversed(TABLES))].append(line)


def with_tables(page: str) -> str:
    """`page`, with each table that follows a comment `<!-- its title -->` as just measured."""
    for title, lines in TABLES.items():
        mark = f"<!-- {title} -->\n"
        page = re.sub(re.escape(mark) + r"(\|.*\n)*", mark + "\n".join(lines) + "\n", page)
    return page


def shown(cell: Any, digits: int = 3) -> str:
    if not isinstance(cell, float):
        return str(cell)
    if math.isinf(cell):
        return "not reached"
    return f"{cell:.0f}" if cell >= 10 ** (digits - 1) else f"{cell:.{digits}g}"
