"""On a large problem the check takes a small share of the run, and lets a gaining run go on."""

import warnings

import numpy as np
import pytest
import scipy.optimize
import torch
import torch.nn.functional as F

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


@pytest.mark.parametrize("seed", range(2))
def test_a_large_multinomial_fit_in_float32_converges_soon_after_it_is_level(seed):
    """Like pixels, the columns are positive and correlated, and some are rarely lit."""
    hidden, rarity = draw(seed, 3000, 12), torch.linspace(-3, 1, 300)
    X = (hidden @ draw(2, 12, 300) / 4 + draw(3, 3000, 300) / 2 + rarity).clamp(0, 1)
    y = (hidden[:, :10] + draw(4, 3000, 10) / 2).argmax(1)

    def problem(dtype):
        W = torch.zeros(10, 300, dtype=dtype, requires_grad=True)
        batches = list(zip(X.to(dtype).split(1000), y.split(1000), strict=True))
        opt = SPIRAL([W], batches, regularizer=prox.SparseGroupL1(2e-4, 1e-3, dim=0))
        return opt, lambda batch: F.cross_entropy(batch[0] @ W.T, batch[1])

    least = looped(*problem(torch.float64), 200)[-1].objective
    opt, loss = problem(torch.float32)
    result = opt.solve(loss)
    assert result.status == "converged" and result.objective == pytest.approx(least, rel=1e-6)
    near = next(own.passes for own in result.history if own.objective < least * (1 + 1e-6))
    assert result.passes <= 2.5 * near
