"""Fill in 300 handwritten digits from half of their pixels, by a penalty on the matrix's rank.

The digits are the UCI set of Alpaydin and Kaynak.
"""

import argparse

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from torch.utils.data import DataLoader, TensorDataset

from torch_spiral import SPIRAL, prox

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a smaller run, if it is a long one")
parser.add_argument("--output", default="matrix_completion.png", help="the plot")
options = parser.parse_args()
torch.manual_seed(0)

truth = torch.tensor(load_digits().data[: 60 if options.quick else 300] / 16)  # an image a row
seen = torch.rand(truth.shape) < 0.5
loader = DataLoader(TensorDataset(*seen.nonzero().T, truth[seen]), batch_size=4096)
estimate = torch.zeros_like(truth, requires_grad=True)


def loss(batch):
    rows, columns, values = batch
    return (estimate[rows, columns] - values).square()


result = SPIRAL([estimate], loader, regularizer=prox.Nuclear(2 / len(loader.dataset))).solve(loss)
print(result.message)
error = (estimate.detach() - truth)[~seen].norm() / truth[~seen].norm()
print(f"Rank {torch.linalg.matrix_rank(estimate)}; error on the hidden pixels {error:.0%}.")

pictures = {"Original": truth, "Seen": truth.where(seen, torch.nan), "Completed": estimate.detach()}
_, panels = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
for axes, (title, x) in zip(panels, pictures.items(), strict=True):
    axes.imshow(x[:20].view(4, 5, 8, 8).transpose(1, 2).reshape(32, 40), vmin=0, vmax=1)
    axes.set(title=title, xticks=[], yticks=[])
plt.savefig(options.output, dpi=80)
print(f"Saved {options.output}")
