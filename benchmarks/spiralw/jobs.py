"""Training jobs that are judged on held-out data. Each is float32, with no penalty in its loss."""

import functools
import itertools
import sysconfig
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .. import datasets
from .. import network_tasks as parts
from ..network_tasks import Rows, cross_entropy, images, mlp

CONTEXT = 48


@dataclass(eq=False)
class Job:
    """So many steps on shuffled batches. `rate` is where the search for a peer's rate begins."""

    build: Callable[[], nn.Module]
    train: Rows
    validation: Rows
    batch_size: int
    steps: int
    loss: Callable[[Tensor, Tensor], Tensor] = cross_entropy
    rate: float = 3e-3

    def model(self, seed: int) -> nn.Module:
        torch.manual_seed(seed)
        return self.build().train()

    def batches(self, seed: int) -> Iterator[Rows]:
        (X, y), generator = self.train, torch.Generator().manual_seed(seed)
        orders = (torch.randperm(len(X), generator=generator) for _ in itertools.count())
        batches = (rows for order in orders for rows in order.split(self.batch_size))
        return ((X[rows], y[rows]) for rows in itertools.islice(batches, self.steps))

    @torch.no_grad()
    def validation_loss(self, model: nn.Module) -> float:
        X, y = self.validation
        loss = self.loss(torch.cat([*map(model.eval(), X.split(128))]), y)
        model.train()
        return float(loss)


class Layer(nn.Module):
    """Pre-norm attention with heads of 16, and a feed-forward part four times as wide."""

    def __init__(self, width: int, causal: bool = True) -> None:
        super().__init__()
        self.causal, self.mix = causal, nn.Linear(width, width)
        self.attend = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 3 * width))
        self.feed = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width)
        )

    def forward(self, x: Tensor) -> Tensor:
        heads = self.attend(x).unflatten(-1, (3, -1, 16)).permute(2, 0, 3, 1, 4)
        attended = F.scaled_dot_product_attention(*heads, is_causal=self.causal)
        x = x + self.mix(attended.transpose(1, 2).flatten(2))
        return x + self.feed(x)


class LanguageModel(nn.Module):
    def __init__(self, width: int, depth: int = 2, context: int = CONTEXT) -> None:
        super().__init__()
        self.symbols, self.places = nn.Embedding(128, width), nn.Embedding(context, width)
        self.layers = nn.Sequential(*(Layer(width) for _ in range(depth)))
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 128))
        for module in self.modules():
            if isinstance(module, nn.Linear | nn.Embedding):
                nn.init.normal_(module.weight, std=0.02)
            if isinstance(module, nn.Linear):
                nn.init.zeros_(module.bias)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.layers(self.symbols(x) + self.places.weight))


class VisionTransformer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.patches, self.places = nn.Conv2d(1, 32, 7, 7), nn.Parameter(torch.zeros(1, 16, 32))
        self.layers = nn.Sequential(Layer(32, False), Layer(32, False), nn.LayerNorm(32))
        self.head = nn.Linear(32, 10)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.layers(self.patches(x).flatten(2).mT + self.places).mean(1))


class RowReader(nn.Module):
    """A GRU that reads an image two rows at a time."""

    def __init__(self) -> None:
        super().__init__()
        self.gru, self.head = nn.GRU(56, 48, batch_first=True), nn.Linear(48, 10)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.gru(x.view(-1, 14, 56))[1][0])


class Factorization(nn.Module):
    """A rating is the product of a user's and an item's vectors, plus a bias of each."""

    def __init__(self, rows: int) -> None:
        super().__init__()
        self.vectors, self.biases = nn.Embedding(rows, 16), nn.Embedding(rows, 1)
        nn.init.normal_(self.vectors.weight, std=0.1)
        nn.init.zeros_(self.biases.weight)

    def forward(self, pairs: Tensor) -> Tensor:
        return self.vectors(pairs).prod(1).sum(1) + self.biases(pairs).sum((1, 2))


class LowRankAdapter(nn.Module):
    """LoRA (Hu et al., 2021) of rank 8."""

    def __init__(self, frozen: nn.Linear) -> None:
        super().__init__()
        self.frozen, self.down = frozen, nn.Linear(frozen.in_features, 8, bias=False)
        self.up = nn.Linear(8, frozen.out_features, bias=False)
        nn.init.zeros_(self.up.weight)

    def forward(self, x: Tensor) -> Tensor:
        return self.frozen(x) + 2 * self.up(self.down(x))


def adapted() -> nn.Module:
    model = parts.Classifier()
    for layer in model.encoder.requires_grad_(False).encoder.layer:
        attention = layer.attention.self
        attention.query, attention.value = map(LowRankAdapter, (attention.query, attention.value))
    return model


@functools.cache
def source_code() -> tuple[Rows, Rows]:
    """Rows of characters from the modules of Python's library. One file in ten is held out."""
    files = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))

    def rows(chosen: list[Path], most: int | None) -> Rows:
        text = bytearray(b"".join(file.read_bytes() for file in chosen))
        codes = torch.frombuffer(text, dtype=torch.uint8).long().clamp(max=127)
        table = codes.unfold(0, CONTEXT + 1, CONTEXT + 1)
        table = table[torch.randperm(len(table), generator=torch.Generator().manual_seed(0))[:most]]
        return table[:, :-1], table[:, 1:]

    return rows([f for i, f in enumerate(files) if i % 10], None), rows(files[::10], 256)


