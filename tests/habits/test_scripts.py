"""Loops in the manner of popular training scripts. Each runs with Adam and with us.

A script takes a function that builds an optimizer, and returns a figure that should be low.
"""

import copy
import math
from functools import partial

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import prune
from torch.nn.utils.rnn import pad_sequence
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn, update_bn
from torch.utils.data import DataLoader

from torch_spiral import SPIRAL, SPIRALW

from ..sweep.networks import Net, digits

SCRIPTS = {}
EPOCHS = 30  # enough for the quasi-Newton iteration to get its turn


def script(function):
    SCRIPTS[function.__name__] = function
    return function


class Trainer:
    """The two lines in which the loops differ."""

    def __init__(self, kind, parameters, loader=None):
        self.loader, self.shows = loader, kind == "loop" and loader is not None
        if isinstance(kind, float):
            self.opt = torch.optim.Adam(parameters, kind)
        elif callable(kind):
            self.opt = kind(parameters)
        else:
            self.opt = SPIRAL(parameters, loader if self.shows else None)

    def epochs(self, count=EPOCHS):
        for _ in range(count):
            yield from self.opt.batches() if self.shows else self.loader

    def step(self, loss, before=lambda: None):
        self.opt.zero_grad()
        loss.backward()
        before()
        self.opt.step(**({"loss": loss} if self.shows else {}))


def error(net, model=None):
    with torch.no_grad():
        return F.cross_entropy((model or net.model).eval()(net.X), net.y).item()


def trained(epochs=8):
    net = Net(batch_size=64)
    trainer = Trainer(1e-2, net.model.parameters(), net.loader)
    for batch in trainer.epochs(epochs):
        trainer.step(net.loss(batch))
    return net


@script
def mean_teacher(kind):
    net = Net(nn.BatchNorm1d(32), batch_size=64)
    teacher = AveragedModel(net.model, multi_avg_fn=get_ema_multi_avg_fn(0.9), use_buffers=True)
    trainer = Trainer(kind, net.model.parameters(), net.loader)
    for x, y, _ in trainer.epochs():
        with torch.no_grad():
            target = teacher.eval()(x).softmax(1)
        logits = net.model(x)
        trainer.step(F.cross_entropy(logits, y) + F.mse_loss(logits.softmax(1), target))
        teacher.update_parameters(net.model)
    return error(net, teacher)


@script
def distillation(kind):
    teacher, net = trained().model.eval(), Net(seed=1, batch_size=64)
    trainer = Trainer(kind, net.model.parameters(), net.loader)

    def divergence(x):
        soft = F.log_softmax(net.model(x) / 2, 1), F.softmax(teacher(x).detach() / 2, 1)
        return 4 * F.kl_div(*soft, reduction="batchmean")

    for x, _, _ in trainer.epochs():
        trainer.step(divergence(x))
    return divergence(net.X).item()


@script
def gan(kind):
    spread = torch.tensor([0.5, 1])
    data = torch.randn(1024, 2) * spread + 2
    generator, critic = (
        nn.Sequential(nn.Linear(2, 32), nn.LeakyReLU(0.2), nn.Linear(32, out)) for out in (2, 1)
    )
    first = Trainer(kind, critic.parameters(), DataLoader(data, 64, shuffle=True))
    second, distances = Trainer(kind, generator.parameters()), []
    for real in first.epochs(80):
        fake = generator(torch.randn(len(real), 2))
        first.step(F.softplus(-critic(real)).mean() + F.softplus(critic(fake.detach())).mean())
        second.step(F.softplus(-critic(fake)).mean())
        distances.append(((fake.mean(0) - 2).norm() + (fake.std(0) - spread).norm()).item())
    return np.median(distances[-160:])


@script
def two_optimizers(kind):
    net = Net(batch_size=64)
    body = Trainer(kind, net.model[0].parameters(), net.loader)
    head = torch.optim.SGD(net.model[-1].parameters(), 0.05)
    for batch in body.epochs():
        head.zero_grad()
        body.step(net.loss(batch))
        head.step()
    return error(net)


@script
def mixup(kind):
    net, rng = Net(batch_size=64), np.random.default_rng(0)
    trainer = Trainer(kind, net.model.parameters(), net.loader)
    for x, y, _ in trainer.epochs():
        share = rng.beta(0.4, 0.4)
        logits = net.model(share * x + (1 - share) * x.flip(0))
        losses = F.cross_entropy(logits, y), F.cross_entropy(logits, y.flip(0))
        trainer.step(share * losses[0] + (1 - share) * losses[1])
    return error(net)


@script
def language_model_with_padding(kind):
    rows = [(torch.arange(2 + i % 9) * (1 + i % 3) + i) % 12 + 1 for i in range(96)]
    loader = DataLoader(rows, 16, True, collate_fn=lambda rows: pad_sequence(rows, True))
    table, gru, head = nn.Embedding(13, 16, 0), nn.GRU(16, 16, batch_first=True), nn.Linear(16, 13)
    head.weight = table.weight
    parameters = [*nn.ModuleList([table, gru, head]).parameters()]

    def loss(tokens):
        logits = head(gru(table(tokens[:, :-1]))[0])
        return F.cross_entropy(logits.transpose(1, 2), tokens[:, 1:], ignore_index=0)

    trainer = Trainer(kind, parameters, loader)
    for tokens in trainer.epochs():
        trainer.step(loss(tokens), lambda: nn.utils.clip_grad_norm_(parameters, 0.25))
    return loss(pad_sequence(rows, True)).item()


