"""Data sets, read from a folder of LIBSVM files or generated from a seed."""

from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.sparse
from sklearn.datasets import load_svmlight_file

from . import datasets
from .report import MissingError

FEATURES = {"a1a": 123, "a9a": 123, "mnist5k": 784, "mnist": 784}  # more than the files show


def find(folder: Path, name: str) -> Path | None:
    """The file `name`, with any extension."""
    return next(
        (path for path in sorted(folder.glob("*")) if path.name.split(".")[0] == name), None
    )


def load(folder: Path, name: str) -> tuple[np.ndarray, np.ndarray]:
    """A LIBSVM file as dense samples and targets."""
    if (path := find(folder, name)) is None:
        if name == "mnist5k":
            return datasets.mnist5k()
        raise MissingError(f"{name}: put its LIBSVM file into --data; see docs/benchmarks.md.")
    A, b = load_svmlight_file(str(path), n_features=FEATURES.get(name))
    return A.toarray(), b


def unit_columns(A: np.ndarray) -> np.ndarray:
    return A / np.linalg.norm(A, axis=0).clip(min=1e-300)


def standardised(A: np.ndarray) -> np.ndarray:
    return (A - A.mean(0)) / A.std(0).clip(min=1e-12)


def nesterov(
    samples: int, features: int, nonzeros: int = 100, seed: int = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A, b and the minimiser of `½‖Az − b‖² + ‖z‖₁`, known by construction.

    Nesterov, Gradient methods for minimizing composite functions, section 6. As in the code of
    SPIRAL's authors, the columns have unit norm before the construction scales them.
    """
    rng = np.random.default_rng(seed)
    A, error = unit_columns(rng.uniform(-1, 1, (samples, features))), rng.uniform(size=samples)
    error /= np.linalg.norm(error)
    pull = A.T @ error
    active = np.argsort(-abs(pull))[:nonzeros]
    scale = np.where(abs(pull) > 0.1, rng.uniform(size=features) / abs(pull), 1)
    scale[active] = 1 / abs(pull[active])
    solution = np.zeros(features)
    solution[active] = rng.uniform(0, nonzeros**-0.5, nonzeros) * np.sign(pull[active])
    A *= scale
    return A, error + A @ solution, solution


def phase_retrieval(signal: np.ndarray, seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Five Hadamard blocks, their intensities with 2% zeroed, and a spectral start.

    That has the norm `√mean(b)`, as in the authors' code, which is far below the signal's.
    """
    rng, n = np.random.default_rng(seed), len(signal)
    A = np.vstack([scipy.linalg.hadamard(n) / n**0.5 * rng.choice([-1, 1], n) for _ in range(5)])
    b = (A @ signal) ** 2 * (rng.uniform(size=len(A)) > 0.02)
    # The signal is nearly orthogonal to the rows that see little of it (Duchi and Ruan).
    dim = A[b <= np.median(b)]
    return A, b, np.linalg.eigh(dim.T @ dim)[1][:, 0] * b.mean() ** 0.5


def correlated(samples: int, features: int, seed: int = 0, rho: float = 0.6) -> np.ndarray:
    """Gaussian features, each correlated with its neighbour."""
    A = np.random.default_rng(seed).standard_normal((samples, features))
    for rows in np.array_split(A, max(samples // 2048, 1)):
        for j in range(1, features):
            rows[:, j] = rho * rows[:, j - 1] + (1 - rho**2) ** 0.5 * rows[:, j]
    return A


def word_counts(
    samples: int, features: int, per_row: int = 50, seed: int = 0
) -> scipy.sparse.csr_matrix:
    """Sparse rows of unit norm, whose columns are used as unevenly as words are."""
    rng = np.random.default_rng(seed)
    frequency = 1 / (np.arange(features) + 10.0)
    columns = rng.choice(features, samples * per_row, p=frequency / frequency.sum()).astype(
        np.int32
    )
    starts = np.arange(samples + 1, dtype=np.int32) * per_row
    A = scipy.sparse.csr_matrix(
        (rng.exponential(size=len(columns)), columns, starts), (samples, features)
    )
    A.sum_duplicates()
    A.data /= np.repeat(np.sqrt(np.add.reduceat(A.data**2, A.indptr[:-1])), np.diff(A.indptr))
    return A


def planted(A: np.ndarray, loss: str, seed: int = 0) -> np.ndarray:
    """Noisy targets of a model that uses a tenth of the features, and at most 500."""
    rng, features = np.random.default_rng(seed + 1), A.shape[1]
    used = min(max(features // 10, 5), 500)
    truth = np.zeros(features)
    truth[rng.choice(min(features, 10 * used), used, replace=False)] = rng.standard_normal(used)
    signal = A @ truth
    noisy = signal / signal.std() + 0.5 * rng.standard_normal(len(signal))
    return noisy if loss == "squared" else np.sign(noisy)
