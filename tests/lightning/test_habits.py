"""Settings, hooks and other callbacks that people use with Adam."""

import collections
import logging
import math

import lightning.pytorch as L
import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.plugins import MixedPrecision
from sklearn.linear_model import Ridge
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, TensorDataset, WeightedRandomSampler

from torch_spiral import compat, prox
from torch_spiral.lightning import SPIRALCallback

from ..problems import Fit, assert_identical
from ..sweep.networks import DECAY, Net, tuned_adam
from . import test_sweeps
from .test_callback import PENALTY, Curve, Module, pytestmark, run  # noqa: F401


class Normalising(Module):
    def on_train_batch_start(self, batch, batch_idx):
        batch[0].sub_(5)


class Shift(L.Callback):
    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        batch[0].sub_(5)


@pytest.mark.parametrize("by_callback", [False, True])
def test_a_hook_that_edits_the_batch_runs_in_every_evaluation(by_callback):
    module = Module() if by_callback else Normalising()
    loader = DataLoader(TensorDataset(module.fit.X + 5, module.fit.y), 16)
    run(module, SPIRALCallback(PENALTY), *[Shift()] * by_callback, loader=loader, max_epochs=25)
    module.fit.assert_solved()


@pytest.mark.parametrize("kind", [Module, test_sweeps.Module], ids=["full passes", "sweeps"])
def test_silent_evaluations_leave_no_trace_in_the_modules_attributes(kind):
    class Collecting(kind):
        def on_train_epoch_start(self):
            self.lists, self.last = collections.defaultdict(list), collections.deque(maxlen=99)
            self.nested, self.batches, self.tally = {"a": {"b": []}}, 0, torch.zeros(())
            self.model.calls = []

        def training_step(self, batch, batch_idx):
            for own in (self.lists["x"], self.last, self.nested["a"]["b"], self.model.calls):
                own.append(batch_idx)
            self.batches += 1
            self.tally += 1
            return super().training_step(batch, batch_idx)

        def on_train_epoch_end(self):
            expected = list(range(self.trainer.num_training_batches))
            assert self.lists["x"] == [*self.last] == self.nested["a"]["b"] == expected
            assert self.model.calls == expected and self.batches == self.tally == len(expected)

    module = Collecting()
    loader = (module.fit if kind is Module else module.net).loader
    trainer = run(module, SPIRALCallback(measure=True), loader=loader, max_epochs=3)
    assert trainer.optimizers[0].last.passes > 4


def test_a_gradient_that_a_hook_masks_is_obeyed_and_told():
    class Masking(Module):
        def on_after_backward(self):
            self.model.weight.grad[:, 0] = 0

    with pytest.warns(UserWarning, match="To freeze them"):
        run(module := Masking(), SPIRALCallback(), max_epochs=5)
    assert module.model.weight[0, 0] == Fit().model.weight[0, 0]


def test_a_clamp_after_each_batch_is_told_and_holds():
    class Clamping(Module):
        def on_train_batch_end(self, *_):
            self.model.weight.data.clamp_(-1, 1)

    with pytest.warns(UserWarning, match=r"prox\.Box"):
        run(module := Clamping(), SPIRALCallback(), max_epochs=10)
    assert module.model.weight.abs().max() == 1


def test_a_backbone_that_is_unfrozen_late_is_fitted_and_the_wait_is_cheap():
    class Tuned(Module):
        def training_step(self, batch, batch_idx):
            return super().training_step(batch, 0)["loss"] + self.head.bias.square().sum()

        def on_train_epoch_end(self):
            seen.append(self.fit.seen)

    module, seen = Tuned(lambda m: torch.optim.Adam(m.head.parameters())), []
    module.backbone, module.head = module.fit.model, nn.Linear(1, 1).double()
    del module.model
    with pytest.warns(UserWarning, match="has no effect"):  # of its learning rates
        run(module, SPIRALCallback(PENALTY), L.callbacks.BackboneFinetuning(15), max_epochs=45)
    module.fit.assert_solved()
    assert seen[14] - seen[9] == seen[44] - seen[39] == 5 * 70


def test_a_loss_that_a_callback_changes_late_is_solved():
    class Moving(L.Callback):
        def on_train_epoch_start(self, trainer, module):
            target[0] = 1.0 if trainer.current_epoch < 12 else 3.0

    target = [1.0]
    module = Curve(lambda w, x: (w - target[0] * x).square().mean(), [0.0])
    run(module, SPIRALCallback(), Moving(), loader=DataLoader(torch.ones(4), 2), max_epochs=20)
    assert module.w.item() == pytest.approx(3)


