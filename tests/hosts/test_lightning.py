"""Both optimizers under Lightning and Fabric, with no callback of ours."""

import lightning.fabric
import lightning.pytorch as L
import pytest
import torch
from torch.optim import lr_scheduler
from torch.testing import assert_close
from torch.utils.data import DataLoader

from torch_spiral import SPIRAL, SPIRALW

from ..lightning.test_callback import Module, pytestmark  # noqa: F401
from ..problems import assert_identical
from ..step.models import weights
from .modules import Manual, Network, Thaw, fit, loader, looped, loss_of, resumed

UNTRAINED = Network().error()


def solver(module):
    return SPIRAL(module.parameters())


@pytest.mark.parametrize("clip", [None, 0.01])
def test_a_fit_is_the_plain_loop(clip):
    fit(module := Network(), gradient_clip_val=clip)
    assert_identical(weights(module), looped(Network(), clip=clip))
    assert module.calls == 24 and module.error() < UNTRAINED / 2


def test_accumulated_batches_are_one_large_batch():
    fit(module := Network(), accumulate_grad_batches=2, precision="64-true")
    fit(large := Network(), loader=loader(64), precision="64-true")
    assert_close(weights(module), weights(large), rtol=0, atol=1e-9)


@pytest.mark.parametrize("kind", [SPIRALW, SPIRAL])
def test_manual_optimization_with_two_optimizers(kind):
    def configure(module):
        return [kind(module.backbone.parameters()), kind(module.head.parameters())]

    fit(module := Manual(configure))
    assert_identical(weights(module), looped(Network(configure)))


@pytest.mark.parametrize("configure", [lambda m: SPIRALW(m.parameters()), solver])
def test_training_step_may_skip_batches(configure):
    class Skipping(Network):
        def training_step(self, batch, batch_idx):
            return super().training_step(batch, batch_idx) if batch_idx % 4 else None

    fit(module := Skipping(configure), max_epochs=5)
    assert module.error() < UNTRAINED / 2


@pytest.mark.parametrize("precision", ["32-true", "bf16-true", "bf16-mixed"])
def test_it_resumes_bit_for_bit_with_a_scheduler_and_a_monitor(tmp_path, precision):
    def configure(module):
        opt = SPIRALW(module.parameters())
        cycle = lr_scheduler.OneCycleLR(opt, 1e-2, module.trainer.estimated_stepping_batches)
        return [opt], [{"scheduler": cycle, "interval": "step"}]

    def callbacks():
        return [L.callbacks.LearningRateMonitor(log_momentum=True, log_weight_decay=True)]

    settings = {"precision": precision, "logger": L.loggers.CSVLogger(tmp_path)}
    again, whole = resumed(lambda: Network(configure), callbacks, tmp_path, **settings)
    assert_identical(again, whole)
    assert (whole[0] - weights(Network())[0]).abs().mean() > 0.01


def test_a_fit_that_has_thawed_a_layer_resumes(tmp_path):
    class StaysThawed(Thaw):  # Lightning would freeze the layer again, under AdamW too
        def finetune_function(self, module, epoch, optimizer):
            super().finetune_function(module, epoch, optimizer)
            module.backbone.requires_grad_(epoch > 0)

    def build():
        return Network(lambda module: SPIRALW(module.head.parameters()))

    again, whole = resumed(build, lambda: [StaysThawed()], tmp_path, epoch=2)
    assert_identical(again, whole)
    assert not torch.equal(whole[0], weights(Network())[0])


@pytest.mark.parametrize("name", ["StochasticWeightAveraging", "WeightAveraging"])
def test_weight_averaging(name):
    if not hasattr(L.callbacks, name):
        pytest.skip("it came with Lightning 2.5")
    averaging = getattr(L.callbacks, name)(*[1e-2] * name.startswith("Stochastic"))
    fit(module := Network(), averaging, max_epochs=8)
    assert module.error() < UNTRAINED / 2


def test_fabric_trains_saves_and_resumes(tmp_path):
    fabric, found = lightning.fabric.Fabric(accelerator="cpu"), []
    for epochs in (2, 1):
        model, opt = fabric.setup(own := Network(), own.configure_optimizers())
        if found:
            fabric.load(tmp_path / "saved", {"model": model, "opt": opt})
        for batch in [*fabric.setup_dataloaders(loader())] * epochs:
            opt.zero_grad()
            fabric.backward(loss_of(model, batch))
            fabric.clip_gradients(model, opt, max_norm=0.1)
            opt.step()
        fabric.save(tmp_path / "saved", {"model": model, "opt": opt})
        found = weights(own)
    assert_identical(found, looped(Network(), clip=0.1))


def test_the_solver_takes_bare_steps_on_batches_and_says_so(tmp_path):
    with pytest.warns(UserWarning, match="one batch of many.*SPIRALW.*SPIRALCallback"):
        fit(module := Network(solver), max_epochs=10)
        fit(clipped := Network(solver), max_epochs=10, gradient_clip_val=1e-3)
        assert_identical(*resumed(lambda: Network(solver), list, tmp_path))
    assert module.calls < 90 and max(module.error(), clipped.error()) < UNTRAINED / 10
    assert not torch.equal(weights(module)[0], weights(clipped)[0])


@pytest.mark.parametrize("copies", [1, 10])
def test_the_solver_still_solves_a_full_batch(copies):
    module = Module(lambda module: SPIRAL(module.fit.groups()))
    whole = DataLoader([(module.fit.X, module.fit.y)] * copies, batch_size=None)
    fit(module, loader=whole, max_epochs=40 // copies)
    module.fit.assert_solved()


def test_a_solver_that_needs_full_passes_names_the_callback():
    for options in ({"data": loader()}, {"sweep": "cyclic"}):
        with pytest.raises(ValueError, match="SPIRALCallback"):
            fit(Network(lambda m, options=options: SPIRAL(m.parameters(), **options)))
