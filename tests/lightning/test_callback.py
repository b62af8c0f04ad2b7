import importlib

import lightning.pytorch as L
import pytest
import torch
import torchmetrics
from torch.utils.data import DataLoader, Subset

from torch_spiral import SPIRAL, ConvergenceWarning, prox
from torch_spiral.lightning import SPIRALCallback

from ..problems import PAPER, STRENGTH, Fit, assert_identical

pytestmark = pytest.mark.filterwarnings(
    "ignore", "error:::torch_spiral", "ignore:SPIRALCallback trains"
)
PENALTY = {"*weight": prox.L1(STRENGTH)}


class Steps:
    """An ordinary module, for either import name."""

    def __init__(self, configure=None, samples=70):
        super().__init__()
        self.fit, self.configure = Fit(samples=samples), configure
        self.model, self.count = self.fit.model, torchmetrics.SumMetric()
        self.outputs, self.totals, self.validated = [], [], []

    def training_step(self, batch, batch_idx):
        loss = self.fit.loss(batch)
        self.count.update(len(batch[1]))
        self.outputs.append(len(batch[1]))
        self.log("samples", float(len(batch[1])), on_step=False, on_epoch=True, reduce_fx="sum")
        return {"loss": loss}

    def on_train_epoch_end(self):
        self.totals.append(
            (
                self.count.compute().item(),
                sum(self.outputs),
                self.trainer.callback_metrics["samples"].item(),
            )
        )
        self.count.reset()
        self.outputs.clear()

    def validation_step(self, batch):
        self.validated.append(self.fit.weights())

    def configure_optimizers(self):
        if self.configure:
            return self.configure(self)
        adam = torch.optim.Adam(self.parameters(), 0.05)
        return [adam], [torch.optim.lr_scheduler.StepLR(adam, 1, 0.9)]


class Module(Steps, L.LightningModule):
    pass


def run(module, *callbacks, package=L, loader=None, validation=None, ckpt_path=None, **settings):
    quiet = {
        "logger": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
    }
    checkpoints = any(isinstance(callback, L.callbacks.ModelCheckpoint) for callback in callbacks)
    trainer = package.Trainer(
        callbacks=list(callbacks),
        accelerator="cpu",
        enable_checkpointing=checkpoints,
        **{**quiet, "max_epochs": 60, **settings},
    )
    trainer.fit(
        module, module.fit.loader if loader is None else loader, validation, ckpt_path=ckpt_path
    )
    return trainer


@pytest.mark.parametrize("name", ["lightning.pytorch", "pytorch_lightning"])
def test_an_unchanged_module_reaches_scikit_learns_solution_and_stops(name):
    package = importlib.import_module(name)
    module = type("Module", (Steps, package.LightningModule), {})()

    class Data(package.LightningDataModule):
        def train_dataloader(self):
            return DataLoader(module.fit.loader.dataset, 16, shuffle=True)

    with pytest.warns(UserWarning, match="drops Adam with its lr and StepLR"):
        trainer = run(
            module,
            SPIRALCallback(PENALTY),
            package=package,
            loader=Data(),
            enable_progress_bar=True,
        )
    module.fit.assert_solved()
    metrics = {key: value.item() for key, value in trainer.callback_metrics.items()}
    assert trainer.current_epoch < 30 and metrics["spiral/residual"] <= 1e-8
    assert metrics["spiral/passes"] == module.fit.seen / 70
    assert metrics["spiral/objective"] == pytest.approx(module.fit.objective(), rel=1e-13)
    assert metrics["spiral/sparsity"] == pytest.approx(
        (module.fit.weights() == 0).double().mean().item()
    )
    assert metrics["spiral/stepsize"] == trainer.optimizers[0].param_groups[0]["lr"]


@pytest.mark.parametrize("options", [{}, PAPER], ids=["default", "paper"])
def test_epochs_are_the_plain_iterations_and_count_each_sample_once(options):
    module, plain = Module(lambda m: SPIRAL(m.fit.groups(), **options)), Fit()
    run(
        module, SPIRALCallback(), validation=DataLoader([0]), max_epochs=5, val_check_interval=1
    )  # only moved weights
    assert module.totals == [(70, 70, 70)] * 5
    opt, accepted = plain.optimizer(**options), []
    for _ in range(5):
        opt.step(plain.loss)
        accepted.append(plain.weights())
    assert_identical(module.validated, accepted)


@pytest.mark.parametrize(
    ("start_epoch", "step"), [(0, 15), (0, 13), (2, 5), (2, 10), (2, 20), (2, 22)]
)
def test_a_resumed_fit_is_the_same_bit_for_bit(tmp_path, start_epoch, step):
    def fit(*callbacks, **settings):
        module = Module()
        trainer = run(
            module,
            SPIRALCallback(PENALTY, start_epoch=start_epoch),
            *callbacks,
            max_epochs=8,
            precision="64-true",
            **settings,
        )
        assert isinstance(trainer.optimizers[0], SPIRAL)
        return module.fit.weights()

    every = {"every_n_train_steps": 1} if step % 5 else {}
    whole = fit(L.callbacks.ModelCheckpoint(tmp_path, "{step}", save_top_k=-1, **every))
    assert torch.equal(fit(ckpt_path=tmp_path / f"step={step}.ckpt"), whole)


