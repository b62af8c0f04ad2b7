"""Small problems with independent answers, and the three ways of calling."""

import functools

import numpy as np
import torch
import torch.nn.functional as F
from sklearn.linear_model import Lasso, LogisticRegression
from torch.utils.data import DataLoader, TensorDataset

from torch_spiral import SPIRAL, directions, prox

STRENGTH = 0.04
# scikit-learn needed `penalty` before 1.8, and warns of it since.
L1_PENALTY = (
    {"penalty": "l1"}
    if LogisticRegression().get_params().get("penalty") == "l2"
    else {"l1_ratio": 1}
)
WAYS = ("loop", "closure", "plain")
PAPER = {"direction": directions.LBFGS(5), "sweep": "shuffled"}


@functools.cache
def data(kind="lasso", samples=70, features=10):
    rng = np.random.default_rng(1)
    X = rng.standard_normal((samples, features)) + 0.5 * rng.standard_normal((samples, 1))
    y = X[:, :4] @ [1.5, -2, 0.7, 0.3] + 0.8 + 0.3 * rng.standard_normal(samples)
    return X, y if kind == "lasso" else (y + rng.standard_normal(samples) > 0) * 1.0


@functools.cache
def reference(kind="lasso", samples=70):
    """Scikit-learn's weights, then its bias."""
    X, y = data(kind, samples)
    if kind == "lasso":
        fit = Lasso(STRENGTH, tol=1e-14, max_iter=100_000)
    else:
        fit = LogisticRegression(
            C=1 / (STRENGTH * len(y)),
            **L1_PENALTY,
            solver="saga",
            tol=1e-12,
            max_iter=100_000,
            random_state=0,
        )
    fit.fit(X, y)
    return np.append(fit.coef_, fit.intercept_)


class Fit:
    """A linear model with an L1 penalty on its weight, and a loss that counts its samples."""

    def __init__(self, kind="lasso", dtype=torch.float64, samples=70, batch_size=16):
        self.kind, self.samples, self.seen = kind, samples, 0
        self.X, self.y = (torch.tensor(part, dtype=dtype) for part in data(kind, samples))
        self.loader = DataLoader(TensorDataset(self.X, self.y), batch_size=batch_size)
        self.model = torch.nn.Linear(self.X.shape[1], 1, dtype=dtype)
        with torch.no_grad():
            self.model.weight.copy_(torch.linspace(-0.3, 0.3, self.X.shape[1]))
            self.model.bias.zero_()

    def groups(self, strength=STRENGTH):
        return [
            {"params": [self.model.weight], "regularizer": prox.L1(strength)},
            {"params": [self.model.bias]},
        ]

    def optimizer(self, way="closure", kind=SPIRAL, **options):
        return kind(self.groups(), None if way == "plain" else self.loader, **options)

    def losses(self, batch):
        x, y = batch
        self.seen += len(y)
        t = self.model(x).squeeze(-1)
        if self.kind == "lasso":
            return (t - y).square() / 2
        return F.binary_cross_entropy_with_logits(t, y, reduction="none")

    def loss(self, batch):
        return self.losses(batch).mean()

    def iterate(self, opt, way="closure", times=1, loss=None):
        for _ in range(times):
            iterate(opt, way, loss or self.loss, (self.X, self.y))

    def objective(self):
        return self.loss((self.X, self.y)).item() + STRENGTH * self.model.weight.abs().sum().item()

    def weights(self):
        return flat(self.model)

    def assert_solved(self, atol=1e-6):
        assert_same_solution(self.weights(), reference(self.kind, self.samples), atol)


def assert_same_solution(found, expected, atol=1e-6):
    np.testing.assert_allclose(found, expected, rtol=0, atol=atol)
    np.testing.assert_array_equal(np.asarray(found) == 0, expected == 0)
    assert (expected == 0).any(), "the problem should have zeros to compare"


def flat(model):
    return torch.cat([p.detach().flatten() for p in model.parameters()])


def backward_closure(loss, *arguments):
    def closure():
        value = loss(*arguments)
        value.backward()
        return value

    return closure


def iterate(opt, way, loss, everything=None, backward=torch.Tensor.backward):
    """One iteration, in one of the `WAYS`."""
    if way == "closure":
        opt.step(loss)
    elif way == "plain":
        opt.step(backward_closure(loss, everything))
    else:
        for batch in opt.batches():
            opt.zero_grad()
            value = loss(batch)
            backward(value)
            opt.step(loss=value)


def minimise(function, start, *, dtype=torch.float64, tol=None, max_passes=1000, **options):
    """Solve for a function of one tensor, and return the tensor and the result."""
    x = torch.as_tensor(start, dtype=dtype).clone().requires_grad_()
    closure = backward_closure(function, x)
    result = SPIRAL([x], **options).solve(closure, tol=tol, max_passes=max_passes, progress=False)
    return x.detach(), result


def assert_identical(a, b):
    """Bit for bit, through nested containers."""
    if isinstance(a, dict):
        assert a.keys() == b.keys()
        a, b = list(a.values()), [b[key] for key in a]
    if isinstance(a, list | tuple):
        for left, right in zip(a, b, strict=True):
            assert_identical(left, right)
    else:
        assert torch.equal(a.cpu(), b.cpu()) if isinstance(a, torch.Tensor) else a == b
