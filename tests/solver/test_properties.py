"""Random problems, judged by SciPy on the standardised problem or by a test in NumPy.

`SPIRAL_DRAWS=5000 pytest tests/solver/test_properties.py` runs many more.
"""

import os
import warnings

import numpy as np
import pytest
import torch

from torch_spiral import SPIRAL, ConvergenceWarning, LinearModel, directions, prox

from .. import raw_data

DRAWS = int(os.environ.get("SPIRAL_DRAWS", 120))
FAMILIES = {"raw": {}, "offsets alone": {"scales": 0}, "scales alone": {"offsets": 0}}


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_converged_is_true_in_any_units_and_nearly_all_draws_get_there(dtype, family):
    gap, error, share = (1e-4, 1e-2, 0.9) if dtype == torch.float32 else (1e-7, 1e-4, 0.97)
    wrong, unsolved, seeds = [], [], range(DRAWS // 3)
    for seed in seeds:
        problem, arguments = raw_data.draw(seed, dtype, **FAMILIES[family])
        (found, result), best = problem.fit(**arguments), problem.optimum()
        if result.status != "converged":
            assert "Centre and scale" in result.message or "Raise tol" in result.message, seed
            unsolved.append(seed)
        elif not (
            problem.objective(found) <= (1 + gap) * problem.objective(best)
            and abs(found - best).max() <= error * max(abs(best).max(), problem.target.std())
        ):
            wrong.append(seed)
    assert not wrong and len(unsolved) <= (1 - share) * len(seeds), (wrong, unsolved)


LOSSES = {
    "squared": (lambda t, b: (t - b) ** 2 / 2, 1.0),
    "logistic": (lambda t, b: torch.nn.functional.softplus(-b * t, threshold=50), 0.25),
    "cauchy": (lambda t, b: torch.log1p((t - b) ** 2), 2.0),
}


def soft(x, level):
    return np.sign(x) * np.maximum(abs(x) - level, 0)


def draw_regularizer(rng, strength, size):
    """The regularizer, then its value and its prox in NumPy."""
    norm = np.linalg.norm

    def inside(condition):
        return 0.0 if condition else np.inf

    options = [
        (None, lambda x: 0.0, lambda x, t: x),
        (prox.L1(strength), lambda x: strength * abs(x).sum(), lambda x, t: soft(x, t * strength)),
        (
            prox.ElasticNet(strength, strength / size),
            lambda x: strength * (abs(x).sum() + x @ x / size / 2),
            lambda x, t: soft(x, t * strength) / (1 + t * strength / size),
        ),
        (
            prox.GroupL1(strength),
            lambda x: strength * norm(x),
            lambda x, t: x * max(1 - t * strength / (norm(x) or 1), 0),
        ),
        (prox.NonNegative(), lambda x: inside(x.min() >= 0), lambda x, t: x.clip(0)),
        (
            prox.Box(-size / 2, size),
            lambda x: inside(-size / 2 <= x.min() and x.max() <= size),
            lambda x, t: x.clip(-size / 2, size),
        ),
        (
            prox.L2Ball(size),
            lambda x: inside(norm(x) <= size * (1 + 1e-5)),
            lambda x, t: x * min(1, size / (norm(x) or 1)),
        ),
    ]
    return options[rng.integers(len(options))]


HARD = [1269]  # the weights are so large that a short probe sees no curvature in float32


@pytest.mark.parametrize("seed", sorted({*range(DRAWS), *HARD}))
def test_with_any_options_the_result_is_no_worse_than_the_start_and_the_status_true(seed):
    rng = np.random.default_rng(seed)
    samples, features = rng.integers(2, 60), rng.integers(1, 25)
    dtype = [torch.float32, torch.float64][rng.integers(2)]
    size = (
        2.0 ** rng.integers(-26, 27) if rng.uniform() < 0.5 else 1.0
    )  # of the weights; exact in float32
    scale, name = 10 ** rng.uniform(-8, 8), rng.choice(list(LOSSES))
    A = (
        rng.standard_normal((samples, features))
        + rng.uniform(0, 2) * rng.standard_normal((samples, 1))
    ) / size
    A *= 10 ** (rng.uniform(0, 1.5) * rng.uniform(-1, 1, features))
    b = A @ rng.standard_normal(features) * size + rng.standard_normal(samples)
    A = torch.tensor(A, dtype=dtype)
    b = torch.tensor(np.sign(b) if name == "logistic" else b, dtype=dtype)
    per_sample, bound = LOSSES[name]
    linear = name != "cauchy" and rng.uniform() < 0.3
    scale = 1.0 if linear else scale

    def exact(x):
        x = torch.tensor(x, requires_grad=True)
        loss = scale * per_sample(A.double() @ x, b.double()).mean()
        return loss.item(), torch.autograd.grad(loss, x)[0].numpy(force=True)

    pull = exact(np.zeros(features))[1]
    rule, value, project = draw_regularizer(rng, abs(pull).max() * 10 ** rng.uniform(-3, 0.2), size)
    w = torch.tensor(
        project(size * rng.standard_normal(features), 0) * rng.integers(2),
        dtype=dtype,
        requires_grad=True,
    )
    start = w.detach().double().numpy(force=True).copy()
    block = int(rng.integers(max(samples // 4, 1), samples + 1))
    direction = rng.choice(
        [None, None, None, directions.LBFGS(), directions.Broyden(), directions.Newton(10)]
    )
    sweep = str(rng.choice(["auto", "auto", "auto", "shuffled", "cyclic", "random"]))
    lipschitz = scale * bound * A.double().square().sum(1) if rng.uniform() < 0.2 else None
    default = direction is None and sweep == "auto" and lipschitz is None
    opt = SPIRAL(
        [w],
        LinearModel(A, b, w, loss=str(name), batch_size=block)
        if linear
        else list(zip(A.split(block), b.split(block), strict=True)),
        regularizer=rule,
        direction=direction,
        sweep=sweep,
        lipschitz=lipschitz,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        closure = None if linear else lambda batch: scale * per_sample(batch[0] @ w, batch[1])
        result = opt.solve(closure, max_passes=1000 if default else 200, progress=False)

    x, eps = w.detach().double().numpy(force=True), torch.finfo(dtype).eps
    first, loss = exact(start)[0], exact(x)[0]
    slack = 100 * eps * (first + value(start) + exact(0 * x)[0])
    assert np.isfinite(x).all() and loss + value(x) <= first + value(start) + slack
    assert result.objective == pytest.approx(
        loss + value(x), abs=slack, rel=1e-4
    ) and result.passes <= (1000 if default else 200)
    if result.status == "converged":  # then proximal gradient steps in float64 gain nothing
        hessian = scale * bound * (A.double().T @ A.double()).numpy(force=True) / samples
        L, ahead, best = np.linalg.norm(hessian, 2), x, x
        for k in range(100):
            best, previous = project(ahead - exact(ahead)[1] / L, 1 / L), best
            ahead = best + k / (k + 3) * (best - previous)
        gain = loss + value(x) - exact(best)[0] - value(best)
        assert gain <= (1e-3 if dtype == torch.float32 else 1e-7) * (loss + value(x)) + slack
    elif name == "squared" and default:
        assert result.status == "stalled" and dtype == torch.float32, result.message
