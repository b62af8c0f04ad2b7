"""The callback keeps what the module's own optimizer has asked for."""

import pytest
import torch
from torch.optim import SGD, Adam, AdamW, lr_scheduler

from torch_spiral import SPIRAL, SPIRALW, prox
from torch_spiral.lightning import SPIRALCallback

from ..hosts.modules import Manual, Network, Thaw, fit, looped, resumed
from ..problems import assert_identical
from ..step.models import weights
from .test_callback import pytestmark  # noqa: F401

SPARSE = {"*weight": prox.L1(3e-3)}


def two_rates(kind, **options):
    def configure(module):
        slow = {"params": module.backbone.parameters(), "lr": 1e-5}
        return kind([slow, {"params": module.head.parameters()}], lr=3e-3, **options)

    return configure


def scheduled(kind):
    def configure(module):
        opt = kind(module.parameters())
        return [opt], [{"scheduler": lr_scheduler.OneCycleLR(opt, 1e-2, 40), "interval": "step"}]

    return configure


@pytest.mark.parametrize(("kind", "decay"), [(AdamW, 0.1), (AdamW, 0), (Adam, 0), (SGD, 0)])
def test_adams_rates_and_any_decay_and_ratios_are_spiralws(kind, decay):
    trainer = fit(module := Network(two_rates(kind, weight_decay=decay)), SPIRALCallback())
    ours = two_rates(SPIRALW, weight_decay=decay, find_rate=kind is SGD)
    assert_identical(weights(module), looped(Network(ours)))
    moves = [(a - b).abs().mean() for a, b in zip(weights(module), weights(Network()), strict=True)]
    assert moves[0] < 0.02 * moves[-2]
    objective = trainer.callback_metrics["spiral/objective"].item()
    assert objective == pytest.approx(module.error(), rel=0.2)


def test_the_modules_schedule_carries_over():
    fit(module := Network(scheduled(AdamW)), SPIRALCallback())
    fit(twin := Network(scheduled(SPIRALW)))
    assert_identical(weights(module), weights(twin))


@pytest.mark.parametrize("kind", [Adam, SPIRAL])
def test_a_stream_obeys_the_modules_schedule(kind):
    def configure(module, kind=kind, **options):
        opt = kind(module.parameters(), lr=1e-2, **options)
        return [opt], [lr_scheduler.ExponentialLR(opt, 0.3)]

    fit(module := Network(configure), SPIRALCallback(), accumulate_grad_batches=2)
    twin = Network(lambda module: configure(module, SPIRALW, weight_decay=0))
    fit(twin, accumulate_grad_batches=2)
    assert_identical(weights(module), weights(twin))


@pytest.mark.parametrize("start_epoch", [0, 1])
def test_a_stream_resumes_at_its_scheduled_rate(tmp_path, start_epoch):
    def callbacks():
        return [SPIRALCallback(SPARSE, start_epoch=start_epoch)]

    def build():
        return Network(scheduled(Adam))

    assert_identical(*resumed(build, callbacks, tmp_path, accumulate_grad_batches=2))


def test_a_strong_decay_shrinks_the_weights_and_the_peak_of_a_cycle_is_no_cap():
    norms = []
    for decay in (1e-2, 30):
        module = Network(scheduled(lambda p, decay=decay: AdamW(p, weight_decay=decay)))
        fit(module, SPIRALCallback())
        norms.append(weights(module)[0].norm())
    assert norms[1] < 0.8 * norms[0]


@pytest.mark.parametrize("kind", [AdamW, Adam, SPIRALW])
def test_the_module_can_ask_for_its_scheduler(kind):
    class Asking(Network):
        def on_train_epoch_end(self):
            self.rate = self.lr_schedulers().get_last_lr()[0]

    fit(theirs := Asking(scheduled(Adam)))
    fit(ours := Asking(scheduled(kind)), SPIRALCallback())
    assert ours.rate == theirs.rate and ours.error() < Network().error() / 2


@pytest.mark.parametrize("kind", [Network, Manual])
def test_to_a_spiralw_it_only_adds_its_regularizers(kind):
    def ruled(module):
        matrices, vectors = ([p for p in module.parameters() if p.ndim == n] for n in (2, 1))
        return SPIRALW(
            [{"params": matrices, "regularizer": SPARSE["*weight"]}, {"params": vectors}]
        )

    trainer = fit(module := kind(), SPIRALCallback(SPARSE))
    torch.testing.assert_close(weights(module), looped(Network(ruled)), rtol=0, atol=1e-4)
    zeros = torch.cat([p.flatten() == 0 for p in weights(module)]).float().mean()
    assert 0 < zeros == pytest.approx(trainer.callback_metrics["spiral/sparsity"])


def test_what_a_spiralw_cannot_obey_is_refused():
    with pytest.raises(ValueError, match="Leave out measure, tol"):
        fit(Network(), SPIRALCallback(tol=1e-3, measure=True))
    mixed = Manual(lambda m: [SPIRALW(m.backbone.parameters()), Adam(m.head.parameters())])
    with pytest.raises(ValueError, match="cannot apply"):
        fit(mixed, SPIRALCallback(SPARSE))


@pytest.mark.parametrize("start_epoch", [0, 1, 3])
def test_a_replaced_adamw_resumes_with_its_scheduler(tmp_path, start_epoch):
    def callbacks():
        return [SPIRALCallback(SPARSE, start_epoch=start_epoch)]

    assert_identical(*resumed(lambda: Network(scheduled(AdamW)), callbacks, tmp_path))


@pytest.mark.parametrize(
    ("kind", "start_epoch", "order"),
    [
        (Adam, 0, 1),
        (Adam, 1, -1),
        (Adam, 2, 1),
        (AdamW, 0, -1),
        (AdamW, 2, 1),
        (SPIRALW, 0, 1),
        (lambda p: SPIRAL(p, regularizer=prox.L1(0.001)), 0, -1),
    ],
)
def test_a_fit_that_has_thawed_a_layer_resumes(tmp_path, kind, start_epoch, order):
    def callbacks():
        return [SPIRALCallback(SPARSE, start_epoch=start_epoch), Thaw()][::order]

    def build():
        return Network(lambda module: kind(module.head.parameters()))

    again, whole = resumed(build, callbacks, tmp_path, epoch=2)
    assert_identical(again, whole)
    assert not torch.equal(whole[0], weights(Network())[0])
