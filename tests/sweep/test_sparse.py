"""Regularizers in the sweep: their fixed points, their zeros, and limits on a network's size."""

import itertools

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import prune

from torch_spiral import SPIRAL, prox

from ..problems import assert_identical, backward_closure
from .networks import Net
from .test_steps import Own

CONVEX = [
    prox.L1(0.05, nonnegative=True),
    prox.ElasticNet(0.05, 0.3),
    prox.GroupL1(0.2, dim=0),
    prox.SparseGroupL1(0.03, 0.1),
    prox.Nuclear(0.4),
    prox.TotalVariation(0.05),
    prox.Box(-0.1, 0.2),
    prox.L2Ball(0.4),
    prox.L1Ball(1.0),
    prox.NonNegativeBall(0.3),
    prox.Simplex(0.5, dim=1),
    Own(),
]


@pytest.mark.parametrize("rule", CONVEX, ids=lambda rule: type(rule).__name__)
def test_the_sweep_has_the_fixed_point_of_the_full_pass(rule):
    # The columns' units differ, so a prox that ignored the preconditioner would end elsewhere.
    X = torch.randn(256, 6) * torch.logspace(-0.5, 0.5, 6)
    Y = X @ (0.3 * torch.randn(6, 3)) + 0.1 * torch.randn(256, 3)
    swept, solved = (torch.zeros(3, 6, requires_grad=True) for _ in range(2))

    def loss(w, rows=slice(None)):
        return (X[rows] @ w.T - Y[rows]).square().sum(1).mean() / 2

    SPIRAL([solved], regularizer=rule).solve(backward_closure(loss, solved), progress=False)
    opt = SPIRAL([swept], regularizer=rule)
    for _ in range(150):
        for rows in torch.randperm(256).split(64):
            opt.zero_grad()
            loss(swept, rows).backward()
            opt.step()
    torch.testing.assert_close(swept, solved, rtol=0, atol=0.02)


def limited(net, rule, way="loop", **options):
    weight = net.model[0].weight
    rest = [p for p in net.model.parameters() if p is not weight]
    groups = [{"params": [weight], "regularizer": rule}, {"params": rest}]
    return weight, SPIRAL(
        groups, None if way == "bare" else net.loader, weight_decay=1e-4, **options
    )


def pretrained():
    net = Net()
    net.train(torch.optim.Adam(net.model.parameters(), 1e-2, weight_decay=1e-4), "bare", 10)
    return net


def test_zeros_settle():
    net, supports = Net(), []
    weight, opt = limited(net, prox.GroupL1(1e-2, dim=0))
    for _ in range(20):
        net.train(opt)
        supports.append(weight.any(0))
    returns = [int((new & ~old).sum()) for old, new in itertools.pairwise(supports)]
    assert sum(returns[-8:]) <= 4 and 10 < supports[-1].sum() < 45


def test_an_input_that_has_died_comes_back_when_it_is_needed():
    net = Net()
    net.X[:, 0] = 0
    weight, opt = limited(net, prox.GroupL1(1e-2, dim=0), "bare")
    net.train(opt, "bare", 10)
    assert not weight[:, 0].any()
    net.y[::2] = (net.y[::2] + 1) % 10
    net.X[::2, 0] = 1  # which now tells what the label means
    net.train(opt, "bare", 15)
    assert weight[:, 0].any()


LIMITS = {
    "weights": (prox.TopK(80), lambda w: w.count_nonzero() <= 80),
    "units": (prox.TopGroups(5, dim=1), lambda w: w.any(1).sum() <= 5),
    "rank": (prox.Rank(4), lambda w: torch.linalg.matrix_rank(w, rtol=1e-5) <= 4),
}


@pytest.mark.parametrize("way", ["loop", "closure"])
@pytest.mark.parametrize("name", LIMITS)
def test_a_limit_holds_after_every_epoch_and_a_pretrained_network_survives_it(name, way):
    net, (rule, holds), objectives = pretrained(), LIMITS[name], []
    weight, opt = limited(net, rule)
    for _ in range(15):
        net.train(opt, way)
        assert holds(weight)
        objectives.append(opt.last.objective)
    assert net.objective() < 0.2
    assert way == "loop" or objectives == sorted(objectives, reverse=True)


@pytest.mark.parametrize("way", ["loop", "bare", "solve"])
def test_it_ends_below_pruning_and_fine_tuning_with_adam(way):
    found = []
    for rate in (1e-2, 3e-2, 1e-1):
        net = pretrained()
        prune.l1_unstructured(net.model[0], "weight", 64 * 32 - 40)
        net.train(torch.optim.Adam(net.model.parameters(), rate, weight_decay=1e-4), "bare", 15)
        prune.remove(net.model[0], "weight")
        found.append(F.cross_entropy(net.model(net.X), net.y))
    net = pretrained()
    weight, opt = limited(net, prox.TopK(40), way)
    if way == "solve":
        opt.solve(net.loss, progress=False, callback=lambda record: record.passes >= 14)
    else:
        net.train(opt, way, 15)
    assert weight.count_nonzero() <= 40 and F.cross_entropy(net.model(net.X), net.y) < min(found)


def test_a_limit_holds_after_a_break_and_from_the_hundredth_bare_step():
    net = pretrained()
    weight, opt = limited(net, prox.TopK(80))
    for batch in itertools.islice(opt.batches(), 3):
        opt.step(loss=backward_closure(net.loss, batch)())
    assert weight.count_nonzero() == 80
    net, counts = pretrained(), []
    weight, opt = limited(net, prox.TopK(80), "bare")
    opt.register_step_post_hook(lambda *_: counts.append(int(weight.count_nonzero())))
    net.train(opt, "bare", 7)
    assert counts[0] > 1000 and set(counts[99:]) == {80}


def test_a_start_within_the_limit_stays_within_it_at_every_step():
    net = pretrained()
    weight, opt = limited(net, rule := prox.TopK(80))
    weight.data.copy_(rule.prox(weight.data, 1.0))
    for batch in opt.batches():
        opt.step(loss=backward_closure(net.loss, batch)())
        assert weight.count_nonzero() <= 80


@pytest.mark.parametrize("step", [5, 16])
def test_pruning_resumes_bit_for_bit(step):
    net, twin = Net(nn.Dropout(0.1)), Net(nn.Dropout(0.1))
    opt, other = (limited(own, prox.TopGroups(8, dim=1))[1] for own in (net, twin))
    for _ in range(3):
        for batch in opt.batches():
            opt.step(loss=backward_closure(net.loss, batch)())
            if len(net.seen) == step:
                twin.model.load_state_dict(net.model.state_dict())
                other.load_state_dict(opt.state_dict())
    twin.train(other, epochs=3 - step // 16)
    assert_identical(twin.weights(), net.weights())