def autoencoder(folder: Path | None) -> Job:
    def build() -> nn.Module:
        return nn.Sequential(mlp(784, 96, 16), mlp(16, 96, 784), nn.Sigmoid())

    rows = ((X, X.flatten(1)) for X, _ in images(folder, 10000))
    return Job(build, *rows, 64, 942, F.mse_loss)


def tabular() -> Job:
    """The minutes that a flight is in the air, from its standardised timetable and delay."""
    table = datasets.flight_table()[:25000]
    columns = ["month", "day", "sched_dep_time", "sched_arr_time", "dep_delay", "distance"]
    X, y = (torch.tensor(table[c].to_numpy("float32")) for c in (columns, ["air_time"]))
    X, y = (X - X.mean(0)) / X.std(0), y / 60
    rows = (X[:20000], y[:20000]), (X[20000:], y[20000:])
    return Job(lambda: mlp(6, 64, 64, 1), *rows, 64, 2504, F.mse_loss, 1e-2)


def recommender() -> Job:
    """Made-up ratings of rank 6 with noise, by 1000 users of 500 items of uneven popularity."""
    generator = torch.Generator().manual_seed(0)
    tastes, biases = torch.randn(1500, 7, generator=generator).split([6, 1], 1)
    users, items = (
        torch.multinomial(torch.arange(10.0, n + 10) ** -0.7, 65000, True, generator=generator)
        for n in (1000, 500)
    )
    X = torch.stack([users, 1000 + items], 1)
    y = 0.3 * (tastes[X].prod(1).sum(1) + biases[X].sum((1, 2)))
    y += 0.5 * torch.randn(len(y), generator=generator)
    rows = (X[:60000], y[:60000]), (X[60000:], y[60000:])
    return Job(lambda: Factorization(1500), *rows, 256, 1880, F.mse_loss, 1e-2)


def digits() -> Job:
    def build() -> nn.Module:
        hidden = ((nn.Linear(n, 128), nn.BatchNorm1d(128), nn.ReLU()) for n in (784, 128))
        return nn.Sequential(*itertools.chain(*hidden), nn.Dropout(0.2), nn.Linear(128, 10))

    X, y = map(torch.tensor, datasets.mnist5k())
    order = torch.randperm(len(y), generator=torch.Generator().manual_seed(0))
    rows = ((X[part].float() / 255, y[part].long()) for part in order.split(4000))
    return Job(build, *rows, 50, 640)


def denoising(folder: Path | None) -> Job:
    def build() -> nn.Module:
        down = nn.Conv2d(1, 16, 4, 2, 1), nn.GroupNorm(4, 16), nn.SiLU()
        middle = parts.Residual(nn.Conv2d(16, 16, 3, 1, 1), nn.SiLU())
        return nn.Sequential(*down, middle, nn.ConvTranspose2d(16, 1, 4, 2, 1))

    generator, clean = torch.Generator().manual_seed(0), (X for X, _ in images(folder, 5000))
    rows = ((X + 0.3 * torch.randn(X.shape, generator=generator), X) for X in clean)
    return Job(build, *rows, 16, 600, F.mse_loss, 1e-2)


def n_gram() -> Job:
    """A character from the embeddings of the eight before it."""
    pairs = (X.unfold(1, 9, 4).flatten(0, 1) for X, _ in source_code())
    rows = ((pair[:, :8], pair[:, 8]) for pair in pairs)
    return Job(lambda: nn.Sequential(nn.Embedding(128, 16), mlp(128, 256, 128)), *rows, 128, 1500)


def passes_of(task: parts.Task, passes: int, rate: float = 3e-3, **changes: object) -> Job:
    steps = passes * -(-len(task.train[0]) // task.batch_size)
    job = Job(task.build, task.train, task.test, task.batch_size, steps, task.loss, rate)
    return Job(**vars(job) | changes)


def jobs(folder: Path | None) -> dict[str, Callable[[], Job]]:
    """Those that the step without a rate was developed on."""
    tasks = parts.tasks(folder)
    return {
        "language": lambda: Job(lambda: LanguageModel(48), *source_code(), 16, 900),
        "wide language": lambda: Job(lambda: LanguageModel(128), *source_code(), 16, 600),
        "MLP": lambda: passes_of(tasks["MLP"](), 15),
        "CNN": lambda: passes_of(tasks["CNN"](), 15, 1e-2),
        "LSTM": lambda: Job(lambda: parts.Recurrent(128), *source_code(), 16, 600, rate=3e-2),
        "ResNet, BatchNorm": lambda: passes_of(tasks["ResNet, BatchNorm"](), 8, 1e-2),
        "zero start, dropout": lambda: passes_of(tasks["zero start, dropout"](), 10),
        "autoencoder": lambda: autoencoder(folder),
        "tabular": tabular,
        "recommender": recommender,
        "LoRA": lambda: passes_of(parts.docstrings(), 3, 1e-2, build=adapted),
        "fine-tuning": lambda: passes_of(parts.docstrings(), 3, 1e-3),
        "vision transformer": lambda: Job(VisionTransformer, *images(folder, 10000), 64, 628),
        "GRU": lambda: Job(RowReader, *images(folder, 10000), 64, 942, rate=1e-2),
        "embeddings": lambda: passes_of(tasks["embeddings"](), 8, 1e-2),
        "MLP, batches of 16": lambda: passes_of(tasks["MLP, batches of 16"](), 8, 1e-3),
        "digits, BatchNorm": digits,
        "denoising": lambda: denoising(folder),
        "n-gram": n_gram,
    }
