"""Regressions on columns in raw units, with SciPy's answers to the standardised problems."""

import warnings
from dataclasses import dataclass, field

import numpy as np
import scipy.optimize
import scipy.special
import torch
import torch.nn.functional as F

from torch_spiral import SPIRAL, ConvergenceWarning, LinearModel, prox

PENALTIES = ("none", "none", "L1", "weighted L1", "ridge", "box", "nonnegative", "own L1", "group")


class OwnL1:
    """As a user would write it."""

    def __init__(self, strength):
        self.strength = strength

    def value(self, x):
        return self.strength * x.abs().sum()

    def prox(self, x, step):
        return x.sign() * (x.abs() - step * self.strength).clamp(min=0)


@dataclass
class Regression:
    """`scale` times the mean loss of `X w + b`, plus `l1 |w| + l2/2 w² + group ‖w‖` in a box."""

    X: torch.Tensor
    y: torch.Tensor
    loss: str
    scale: float = 1.0
    regularizer: object = None
    terms: dict = field(default_factory=dict)

    def __post_init__(self):
        X = self.X.double().numpy(force=True)
        self.mean, self.std = X.mean(0), X.std(0)
        self.Z, self.target = (X - self.mean) / self.std, self.y.double().numpy(force=True)
        self.shift = self.target.mean() if self.loss == "squared" else 0.0

    def term(self, name, default=0.0):
        return np.broadcast_to(self.terms.get(name, default), self.std.shape)

    def standardised(self, w, b):
        """The same model on centred columns of unit variance; the intercept comes last."""
        exact = np.longdouble(b) + self.mean.astype(np.longdouble) @ w - self.shift
        return np.append(w * self.std, float(exact))

    def smooth(self, x):
        """The objective without its L1 term, over `scale`, and its gradient."""
        t, w = self.Z @ x[:-1] + x[-1], x[:-1] / self.std
        if self.loss == "squared":
            slopes = t - (self.target - self.shift)
            value = slopes @ slopes / 2 / len(t)
        else:
            slopes = scipy.special.expit(t) - self.target
            value = np.logaddexp(0, (1 - 2 * self.target) * t).mean()
        length, group = np.linalg.norm(w), self.terms.get("group", 0.0)
        extra = (self.term("l2") + group / (length or 1)) * w / self.std
        gradient = np.append(self.Z.T @ slopes / len(t) + extra, slopes.mean())
        return value + self.term("l2") @ w**2 / 2 + group * length, gradient

    def objective(self, x):
        return self.smooth(x)[0] + self.term("l1") @ abs(x[:-1] / self.std)

    def polish(self, start):
        """L-BFGS-B on the positive and negative parts, each in units of its own curvature."""
        l1, n = np.append(self.term("l1") / self.std, 0), len(start)
        low = np.append(self.term("low", -np.inf) * self.std, -np.inf)
        high = np.append(self.term("high", np.inf) * self.std, np.inf)
        x = start
        for _ in range(3):
            bend = self.terms.get("group", 0.0) / (np.linalg.norm(x[:-1] / self.std) or 1)
            units = np.append(1 + (self.term("l2") + bend) / self.std**2, 1) ** -0.5
            both = np.tile(units, 2)

            def split(parts, both=both):
                parts = parts * both
                value, gradient = self.smooth(parts[:n] - parts[n:])
                value += np.tile(l1, 2) @ parts
                return value, np.append(l1 + gradient, l1 - gradient) * both

            found = scipy.optimize.minimize(
                split,
                np.append(x, -x).clip(0) / both,
                jac=True,
                method="L-BFGS-B",
                bounds=scipy.optimize.Bounds(0, np.append(high, -low) / both),
                options={"ftol": 0, "gtol": 0, "maxcor": 50},
            ).x
            x = (found[:n] - found[n:]) * units
        return x

    def optimum(self):
        fitted = np.linalg.lstsq(self.Z, self.target - self.target.mean(), rcond=None)[0]
        return self.polish(np.append(fitted, 0))

    def fit(self, *, linear=False, start=None, max_passes=1000, **options):
        """SPIRAL's standardised answer, and its result."""
        model = torch.nn.Linear(self.X.shape[1], 1, dtype=self.X.dtype)
        start = np.zeros(self.X.shape[1] + 1) if start is None else start
        torch.nn.utils.vector_to_parameters(torch.tensor(start).to(self.X), model.parameters())
        groups = [
            {"params": [model.weight], "regularizer": self.regularizer},
            {"params": [model.bias]},
        ]

        def closure(batch):
            t = model(batch[0])[:, 0]
            if self.loss == "squared":
                return self.scale * (t - batch[1]).square() / 2
            return self.scale * F.binary_cross_entropy_with_logits(t, batch[1])

        data = list(zip(self.X.split(128), self.y.split(128), strict=True))
        if linear:
            data = LinearModel(self.X, self.y, model.weight, model.bias, loss=self.loss)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            result = SPIRAL(groups, data, **options).solve(
                None if linear else closure, max_passes=max_passes, progress=False
            )
        w = model.weight.detach().double().numpy(force=True)[0]
        return self.standardised(w, model.bias.item()), result


