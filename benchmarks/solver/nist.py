"""NIST's nonlinear regressions: is the status true, whatever the units of the parameters?

Each of the 27 problems is run from both of its starts, as published and with each parameter in
units of its own power of ten. SciPy's `least_squares`, started from our answer, is the judge.
"""

import math
import re
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.optimize
import torch
from torch import cos, exp, sin

from torch_spiral import SPIRAL, ConvergenceWarning

from ..report import MissingError, Ratio, heading, row

PASSES = 3000
# To refute "converged", the judge must gain these shares of the loss and of the targets' squares.
MATERIAL = {torch.float64: (1e-6, 1e-20), torch.float32: (1e-3, 1e-12)}
SEEDS = {torch.float64: (None, 0, 1, 2), torch.float32: (None, 0)}  # of the units


def rational(b: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
    degree = len(b) // 2
    powers = x[:, None] ** torch.arange(degree + 1)
    return powers @ b[: degree + 1] / (1 + powers[:, 1:] @ b[degree + 1 :])


def cycles(b: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
    waves = ((12, b[1], b[2]), b[3:6], b[6:])
    angle = 2 * math.pi * x
    return b[0] + sum(c * cos(angle / period) + s * sin(angle / period) for period, c, s in waves)


def peaks(b: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
    bells = (height * exp(-(((x - mid) / width) ** 2)) for height, mid, width in (b[2:5], b[5:]))
    return b[0] * exp(-b[1] * x) + sum(bells)


# By the name of the file, or by that name without its number.
MODELS = {
    "Bennett": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": cycles,
    "Eckerle": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss": peaks,
    "Hahn": rational,
    "Kirby": rational,
    "Lanczos": lambda b, x: exp(-x[:, None] * b[1::2]) @ b[::2],
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[:, 0] * exp(-b[2] * x[:, 1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman": lambda b, x: b[0] - b[1] * x - torch.atan(b[2] / (x - b[3])) / math.pi,
    "Thurber": rational,
}


@dataclass
class Run:
    """One problem from one start. The optimizer sees the parameters divided by `units`."""

    name: str
    x: torch.Tensor
    y: torch.Tensor
    start: np.ndarray
    certified: np.ndarray
    units: np.ndarray
    dtype: torch.dtype = torch.float64  # of the solvers; the judge has float64

    def loss(self, w: torch.Tensor) -> torch.Tensor:
        return self.residuals(w * w.new_tensor(self.units)).square().sum()

    def residuals(self, b: torch.Tensor) -> torch.Tensor:
        stem = self.name.split()[0]
        model = MODELS.get(stem) or MODELS[stem.rstrip("0123456789")]
        return model(b, self.x.to(b)) - self.y.to(b)

    def digits(self, b: np.ndarray) -> float:
        return -math.log10(max(abs(b / self.certified - 1).max(), 1e-16))

    def is_refuted(self, b: np.ndarray) -> bool:
        """Whether a least-squares solver lowers the loss materially from `b`."""

        def residuals(b: np.ndarray) -> np.ndarray:
            return self.residuals(torch.tensor(b)).numpy()

        def jacobian(b: np.ndarray) -> np.ndarray:
            return torch.func.jacfwd(self.residuals)(torch.tensor(b)).nan_to_num().numpy()

        tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
        with np.errstate(all="ignore"):
            best = scipy.optimize.least_squares(residuals, b, jacobian, x_scale="jac", **tight).cost
        share, exact = MATERIAL[self.dtype]
        return best < (1 - share) * (residuals(b) ** 2).sum() / 2 - exact * float(self.y @ self.y)


def runs(
    folder: Path, seed: int | None = None, dtype: torch.dtype = torch.float64
) -> Iterator[Run]:
    """All 54. A `seed` draws the units, from 1e-6 to 1e6."""
    rng = np.random.default_rng(seed)
    for path in sorted(folder.glob("*.dat")):
        text = path.read_text()
        table = np.loadtxt(re.findall(r"^\s*b\d+ =(.*)$", text, re.MULTILINE))
        data = torch.tensor(np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]))
        y = data[:, 0].log() if "log[y]" in text else data[:, 0]
        for start in (0, 1):
            units = 10.0 ** (rng.integers(-6, 7, len(table)) * (seed is not None))
            name = f"{path.stem} {start + 1}"
            yield Run(name, data[:, 1:].squeeze(1), y, table[:, start], table[:, 2], units, dtype)


def spiral(run: Run) -> tuple[np.ndarray, str, float]:
    """The answer, the status and the passes."""
    w = torch.tensor(run.start / run.units, dtype=run.dtype, requires_grad=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        result = SPIRAL([w], [None]).solve(lambda _: run.loss(w), max_passes=PASSES, progress=False)
    return w.detach().numpy() * run.units, result.status, result.passes


def bfgs(run: Run) -> tuple[np.ndarray, str, float]:
    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        w = torch.tensor(x, dtype=run.dtype, requires_grad=True)
        loss = run.loss(w)
        return loss.item(), torch.autograd.grad(loss, w)[0].double().numpy()

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        options = {"gtol": 0, "maxiter": PASSES}
        result = scipy.optimize.minimize(
            objective, run.start / run.units, jac=True, method="BFGS", options=options
        )
    return result.x * run.units, "", result.nfev


def run(folder: Path) -> list[Ratio]:
    if not any((folder := folder / "nist").glob("*.dat")):
        raise MissingError(
            "NIST's .dat files: put them into nist/ of --data; see docs/benchmarks.md."
        )
    statuses = ["converged", "stalled", "budget"]
    heading(
        "NIST: 54 runs",
        [
            "units",
            *statuses,
            "falsely converged",
            "4 digits",
            "passes",
            "ms",
            "BFGS, 4 digits",
            "passes",
            "ms",
        ],
    )
    for dtype, seed in ((dtype, seed) for dtype, own in SEEDS.items() for seed in own):
        counts, refuted, costs = Counter(), [], []
        for each in runs(folder, seed, dtype):
            start, (b, status, passes) = time.perf_counter(), spiral(each)
            middle, (theirs, _, evaluations) = time.perf_counter(), bfgs(each)
            costs.append(
                (passes, 1e3 * (middle - start), evaluations, 1e3 * (time.perf_counter() - middle))
            )
            counts[status] += 1
            counts["ours"] += each.digits(b) >= 4
            counts["theirs"] += each.digits(theirs) >= 4 and evaluations <= PASSES
            if status == "converged" and each.is_refuted(b):
                refuted.append(each.name)
        row(
            ("as published" if seed is None else f"drawn, seed {seed}")
            + ", float32" * (dtype == torch.float32),
            *(counts[status] for status in statuses),
            ", ".join(refuted) or 0,
            counts["ours"],
            *np.median(costs, 0)[:2],
            counts["theirs"],
            *np.median(costs, 0)[2:],
        )
    return []
