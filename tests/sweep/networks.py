"""A small ReLU network on scikit-learn's digits, and the loops that train it."""

import functools
import math

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_spiral import SPIRAL

from ..problems import flat, iterate

DECAY = 1e-4


@functools.cache
def digits():
    X, y = load_digits(return_X_y=True)
    return X[:512] / 16, y[:512]


class Net:
    """Its loss notes which rows it has seen."""

    def __init__(self, *middle, batch_size=32, shuffle=True, seed=0):
        torch.manual_seed(seed)
        self.X, self.y = torch.tensor(digits()[0], dtype=torch.float32), torch.tensor(digits()[1])
        self.model = nn.Sequential(nn.Linear(64, 32), *middle, nn.ReLU(), nn.Linear(32, 10))
        self.everything = self.X, self.y, torch.arange(len(self.y))
        self.loader = DataLoader(TensorDataset(*self.everything), batch_size, shuffle=shuffle)
        self.seen = []

    def optimizer(self, way="loop", **options):
        data = None if way == "bare" else self.loader
        return SPIRAL(self.model.parameters(), data, **{"weight_decay": DECAY, **options})

    def loss(self, batch):
        self.seen.append(batch[2].tolist())
        return F.cross_entropy(self.model(batch[0]), batch[1])

    def train(self, opt, way="loop", epochs=1, loss=None):
        for _ in range(epochs):
            if way != "bare":
                iterate(opt, way, loss or self.loss)
                continue
            for batch in self.batches():
                opt.zero_grad()
                (loss or self.loss)(batch).backward()
                opt.step()
        return opt

    def batches(self):
        rows = torch.randperm(len(self.y)) if self.shuffles else torch.arange(len(self.y))
        return ([part[r] for part in self.everything] for r in rows.split(self.loader.batch_size))

    @property
    def shuffles(self):
        return isinstance(self.loader.sampler, torch.utils.data.RandomSampler)

    def weights(self):
        return flat(self.model)

    @torch.no_grad()
    def objective(self):
        mode = self.model.training
        loss = F.cross_entropy(self.model.eval()(self.X), self.y)
        self.model.train(mode)
        return (loss + DECAY / 2 * self.weights().square().sum()).item()


def tuned_adam(build, epochs, rates=(3e-3, 1e-2, 3e-2, 1e-1), after_step=lambda net: None):
    """The least objective of Adam with a cosine schedule."""
    found = []
    for rate in rates:
        net = build()
        opt = torch.optim.Adam(net.model.parameters(), rate, weight_decay=DECAY)
        batches = [batch for _ in range(epochs) for batch in net.batches()]
        for step, batch in enumerate(batches):
            opt.param_groups[0]["lr"] = rate * (1 + math.cos(math.pi * step / len(batches))) / 2
            opt.zero_grad()
            net.loss(batch).backward()
            opt.step()
            after_step(net)
        found.append(net.objective())
    return min(found)