def draw(seed, dtype, *, scales=6, offsets=None):
    """A problem with a minimiser, and the arguments of its `fit`.

    Each column has a scale within `scales` powers of ten of 1. Half of them have an offset, of up
    to `offsets` powers of ten times their spread. If `scales` is 0, all have a mean square of 1, so
    that their size does not give the offsets away.
    """
    rng = np.random.default_rng(seed)
    features, loss = int(rng.integers(1, 13)), str(rng.choice(["squared", "logistic"]))
    samples = int(rng.integers(20 + 15 * features, 400))
    offsets = (4 if dtype == torch.float32 else 7) if offsets is None else offsets
    Z = rng.standard_normal((samples, features)) + rng.uniform() * rng.standard_normal((samples, 1))
    signal = Z @ (rng.standard_normal(features) * (rng.uniform(size=features) < 0.7))
    signal /= signal.std() or 1
    units = 10 ** (rng.uniform() * rng.uniform(-scales, scales, features))
    shifted = rng.uniform(size=features) < (0.5 if offsets else 0)
    X = Z + shifted * 10 ** (rng.uniform(0.3, 1) * rng.uniform(0, offsets, features))
    if not scales:
        units = (X**2).mean(0) ** -0.5
    X *= units
    spread = 10 ** rng.uniform(-scales / 2, scales / 2) if loss == "squared" else 1.0
    if loss == "squared":
        noise = 10 ** rng.uniform(-2, 0) * rng.standard_normal(samples)
        y = spread * (signal + noise + 10 ** rng.uniform(-1, offsets / 2))
    else:
        y = rng.uniform(size=samples) < scipy.special.expit(signal + rng.uniform(-1, 1))
    linear = rng.uniform() < 0.35
    scale = 1.0 if linear else 10 ** rng.uniform(-scales, scales)
    share, typical = 10 ** rng.uniform(-3, -0.7), float(np.median(units))
    l1, each, limit = share * spread * typical, share * spread * units, 0.25 * spread / units
    regularizer, terms = {
        "none": (None, {}),
        "L1": (prox.L1(scale * l1), {"l1": l1}),
        "weighted L1": (prox.L1(scale * each), {"l1": each}),
        "ridge": (prox.SquaredL2(scale * share * typical**2), {"l2": share * typical**2}),
        "box": (prox.Box(-limit, 2 * limit), {"low": -limit, "high": 2 * limit}),
        "nonnegative": (prox.NonNegative(), {"low": 0.0}),
        "own L1": (OwnL1(scale * l1), {"l1": l1}),
        "group": (prox.GroupL1(scale * l1), {"group": l1}),
    }[str(rng.choice(PENALTIES))]
    problem = Regression(
        torch.tensor(X, dtype=dtype), torch.tensor(y, dtype=dtype), loss, scale, regularizer, terms
    )
    start = rng.uniform(-1, 1, features + 1) / features**0.5 * (rng.uniform() < 0.4)
    return problem, {"linear": linear, "start": start}
