"""On a large problem the check takes a small share of the run, and lets a gaining run go on."""

import warnings

import numpy as np
import pytest
import scipy.optimize
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits

from torch_spiral import SPIRAL, ConvergenceWarning, prox

from ..step.models import draw


def looped(opt, loss, passes):
    """The records of a loop of `step`, which makes no check."""
    records = []
    while not records or records[-1].passes < passes:
        opt.step(loss)
        records.append(opt.last)
    return records


def test_independent_fits_in_one_tensor_end_no_higher_than_a_loop_of_steps():
    t, (a, k, c) = (
        torch.linspace(0, 5, 30).double(),
        draw(0, 3, 2000, 1).double().mul(1.7).sigmoid(),
    )
    y = (1 + 4 * a) * (-(0.3 + 2 * k) * t).exp() + c + draw(1, 2000, 30) / 20

    def problem():
        w = torch.ones(3, 2000, 1, dtype=torch.float64, requires_grad=True)
        return SPIRAL([w], [None]), lambda _: (w[0] * (-w[1] * t).exp() + w[2] - y).square().mean()

    def least(own):
        def errors(w):
            return w[0] * np.exp(-w[1] * t.numpy(force=True)) + w[2] - own

        return 2 * scipy.optimize.least_squares(errors, np.ones(3), method="lm").cost / 30

    opt, loss = problem()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        result = opt.solve(loss)
    assert "Centre" not in result.message and result.iterations >= 0.7 * result.passes
    assert result.objective <= looped(*problem(), result.passes)[-1].objective * (1 + 1e-6)
    assert result.objective <= np.mean([*map(least, y.numpy(force=True))]) * (1 + 1e-4)


def test_a_large_multinomial_fit_in_float32_converges_soon_after_it_is_level():
    digits = load_digits()
    images, y = torch.tensor(digits.images / 16).float(), torch.tensor(digits.target)
    X = F.interpolate(images[:, None], 28, mode="bilinear").flatten(1)
    X = X * (1 + 0.05 * draw(0, *X.shape))

    def problem(dtype):
        W, bias = (torch.zeros(10, *n, dtype=dtype, requires_grad=True) for n in ([784], []))
        rule = prox.SparseGroupL1(2e-4, 1e-3, dim=0)
        batches = list(zip(X.to(dtype).split(1000), y.split(1000), strict=True))
        opt = SPIRAL([{"params": [W], "regularizer": rule}, {"params": [bias]}], batches)
        return opt, lambda batch: F.cross_entropy(batch[0] @ W.T + bias, batch[1])

    least = looped(*problem(torch.float64), 400)[-1].objective
    opt, loss = problem(torch.float32)
    result = opt.solve(loss)
    assert result.status == "converged" and result.objective == pytest.approx(least, rel=1e-6)
    near = next(own.passes for own in result.history if own.objective < least * (1 + 1e-6))
    assert result.passes <= 2 * near
