"""What the sweep's step achieves, judged by Adam and by scikit-learn."""

import numpy as np
import pytest
import torch
from torch import nn

from torch_spiral import SPIRAL, prox

from ..problems import Fit, reference
from .networks import Net, tuned_adam

ways = pytest.mark.parametrize("way", ["loop", "bare"])


def zero_head():
    net = Net()
    nn.init.zeros_(net.model[-1].weight)
    return net


def raw_pixels():
    net = Net()
    net.X *= 255
    return net


NETWORKS = {
    "plain": Net,
    "normalised": lambda: Net(nn.BatchNorm1d(32)),
    "dropout": lambda: Net(nn.Dropout(0.2)),
    "zero head": zero_head,
    "raw pixels": raw_pixels,
    "few batches": lambda: Net(batch_size=128),
}


@pytest.mark.parametrize("name", NETWORKS)
def test_it_beats_tuned_adam(name):
    epochs = 80 // len(NETWORKS[name]().loader)
    level = tuned_adam(NETWORKS[name], epochs)
    for way in ("loop", "bare"):
        net = NETWORKS[name]()
        net.train(net.optimizer(way), way, epochs)
        assert net.objective() < level, way


@ways
def test_a_good_start_is_kept_and_improved(way):
    net = Net()
    net.train(torch.optim.Adam(net.model.parameters(), 1e-2), "bare", 10)
    before = net.objective()
    net.train(net.optimizer(way), way, 2)
    assert net.objective() < before


@ways
@pytest.mark.parametrize("unit", [2.0**-20, 2.0**30])
def test_the_units_of_the_loss_do_not_matter(way, unit):
    found = []
    for factor in (1, unit):
        net = Net()
        opt = net.optimizer(way, weight_decay=0)
        net.train(opt, way, 2, lambda batch, n=net, f=factor: f * n.loss(batch))
        found.append(net.weights())
    torch.testing.assert_close(*found, atol=1e-3, rtol=0)


def test_bare_steps_find_the_lassos_solution_and_its_zeros():
    fit = Fit(samples=2000)
    opt = fit.optimizer("plain")
    for _ in range(60):
        for rows in torch.randperm(2000).split(100):
            opt.zero_grad()
            fit.loss((fit.X[rows], fit.y[rows])).backward()
            opt.step()
    expected = reference(samples=2000)
    np.testing.assert_allclose(fit.weights(), expected, atol=0.02)
    assert (fit.weights()[expected == 0] == 0).sum() >= (expected == 0).sum() - 1 > 2


class Own:
    def value(self, x):
        return 2e-3 * x.abs().sum()

    def prox(self, x, step):
        return nn.functional.softshrink(x, 2e-3 * step)


def on_weights(net, rule, way):
    weights, biases = ([p for p in net.model.parameters() if p.ndim == n] for n in (2, 1))
    groups = [{"params": weights, "regularizer": rule}, {"params": biases}]
    return weights, SPIRAL(groups, None if way == "bare" else net.loader)


@ways
@pytest.mark.parametrize(
    "rule",
    [prox.L1(2e-3), Own(), prox.GroupL1(1e-2, dim=0), prox.MCP(2e-2, 3), prox.TopK(200)],
    ids=lambda rule: type(rule).__name__,
)
def test_zeros_are_exact_and_the_network_learns(way, rule):
    net = zero_head()
    weights, opt = on_weights(net, rule, way)
    net.train(opt, way, 12)
    assert (weights[0] == 0).float().mean() > 0.15 and net.objective() < 0.5


@ways
@pytest.mark.parametrize(
    "rule", [prox.Box(-0.1, 0.1), prox.NonNegative(), prox.L2Ball(3.0)], ids=repr
)
def test_a_constraint_holds_at_every_step(way, rule):
    net = Net()
    weights, opt = on_weights(net, rule, way)

    def loss(batch):
        if net.seen or way == "loop":  # the first bare step comes after its gradient
            assert all(rule.value(w.detach()) < np.inf for w in weights)
        return net.loss(batch)

    def project(net):
        for layer in net.model[::2]:
            layer.weight.data = rule.prox(layer.weight.data, 1.0)

    net.train(opt, way, 8, loss)
    assert net.objective() < 1.1 * tuned_adam(Net, 8, (1e-2, 3e-2), project)


@pytest.mark.parametrize("seed", [4, 8, 9])
def test_the_jump_onto_a_constraint_does_not_keep_the_steps_short(seed):
    net = Net(seed=seed)
    net.train(on_weights(net, prox.NonNegative(), "bare")[1], "bare", 8)
    assert net.objective() < 0.25


@ways
@pytest.mark.parametrize("edit", ["clamp", "mask", "decay"])
def test_edits_after_each_step_are_obeyed(way, edit):
    net, held = Net(), []
    w, opt = net.model[0].weight, net.optimizer(way)
    change = {
        "clamp": lambda: w.data.clamp_(-0.2, 0.2),
        "mask": lambda: w.data[:, ::2].zero_(),
        "decay": lambda: [p.data.mul_(0.999) for p in net.model.parameters()],
    }[edit]
    opt.register_step_post_hook(lambda *_: (change(), held.append(net.weights()))[:0] or None)

    def loss(batch):
        assert not held or torch.equal(net.weights(), held[-1])
        return net.loss(batch)

    net.train(opt, way, 10, loss)
    assert net.objective() < 0.3


@ways
def test_other_weights_may_be_loaded(way):
    net = Net()
    opt = net.train(net.optimizer(way), way, 6)
    trained = net.weights()
    net.model.load_state_dict(Net(seed=1).model.state_dict())
    loaded = net.weights()
    net.train(opt, way, 6)
    assert (net.weights() - loaded).norm() < (net.weights() - trained).norm()
    assert net.objective() < 0.3
