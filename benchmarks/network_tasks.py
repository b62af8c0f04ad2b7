"""Ordinary networks with their data, in float32 and with torch's initialisation."""

import ast
import functools
import sysconfig
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from pydoc_data.topics import topics

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from . import datasets
from .report import MissingError

Rows = tuple[Tensor, Tensor]
PRETRAINED = "sentence-transformers/all-MiniLM-L6-v2"
PACKAGES = ("asyncio", "distutils", "email", "idlelib", "logging", "tkinter", "unittest", "xml")


def cross_entropy(outputs: Tensor, targets: Tensor) -> Tensor:
    return F.cross_entropy(outputs.flatten(0, -2), targets.flatten())


@dataclass(eq=False)
class Task:
    """The objective is the mean loss on `train`, plus a weight decay on every parameter."""

    build: Callable[[], nn.Module]
    train: Rows
    test: Rows
    batch_size: int = 128
    loss: Callable[[Tensor, Tensor], Tensor] = cross_entropy
    decay: float = 1e-4
    label: str = ""

    def model(self, seed: int) -> nn.Module:
        torch.manual_seed(seed)
        return self.build().train()

    def epoch(self) -> Iterator[Rows]:
        X, y = self.train
        return ((X[rows], y[rows]) for rows in torch.randperm(len(X)).split(self.batch_size))

    @torch.no_grad()
    def judge(self, model: nn.Module) -> tuple[float, float, float]:
        """The objective, the test loss and the test accuracy, in `eval()` mode."""
        model.eval()
        seen, unseen = (torch.cat([*map(model, X.split(512))]) for X, _ in (self.train, self.test))
        model.train()
        squares = sum(p.square().sum() for p in model.parameters() if p.requires_grad)
        objective, y = self.loss(seen, self.train[1]) + self.decay / 2 * squares, self.test[1]
        right = torch.nan if y.is_floating_point() else (unseen.argmax(-1) == y).float().mean()
        return float(objective), float(self.loss(unseen, y)), float(right)


class Residual(nn.Sequential):
    def forward(self, x: Tensor) -> Tensor:
        return x + super().forward(x)


class Transformer(nn.Module):
    def __init__(self, symbols: int) -> None:
        super().__init__()
        self.symbols, self.places = nn.Embedding(symbols, 48), nn.Embedding(32, 48)
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(48, 2, 96, 0.0, "gelu", batch_first=True, norm_first=True)
            for _ in range(2)
        )
        self.head = nn.Sequential(nn.LayerNorm(48), nn.Linear(48, symbols))

    def forward(self, x: Tensor) -> Tensor:
        x, mask = self.symbols(x) + self.places.weight, torch.ones(32, 32).triu(1).bool()
        for layer in self.layers:
            x = layer(x, mask, is_causal=True)
        return self.head(x)


class Recurrent(nn.Module):
    def __init__(self, symbols: int) -> None:
        super().__init__()
        self.symbols, self.head = nn.Embedding(symbols, 32), nn.Linear(64, symbols)
        self.lstm = nn.LSTM(32, 64, batch_first=True)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.lstm(self.symbols(x))[0])


class Classifier(nn.Module):
    """The first two layers of a pretrained encoder, under a new head."""

    def __init__(self) -> None:
        from transformers import AutoModel

        super().__init__()
        self.encoder = AutoModel.from_pretrained(
            PRETRAINED, num_hidden_layers=2, add_pooling_layer=False
        )
        self.encoder.embeddings.requires_grad_(False)
        self.head = nn.Linear(384, len(PACKAGES))

    def forward(self, x: Tensor) -> Tensor:
        real = (x != 0)[..., None]
        states = self.encoder(x, attention_mask=x != 0).last_hidden_state
        return self.head((states * real).sum(1) / real.sum(1))


def mlp(*widths: int) -> nn.Module:
    layers = [part for pair in zip(widths, widths[1:]) for part in (nn.Linear(*pair), nn.ReLU())]  # noqa: B905, RUF007
    return nn.Sequential(nn.Flatten(), *layers[:-1])


def cnn() -> nn.Module:
    layers = nn.Conv2d(1, 8, 5, 2, 2), nn.ReLU(), nn.Conv2d(8, 16, 5, 2, 2), nn.ReLU()
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(784, 10))


def resnet() -> nn.Module:
    def stage(inputs: int, outputs: int, size: int = 3, stride: int = 1) -> list[nn.Module]:
        convolution = nn.Conv2d(inputs, outputs, size, stride, 1, bias=False)
        return [convolution, nn.BatchNorm2d(outputs), nn.ReLU()]

    first = *stage(1, 16, 4, 4), Residual(*stage(16, 16), *stage(16, 16))
    second = *stage(16, 32, 3, 2), Residual(*stage(32, 32))
    return nn.Sequential(*first, *second, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(32, 10))


