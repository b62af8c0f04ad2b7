"""The paper's figures, and our epochs beside the published ones.

Epochs follow the paper: an iteration of its method counts 3 plus its backtracks, and the adaptive
tests, which need no gradient, count nothing. For the default, an epoch is a pass.
"""

import functools
import itertools
import statistics
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import torch

from torch_spiral import SPIRAL, AdaSPIRAL, LinearModel, Record, directions, kernels, prox

from .. import problems
from ..report import Cost, MissingError, heading, row, unless_missing
from . import rivals
from .rivals import PCA, PHASE_RETRIEVAL, SQUARED

KAPPAS, MOST = (5, 10, 50, 100), 1000
FIGURES = {
    "lasso_real": ("mg", "housing", "triazines"),
    "lasso_synthetic": ("synthetic 10000 x 400", "synthetic 300 x 600"),
    "pca": ("mnist5k", "a1a"),
}
# Epochs to ‖z − v‖ ≤ 1e-10 in the authors' logs, for SPIRAL and adaSPIRAL.
PUBLISHED = {
    "mg": (67, 66),
    "housing": (433, 411),
    "triazines": (142, 132),
    "synthetic 10000 x 400": (175, 202),
    "synthetic 300 x 600": (176, "> 251"),
    "mnist5k": (37, 31),
}
RIVALS = {
    "proxSGD": rivals.prox_sgd,
    "proxSVRG": rivals.prox_svrg,
    "proxSAGA": rivals.prox_saga,
    "proxSARAH": rivals.prox_sarah,
    "Finito/MISO": rivals.finito,
    "low-memory Finito/MISO": rivals.low_memory_finito,
}
BREGMAN_RIVALS = {
    "SMD": rivals.smd,
    "Bregman Finito": rivals.finito,
    "low-memory Bregman Finito": rivals.low_memory_finito,
}


class Experiment(NamedTuple):
    name: str
    problem: rivals.Problem
    start: np.ndarray
    epochs: int
    beta: float = 0.1


def spiral(
    e: Experiment, mode: str, seed: int = 0, kappa: float = 100
) -> Iterator[tuple[float, np.ndarray, Record]]:
    """`mode` is "fixed", "adaptive", "euclidean" (adaptive) or "default"."""
    p, z = e.problem, torch.tensor(e.start, requires_grad=True)
    model = LinearModel(
        p.A,
        p.b,
        z,
        loss={SQUARED: "squared", PHASE_RETRIEVAL: "phase_retrieval", PCA: "pca"}[p.loss],
    )
    regularizer = prox.NonNegativeBall() if p.loss == PCA else prox.L1(p.strength)
    if mode == "default":
        opt = SPIRAL([z], model, regularizer=regularizer)
    else:
        opt = (SPIRAL if mode == "fixed" else AdaSPIRAL)(
            [z],
            model,
            regularizer=regularizer,
            kernel=kernels.Quartic() if p.loss == PHASE_RETRIEVAL and mode != "euclidean" else None,
            lipschitz=model.lipschitz
            if mode == "fixed"
            else model.lipschitz[model.lipschitz > 0].min() / kappa,
            direction=directions.LBFGS(5),
            sweep="shuffled",
            beta=e.beta,
            seed=seed,
        )
    while True:
        before = opt.last.passes if opt.last else 0
        opt.step()
        yield (
            opt.last.passes - before if mode == "default" else 3 + opt.last.backtracks,
            z.detach().numpy(),
            opt.last,
        )


def cost_to_converge(e: Experiment, mode: str, kappa: float = 100) -> tuple[Cost, float]:
    """The epochs of five seeds, and the median of their seconds."""

    def once(seed: int) -> tuple[float, float]:
        spent, start = 0, time.perf_counter()
        for epochs, _, record in spiral(e, mode, seed, kappa):
            if (spent := spent + epochs) >= MOST or record.gap <= 1e-10:
                break
        return min(spent, MOST), time.perf_counter() - start

    epochs, seconds = zip(*map(once, range(5)), strict=True)
    return Cost(epochs, statistics.median(epochs) == MOST), statistics.median(seconds)


def curve(e: Experiment, method: object) -> tuple[np.ndarray, np.ndarray]:
    """Rows of epochs, seconds and ‖z − v‖ under the fixed stepsize; and the last iterate."""
    next(itertools.islice(method(), 1, None))  # compile
    step = 0.999 / e.problem.constants().mean()
    points, run = [(0.0, 0.0, rivals.gap(e.problem, e.start, step))], method()
    while points[-1][0] < e.epochs and points[-1][2] > 1e-14:
        start = time.perf_counter()
        epochs, z, *_ = next(run)
        seconds = time.perf_counter() - start
        points.append(
            (points[-1][0] + epochs, points[-1][1] + seconds, rivals.gap(e.problem, z, step))
        )
    return np.array(points), z


