"""The nonnegative direction of most variance in the UCI digits of Alpaydin and Kaynak."""

import argparse

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits

from torch_spiral import SPIRAL, LinearModel, prox

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a smaller run, if it is a long one")
parser.add_argument("--output", default="nonnegative_pca.png", help="the plot")
options = parser.parse_args()

A = torch.tensor(load_digits().data)
A -= A.mean(0)

z = torch.full((64,), 1 / 8, dtype=torch.float64, requires_grad=True)
result = SPIRAL(
    [z], LinearModel(A, None, z, loss="pca"), regularizer=prox.NonNegativeBall()
).solve()
print(result.message)

variances, components = torch.linalg.eigh(A.T @ A / len(A))
print(
    f"It explains a variance of {-2 * result.objective:.1f}; with any signs, {variances[-1]:.1f}."
)

_, (*images, curve) = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
titles = "First principal component", f"Nonnegative: {int((z == 0).sum())} exact zeros"
for axes, title, x in zip(images, titles, (components[:, -1], z.detach()), strict=True):
    axes.imshow(x.view(8, 8), cmap="RdBu_r", vmin=-0.5, vmax=0.5)
    axes.set(title=title, xticks=[], yticks=[])
curve.semilogy([r.passes for r in result.history], [r.residual for r in result.history], ".-")
curve.set(title="Convergence", xlabel="passes over the data", ylabel="relative residual")
plt.savefig(options.output, dpi=80)
print(f"Saved {options.output}")
