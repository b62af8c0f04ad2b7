"""The nonnegative direction of most variance in the UCI digits of Alpaydin and Kaynak."""

import common
import torch
from sklearn.datasets import load_digits

from torch_spiral import SPIRAL, LinearModel, prox

options = common.options(__doc__)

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

*images, curve = common.panels(3)
titles = "First principal component", f"Nonnegative: {int((z == 0).sum())} exact zeros"
for axes, title, x in zip(images, titles, (components[:, -1], z.detach()), strict=True):
    axes.imshow(x.view(8, 8), cmap="RdBu_r", vmin=-0.5, vmax=0.5)
    axes.set(title=title, xticks=[], yticks=[])
common.plot_convergence(curve, result.history)
common.save(options.output)