def draw(
    experiments: list[Experiment], kappas: dict[str, float], path: Path
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """One column for each experiment. Returns each method's `curve` for the last one."""
    size = (3.4 * len(experiments) + 2.4, 6)
    figure, grid = plt.subplots(
        2, len(experiments), figsize=size, squeeze=False, layout="constrained"
    )
    for e, (top, bottom) in zip(experiments, grid.T, strict=True):
        bregman = e.problem.loss == PHASE_RETRIEVAL
        modes = {
            "SPIRAL": "fixed",
            "adaSPIRAL": "adaptive",
            **({"adaSPIRAL, Euclidean": "euclidean"} if bregman else {}),
            "our default": "default",
        }
        methods = {
            name: functools.partial(spiral, e, mode, 0, kappas.get(e.name, 100))
            for name, mode in modes.items()
        }
        methods |= {
            name: functools.partial(rival, e.problem, e.start)
            for name, rival in (BREGMAN_RIVALS if bregman else RIVALS).items()
        }
        finals = {}
        for name, method in methods.items():
            finals[name] = points, _ = curve(e, method)
            for axes, column in ((top, 0), (bottom, 1)):
                axes.semilogy(
                    points[:, column],
                    points[:, 2].clip(1e-15, 1e3),
                    "-" if name in modes else "--",
                    label=name,
                )
        for epochs, colour in zip(PUBLISHED.get(e.name, ()), ("C0", "C1"), strict=False):
            if isinstance(epochs, int):
                top.plot(epochs, 1e-10, "*", color=colour, markersize=12, markeredgecolor="black")
        top.set(title=e.name, xlabel="epochs")
        bottom.set(xlabel="seconds")
    for axes in grid[:, 0]:
        axes.set_ylabel("‖z − v‖")
    figure.legend(*top.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=80)
    return finals


def lasso(folder: Path, name: str) -> Experiment:
    if " x " in name:
        A, b, _ = problems.nesterov(*map(int, name.split()[1::2]))
        return Experiment(name, rivals.Problem(A, b, SQUARED, 1 / len(b)), 0 * A[0], 250)
    A, b = problems.load(folder, name)
    A = A / 100 if name == "triazines" else problems.unit_columns(A)
    return Experiment(name, rivals.Problem(A, b / 100, SQUARED, 0.5 / len(b) ** 2), 0 * A[0], 500)


def pca(folder: Path, name: str) -> Experiment:
    """It starts after ten epochs of proxSGD."""
    A, b = problems.load(folder, name)
    p = rivals.Problem(A / abs(A).max(), b, PCA, 0.0)
    warm_up = rivals.prox_sgd(p, np.full(A.shape[1], A.shape[1] ** -0.5))
    start = next(itertools.islice(warm_up, 9, None))[1]
    return Experiment(name, p, start, 50, 0.02 if name == "mnist5k" else 0.1)


def recover_digit(folder: Path, output: Path) -> None:
    if not (path := folder / "usps_six.txt").exists():
        raise MissingError("usps_six.txt: put it into --data; see docs/benchmarks.md.")
    A, b, start = problems.phase_retrieval(signal := -np.loadtxt(path).ravel())
    p = rivals.Problem(A, b, PHASE_RETRIEVAL, 0.5 / len(b))
    curves = draw(
        [Experiment("phase retrieval", p, start, 600)], {}, output / "phase_retrieval.png"
    )
    images = {"original": signal, "start": start}
    for name, (points, z) in {"start": (curves["SPIRAL"][0][:1], start), **curves}.items():
        images[name] = z = z * np.sign(z @ signal)
        row(name, np.linalg.norm(z - signal) / np.linalg.norm(signal), *points[-1, [2, 0, 1]])
    figure, panels = plt.subplots(1, 7, figsize=(12, 2), layout="constrained")
    for axes, (name, z) in zip(panels, images.items(), strict=False):
        axes.imshow(z.reshape(16, 16), cmap="gray", vmin=-1, vmax=1)
        axes.set(xticks=[], yticks=[]), axes.set_title(name, size=10)
    figure.savefig(output / "digit.png", dpi=80)


def run(folder: Path, output: Path) -> None:
    warnings.simplefilter("ignore")
    (output := output / "paper").mkdir(exist_ok=True)
    heading(
        "Epochs to ‖z − v‖ ≤ 1e-10",
        ["problem", "SPIRAL", "seconds", "published", "adaSPIRAL", "seconds", "κ", "published"],
    )
    for build, names in FIGURES.items():
        experiments, kappas = [], {}
        for name in names:
            with unless_missing(name):
                experiments.append(e := (pca if build == "pca" else lasso)(folder, name))
                tried = {kappa: cost_to_converge(e, "adaptive", kappa) for kappa in KAPPAS}
                kappas[name] = kappa = min(tried, key=lambda k, tried=tried: tried[k][0].median)
                fixed, adaptive = PUBLISHED.get(name, ("", ""))
                row(name, *cost_to_converge(e, "fixed"), fixed, *tried[kappa], kappa, adaptive)
        if len(experiments) == len(names):
            draw(experiments, kappas, output / f"{build}.png")
    heading("Phase retrieval", ["method", "error", "‖z − v‖", "epochs", "seconds"])
    with unless_missing("the USPS six"):
        recover_digit(folder, output)
