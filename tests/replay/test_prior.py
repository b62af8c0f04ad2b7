"""`prior=` gives what the same term in every batch's loss would, in each way of calling."""

import copy
import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from torch_spiral import SPIRAL, Constraint, LinearModel, directions

from ..problems import backward_closure, iterate
from ..sweep.scans import Scan


def ridge(samples=60):
    """A fit whose prior pulls towards ones, and its closed form."""
    X, y = torch.randn(samples, 4, dtype=torch.float64), torch.randn(samples, dtype=torch.float64)
    expected = torch.linalg.solve(X.T @ X / samples + torch.eye(4), X.T @ y / samples + 1)
    w = X.new_zeros(4).requires_grad_()
    batches = list(zip(X.split(16), y.split(16), strict=True))
    return (
        w,
        batches,
        lambda b: F.mse_loss(b[0] @ w, b[1]),
        lambda: (w - 1).square().sum(),
        expected,
    )


def test_a_full_pass_evaluates_it_once():
    scan = Scan()
    result = scan.optimizer(sweep="none").solve(scan.misfit)
    assert result.status == "converged" and scan.priors == result.passes
    scan.assert_solved()


@pytest.mark.parametrize("way", ["closure", "loop", "plain"])
@pytest.mark.parametrize("sweep", ["auto", "shuffled"])
def test_each_way_reaches_the_closed_form(way, sweep):
    w, batches, loss, prior, expected = ridge()
    opt = SPIRAL([w], None if way == "plain" else batches, prior=prior, sweep=sweep)
    everything = [*map(torch.cat, zip(*batches, strict=True))]
    for _ in range(25):
        iterate(opt, way, loss, everything)
    torch.testing.assert_close(w.detach(), expected, atol=1e-7, rtol=0)
    assert opt.last.loss == pytest.approx((loss(everything) + prior()).item())


def test_the_papers_sweep_has_it_in_every_term():
    ends = []
    for apart in (True, False):
        torch.manual_seed(0)
        w, batches, loss, prior, _ = ridge()
        paper = {"sweep": "cyclic", "direction": directions.NoDirection()}
        opt = SPIRAL([w], batches, prior=prior if apart else None, **paper)
        for _ in range(2):
            opt.step(loss if apart else lambda b, loss=loss, prior=prior: loss(b) + prior())
        ends.append(w.detach())
    torch.testing.assert_close(*ends, atol=1e-12, rtol=0)


@pytest.mark.parametrize("way", ["loop", "bare"])
def test_a_networks_steps_have_it_too(way):
    first = nn.Sequential(nn.Linear(8, 16), nn.Tanh(), nn.Linear(16, 8)).double()
    second, batches = copy.deepcopy(first), list(torch.randn(10, 4, 8, dtype=torch.float64))
    for model in (first, second):

        def prior(model=model):
            return model[0].weight.diff().square().sum()

        data, own = batches if way == "loop" else None, prior if model is first else None
        opt = SPIRAL(model.parameters(), data, prior=own)
        for x in opt.batches() if data else batches:
            opt.zero_grad()
            (loss := F.mse_loss(model(x), x) + (0 if own else prior())).backward()
            opt.step(loss=loss if data else None)
    torch.testing.assert_close(first.state_dict(), second.state_dict(), atol=1e-9, rtol=0)


def test_under_constraints():
    w = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    opt = SPIRAL([w], [None], prior=lambda: (w[1] - 3).square())
    opt.solve(lambda _: (w[0] - 1).square(), constraints=Constraint(w.sum, high=2))
    assert w.tolist() == pytest.approx([0, 2], abs=1e-7)


@pytest.mark.parametrize("raises", [False, True])
def test_a_trial_outside_its_domain_is_rejected(raises):
    x = torch.tensor([100.0], dtype=torch.float64, requires_grad=True)

    def barrier():
        if raises and x <= 0:
            raise ArithmeticError
        return -10 * x.log().sum()

    SPIRAL([x], prior=barrier, domain_errors=ArithmeticError).solve(backward_closure(x.sum))
    assert x.item() == pytest.approx(10)


def test_bad_priors_are_refused_and_change_nothing():
    w, batches, loss, prior, _ = ridge()
    for bad in (prior(), 0.1, lambda x: x.sum()):
        with pytest.raises(TypeError, match="function with no argument"):
            SPIRAL([w], batches, prior=bad)
    with pytest.raises(TypeError, match="takes no prior"):
        SPIRAL([w], LinearModel(*batches[0], w, loss="squared"), prior=prior)
    for bad, error, message in [
        (lambda: 1.0, TypeError, "prior must be a real floating-point tensor"),
        (w.square, ValueError, r"prior has shape \(4,\)"),
        (lambda: prior() * math.nan, ValueError, "at the starting point"),
        (lambda: prior().detach(), RuntimeError, "prior has no gradient"),
        (lambda outside=prior(): outside, RuntimeError, "prior reuses a graph"),  # noqa: B008
    ]:
        with pytest.raises(error, match=message):
            SPIRAL([w], batches, prior=bad).solve(loss)
        assert not w.any()
