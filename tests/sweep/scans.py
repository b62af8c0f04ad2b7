"""A small tomogram in ordered subsets, with SciPy's answers."""

import functools

import numpy as np
import scipy.optimize
import torch

from torch_spiral import SPIRAL, prox

SIDE, VIEWS, SMOOTHING = 20, 48, 1e-4


@functools.cache
def geometry():
    """The matrix of each view, the noisy ray sums, and the differences of neighbours."""
    y, x = np.mgrid[:SIDE, :SIDE].reshape(2, -1) - (SIDE - 1) / 2
    angles, bins = np.linspace(0, np.pi, VIEWS, endpoint=False)[:, None], np.arange(-14, 15)
    offsets = (x * np.cos(angles) + y * np.sin(angles))[:, None] - bins[:, None]
    A, truth = (
        np.maximum(1 - abs(offsets), 0),
        (np.hypot(x, y) < 8) + (np.hypot(x - 2, y) < 3) * 1.0,
    )
    basis = np.eye(SIDE**2).reshape(-1, SIDE, SIDE)
    D = np.hstack([np.diff(basis, axis=d).reshape(SIDE**2, -1) for d in (1, 2)]).T
    return A, A @ truth + 0.3 * np.random.default_rng(0).standard_normal(A.shape[:2]), D


@functools.cache
def solution():
    """The nonnegative image that minimises the mean squared error plus the roughness, and that."""
    A, b, D = geometry()
    rows = np.vstack([A.reshape(b.size, -1) / b.size**0.5, SMOOTHING**0.5 * D])
    image, miss = scipy.optimize.nnls(rows, np.append(b / b.size**0.5, 0 * D[:, 0]), maxiter=10**4)
    return image, miss**2


class Scan:
    """The image, its batches, and a loss that counts its samples and the calls of its prior."""

    def __init__(self, subsets=24, dtype=torch.float64, scale=1.0, unit=1.0):
        A, b, _ = (torch.tensor(own, dtype=dtype) for own in geometry())
        self.batches = [
            (A[first::subsets].flatten(0, 1) / unit, b[first::subsets].flatten())
            for first in range(subsets)
        ]
        self.image = torch.zeros(SIDE, SIDE, dtype=dtype, requires_grad=True)
        self.scale, self.unit, self.samples, self.seen, self.priors = scale, unit, b.numel(), 0, 0

    def misfit(self, batch):
        self.seen += len(batch[1])
        return self.scale * (batch[0] @ self.image.flatten() - batch[1]).square().mean()

    def roughness(self):
        self.priors += 1
        jumps = (self.image.diff(dim=d) / self.unit for d in (0, 1))
        return self.scale * SMOOTHING * sum(own.square().sum() for own in jumps)

    def whole(self, batch):
        return self.misfit(batch) + self.roughness()

    def optimizer(self, data=None, **options):
        options = {"regularizer": prox.NonNegative(), "prior": self.roughness} | options
        return SPIRAL([self.image], self.batches if data is None else data, **options)

    def gap(self):
        """The objective's distance from its least value, over that."""
        (A, b, D), x = geometry(), self.image.numpy(force=True).astype(float).ravel() / self.unit
        return (np.mean((A @ x - b) ** 2) + SMOOTHING * np.sum((D @ x) ** 2)) / solution()[1] - 1

    def assert_solved(self, atol=1e-5):
        found, (expected, _) = self.image.numpy(force=True).ravel() / self.unit, solution()
        np.testing.assert_allclose(found, expected, atol=atol)
        assert atol > 1e-4 or np.array_equal(found == 0, expected == 0)
