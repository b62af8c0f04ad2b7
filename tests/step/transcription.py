"""SPIRALW's step on a weight matrix in plain arithmetic, with full matrices and exact roots."""

import math

import torch


class Transcription:
    """Steps a stack of matrices. `widths` are those of each side's blocks; `None` for no blocks."""

    def __init__(self, weights, widths):
        self.W, self.M, self.t, self.noise = weights.clone(), torch.zeros_like(weights), 0, 0.0
        self.matrices = [Whitening(matrix, widths) for matrix in weights]

    def step(self, G, lr, betas=(0.9, 0.999), eps=1e-8, weight_decay=0.01):
        self.t = t = self.t + 1
        beta, pairs = betas[0], zip(self.matrices, G, strict=True)
        agreement = self.M.square().sum() / self.noise if self.noise else 1
        damping = max(0.03, 10 / t**2, 1.2 * (agreement - 1))
        U = torch.stack([own.direction(X, t, damping, betas[1], eps) for own, X in pairs])
        U = U / max(U.square().mean().sqrt(), 1 / 3)

        kept = (1 - beta) / (1 + beta) * (1 + beta**t) / (1 - beta**t)
        U = U * min(min(max(1.5 * agreement**2, 0.3), 1.8), (agreement * kept) ** -0.5)
        self.noise = beta**2 * self.noise + (1 - beta) ** 2 * U.square().sum()

        self.M = beta * self.M + (1 - beta) * U
        ahead = (beta * self.M + (1 - beta) * U) / (1 - beta ** (t + 1))
        self.W = (1 - lr * weight_decay) * self.W - lr * ahead


class Whitening:
    def __init__(self, matrix, widths):
        self.widths, self.rows, self.columns = widths, 0.0, 0.0
        self.covariances = [matrix.new_zeros(n, n) for n in matrix.shape]
        self.roots = [torch.eye(n).to(matrix) for n in matrix.shape]

    def direction(self, G, t, damping, memory, eps):
        L, R = self.roots
        V = (L @ G @ R) * (G != 0)
        self.learn(t, damping, G @ R, (L @ G).T)

        weight = (1 - memory) / (1 - memory**t)
        self.rows += weight * (V.square().mean(1, keepdim=True) - self.rows)
        rows = self.rows + (3 * eps) ** 2
        V = V * (rows.mean() / rows).sqrt()
        self.columns += weight * (V.square().mean(0, keepdim=True) - self.columns)
        return V / (self.columns + (3 * eps) ** 2).sqrt()

    def learn(self, t, damping, *halves):
        """Each side's covariance takes in the gradient with the other side whitened."""
        for side, (X, width) in enumerate(zip(halves, self.widths, strict=True)):
            if width is None:
                continue
            if t <= 16 or t * (math.sqrt(5) - 1) / 2 % 1 < 0.25:
                self.covariances[side].lerp_(X @ X.T, max(0.1, 2 / (t + 1)))
            if t in (1, 2, 3, 4, 6, 8, 12, 16, 24, 48) or not t % 32:
                self.roots[side] = inverse_root(self.covariances[side], width, damping)


def inverse_root(covariance, width, damping):
    """Of the blocks on the diagonal. The zeros that fill the last one count in the mean."""
    starts = range(0, len(covariance), width)
    mean, roots = covariance.trace() / (len(starts) * width), []
    for block in (covariance[i : i + width, i : i + width] for i in starts):
        values, vectors = torch.linalg.eigh(block)
        roots.append(vectors / (values + damping * mean + 1e-4 * block.norm()).sqrt() @ vectors.T)
    root = torch.block_diag(*roots)
    return root * (covariance.trace() / (root @ covariance @ root).trace()).sqrt()
