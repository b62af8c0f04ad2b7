"""Scripts that were written for AdamW, at their usual rates, with the one word changed.

Each takes the class of its optimizers, and returns a cost: the lower, the better.
"""

import copy
import functools
import statistics
from collections.abc import Callable, Iterable
from pathlib import Path
from pydoc_data.topics import topics

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .. import network_tasks
from ..network_tasks import images, mlp
from ..report import Cost, Ratio, geometric_mean, heading, row, unless_missing
from ..tuning import remembered
from . import control
from .contenders import ADAM, KINDS, OURS
from .control import Kind
from .validation import SEEDS


def descend(opt: torch.optim.Optimizer, losses: Iterable[Tensor]) -> None:
    for loss in losses:
        opt.zero_grad()
        loss.backward()
        opt.step()


def small_images(folder: Path | None) -> list[Tensor]:
    """Rows of 14 x 14 pixels from −1 to 1: those to train on, and those held out."""
    return [2 * F.avg_pool2d(X, 2).flatten(1) - 1 for X, _ in images(folder, 20000)]


def gan(folder: Path | None, kind: Kind) -> float:
    """The sliced Wasserstein distance of the samples from held-out images, in the last third."""

    def network(*widths: int) -> nn.Module:
        layers = mlp(*widths)
        return nn.Sequential(*(nn.LeakyReLU(0.2) if type(x) is nn.ReLU else x for x in layers))

    (X, held_out), distances = small_images(folder), []
    maker, judge = network(32, 128, 256, 196).append(nn.Tanh()), network(196, 256, 128, 1)
    opts = [kind(own.parameters(), lr=2e-4, betas=(0.5, 0.999)) for own in (maker, judge)]
    lines = F.normalize(torch.randn(196, 128), dim=0)
    for step in range(1, 1501):
        real, made = X[torch.randint(len(X), (64,))], maker(torch.randn(64, 32))
        descend(opts[0], [F.softplus(-judge(made)).mean()])
        descend(opts[1], [(F.softplus(-judge(real)) + F.softplus(judge(made.detach()))).mean()])
        if step > 1000 and not step % 100:
            samples = maker(torch.randn(len(held_out), 32)).detach()
            ours, theirs = ((own @ lines).sort(0).values for own in (samples, held_out))
            distances.append((ours - theirs).abs().mean().item())
    return statistics.fmean(distances)


def diffusion(folder: Path | None, kind: Kind) -> float:
    """The held-out error of the predicted noise."""

    def loss(clean: Tensor) -> Tensor:
        time, noise = torch.rand(len(clean), 1) * torch.pi / 2, torch.randn_like(clean)
        noisy = time.cos() * clean + time.sin() * noise
        inputs = torch.cat([noisy, (time * torch.arange(1, 17)).cos()], 1)
        return F.mse_loss(model(inputs) + time.sin() * noisy, noise)

    (X, held_out), model = small_images(folder), mlp(212, 256, 256, 196)
    batches = (X[torch.randint(len(X), (64,))] for _ in range(1500))
    descend(kind(model.parameters(), lr=1e-3), map(loss, batches))
    return loss(held_out).item()


def sine_network(folder: Path | None, kind: Kind) -> float:
    """SIREN (Sitzmann et al., 2020) on four in five pixels of a picture: the error on the rest."""

    def error(pixels: Tensor) -> Tensor:
        x = places[pixels]
        for layer in layers[:-1]:
            x = (30 * layer(x)).sin()
        return F.mse_loss(layers[-1](x)[:, 0], picture[pixels])

    picture = F.interpolate(images(folder, 1)[0][0], size=56, mode="bicubic").flatten()
    places, order = torch.cartesian_prod(*[torch.linspace(-1, 1, 56)] * 2), torch.randperm(56**2)
    layers = nn.ModuleList(map(nn.Linear, (2, 64, 64, 64), (64, 64, 64, 1)))
    for layer, bound in zip(layers, (0.5, *[(6 / 64) ** 0.5 / 30] * 3), strict=True):
        nn.init.uniform_(layer.weight, -bound, bound)
    descend(kind(layers.parameters(), lr=1e-4), (error(order[627:]) for _ in range(500)))
    return error(order[:627]).item()


def short_run(folder: Path | None, kind: Kind) -> float:
    """The held-out loss of a classifier after 30 steps at the default rate."""
    ((X, y), (held_out, labels)), model = images(folder, 1920), mlp(784, 128, 64, 10)
    batches = torch.randperm(len(X)).split(64)
    descend(kind(model.parameters()), (F.cross_entropy(model(X[i]), y[i]) for i in batches))
    return F.cross_entropy(model(held_out), labels).item()


def gaussian_process(kind: Kind) -> float:
    """The noise that 50 steps have fitted, over the true one."""

    def loss() -> Tensor:
        length, scale, noise = F.softplus(raw)
        kernel = scale * (-(((x - x[:, None]) / length) ** 2) / 2).exp() + noise * torch.eye(100)
        return (y @ torch.linalg.solve(kernel, y) + kernel.logdet()) / 200

    x, raw = torch.linspace(0, 1, 100), torch.zeros(3, requires_grad=True)
    y = (2 * torch.pi * x).sin() + 0.2 * torch.randn(100)
    descend(kind([raw], lr=0.1), (loss() for _ in range(50)))
    return F.softplus(raw[2]).item() / 0.04


def rates_in_units(kind: Kind) -> float:
    """`A exp(−kt)`, with a rate in the units of each: the root of the mean squared error."""
    t, amplitude, decay = torch.linspace(0, 1e4, 200), torch.tensor(1e3), torch.tensor(1e-4)
    y = 1500 * (-3e-4 * t).exp() + 5 * torch.randn(200)
    groups = [{"params": amplitude.requires_grad_(), "lr": 10}, {"params": decay.requires_grad_()}]
    opt = kind(groups, lr=1e-5, weight_decay=0)
    descend(opt, (F.mse_loss(amplitude * (-decay * t).exp(), y) for _ in range(500)))
    return F.mse_loss(amplitude * (-decay * t).exp(), y).sqrt().item()


