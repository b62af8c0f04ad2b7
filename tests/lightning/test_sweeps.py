"""The callback on a network, where an epoch is a sweep."""

import math

import lightning.pytorch as L
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

from torch_spiral import prox
from torch_spiral.lightning import SPIRALCallback

from ..problems import assert_identical
from ..sweep.networks import DECAY, Net
from .test_callback import pytestmark, run  # noqa: F401


class Module(L.LightningModule):
    def __init__(self, *middle):
        super().__init__()
        self.net, self.validated = Net(*middle), []
        self.model = self.net.model

    def training_step(self, batch, batch_idx):
        return self.net.loss(batch)

    def validation_step(self, batch):
        self.validated.append(self.net.objective())

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters())


def fit(module, *callbacks, options=None, **settings):
    callback = SPIRALCallback(weight_decay=DECAY, **options or {})
    return run(module, callback, *callbacks, loader=module.net.loader, **settings)


def layers():
    torch.manual_seed(0)
    return nn.BatchNorm1d(32), nn.Dropout(0.2)


@pytest.mark.parametrize("measure", [False, True])
def test_epochs_are_those_of_the_loop(measure):
    module, net = Module(*layers()), Net(*layers())
    trainer = fit(module, options={"measure": measure}, max_epochs=4)
    opt = net.train(net.optimizer(measure=measure), epochs=4)
    assert module.net.seen == net.seen
    assert len(net.seen) / 16 in ((8, 9) if measure else (4,))  # the start may be measured too
    assert_identical(module.model.state_dict(), net.model.state_dict())
    assert trainer.optimizers[0].last == opt.last
    assert (trainer.callback_metrics["spiral/residual"] == math.inf) != measure


def test_validation_within_an_epoch_sees_the_weights_move():
    module = Module()
    fit(module, validation=DataLoader([0]), val_check_interval=8, max_epochs=3)
    assert len(module.validated) == 6 and module.validated == sorted(module.validated)[::-1]


def test_a_monitor_of_our_metrics_gets_measured_ones():
    module = Module()
    stopping = L.callbacks.EarlyStopping("spiral/residual", patience=9)
    trainer = fit(module, stopping, max_epochs=3)
    assert trainer.current_epoch == 3
    assert trainer.callback_metrics["spiral/objective"] == pytest.approx(module.net.objective())


def test_less_than_an_epoch_trains():
    module = Module()
    fit(module, max_steps=15)
    assert len(module.net.seen) == 15 and module.net.objective() < 0.95 * Net().objective()


def test_a_limit_on_the_batches_keeps_their_samples():
    module = Module()
    fit(module, limit_train_batches=4, max_epochs=5)
    assert len(module.net.seen) == 20 and len(set(map(tuple, module.net.seen))) == 4


@pytest.mark.parametrize("options", [{"regularizer": prox.L1(1e-4)}, {"measure": True}], ids=str)
@pytest.mark.parametrize("step", [5, 16, 27])
def test_a_resumed_fit_is_the_same_bit_for_bit(tmp_path, options, step):
    whole, resumed = Module(*layers()), Module(*layers())
    every = {"every_n_train_steps": step} if step % 16 else {}
    saving = L.callbacks.ModelCheckpoint(tmp_path, "{step}", save_top_k=-1, **every)
    fit(whole, saving, options=options, max_epochs=3)
    fit(resumed, options=options, max_epochs=3, ckpt_path=tmp_path / f"step={step}.ckpt")
    assert_identical(resumed.state_dict(), whole.state_dict())


def test_a_smooth_network_still_converges_and_ends_the_fit():
    X = torch.randn(512, 12, dtype=torch.float64)
    Y = X @ torch.randn(12, 6, dtype=torch.float64) + torch.randn(512, 6)

    class Linear(Module):
        def training_step(self, batch, batch_idx):
            return nn.functional.mse_loss(self.model(batch[0]), batch[1])

    module = Linear()
    module.model = nn.Sequential(nn.Linear(12, 8, False), nn.Linear(8, 6, False)).double()
    loader = DataLoader(torch.utils.data.TensorDataset(X, Y), 32, shuffle=True)
    assert run(module, SPIRALCallback(), loader=loader, max_epochs=150).current_epoch < 150
    product = (module.model[1].weight @ module.model[0].weight).T
    torch.testing.assert_close(product, torch.linalg.lstsq(X, Y)[0], atol=1e-6, rtol=0)
