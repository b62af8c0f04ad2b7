"""`LinearModel` against solvers made for the lasso and L1-logistic regression, in seconds.

Each solver runs in a process of its own, which is ended if it overruns. It gets the data in the
layout it likes best and a warm-up for its compiler, neither of them timed. Its tolerance is the
loosest power of ten at which its answer passes our own optimality test.
"""

import functools
import math
import multiprocessing
import pickle
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import scipy.special

from .. import datasets, problems
from ..report import Cost, Ratio, best, heading, row, shown, unless_missing
from .solvers import SOLVERS, Fit, spiral

ACCURACIES = (1e-4, 1e-8)
SHARE = 0.01  # the last strength over the least that zeroes everything
PATH = 50  # the strengths of a path
REAL = ("Fashion-MNIST", "flights", "mnist5k")
SYNTHETIC = ("synthetic 1000 x 10000", "synthetic sparse 200000 x 50000")
PATIENCE, LEAST_WAIT = 4, 3.0  # a peer is stopped at this many times our seconds, or at these


def dataset(folder: Path, name: str, loss: str) -> tuple[Any, np.ndarray]:
    if name == "flights":
        A, delay = datasets.flights()
        return A, delay if loss == "squared" else (delay > 15) * 1.0
    if name == "Fashion-MNIST":
        A, classes = datasets.fashion_mnist(folder)
        return A.astype(float), classes % 2.0
    if name == "mnist5k":
        A, digits = problems.load(folder, name)
        return A / 255, (digits < 5) * 1.0
    make = problems.word_counts if "sparse" in name else problems.correlated
    b = problems.planted(A := make(*(int(word) for word in name.split() if word.isdigit())), loss)
    return A, b if loss == "squared" else (b > 0) * 1.0


def posed(A: Any, b: np.ndarray, loss: str, count: int) -> Fit:
    """With `count` strengths, the last of which is `SHARE` of the critical one."""
    critical = abs((b - b.mean()) @ A).max() / len(b)
    return Fit(A, b, loss, critical * np.geomspace(SHARE, 1, count)[::-1], math.nan)


def error(fit: Fit, answer: np.ndarray) -> float:
    """The worst subgradient of least norm, over that of the best constant model."""
    (A, b, loss, strengths, _), weights = fit, answer[:, :-1]
    if len(answer) < len(strengths):
        return math.inf
    t = (A @ weights.T + answer[:, -1]).T
    slopes = ((t if loss == "squared" else scipy.special.expit(t)) - b) / len(b)
    gradient, l1 = slopes @ A, strengths[:, None]
    least = np.where(weights, gradient + l1 * np.sign(weights), (abs(gradient) - l1).clip(0))
    first = (abs((b - b.mean()) @ A) / len(b) - strengths[-1]).clip(0)
    return np.hypot(np.linalg.norm(least, axis=1), slopes.sum(1)).max() / np.linalg.norm(first)


def measure(connection: Any, name: str, path: Path, rivals: list[float]) -> None:
    """The worker. It announces each run and its end, and sends the times for each accuracy."""
    warnings.simplefilter("ignore")
    solver, fit = SOLVERS[name], pickle.loads(path.read_bytes())
    layout = np.asfortranarray if isinstance(fit.A, np.ndarray) else scipy.sparse.csc_matrix
    layout = layout if solver.by_columns else lambda A: A
    rows = np.arange(0, len(fit.b), max(len(fit.b) // 4000, 1))
    solver.run(Fit(layout(fit.A[rows]), fit.b[rows], fit.loss, 30 * fit.strengths[-1:], 1e-2))
    given = fit._replace(A=layout(fit.A))

    def once(exponent: int) -> tuple[float, np.ndarray, list[float]]:
        time.sleep(0.2)  # for the threads of the optimality test to stop spinning
        passes: list[float] = []
        run = functools.partial(spiral, passes=passes) if name == "SPIRAL" else solver.run
        connection.send("begun")
        start = time.perf_counter()
        answer = run(given._replace(tol=10.0**-exponent))
        spent = time.perf_counter() - start
        connection.send("ended")
        return spent, answer, passes

    exponent, reached = 1, math.inf
    for accuracy, rival in zip(ACCURACIES, rivals, strict=True):
        while not reached <= accuracy:
            # No solver's error falls faster than its tolerance, so some powers can be skipped.
            exponent += max(int(math.log10(reached / accuracy)) - 1, 1) if reached < 1 else 1
            if exponent > 16:
                return
            spent, answer, passes = once(exponent)
            reached, runs = error(fit, answer), [spent]
        while len(runs) < (1 if spent > 2 * rival else 5 if spent < 1 else 3):
            runs.append(once(exponent)[0])
        connection.send((runs, sum(passes)))


def costs(name: str, path: Path, ours: list[Cost]) -> Iterator[tuple[Cost | None, float]]:
    """The seconds and passes for each accuracy. `None` if no tolerance reaches it."""
    context, rivals = multiprocessing.get_context("spawn"), [cost.median for cost in ours]
    limit = max(PATIENCE * max(rivals), LEAST_WAIT)
    connection, theirs = context.Pipe()
    worker = context.Process(target=measure, args=(theirs, name, path, rivals), daemon=True)
    worker.start()
    theirs.close()
    message, last = None, Cost([limit], stopped=True)
    try:
        while connection.poll(limit if message == "begun" else 600):
            if not isinstance(message := connection.recv(), str):
                yield Cost(message[0]), message[1]
    except EOFError:
        last = None
    finally:
        worker.kill()
    yield from [(last, 0.0)] * len(ACCURACIES)


def compare(label: str, fit: Fit, names: list[str]) -> Iterator[Ratio]:
    with tempfile.TemporaryDirectory() as scratch:
        (path := Path(scratch) / "fit").write_bytes(pickle.dumps(fit))
        ours, passes = zip(*[*costs("SPIRAL", path, [Cost([100.0])] * 2)][:2], strict=True)
        peers = {
            name: [cost for cost, _ in costs(name, path, ours)]
            for name in names
            if fit.loss in SOLVERS[name].losses
        }
    for index, accuracy in enumerate(ACCURACIES):
        found = {name: own[index] for name, own in peers.items()}
        fastest = best(filter(None, found.values()))
        level = f"1e{math.log10(accuracy):.0f}"
        yield (ratio := Ratio.of(f"{label}: {level}", ours[index], fastest))
        cells = [cell(found[name], fastest) if name in found else "" for name in names]
        row(
            "" if index else label,
            level,
            ratio,
            ours[index],
            passes[index],
            *cells,
        )


def cell(cost: Cost | None, fastest: Cost) -> str:
    """Only the fastest shows its spread."""
    if cost is None:
        return "fails"
    return str(cost) if cost is fastest or cost.stopped else shown(cost.median)


def run(folder: Path) -> list[Ratio]:
    ratios = []
    for title, count, sets in (("one fit", 1, REAL + SYNTHETIC), ("a path", PATH, REAL[:2])):
        names = [name for name, own in SOLVERS.items() if own.has_paths or count == 1][1:]
        heading(
            f"LinearModel, {title}: seconds", ["problem", "to", "ratio", "SPIRAL", "passes", *names]
        )
        for kind, loss in (("lasso", "squared"), ("logistic", "logistic")):
            for name in sets:
                with unless_missing(label := f"{kind}{' path' * (count > 1)}, {name}"):
                    ratios += compare(
                        label, posed(*dataset(folder, name, loss), loss, count), names
                    )
    return ratios
