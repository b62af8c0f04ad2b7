"""While it sweeps, an epoch is what it is with Adam."""

import copy
import itertools
import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, Dataset

from torch_spiral import BlockSampler, prox

from ..problems import assert_identical
from .networks import Net


def advance(net, opt, batch):
    opt.zero_grad()
    (loss := net.loss(batch)).backward()
    opt.step(loss=loss)
    return loss.item()


@pytest.mark.parametrize("shuffle", [True, False])
def test_each_sample_comes_once_and_each_step_moves_the_weights(shuffle):
    net = Net(nn.BatchNorm1d(32), batch_size=48, shuffle=shuffle)
    opt, epochs = net.optimizer(), []
    for epoch in range(1, 13):
        net.seen, total = [], 0.0
        for batch in opt.batches():
            before = net.weights()
            total += advance(net, opt, batch) * len(batch[0])
            assert not torch.equal(net.weights(), before)
        rows = [row for batch in net.seen for row in batch]
        assert sorted(rows) == list(range(512)) and (rows == sorted(rows)) != shuffle
        assert net.model[1].num_batches_tracked == 11 * epoch
        assert (opt.last.iteration, opt.last.passes) == (epoch, epoch)
        assert not opt.last.measured and opt.last.residual == math.inf
        assert opt.last.loss == pytest.approx(total / 512)
        epochs.append(frozenset(map(frozenset, net.seen)))
    assert len(set(epochs)) == (12 if shuffle else 1)


def test_batch_norms_statistics_fit_the_weights_at_an_epochs_end():
    net = Net(nn.BatchNorm1d(32), batch_size=16)
    net.train(net.optimizer(), epochs=5)
    exact, running = (copy.deepcopy(net.model).train(mode)(net.X) for mode in (True, False))
    assert F.cross_entropy(running, net.y) < F.cross_entropy(exact, net.y) + 0.02


def test_a_block_sampler_keeps_its_blocks_and_shuffles_them():
    net = Net()
    sampler = BlockSampler(512, 32)
    net.loader = DataLoader(net.loader.dataset, batch_sampler=sampler)
    net.train(net.optimizer(), epochs=2)
    assert net.seen[:16] != net.seen[16:] and sorted(net.seen[16:]) == sampler.blocks


class Jittered(Dataset):
    def __init__(self, rows):
        self.rows = rows

    def __len__(self):
        return len(self.rows)

    def __getitem__(self, index):
        x, *rest = self.rows[index]
        return x + 0.1 * np.random.normal(), *rest


@pytest.mark.filterwarnings("ignore:.*(worker|fork)")
@pytest.mark.parametrize("redraw", [None, True, False])
@pytest.mark.parametrize("source", ["dropout", "augmentation", "workers"])
def test_random_numbers_are_fresh_unless_redraw_is_false(redraw, source):
    net, draws = Net(batch_size=128), set()
    if source != "dropout":
        workers = {"num_workers": 1, "persistent_workers": True} if source == "workers" else {}
        net.loader = DataLoader(Jittered(net.loader.dataset), 128, shuffle=True, **workers)

    def loss(batch):
        x = F.dropout(batch[0], 0.5 * (source == "dropout"))
        draws.update(x[batch[2] == 7].sum(1).tolist())
        return net.loss((x, *batch[1:]))

    stream = torch.get_rng_state()
    net.train(net.optimizer(redraw=redraw), epochs=4, loss=loss)
    assert len(draws) == (1 if redraw is False else 4)
    assert torch.equal(torch.get_rng_state(), stream)


def test_a_loop_that_is_cut_short_keeps_its_steps():
    net = Net()
    opt = net.optimizer()
    for _ in range(20):
        for batch in itertools.islice(opt.batches(), 5):
            advance(net, opt, batch)
    assert net.objective() < 0.2 and len(set(map(frozenset, net.seen))) == 100
    assert opt.last.passes == 100 / 16 and not opt.last.measured
    net.seen = []
    net.train(opt)
    assert len(net.seen) == 16


@pytest.mark.parametrize("rule", [None, prox.L1(1e-3)], ids=repr)
@pytest.mark.parametrize("step", [5, 16, 37, 48])
def test_a_checkpoint_from_any_step_resumes_bit_for_bit(rule, step):
    def build():
        net = Net(nn.BatchNorm1d(32), nn.Dropout(0.2))
        return net, net.optimizer(regularizer=rule)

    (net, opt), (twin, other) = build(), build()
    for _ in range(5):
        for batch in opt.batches():
            advance(net, opt, batch)
            if len(net.seen) == step:
                twin.model.load_state_dict(net.model.state_dict())
                other.load_state_dict(opt.state_dict())
                copy.deepcopy(opt)  # which only reads
    twin.train(other, epochs=5 - step // 16)
    assert twin.seen == net.seen[step:]
    assert_identical(
        (twin.model.state_dict(), other.state_dict()), (net.model.state_dict(), opt.state_dict())
    )


def test_a_loop_without_backward_is_told_and_loses_nothing():
    net = Net()
    opt = net.optimizer()
    with pytest.raises(RuntimeError, match="no gradient"):
        for batch in opt.batches():
            opt.step(loss=net.loss(batch))
    assert torch.equal(net.weights(), Net().weights())


def test_a_closure_and_a_measured_loop_end_each_epoch_on_a_lower_point():
    net, twin = Net(nn.BatchNorm1d(32)), Net(nn.BatchNorm1d(32))
    opt, other, objectives = net.optimizer(), twin.optimizer(measure=True), []
    for _ in range(6):
        net.train(opt, "closure"), twin.train(other)
        assert opt.last == other.last and opt.last.measured and opt.last.residual < math.inf
        blocks = net.seen[-16:]
        with torch.no_grad():
            model = copy.deepcopy(net.model)
            losses = [F.cross_entropy(model(net.X[b]), net.y[b]) for b in blocks]
        assert opt.last.loss == pytest.approx(sum(losses).item() / 16, rel=1e-5)
        objectives.append(opt.last.objective)
    assert objectives == sorted(objectives, reverse=True)
    assert opt.last.passes <= 2 * 6 + 1  # the start is measured if the first sweep gains little
    assert_identical(twin.model.state_dict(), net.model.state_dict())


@pytest.mark.parametrize("way", ["closure", "loop"])
@pytest.mark.filterwarnings("ignore:The loop left opt.batches")  # which is true of the first
def test_an_exception_undoes_a_measured_sweep(way):
    calm, net = Net(nn.BatchNorm1d(32)), Net(nn.BatchNorm1d(32))
    calm_opt, opt = calm.train(calm.optimizer(measure=True), way, 2), net.optimizer(measure=True)
    for _ in range(2):
        before = copy.deepcopy((net.model.state_dict(), opt.state_dict()))
        for fatal in (0, 7, 16, 31):
            net.seen = []
            with pytest.raises(ZeroDivisionError):
                net.train(opt, way, loss=lambda b, n=fatal: 0 / (len(net.seen) - n) + net.loss(b))
            assert_identical((net.model.state_dict(), opt.state_dict()), before)
        net.train(opt, way)
    assert_identical((net.weights(), opt.state_dict()), (calm.weights(), calm_opt.state_dict()))