def raw_columns(kind: Kind) -> float:
    """The held-out error of an MLP whose 16 inputs have units from 0.01 to 100."""
    X, units = torch.randn(20000, 16), torch.logspace(-2, 2, 16)
    y, X = (X @ torch.randn(16, 4) / 4).tanh().sum(1, keepdim=True), X * units
    model, batches = mlp(16, 64, 64, 1), torch.randint(16000, (2000, 64))
    opt = kind(model.parameters(), lr=3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, len(batches))
    for rows in batches:
        descend(opt, [F.mse_loss(model(X[rows]), y[rows])])
        schedule.step()
    return F.mse_loss(model(X[16000:]), y[16000:]).item()


def exact_fit(kind: Kind) -> float:
    """A linear map that has no noise, in one batch: its mean error in the second half."""

    def loss() -> Tensor:
        errors.append((value := F.mse_loss(model(X), Y)).sqrt().item())
        return value

    X, model, errors = torch.randn(256, 32) @ (torch.eye(32) + 0.1), nn.Linear(32, 16), []
    Y = X @ torch.randn(32, 16) / 4
    descend(kind(model.parameters(), lr=1e-2), (loss() for _ in range(1000)))
    return statistics.fmean(errors[500:])


def physics(kind: Kind) -> float:
    """A network for `u'' = −π² sin πx` with `u(±1) = 0`: its mean error in the last tenth."""

    def loss() -> Tensor:
        (slope,) = torch.autograd.grad((u := model(x)).sum(), x, create_graph=True)
        (bend,) = torch.autograd.grad(slope.sum(), x, create_graph=True)
        errors.append((u - truth).abs().mean().item())
        return (bend + torch.pi**2 * truth).square().mean() + u[[0, -1]].square().mean()

    hidden = nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh()
    model, errors = nn.Sequential(*hidden, nn.Linear(32, 1)), []
    truth = (torch.pi * (x := torch.linspace(-1, 1, 64)[:, None])).sin()
    x.requires_grad_()
    descend(kind(model.parameters(), lr=1e-3), (loss() for _ in range(2000)))
    return statistics.fmean(errors[-200:])


def fine_tuning(kind: Kind, rate: float, steps: int) -> tuple[float, float]:
    """The held-out loss, and the relative change of the encoder's answers on Python's manual."""
    from transformers import AutoTokenizer

    task, model = network_tasks.docstrings(), network_tasks.Classifier().train()
    tokenizer = AutoTokenizer.from_pretrained(network_tasks.PRETRAINED)
    texts = [" ".join(text.split()[20:60]) for text in topics.values() if len(text.split()) > 60]
    other = tokenizer(texts, return_tensors="pt", truncation=True, max_length=24)["input_ids"]
    (X, y), before = task.train, copy.deepcopy(model.encoder).eval()(other).last_hidden_state
    opt = kind([p for p in model.parameters() if p.requires_grad], lr=rate)
    batches = torch.randint(len(X), (steps, 16))
    descend(opt, (F.cross_entropy(model(X[rows]), y[rows]) for rows in batches))
    loss, change = task.judge(model)[1], model.encoder.eval()(other).last_hidden_state - before
    return loss, (change.norm() / before.norm()).item()


def scripts(folder: Path | None) -> dict[str, Callable[[Kind], float]]:
    return {
        "GAN": functools.partial(gan, folder),
        "DQN": control.dqn,
        "PPO": control.ppo,
        "SAC": control.sac,
        "diffusion": functools.partial(diffusion, folder),
        "sine network": functools.partial(sine_network, folder),
        "30 steps of a classifier": functools.partial(short_run, folder),
        "50 steps of a Gaussian process": gaussian_process,
        "rates in units": rates_in_units,
        "columns in raw units": raw_columns,
        "a fit with no noise": exact_fit,
        "physics-informed network": physics,
    }


def costs(label: str, script: Callable) -> list[list]:
    """AdamW's on each seed, and ours."""

    def seeded(name: str, seed: int) -> object:
        torch.manual_seed(seed)
        return script(KINDS[name])

    keys = {seed: f"script {label}, seed {seed}" for seed in SEEDS}
    theirs = [remembered(key, functools.partial(seeded, ADAM, s)) for s, key in keys.items()]
    return [theirs, [seeded(OURS, seed) for seed in SEEDS]]


def run(folder: Path | None) -> list[Ratio]:
    heading("Scripts for AdamW: the cost at the end", ["script", ADAM, OURS, "ratio of the means"])
    ratios = []
    for label, script in scripts(folder).items():
        with unless_missing(label):
            theirs, ours = costs(label, script)
            ratios.append(sum(ours) / sum(theirs))
            row(label, Cost(theirs), Cost(ours), ratios[-1])
    row("geometric mean", "", "", geometric_mean(ratios))
    columns = ["rate", "steps", "held-out loss", "AdamW's", "ratio", "change", "AdamW's", "ratio"]
    heading("Fine-tuning and forgetting", columns)
    for rate, steps in ((2e-5, 200), (1e-4, 200)):
        with unless_missing(f"{rate:g}"):
            script = functools.partial(fine_tuning, rate=rate, steps=steps)
            theirs, ours = torch.tensor(costs(f"fine-tuning {rate} {steps}", script)).mean(1)
            row(rate, steps, *torch.stack([ours, theirs, ours / theirs], 1).flatten().tolist())
    return []