def zero_started() -> nn.Module:
    """Each residual branch, and the head, starts at zero."""
    blocks = [
        Residual(
            nn.LayerNorm(64), nn.Linear(64, 128), nn.GELU(), nn.Dropout(0.1), nn.Linear(128, 64)
        )
        for _ in range(2)
    ]
    model = nn.Sequential(nn.Flatten(), nn.Linear(784, 64), *blocks, nn.Linear(64, 10))
    for layer in (*(block[-1] for block in blocks), model[-1]):
        for p in layer.parameters():
            nn.init.zeros_(p)
    return model


@functools.cache
def _fashion(folder: Path | None) -> Rows:
    X, y = map(torch.from_numpy, datasets.fashion_mnist(folder))
    return X.view(-1, 1, 28, 28), y


def images(folder: Path | None, count: int, unit: float = 1.0) -> tuple[Rows, Rows]:
    """The first so many of Fashion-MNIST, and its last 5000 for the test."""
    X, y = _fashion(folder)
    return (X[:count] * unit, y[:count]), (X[-5000:] * unit, y[-5000:])


def characters(build: Callable[[int], nn.Module], batch_size: int = 128) -> Task:
    """The next character of Python's manual, in rows of 32."""
    text = "".join(topics.values())
    codes = {symbol: code for code, symbol in enumerate(sorted(set(text)))}
    rows = torch.tensor([codes[symbol] for symbol in text]).unfold(0, 33, 33)
    rows = rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))]
    parts = ((part[:, :-1], part[:, 1:]) for part in (rows[:4096], rows[-1024:]))
    return Task(lambda: build(len(codes)), *parts, batch_size)


def delays() -> Task:
    """The delay of a flight in minutes, from an embedding of each of six columns."""
    A, minutes = datasets.flights()
    X, y = torch.tensor(A.indices).view(-1, 6).long(), torch.tensor(minutes).float()[:, None]
    return Task(
        lambda: nn.Sequential(nn.Embedding(A.shape[1], 16), mlp(96, 64, 1)),
        (X[:20000], y[:20000]),
        (X[-5000:], y[-5000:]),
        loss=F.smooth_l1_loss,
    )


@functools.cache
def docstrings() -> Task:
    """Which package of the standard library a docstring comes from."""
    try:
        from transformers import AutoTokenizer, logging

        logging.set_verbosity_error()
        logging.disable_progress_bar()
        tokenizer = AutoTokenizer.from_pretrained(PRETRAINED)
    except (ImportError, OSError) as error:
        raise MissingError(f"transformers and {PRETRAINED} from huggingface.co.") from error
    labels, kinds = {}, (ast.FunctionDef, ast.ClassDef)
    for label, package in enumerate(PACKAGES):
        for file in sorted(Path(sysconfig.get_path("stdlib"), package).rglob("*.py")):
            if "test" not in file.parent.name.removeprefix("unittest"):
                nodes = (n for n in ast.walk(ast.parse(file.read_bytes())) if isinstance(n, kinds))
                labels |= dict.fromkeys(filter(None, map(ast.get_docstring, nodes)), label)
    shape = {"padding": "max_length", "truncation": True, "max_length": 24}
    X = tokenizer(list(labels), return_tensors="pt", **shape)["input_ids"]
    y = torch.tensor(list(labels.values()))
    order = torch.randperm(len(y), generator=torch.Generator().manual_seed(0))
    parts = ((X[rows], y[rows]) for rows in (order[:1024], order[-1024:]))
    return Task(Classifier, *parts, batch_size=32, decay=0.0, label="fine-tuning")


def tasks(folder: Path | None) -> dict[str, Callable[[], Task]]:
    classic = functools.partial(mlp, 784, 100, 50, 10)
    return {
        "MLP": lambda: Task(classic, *images(folder, 20000)),
        "CNN": lambda: Task(cnn, *images(folder, 10000)),
        "transformer": lambda: characters(Transformer),
        "LSTM": lambda: characters(Recurrent, 64),
        "ResNet, BatchNorm": lambda: Task(resnet, *images(folder, 5000), 64),
        "zero start, dropout": lambda: Task(zero_started, *images(folder, 10000)),
        "embeddings": delays,
        "MLP, raw pixels": lambda: Task(classic, *images(folder, 10000, 255.0)),
        "MLP, batches of 16": lambda: Task(classic, *images(folder, 4000), 16),
        "MLP, batches of 2048": lambda: Task(classic, *images(folder, 20000), 2048),
    }


def built(folder: Path | None, *labels: str) -> dict[str, Task]:
    """Those with these labels, or all."""
    builders = tasks(folder)
    return {label: replace(builders[label](), label=label) for label in labels or builders}
