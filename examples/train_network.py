"""Train a convolutional network in a loop that was written for AdamW. Only the optimizer changes.

The digits are the UCI set of Alpaydin and Kaynak.
"""

import argparse

import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_spiral import SPIRALW

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a smaller run, if it is a long one")
parser.add_argument("--output", default="train_network.png", help="the plot")
options = parser.parse_args()

X, y = (torch.tensor(part) for part in load_digits(return_X_y=True))
X = X.float().view(-1, 1, 8, 8) / 16
loader = DataLoader(TensorDataset(X[:1400], y[:1400]), batch_size=64, shuffle=True)


def train(make_optimizer):
    torch.manual_seed(0)
    model = nn.Sequential(
        *(nn.Conv2d(1, 16, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(16, 32, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Flatten(), nn.Dropout(0.2), nn.Linear(128, 10)),
    )
    opt, history = make_optimizer(model.parameters()), []
    for _ in range(2 if options.quick else 15):
        model.train()
        for images, labels in loader:
            opt.zero_grad()
            F.cross_entropy(model(images), labels).backward()
            opt.step()
        model.eval()
        with torch.no_grad():
            right = model(X[1400:]).argmax(1) == y[1400:]
            history.append((F.cross_entropy(model(X[:1400]), y[:1400]), right.float().mean()))
    return torch.tensor(history).T


optimizers = {
    "AdamW, lr=0.01": lambda parameters: torch.optim.AdamW(parameters, lr=0.01),
    "SPIRALW, lr=0.01": lambda parameters: SPIRALW(parameters, lr=0.01),
    "SPIRALW, no rate": SPIRALW,
}
_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
for name, make_optimizer in optimizers.items():
    losses, accuracies = train(make_optimizer)
    print(f"{name}: training loss {losses[-1]:.2g}, test accuracy {accuracies[-1]:.1%}")
    left.semilogy(range(1, len(losses) + 1), losses, label=name)
    right.plot(range(1, len(losses) + 1), accuracies)
left.set(title="Training loss", xlabel="epoch")
right.set(title="Test accuracy", xlabel="epoch")
left.legend()
plt.savefig(options.output, dpi=80)
print(f"Saved {options.output}")
