"""Features of the Trainer that work with Adam, and must with SPIRAL."""

import datetime

import lightning.pytorch as L
import pytest
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader, TensorDataset

from torch_spiral import SPIRAL, compat
from torch_spiral.lightning import SPIRALCallback

from ..problems import Fit, iterate
from ..solver.test_sampling import build, data
from .test_callback import PENALTY, Curve, Module, pytestmark, run  # noqa: F401


class Validated(Module):
    def validation_step(self, batch):
        self.log("objective", torch.tensor(self.fit.objective(), dtype=torch.float64))


@pytest.mark.parametrize("interval", [0.25, 2, datetime.timedelta(seconds=1e-3)])
def test_early_stopping_sees_only_weights_that_have_moved(interval):
    if isinstance(interval, datetime.timedelta) and not hasattr(
        L.Trainer(), "_val_check_time_interval"
    ):
        pytest.skip("this Lightning has no intervals in time")
    module, stopping = (
        Validated(),
        L.callbacks.EarlyStopping("objective", check_on_train_epoch_end=False),
    )
    run(
        module,
        SPIRALCallback(PENALTY),
        stopping,
        validation=DataLoader([0]),
        val_check_interval=interval,
    )
    module.fit.assert_solved(1e-5)


@pytest.mark.parametrize("settings", [{}, {"val_check_interval": 0.5}], ids=str)
@pytest.mark.parametrize("start_epoch", [0, 2])
def test_the_objective_can_be_monitored_from_the_first_epoch(tmp_path, start_epoch, settings):
    module, seen = Validated(), []

    class Watch(L.Callback):
        def on_validation_end(self, trainer, module):
            seen.append(trainer.callback_metrics["spiral/objective"].item())
            assert seen[-1] == pytest.approx(module.fit.objective())

    monitors = (
        L.callbacks.EarlyStopping("spiral/objective"),
        L.callbacks.ModelCheckpoint(tmp_path, monitor="spiral/objective"),
    )
    callback = SPIRALCallback(PENALTY, start_epoch=start_epoch)
    run(module, callback, Watch(), *monitors, validation=DataLoader([0]), **settings)
    module.fit.assert_solved(1e-5)
    assert len(seen) > 5


def test_groups_that_finetuning_adds_get_the_regularizer():
    class Tuned(Module):
        def training_step(self, batch, batch_idx):
            return super().training_step(batch, 0)["loss"] + self.head.bias.square().sum()

    module = Tuned(lambda m: torch.optim.Adam(m.head.parameters()))
    module.backbone, module.head = module.fit.model, torch.nn.Linear(1, 1).double()
    del module.model
    finetuning = L.callbacks.BackboneFinetuning(2)
    run(module, SPIRALCallback(PENALTY), finetuning, min_epochs=40, max_epochs=40)
    module.fit.assert_solved()


def test_an_epoch_that_a_hook_ends_still_counts():
    class Hasty(Module):
        def on_train_batch_start(self, batch, batch_idx):
            return -1 if batch_idx == 2 else None

    with pytest.warns(UserWarning, match="ended the epoch early"):
        run(module := Hasty(), SPIRALCallback(PENALTY))
    module.fit.assert_solved()


class Keywords(Module):
    def training_step(self, batch, **keywords):
        return super().training_step(batch, 0)


class Positional(Module):
    def training_step(self, *arguments):
        return super().training_step(*arguments)


@pytest.mark.parametrize("kind", [Keywords, Positional])
def test_signatures_of_training_step(kind):
    run(module := kind(), SPIRALCallback(PENALTY))
    module.fit.assert_solved()


def test_a_data_set_without_a_length():
    class Rows:
        def __getitem__(self, index):
            return module.fit.X[index], module.fit.y[index]

    module = Module()
    run(module, SPIRALCallback(PENALTY), loader=DataLoader(Rows(), 16, sampler=range(70)))
    module.fit.assert_solved()


@pytest.mark.parametrize("kind", [SPIRAL, compat.LBFGS])
def test_accumulation_without_the_callback_is_refused(kind):
    module = Module(lambda m: kind(m.parameters()))
    with pytest.raises(ValueError, match="accumulate_grad_batches=1"):
        run(module, accumulate_grad_batches=4)
    assert torch.equal(module.fit.weights(), Fit().weights())


def test_the_two_line_loop_under_fabric():
    from lightning.fabric import Fabric

    fit, fabric = Fit(), Fabric(accelerator="cpu", precision="64-true")
    opt = SPIRAL(fit.groups(), fabric.setup_dataloaders(fit.loader))
    fit.model, opt = fabric.setup(fit.model, opt)
    for _ in range(25):
        iterate(opt, "loop", fit.loss, backward=fabric.backward)
    fit.assert_solved(1e-4)  # Fabric returns the outputs in float32
    assert opt.last.iteration == 25


def test_an_epoch_on_a_large_sum_is_the_plain_iteration():
    module = Curve(lambda w, b: F.binary_cross_entropy_with_logits(b[0] @ w, b[1]), [0.0] * 80)
    run(module, SPIRALCallback(), loader=DataLoader(TensorDataset(*data()), 1024), max_epochs=2)
    w, opt, loss = build(1024)
    opt.step(loss), opt.step(loss)
    assert torch.equal(module.w, w) and opt.last.passes > 5
