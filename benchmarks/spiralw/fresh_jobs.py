"""Jobs that had no say in the step without a rate: they were first run after its last change."""

import itertools
from collections.abc import Callable
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .. import datasets
from ..network_tasks import Residual, images, mlp
from .jobs import Job, Layer, source_code


class Transposed(nn.Sequential):
    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x.mT).mT


class Mixer(nn.Module):
    """An MLP-Mixer (Tolstikhin et al., 2021) on 16 patches."""

    def __init__(self) -> None:
        def feed(width: int) -> tuple[nn.Module, ...]:
            return nn.Linear(width, 2 * width), nn.GELU(), nn.Linear(2 * width, width)

        super().__init__()
        self.patches, self.head = nn.Conv2d(1, 48, 7, 7), nn.Linear(48, 10)
        parts = (part for _ in range(2) for part in ([Transposed(*feed(16))], feed(48)))
        self.layers = nn.Sequential(*(Residual(nn.LayerNorm(48), *part) for part in parts))

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.layers(self.patches(x).flatten(2).mT).mean(1))


def causal_convolutions() -> Job:
    """The next character, by three dilated convolutions."""

    def build() -> nn.Module:
        blocks = (
            Residual(nn.ZeroPad1d((2 * gap, 0)), nn.Conv1d(48, 48, 3, dilation=gap), nn.GELU())
            for gap in (1, 2, 4)
        )
        return nn.Sequential(nn.Embedding(128, 48), Transposed(*blocks), nn.Linear(48, 128))

    return Job(build, *source_code(), 16, 800, rate=1e-2)


def sorting() -> Job:
    """A transformer learns to sort twelve numbers below 32."""

    class Sorter(nn.Module):
        def __init__(self) -> None:
            super().__init__()
            self.symbols, self.places = nn.Embedding(32, 32), nn.Embedding(12, 32)
            self.layers = nn.Sequential(Layer(32, False), Layer(32, False), nn.Linear(32, 32))

        def forward(self, x: Tensor) -> Tensor:
            return self.layers(self.symbols(x) + self.places.weight)

    X = torch.randint(32, (20000, 12), generator=torch.Generator().manual_seed(0))
    return Job(Sorter, *((x, x.sort().values) for x in X.split(19000)), 32, 500, rate=1e-2)


def inpainting(folder: Path | None) -> Job:
    """The lower half of an image from the upper, under the absolute error."""
    rows = ((X[..., :14, :], X[..., 14:, :].flatten(1)) for X, _ in images(folder, 10000))
    return Job(lambda: mlp(392, 128, 128, 392), *rows, 64, 942, F.l1_loss)


def late_flights() -> Job:
    """Whether a flight arrives late, from its standardised timetable, by an MLP with LayerNorm."""

    def build() -> nn.Module:
        hidden = ((nn.Linear(n, 64), nn.LayerNorm(64), nn.SiLU()) for n in (5, 64, 64))
        return nn.Sequential(*itertools.chain(*hidden), nn.Linear(64, 2))

    table = datasets.flight_table()[-60000:]
    columns = ["month", "day", "sched_dep_time", "sched_arr_time", "distance"]
    X = torch.tensor(table[columns].to_numpy("float32"))
    X, y = (X - X.mean(0)) / X.std(0), torch.tensor((table["arr_delay"] > 15).to_numpy("int64"))
    return Job(build, (X[:50000], y[:50000]), (X[50000:], y[50000:]), 128, 1955, rate=1e-2)


def jobs(folder: Path | None) -> dict[str, Callable[[], Job]]:
    return {
        "MLP-Mixer": lambda: Job(Mixer, *images(folder, 20000), 64, 939, rate=1e-2),
        "causal convolutions": causal_convolutions,
        "sorting": sorting,
        "inpainting": lambda: inpainting(folder),
        "late flights": late_flights,
    }
