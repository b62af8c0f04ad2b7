"""Recover a handwritten digit from the squares of its measurements, 2% of which are lost.

The loss is quartic, so its gradient is not Lipschitz; it is smooth relative to the quartic kernel.
The digit is from the UCI set of Alpaydin and Kaynak.
"""

import argparse

import matplotlib.pyplot as plt
import torch
from scipy.linalg import hadamard
from sklearn.datasets import load_digits

from torch_spiral import SPIRAL, LinearModel, kernels, prox

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a smaller run, if it is a long one")
parser.add_argument("--output", default="phase_retrieval.png", help="the plot")
options = parser.parse_args()
torch.manual_seed(0)

six = torch.tensor(load_digits().images[6] / 16)[None, None]
signal = torch.nn.functional.interpolate(six, scale_factor=2, mode="bilinear").flatten()
n = len(signal)
signs = torch.randint(2, (5, 1, n)) * 2 - 1
A = (torch.tensor(hadamard(n) / n**0.5) * signs).reshape(-1, n)
b = (A @ signal).square() * (torch.rand(len(A)) > 0.02)

# The spectral start: the signal is nearly orthogonal to the rows that see little of it.
dim = A[b <= b.median()]
start = torch.linalg.eigh(dim.T @ dim).eigenvectors[:, 0] * (n * b.mean()).sqrt()

z = start.clone().requires_grad_()
problem = LinearModel(A, b, z, loss="phase_retrieval")
result = SPIRAL([z], problem, regularizer=prox.L1(0.1 / len(A)), kernel=kernels.Quartic()).solve()
print(result.message)

_, (*images, curve) = plt.subplots(1, 4, figsize=(12, 3.4), layout="constrained")
for axes, title, x in zip(
    images, ("Original", "Start", "Recovery"), (signal, start, z.detach()), strict=True
):
    x = x * (x @ signal).sign()  # the measurements cannot tell the sign
    error = (x - signal).norm() / signal.norm()
    print(f"{title}: error {error:.1%}")
    axes.imshow(x.view(16, 16), cmap="gray_r", vmin=0, vmax=1)
    axes.set(title=f"{title} (error {error:.0%})", xticks=[], yticks=[])
curve.semilogy([r.passes for r in result.history], [r.residual for r in result.history], ".-")
curve.set(title="Convergence", xlabel="passes over the data", ylabel="relative residual")
plt.savefig(options.output, dpi=80)
print(f"Saved {options.output}")