@script
def lora(kind):
    net = trained()
    base, frozen = net.model[0], copy.deepcopy(net.model.requires_grad_(False).state_dict())
    down, up = nn.Linear(64, 8, bias=False), nn.Linear(8, 32, bias=False)
    nn.init.zeros_(up.weight)
    trainer = Trainer(kind, [*net.model.parameters(), down.weight, up.weight], net.loader)

    def loss(x, y):
        return F.cross_entropy(net.model[1:](base(x) + up(down(x))), (y + 1) % 10)

    for x, y, _ in trainer.epochs():
        trainer.step(loss(x, y))
    torch.testing.assert_close(net.model.state_dict(), frozen, rtol=0, atol=0)
    return loss(net.X, net.y).item()


@script
def early_stopping_with_a_restore(kind):
    net, best = Net(nn.Dropout(0.1), batch_size=64), (math.inf, None)
    X, y = torch.tensor(digits()[0][400:]).float(), torch.tensor(digits()[1][400:])
    loader = DataLoader(torch.utils.data.Subset(net.loader.dataset, range(400)), 64, True)
    trainer = Trainer(kind, net.model.parameters(), loader)
    for epoch in range(20):
        net.model.train()
        for batch in trainer.epochs(1):
            trainer.step(net.loss(batch))
        if (found := F.cross_entropy(net.model.eval()(X), y).item()) < best[0]:
            best = found, copy.deepcopy(net.model.state_dict())
        if epoch % 5 == 4:
            net.model.load_state_dict(best[1])
    assert F.cross_entropy(net.model(X), y).item() == best[0]
    return best[0]


@script
def variational_autoencoder(kind):
    net, encoder = Net(batch_size=64), nn.Sequential(nn.Linear(64, 32), nn.Tanh(), nn.Linear(32, 8))
    decoder, seen = nn.Sequential(nn.Linear(4, 32), nn.Tanh(), nn.Linear(32, 64)), []
    trainer = Trainer(kind, [*encoder.parameters(), *decoder.parameters()], net.loader)
    for step, (x, _, _) in enumerate(trainer.epochs()):
        mean, log = encoder(x).chunk(2, 1)
        logits = decoder(mean + torch.randn_like(mean) * (log / 2).exp())
        fit = F.binary_cross_entropy_with_logits(logits, x, reduction="sum") / len(x)
        divergence = (mean**2 + log.exp() - 1 - log).sum(1).mean() / 2
        trainer.step(fit + min(step / 100, 1) * divergence)
        seen.append((fit + divergence).item())
    return np.mean(seen[-16:]) - 20  # most of it is the entropy of the pixels


@script
def adversarial_training(kind):
    net = Net(batch_size=64)
    trainer = Trainer(kind, net.model.parameters(), net.loader)
    for x, y, _ in trainer.epochs():
        x = x.clone().requires_grad_()
        F.cross_entropy(net.model(x), y).backward()
        trainer.step(F.cross_entropy(net.model(x.detach() + 0.05 * x.grad.sign()), y))
    return error(net)


@script
def gradual_pruning(kind):
    net = Net(batch_size=64)
    trainer = Trainer(kind, net.model.parameters(), net.loader)
    for _ in range(5):
        prune.l1_unstructured(net.model[0], "weight", 0.25)
        for batch in trainer.epochs(6):
            trainer.step(net.loss(batch))
    return error(net)


@script
def unfreezing_then_averaging(kind):
    net = Net(nn.BatchNorm1d(32), batch_size=64)
    net.model[0].requires_grad_(False)
    trainer, average = Trainer(kind, net.model.parameters(), net.loader), AveragedModel(net.model)
    for epoch in range(EPOCHS):
        net.model[0].requires_grad_(epoch >= 5)
        for batch in trainer.epochs(1):
            trainer.step(net.loss(batch))
        if epoch >= 20:
            average.update_parameters(net.model)
    update_bn(net.loader, average)
    return error(net, average)


@script
def truncated_backpropagation(kind):
    wave = (torch.arange(8 * 161) * 0.3).sin().view(8, 161, 1)
    chunks = [(wave[:, t : t + 20], wave[:, t + 1 : t + 21]) for t in range(0, 160, 20)]
    rnn, head, hidden = nn.GRU(1, 16, batch_first=True), nn.Linear(16, 1), None
    trainer = Trainer(kind, [*rnn.parameters(), *head.parameters()], chunks)
    for x, y in trainer.epochs(20):
        states, hidden = rnn(x, None if x is chunks[0][0] else hidden.detach())
        trainer.step(F.mse_loss(head(states), y))
    return F.mse_loss(head(rnn(wave[:, :-1])[0]), wave[:, 1:]).item()


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_script_ends_about_as_well_as_with_adam_and_raises_no_warning(name):
    def run(kind):
        torch.manual_seed(0)
        return SCRIPTS[name](kind)

    adam = run(rate := 1e-3 if name == "gan" else 1e-2)  # the better of the two for each
    kinds = {"bare": "bare", "loop": "loop", "found": SPIRALW, "given": partial(SPIRALW, lr=rate)}
    ours = {label: run(kind) for label, kind in kinds.items()}
    if name == "gan":  # without a rate it may be slow, but it must beat an untrained generator
        assert max(ours.pop(label) for label in ("bare", "loop", "found")) < run(0.0)
    assert max(ours.values()) < 1.5 * adam + 0.01, (ours, adam)
