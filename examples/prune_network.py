"""Prune hidden units and input pixels by group sparsity, from an ordinary training loop.

The digits are the UCI set of Alpaydin and Kaynak.
"""

import argparse

import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_spiral import SPIRAL, prox

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a smaller run, if it is a long one")
parser.add_argument("--output", default="prune_network.png", help="the plot")
options = parser.parse_args()
torch.manual_seed(0)

X, y = (torch.tensor(part) for part in load_digits(return_X_y=True))
X = X.float() / 16
loader = DataLoader(TensorDataset(X[:1400], y[:1400]), batch_size=256, shuffle=True)
model = nn.Sequential(nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 10))
first, last = model[0], model[2]

# A column of a weight holds all that leaves one pixel, or one hidden unit.
opt = SPIRAL(
    [
        {"params": [first.weight, last.weight], "regularizer": prox.GroupL1(2e-3, dim=0)},
        {"params": [first.bias, last.bias]},
    ],
    loader,
)

units, accuracies = [], []
for _ in range(20 if options.quick else 600):
    for x, target in opt.batches():
        opt.zero_grad()
        loss = F.cross_entropy(model(x), target)
        loss.backward()
        opt.step(loss=loss)
    units.append(int(last.weight.any(0).sum()))
    accuracies.append((model(X[1400:]).argmax(1) == y[1400:]).float().mean().item())

pixels = first.weight.detach().norm(dim=0)
print(
    f"Kept {units[-1]} of 64 units and {int(pixels.count_nonzero())} of 64 pixels; test accuracy "
    f"{accuracies[-1]:.1%}."
)

_, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
left.plot(units)
left.set(title="Hidden units in use", xlabel="iteration", ylim=(0, None))
middle.plot(accuracies)
middle.set(title="Test accuracy", xlabel="iteration")
right.imshow(pixels.where(pixels > 0, torch.nan).view(8, 8))
right.set(title="Weight on each pixel (white: pruned)", xticks=[], yticks=[])
plt.savefig(options.output, dpi=80)
print(f"Saved {options.output}")
