"""The paper's three figures, and our epochs beside the published ones.

Epochs follow the paper: an iteration of its method counts 3 plus its backtracks, and the adaptive
tests, which need no gradient, count nothing. For the default, an epoch is a pass.
"""

import functools
import itertools
import math
import statistics
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import torch
from sklearn.datasets import load_digits

from torch_spiral import SPIRAL, AdaSPIRAL, LinearModel, Record, directions, kernels, prox

from . import problems, rivals
from .report import heading, row
from .rivals import PCA, PHASE_RETRIEVAL, SQUARED

KAPPAS = (5, 10, 50, 100)
# Epochs to ‖z − v‖ ≤ 1e-10 in the authors' logs, for SPIRAL and adaSPIRAL.
PUBLISHED = {
    "mg": (67, 66),
    "housing": (433, 411),
    "triazines": (142, 132),
    "10000 x 400": (175, 202),
    "300 x 600": (176, None),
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


def epochs_to_converge(e: Experiment, mode: str, kappa: float = 100) -> float:
    """The median over five seeds."""

    def once(seed: int) -> float:
        spent = 0.0
        for epochs, _, record in spiral(e, mode, seed, kappa):
            spent += epochs
            if record.gap <= 1e-10 or spent > 1000:
                break
        return spent if spent <= 1000 else math.inf

    return statistics.median(map(once, range(5)))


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
) -> dict[str, np.ndarray]:
    """One column for each experiment. Returns the last iterates of the last one."""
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
            points, finals[name] = curve(e, method)
            for axes, column in ((top, 0), (bottom, 1)):
                axes.semilogy(
                    points[:, column],
                    points[:, 2].clip(1e-15, 1e3),
                    "-" if name in modes else "--",
                    label=name,
                )
        top.set(title=e.name, xlabel="epochs")
        bottom.set(xlabel="seconds")
    for axes in grid[:, 0]:
        axes.set_ylabel("‖z − v‖")
    figure.legend(*top.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=80)
    return finals


def synthetic(*, capped: bool) -> list[Experiment]:
    experiments = []
    for samples, features in ((10000, 400), (300, 600)):
        A, b, _ = problems.nesterov(samples, features, capped=capped)
        name = f"{samples} x {features}" + ("" if capped else ", uncapped")
        problem = rivals.Problem(A, b, SQUARED, 1 / samples)
        experiments.append(Experiment(name, problem, np.zeros(features), 250))
    return experiments


def read_experiments(folder: Path) -> tuple[list[Experiment], list[Experiment]]:
    """Files with class labels go to PCA, the others to the lasso."""
    lasso, pca = synthetic(capped=True), []
    for path in sorted(folder.glob("*")):
        if path.suffix in (".md", ".csv", ".txt") or "ubyte" in path.name or not path.is_file():
            continue
        name = path.name.split(".")[0]
        A, b = problems.load(folder, name)
        if (b == b.round()).all() and len(set(b)) <= len(b) / 20:
            p = rivals.Problem(A / abs(A).max(), b, PCA, 0.0)
            _, start = next(
                itertools.islice(
                    rivals.prox_sgd(p, np.full(A.shape[1], A.shape[1] ** -0.5)), 9, None
                )
            )
            pca.append(Experiment(name, p, start, 50, 0.02 if name.startswith("mnist") else 0.1))
        else:
            A = A / 100 if name == "triazines" else problems.unit_columns(A)
            lasso.append(
                Experiment(
                    name,
                    rivals.Problem(A, b / 100, SQUARED, 0.5 / len(b) ** 2),
                    np.zeros(A.shape[1]),
                    500,
                )
            )
    return lasso, pca


def recover_digit(folder: Path, output: Path) -> None:
    path = folder / "usps_six.txt"
    signal = (
        -np.loadtxt(path).ravel()
        if path.exists()
        else np.kron(load_digits().images[6] / 8 - 1, np.ones((2, 2))).ravel()
    )
    A, b, start = problems.phase_retrieval(signal)
    e = Experiment(
        "phase retrieval", rivals.Problem(A, b, PHASE_RETRIEVAL, 0.5 / len(b)), start, 100
    )
    finals = {"start": start, **draw([e], {}, output / "paper_phase_retrieval.png")}
    heading("Phase retrieval: error relative to the digit after 100 epochs", ["method", "error"])
    figure, panels = plt.subplots(1, 6, figsize=(11, 2.2), layout="constrained")
    for axes, (name, z) in zip(panels, {"original": signal, **finals}.items(), strict=False):
        z = z * np.sign(z @ signal)
        row(name, np.linalg.norm(z - signal) / np.linalg.norm(signal))
        axes.imshow(z.reshape(16, 16), cmap="gray", vmin=-1, vmax=1)
        axes.set(title=name, xticks=[], yticks=[])
    figure.savefig(output / "paper_digit.png", dpi=80)


def run(folder: Path, output: Path) -> None:
    (lasso, pca), kappas = read_experiments(folder), {}
    heading(
        "Epochs to ‖z − v‖ ≤ 1e-10, median of five seeds",
        ["problem", "SPIRAL", "published", "adaSPIRAL", "κ", "published"],
    )
    for e in lasso + pca + synthetic(capped=False):
        if published := PUBLISHED.get(e.name.partition(",")[0]):
            adaptive, kappas[e.name] = min(
                (epochs_to_converge(e, "adaptive", kappa), kappa) for kappa in KAPPAS
            )
            theirs = [epochs or "not reached" for epochs in published]
            row(
                e.name,
                epochs_to_converge(e, "fixed"),
                theirs[0],
                adaptive,
                kappas[e.name],
                theirs[1],
            )
    recover_digit(folder, output)
    draw(lasso, kappas, output / "paper_lasso.png")
    if pca:
        draw(pca, kappas, output / "paper_pca.png")