@pytest.mark.parametrize("norm", [False, True])
def test_weight_averaging_gets_its_epochs(norm):
    module = test_sweeps.Module(*[nn.BatchNorm1d(32)] * norm)
    averaging = L.callbacks.StochasticWeightAveraging(1e-2, 6, device="cpu")
    with pytest.warns(UserWarning, match="has no effect"):
        test_sweeps.fit(module, averaging, max_epochs=10)
    assert averaging.n_averaged == 5 and module.net.objective() < 0.1


@pytest.mark.parametrize(
    ("saving", "settings"),
    [
        ({}, {"check_val_every_n_epoch": 50}),
        ({"every_n_epochs": 50}, {}),
        (
            {"every_n_train_steps": 999},
            {"check_val_every_n_epoch": None, "val_check_interval": 999},
        ),
    ],
)
def test_an_early_end_has_its_validation_its_checkpoint_and_its_reason(
    saving, settings, tmp_path, caplog, monkeypatch
):
    monkeypatch.setattr(logging.getLogger("lightning.pytorch"), "propagate", True)
    monkeypatch.setattr(logging.getLogger("lightning"), "propagate", True)
    module, saver = Module(), L.callbacks.ModelCheckpoint(tmp_path, **saving)
    with caplog.at_level(logging.INFO):
        trainer = run(
            module, SPIRALCallback(PENALTY), saver, validation=DataLoader([0]), **settings
        )
    assert trainer.current_epoch < 40 and torch.equal(module.validated[-1], module.fit.weights())
    assert_identical(torch.load(saver.best_model_path)["state_dict"], module.state_dict())
    assert "SPIRAL converged" in caplog.text and "stop_early=False" in caplog.text
    assert trainer.check_val_every_n_epoch == settings.get("check_val_every_n_epoch", 1)


def test_stop_early_overrules_another_callbacks_plans():
    idle = L.callbacks.LambdaCallback(on_train_epoch_end=lambda *_: None)
    assert run(Module(), SPIRALCallback(stop_early=True), idle).current_epoch < 40


class Rows(IterableDataset):
    def __init__(self, rows):
        self.rows = rows

    def __iter__(self):
        return (self.rows[index] for index in torch.randperm(len(self.rows)))


def scaled():
    return MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))


SETTINGS = {
    "accumulation": lambda rows: {
        "accumulate_grad_batches": 2,
        "gradient_clip_val": 1,
        "loader": DataLoader(rows, 16, True),
    },
    "clipping": lambda rows: {"gradient_clip_val": 0.5},
    "scaler": lambda rows: {"plugins": [scaled()], "gradient_clip_val": 1},
    "bfloat16": lambda rows: {"precision": "bf16-mixed"},
    "reloading": lambda rows: {"reload_dataloaders_every_n_epochs": 1},
    "stream": lambda rows: {"loader": DataLoader(Rows(rows), 32)},
    "iterable": lambda rows: {"loader": Batches(rows)},
    "replacement": lambda rows: {
        "loader": DataLoader(rows, 32, sampler=WeightedRandomSampler([1] * 512, 512))
    },
}


class Batches:
    def __init__(self, rows):
        self.rows = rows

    def __iter__(self):
        return iter(DataLoader(self.rows, 32, True))


@pytest.mark.parametrize("name", SETTINGS)
def test_common_settings_train_as_well_as_tuned_adam(name):
    class Scheduled(test_sweeps.Module):
        def configure_optimizers(self):  # a stream obeys it
            adam = torch.optim.Adam(self.parameters(), 3e-2)
            return [adam], [torch.optim.lr_scheduler.CosineAnnealingLR(adam, 12)]

    module = Scheduled()
    settings = {"loader": module.net.loader, **SETTINGS[name](module.net.loader.dataset)}
    trainer = run(module, SPIRALCallback(weight_decay=DECAY), max_epochs=12, **settings)
    assert module.net.objective() < 1.25 * tuned_adam(Net, 12, [3e-2])
    assert trainer.callback_metrics["spiral/objective"] < 0.1


@pytest.mark.parametrize("algorithm", ["norm", "value"])
def test_clipping_leaves_a_convex_fit_exact(algorithm):
    module, clipping = Module(), {"gradient_clip_val": 0.01, "gradient_clip_algorithm": algorithm}
    assert run(module, SPIRALCallback(PENALTY), **clipping).current_epoch < 40
    module.fit.assert_solved()


