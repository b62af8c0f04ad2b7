"""What a pass, a sweep and a path cost in time."""

import functools
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import numpy as np
import torch
import torch.nn.functional as F

from torch_spiral import SPIRAL, LinearModel, prox
from torch_spiral._solver import paper

from . import linear, problems
from .report import Ratio, heading, row, timed, unless_missing


def zeros(*shape: int) -> torch.Tensor:
    return torch.zeros(shape, dtype=torch.float64, requires_grad=True)


def full_passes(folder: Path) -> None:
    heading(
        "LinearModel: a full pass against one read of the data",
        ["data", "loss", "pass, ms", "read, ms", "ratio"],
    )
    for name in ("Fashion-MNIST", "synthetic 581012 x 54"):
        with unless_missing(name):
            A, b = linear.dataset(folder, name, "logistic")
            for loss in ("squared", "logistic"):
                w = zeros(A.shape[1])
                oracle = SPIRAL([w], LinearModel(A, b, w, loss=loss))._run.engine.oracle
                full_pass = functools.partial(oracle._pass, torch.randn_like(w) / 30, True)
                full_pass()
                time.sleep(0.3)  # for NumPy's threads to stop spinning
                ours, read = (timed(run, 15, 1e-3) for run in (full_pass, torch.from_numpy(A).sum))
                row(name, loss, ours, read, ours.median / read.median)


def sweeps() -> None:
    heading(
        "The paper's sweep, one sample a block: microseconds a sample",
        ["data", "autograd", "compiled", "times faster"],
    )
    sweep, spans = paper.sweep, []

    def timed(*args: object, **kwargs: object) -> Iterator[object]:
        start = time.perf_counter()
        yield from sweep(*args, **kwargs)
        spans.append(time.perf_counter() - start)

    for samples, features in ((3000, 54), (3000, 784)):
        A = torch.tensor(problems.correlated(samples, features))
        b, times = torch.tensor(problems.planted(A.numpy(), "squared")), []
        for compiled in (False, True):
            w = zeros(features)
            problem = LinearModel(A, b, w, loss="squared")
            data = problem if compiled else list(zip(A.split(1), b.split(1), strict=True))
            opt = SPIRAL(
                [w], data, regularizer=prox.L1(0.01), lipschitz=problem.lipschitz, sweep="shuffled"
            )
            with mock.patch.object(paper, "sweep", timed):
                for _ in range(3):
                    opt.step(None if compiled else lambda s, w=w: F.mse_loss(s[0] @ w, s[1]) / 2)
            times.append(1e6 * min(spans[-3:]) / samples)
        row(f"{samples} x {features}", *times, times[0] / times[1])


def paths(folder: Path) -> None:
    heading(
        "A path of 50 strengths, down to a hundredth of the critical one",
        ["problem", "path, s", "cold starts, s", "ratio", "ratio of passes"],
    )
    for name, loss in (("mnist5k", "squared"), ("mnist5k", "logistic")):
        A, b = linear.dataset(folder, name, loss)
        w = zeros(A.shape[1])
        problem = LinearModel(A, b, w, loss=loss)
        penalties = [prox.L1(s) for s in problem.critical_strength() * np.geomspace(1, 0.01, 50)]
        start = time.perf_counter()
        warm = list(SPIRAL([w], problem, regularizer=penalties[0]).path(penalties))
        middle, cold = time.perf_counter(), []
        for penalty in penalties:
            w.detach().zero_()
            cold.append(SPIRAL([w], problem, regularizer=penalty).solve(progress=False))
        times = middle - start, time.perf_counter() - middle
        assert all(
            math.isclose(a.objective, c.objective, rel_tol=1e-9)
            for a, c in zip(warm, cold, strict=True)
        )
        row(
            f"{loss}, {name}",
            *times,
            times[0] / times[1],
            sum(r.passes for r in warm) / sum(r.passes for r in cold),
        )


FIRST_CALL = """
import time, torch, torch_spiral as s
A, w = torch.randn(2000, 100).double(), torch.zeros(100).double().requires_grad_()
problem = s.LinearModel(A, A[:, 0], w, loss="squared")
opt = s.SPIRAL([w], problem, regularizer=s.prox.L1(0.1), sweep="{}")
start = time.perf_counter()
opt.step()
print(time.perf_counter() - start)
"""


def compilation() -> None:
    heading(
        "The first step of a process with numba: seconds",
        ["sweep", "empty cache", "from the cache"],
    )
    for sweep in ("auto", "shuffled"):
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, "-c", FIRST_CALL.format(sweep)]
            environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
            row(
                sweep, *(float(subprocess.check_output(command, env=environment)) for _ in range(2))
            )


def run(folder: Path) -> list[Ratio]:
    full_passes(folder)
    sweeps()
    paths(folder)
    compilation()
    return []
