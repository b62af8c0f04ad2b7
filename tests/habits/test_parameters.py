"""Parameters that share memory, have no shape yet, or are frozen by a rate of zero."""

import numpy as np
import pytest
import torch
from torch import nn

from torch_spiral import SPIRAL, prox
from torch_spiral.compat import LBFGS

from ..problems import WAYS, Fit, backward_closure
from ..sweep.networks import Net


@pytest.mark.parametrize(
    "view", [torch.t, lambda w: w[1:], lambda w: w.flatten()[5:6]], ids=["t", "rows", "entry"]
)
def test_parameters_that_share_memory_are_refused(view):
    weight = nn.Parameter(torch.ones(3, 4))
    with pytest.raises(ValueError, match="share memory"):
        SPIRAL([weight, nn.Parameter(view(weight.detach()))], regularizer=prox.NonNegative())


def test_the_columns_of_one_matrix_are_parameters_of_their_own():
    matrix = torch.zeros(3, 2)
    a, b = map(nn.Parameter, matrix.t())
    closure = backward_closure(lambda: (a - 1).square().sum() + (b - 2).square().sum())
    SPIRAL([a, b]).solve(closure, progress=False)
    np.testing.assert_allclose(matrix, [[1, 2]] * 3, atol=1e-5)


@pytest.mark.filterwarnings("ignore:Lazy modules")
@pytest.mark.parametrize("way", [*WAYS, "drop-in"])
def test_a_lazy_layer_is_solved(way):
    fit = Fit()
    fit.model = nn.LazyLinear(1, dtype=torch.float64)
    if way == "drop-in":
        LBFGS(fit.groups(), max_iter=50).step(backward_closure(fit.loss, (fit.X, fit.y)))
    else:
        fit.iterate(fit.optimizer(way), way, 25)
    fit.assert_solved(1e-5)


@pytest.mark.filterwarnings("ignore:Lazy modules")
@pytest.mark.parametrize("way", ["loop", "closure", "bare"])
def test_a_lazy_layer_in_a_network_is_trained(way):
    net = Net(nn.LazyLinear(32))
    net.train(net.optimizer(way), way, 8)
    assert net.objective() < 0.2


@pytest.mark.parametrize("way", ["loop", "closure", "bare"])
def test_a_rate_of_zero_freezes_a_group_until_it_is_raised(way):
    net = Net()
    first, last = net.model[0], net.model[-1]
    groups = [{"params": first.parameters(), "lr": 0}, {"params": last.parameters()}]
    opt = SPIRAL(groups, None if way == "bare" else net.loader, weight_decay=1e-4)
    before, start = first.weight.clone(), net.objective()
    net.train(opt, way, 3)
    assert torch.equal(first.weight, before) and net.objective() < start
    opt.param_groups[0]["lr"] = opt.param_groups[1]["lr"]
    net.train(opt, way)
    assert not torch.equal(first.weight, before)


def test_maximize_is_refused_by_name():
    with pytest.raises(ValueError, match="maximize"):
        SPIRAL([{"params": Fit().model.parameters(), "maximize": True}])