def test_accumulation_keeps_a_constraint_and_resumes(tmp_path):
    def fit(epochs, **arguments):
        module = test_sweeps.Module()
        module.net.loader = DataLoader(module.net.loader.dataset, 32)
        callback, loader = SPIRALCallback(prox.Box(-0.2, 0.2)), module.net.loader
        arguments |= {"max_epochs": epochs, "accumulate_grad_batches": 2}
        return module, run(module, callback, loader=loader, **arguments)

    fit(2)[1].save_checkpoint(tmp_path / "run.ckpt")
    whole, resumed = (fit(5, ckpt_path=path)[0] for path in (None, tmp_path / "run.ckpt"))
    assert_identical(resumed.state_dict(), whole.state_dict())
    assert whole.net.weights().abs().max() == 0.2


def test_a_skipped_batch_counts_for_nothing():
    class Skipping(Module):
        def training_step(self, batch, batch_idx):
            return None if batch_idx == 0 else super().training_step(batch, batch_idx)

    module = Skipping()
    rows = (torch.cat([9 * part[:16], part]) for part in (module.fit.X, module.fit.y.flip(0)))
    X, y = rows
    y[16:] = module.fit.y
    run(module, SPIRALCallback(PENALTY), loader=DataLoader(TensorDataset(X, y), 16))
    module.fit.assert_solved()


def test_a_skipped_batch_in_a_sweep():
    class Skipping(test_sweeps.Module):
        def training_step(self, batch, batch_idx):
            return None if batch_idx % 5 == 0 else super().training_step(batch, batch_idx)

    test_sweeps.fit(module := Skipping(), max_epochs=10)
    assert module.net.objective() < 0.1


@pytest.mark.parametrize("accumulate", [1, 2])
def test_training_step_may_give_a_weight(accumulate):
    def loss(w, x):
        return {"loss": (w - x[x > 0]).square().mean(), "weight": (x > 0).sum()}

    values = torch.tensor([[1.0, 0, 0, 0], [6, 6, 6, 6]] * 10).double()
    module, loader = Curve(loss, [4.0]), DataLoader(values, 1)
    run(module, SPIRALCallback(), loader=loader, accumulate_grad_batches=accumulate, max_epochs=25)
    assert module.w.item() == pytest.approx(5, abs=1e-6 if accumulate == 1 else 0.05)


def test_a_fit_of_fewer_steps_than_an_epoch_trains():
    module = Module()
    run(module, SPIRALCallback(PENALTY), max_steps=3)
    assert module.fit.objective() < Fit().objective() - 0.1


def test_the_drop_in_does_not_hide_the_callbacks_regularizer():
    module = Module(lambda m: compat.LBFGS(m.parameters()))
    run(module, SPIRALCallback(PENALTY))
    module.fit.assert_solved()


def test_a_pattern_finds_a_tied_weight_under_its_second_name():
    module = Module()
    module.tied = nn.Linear(10, 1, bias=False)
    module.tied.weight = module.model.weight
    run(module, SPIRALCallback({"tied.weight": PENALTY["*weight"]}))
    module.fit.assert_solved()


def test_weight_decay_and_a_rate_of_zero_are_kept():
    def adam(module):
        weights = {"params": [module.model.weight], "weight_decay": 0.5}
        optimizer = torch.optim.Adam([weights, {"params": [module.model.bias], "lr": 0}])
        return [optimizer], [torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: step / 9)]

    run(module := Module(adam), SPIRALCallback())
    ridge = Ridge(0.5 * 70, fit_intercept=False).fit(module.fit.X, module.fit.y)
    assert module.fit.weights().tolist() == pytest.approx([*ridge.coef_, 0], abs=1e-6)


def test_options_that_cannot_be_kept_are_named():
    with pytest.raises(ValueError, match="maximize"):
        run(Module(lambda m: torch.optim.Adam(m.parameters(), maximize=True)), SPIRALCallback())
    with pytest.warns(UserWarning, match=r"decoupled.*SPIRALCallback\(weight_decay="):
        module = Module(lambda m: torch.optim.AdamW(m.parameters()))
        run(module, SPIRALCallback(stop_early=True), max_epochs=1)


def test_a_lazy_module():
    module = Module()
    module.model = module.fit.model = nn.LazyLinear(1, dtype=torch.float64)
    run(module, SPIRALCallback(PENALTY))
    module.fit.assert_solved()


def test_class_weights_are_noticed():
    def loss(w, y):
        return F.cross_entropy(F.pad(w, (1, 0)).expand(len(y), 2), y, w.new_tensor([1, 19]))

    module = Curve(loss, [0.0])
    run(module, SPIRALCallback(), loader=DataLoader((torch.arange(100) < 4).long(), 16))
    assert module.w.item() == pytest.approx(math.log(19 * 4 / 96))
