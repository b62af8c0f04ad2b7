"""Fill in a matrix of rank 3 from 40% of its entries, under a hard constraint on the rank."""

import common
import torch
from torch.utils.data import DataLoader, TensorDataset

from torch_spiral import SPIRAL, prox

options = common.options(__doc__)
torch.manual_seed(0)

truth = torch.randn(50, 3, dtype=torch.float64) @ torch.randn(3, 60, dtype=torch.float64)
seen = torch.rand(truth.shape) < 0.4
loader = DataLoader(TensorDataset(*seen.nonzero().T, truth[seen]), batch_size=256)

estimate = torch.zeros_like(truth, requires_grad=True)


def loss(batch):
    rows, columns, values = batch
    return (estimate[rows, columns] - values).square()


result = SPIRAL([estimate], loader, regularizer=prox.Rank(3)).solve(loss)
print(result.message)
error = (estimate.detach() - truth)[~seen].norm() / truth[~seen].norm()
print(f"Rank {torch.linalg.matrix_rank(estimate)}; error on the hidden entries {error:.1e}.")

*images, curve = common.panels(3)
for axes, title, x in zip(
    images, ("Seen", "Completed"), (truth.where(seen, torch.nan), estimate.detach()), strict=True
):
    axes.imshow(x, vmin=-4, vmax=4)
    axes.set(title=title, xticks=[], yticks=[])
common.plot_convergence(curve, result.history)
common.save(options.output)