def test_it_takes_over_from_adam():
    adam, module = Module(), Module()
    run(adam, max_epochs=3)
    run(module, SPIRALCallback(PENALTY, start_epoch=3), validation=DataLoader([0]))
    assert torch.equal(module.validated[2], adam.fit.weights())
    module.fit.assert_solved()


def test_monitors_see_the_logs(tmp_path):
    module = Module()
    best = L.callbacks.ModelCheckpoint(tmp_path, monitor="spiral/objective")
    stopping = L.callbacks.EarlyStopping("spiral/objective", min_delta=1e-2, patience=1)
    trainer = run(module, SPIRALCallback(PENALTY), best, stopping, validation=DataLoader([0]))
    assert 1 < trainer.current_epoch < 10
    assert torch.equal(
        torch.load(best.best_model_path, weights_only=True)["state_dict"]["model.weight"],
        module.model.weight,
    )


@pytest.mark.parametrize("limit", [2, 0.4])
def test_limit_train_batches_defines_the_problem(limit):
    module, plain = Module(), Fit()
    run(module, SPIRALCallback(PENALTY), limit_train_batches=limit, min_epochs=40)
    SPIRAL(plain.groups(), DataLoader(Subset(plain.loader.dataset, range(32)), 16)).solve(
        plain.loss, progress=False
    )
    torch.testing.assert_close(module.fit.weights(), plain.weights(), atol=1e-6, rtol=0)


def test_fast_dev_run_and_an_epoch_cut_short():
    quick, cut, whole = Module(), Module(), Module()
    run(quick, SPIRALCallback(), fast_dev_run=True)
    assert quick.totals == [(16, 16, 16)] and not torch.equal(quick.fit.weights(), Fit().weights())
    run(cut, SPIRALCallback(), max_steps=12)
    run(whole, SPIRALCallback(), max_epochs=2)
    assert torch.equal(cut.fit.weights(), whole.fit.weights())


def test_batch_norm_and_dropout_match_the_plain_loop():
    module, plain = Module(), Fit()
    for fit in (module.fit, plain):
        fit.model = torch.nn.Sequential(
            fit.model, torch.nn.BatchNorm1d(1).double(), torch.nn.Dropout(0.2)
        )
    module.model = module.fit.model
    run(
        module,
        SPIRALCallback(lr=100.0),
        validation=DataLoader([0]),
        max_epochs=6,
        val_check_interval=2,
    )
    plain.iterate(SPIRAL(plain.model.parameters(), plain.loader, lr=100.0), times=6)
    assert_identical(module.model.state_dict(), plain.model.state_dict())


class Curve(L.LightningModule):
    """Two weights, and any loss of them."""

    def __init__(self, loss, start):
        super().__init__()
        self.loss, self.w = loss, torch.nn.Parameter(torch.tensor(start, dtype=torch.float64))

    def training_step(self, batch):
        return self.loss(self.w, batch)

    def configure_optimizers(self):
        return SPIRAL(self.parameters())


@pytest.mark.parametrize("stop_early", [True, False])
def test_raw_units_are_solved(stop_early):
    module = Curve(lambda w, x: (w[0] * x + w[1] - (x - 19998)).square().mean(), [0.0, 0.0])
    loader = DataLoader(torch.tensor([19999, 20000, 20001.0]).double(), 2)
    trainer = run(module, SPIRALCallback(stop_early=stop_early), loader=loader, max_epochs=40)
    assert module.w.tolist() == pytest.approx([1, -19998], rel=1e-7)
    assert (trainer.current_epoch < 40) == stop_early


def test_separable_classes_end_the_fit_with_that_cause():
    module = Curve(lambda w, x: torch.nn.functional.softplus(-w[0] * x).mean(), [0.0, 0.0])
    with pytest.warns(ConvergenceWarning, match="no minimiser"):
        run(module, SPIRALCallback(), loader=DataLoader(torch.tensor([1.0, 2.0]).double(), 2))


def test_a_trial_outside_a_distributions_domain_is_rejected():
    scales = []

    def loss(w, x):
        scales.append(w[1].item())
        return -torch.distributions.Normal(w[0], w[1]).log_prob(x).mean()

    module, loader = Curve(loss, [0.0, 1.0]), DataLoader(torch.tensor([0.9, 1, 1.1]).double(), 2)
    trainer = run(module, SPIRALCallback(), loader=loader)
    assert min(scales) < 0 and "training_step" not in vars(trainer.strategy)
    assert module.w.tolist() == pytest.approx([1, 0.0816497], rel=1e-5)


def test_a_stall_ends_the_fit_with_its_cause():
    with pytest.warns(ConvergenceWarning, match="lipschitz is too small"):
        assert run(Module(), SPIRALCallback(lipschitz=1e-3)).current_epoch == 2


def test_modules_and_loaders_that_cannot_work_are_refused():
    manual, module = Module(), Module()
    manual.automatic_optimization = False
    with pytest.raises(ValueError, match="automatic_optimization"):
        run(manual, SPIRALCallback())
    with pytest.raises(ValueError, match=r"accumulate_grad_batches.*measure="):
        run(module, SPIRALCallback(measure=True), accumulate_grad_batches=2)
    with pytest.raises(ValueError, match="matches none"):
        run(module, SPIRALCallback({"wieght": prox.L1(1)}))
    with pytest.raises(TypeError, match="momentum"):
        SPIRALCallback(momentum=0.9)
