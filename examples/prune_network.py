"""Make a convolutional network smaller: train it, zero most channels, and remove them.

The images are the UCI digits of Alpaydin and Kaynak.
"""

import argparse
import copy
import timeit

import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_spiral import SPIRALW, prox

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a smaller run, if it is a long one")
parser.add_argument("--output", default="prune_network.png", help="the plot")
options = parser.parse_args()
torch.manual_seed(0)

X, y = (torch.tensor(part) for part in load_digits(return_X_y=True))
X = X.float().view(-1, 1, 8, 8) / 16
loader = DataLoader(TensorDataset(X[:1400], y[:1400]), batch_size=32, shuffle=True)
X_test, y_test = X[1400:], y[1400:]


def network(first, second):
    convolutions = nn.Conv2d(1, first, 3), nn.ReLU(), nn.Conv2d(first, second, 3), nn.ReLU()
    return nn.Sequential(
        *convolutions, nn.AdaptiveMaxPool2d(1), nn.Flatten(), nn.Linear(second, 10)
    )


def train(groups, epochs):
    opt = SPIRALW(groups, lr=1e-2)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, epochs)
    for _ in range(epochs):
        for x, target in loader:
            opt.zero_grad()
            F.cross_entropy(model(x), target).backward()
            opt.step()
        schedule.step()
        accuracies.append((model(X_test).argmax(1) == y_test).float().mean().item())


model, accuracies = network(64, 128), []
first, second, head = model[0], model[2], model[-1]
train(model.parameters(), 1 if options.quick else 6)
dense, switch = copy.deepcopy(model), len(accuracies)

# A group holds all the weights that read one channel. If they are zero, the channel can go.
limits = [
    {"params": [second.weight], "regularizer": prox.TopGroups(12, dim=(0, 2, 3))},
    {"params": [head.weight], "regularizer": prox.TopGroups(32, dim=0)},
]
train(
    [*limits, {"params": [*first.parameters(), second.bias, head.bias]}], 3 if options.quick else 12
)

a, b = second.weight.abs().sum((0, 2, 3)) > 0, head.weight.any(0)
small = network(int(a.sum()), int(b.sum()))
kept = (
    first.weight[a],
    first.bias[a],
    second.weight[b][:, a],
    second.bias[b],
    head.weight[:, b],
    head.bias,
)
small.load_state_dict(dict(zip(small.state_dict(), kept, strict=True)))
torch.testing.assert_close(small(X_test), model(X_test), rtol=1e-4, atol=1e-4)

with torch.no_grad():
    for name, net in (("Before", dense), ("After", small)):
        size = sum(p.numel() for p in net.parameters())
        accuracy = (net(X_test).argmax(1) == y_test).float().mean()
        seconds = min(timeit.repeat(lambda net=net: net(X_test), number=1, repeat=10))
        print(f"{name}: {size} parameters, {1000 * seconds:.1f} ms, test accuracy {accuracy:.1%}.")

_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
left.plot(range(1, len(accuracies) + 1), accuracies, marker=".")
left.axvline(switch + 0.5, color="gray", linestyle="--", label="the limits are set")
left.set(title="Test accuracy", xlabel="epoch")
left.legend()
norms = second.weight.detach().norm(dim=(2, 3))
right.imshow(norms.where(a & b[:, None], torch.nan).T)
right.set(title="The second layer's filters that stay", xlabel="output", ylabel="input")
plt.savefig(options.output, dpi=80)
print(f"Saved {options.output}")
