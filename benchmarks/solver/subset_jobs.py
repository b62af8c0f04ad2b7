"""Large regularised sums from imaging and data analysis, each as its field would write it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import torch
import torch.nn.functional as F
from torch import Tensor

from torch_spiral import prox

# Shepp and Logan's head with Toft's contrasts: density, half axes, centre, and angle in degrees.
ELLIPSES = (
    (1.0, 0.69, 0.92, 0.0, 0.0, 0),
    (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0.0, 18),
    (0.1, 0.21, 0.25, 0.0, 0.35, 0),
    (0.1, 0.046, 0.046, 0.0, 0.1, 0),
    (0.1, 0.046, 0.046, 0.0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0.0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
)


@dataclass(eq=False)
class Job:
    """The mean over the `batches` of `loss(batch, *x)`, plus `prior(*x)` and each tensor's rule."""

    start: list[Tensor]
    batches: Sequence[Any]
    loss: Callable[..., Tensor]
    rules: list[Any]
    level: float  # the gap that the field accepts
    metric: Callable[..., list[Tensor]] | None = None  # the field's preconditioner, as a curvature
    prior: Callable[..., Tensor] | None = None
    smoothed: Callable[..., Tensor] | None = None  # the rules' penalties, rounded to a given width
    is_nonnegative: bool = False

    def parameters(self) -> list[Tensor]:
        return [x.clone().requires_grad_() for x in self.start]

    def whole_loss(self, batch: Any, *x: Tensor) -> Tensor:
        """The loss of a batch with the prior in it."""
        loss = self.loss(batch, *x)
        return loss + self.prior(*x) if self.prior else loss

    @torch.no_grad()
    def objective(self, x: Sequence[Tensor]) -> float:
        sizes = [len(batch[0]) for batch in self.batches]
        mean = np.average([self.loss(batch, *x).item() for batch in self.batches], weights=sizes)
        g = sum(float(rule.value(own)) for rule, own in zip(self.rules, x, strict=True) if rule)
        return float(mean) + g + (self.prior(*x).item() if self.prior else 0.0)


class Projection(torch.autograd.Function):
    """The product with a sparse matrix whose transpose is at hand."""

    @staticmethod
    def forward(ctx: Any, image: Tensor, matrices: tuple[Tensor, Tensor]) -> Tensor:
        ctx.back, ctx.shape = matrices[1], image.shape
        return matrices[0] @ image.flatten()

    @staticmethod
    def backward(ctx: Any, rays: Tensor) -> tuple[Tensor, None]:
        return (ctx.back @ rays.contiguous()).view(ctx.shape), None


def phantom(side: int) -> Tensor:
    y, x = torch.meshgrid(*[torch.linspace(-1, 1, 2 * side)] * 2, indexing="ij")
    image = torch.zeros_like(x)
    for density, a, b, right, up, degrees in ELLIPSES:
        turned = torch.complex(x - right, -y - up) * np.exp(-1j * math.radians(degrees))
        image += density * ((turned.real / a) ** 2 + (turned.imag / b) ** 2 <= 1)
    return F.avg_pool2d(image[None], 2)[0].clamp(min=0)


def projectors(side: int, views: int, subsets: int, dtype: torch.dtype) -> list[Any]:
    """For each interleaved subset of parallel views, its matrix and the transpose."""
    y, x = np.mgrid[:side, :side].reshape(2, -1) - (side - 1) / 2
    bins, pixels, found = math.ceil(side * 2**0.5) + 2, np.tile(np.arange(side**2), 2), []

    def view(angle: float) -> scipy.sparse.csr_matrix:
        below, share = np.divmod(x * math.cos(angle) + y * math.sin(angle) + (bins - 1) / 2, 1)
        entries = np.r_[1 - share, share] / side, (np.r_[below, below + 1], pixels)
        return scipy.sparse.csr_matrix(entries, (bins, side**2))

    for first in range(subsets):
        A = scipy.sparse.vstack([view(math.pi * k / views) for k in range(first, views, subsets)])
        pair = (
            torch.sparse_csr_tensor(M.indptr, M.indices, M.data, M.shape, dtype=dtype)
            for M in (A.tocsr(), A.T.tocsr())
        )
        found.append(tuple(pair))
    return found


def ct(
    side: int = 96,
    views: int = 128,
    subsets: int = 32,
    photons: float = 1e4,
    isotropic: bool = False,
    dtype: torch.dtype = torch.float32,
) -> Job:
    """Weighted least squares on the logarithm of the counts, total variation and `x ≥ 0`."""
    torch.manual_seed(0)
    truth, batches = 12 * phantom(side).to(dtype), []
    for pair in projectors(side, views, subsets, dtype):
        counts = torch.poisson(photons * torch.exp(-(pair[0] @ truth.flatten()))).clamp(min=1)
        batches.append((torch.log(photons / counts), counts, pair))
    rays = sum(len(batch[0]) for batch in batches)

    def loss(batch: Any, image: Tensor) -> Tensor:
        sums, counts, pair = batch
        return (counts * (Projection.apply(image, pair) - sums).square()).mean() / 2

    ones = torch.ones(side**2, dtype=dtype)
    surrogate = sum(back @ (counts * (A @ ones)) for _, counts, (A, back) in batches) / rays
    # The noise of a pixel's gradient sets the strength, as a reader would tune it.
    strength = 0.3 * math.sqrt(photons * views) / side / rays
    rule = prox.TotalVariation(strength, (0, 1), low=0, isotropic=isotropic)

    def smoothed(width: float, image: Tensor) -> Tensor:
        return strength * sum((image.diff(dim=d).square() + width**2).sqrt().sum() for d in (0, 1))

    def metric(image: Tensor) -> list[Tensor]:
        return [surrogate.view_as(image)]

    return Job([0 * truth], batches, loss, [rule], 1e-2, metric, None, smoothed, True)


def pet(
    side: int = 96,
    views: int = 128,
    subsets: int = 32,
    counts: float = 2e6,
    dtype: torch.dtype = torch.float32,
) -> Job:
    """The Poisson likelihood, the relative difference prior (Nuyts et al., 2002) and `x ≥ 0`."""
    torch.manual_seed(0)
    truth, pairs = 4 * phantom(side).to(dtype), projectors(side, views, subsets, dtype)
    sums = [A @ truth.flatten() for A, _ in pairs]
    rays, gain = sum(map(len, sums)), counts / sum(own.sum().item() for own in sums)
    background = counts / 5 / rays
    batches = [
        (torch.poisson(gain * own + background), pair)
        for own, pair in zip(sums, pairs, strict=True)
    ]
    strength = 0.3 * math.sqrt(gain * views) / side / rays

    def loss(batch: Any, image: Tensor) -> Tensor:
        seen, pair = batch
        expected = gain * Projection.apply(image, pair) + background
        return (expected - seen + torch.xlogy(seen, seen.clamp(min=1) / expected)).mean()

    def prior(image: Tensor) -> Tensor:
        neighbours = (image[1:], image[:-1]), (image[:, 1:], image[:, :-1])
        terms = ((a - b).square() / (a + b + 2 * (a - b).abs() + 1e-2) for a, b in neighbours)
        return 8 * strength * sum(term.sum() for term in terms)

    seen = sum(back @ torch.ones(back.shape[1], dtype=dtype) for _, back in pairs) * gain / rays

    def em(image: Tensor) -> list[Tensor]:
        return [seen.view_as(image) / (image + 1e-2)]

    return Job(
        [torch.ones_like(truth)], batches, loss, [prox.NonNegative()], 1e-2, em, prior, None, True
    )


def ptychography(side: int = 128, window: int = 32, size: int = 8, photons: float = 1e6) -> Job:
    """The amplitude loss of a complex object and its probe, from ones and a rough probe."""
    torch.manual_seed(0)

    def texture(grain: int) -> Tensor:
        return F.interpolate(torch.rand(1, 1, grain, grain), (side, side), mode="bicubic")[0, 0]

    truth = torch.polar(0.5 + 0.5 * texture(12).clamp(0, 1), 2 * texture(10) - 1)
    radius = torch.linspace(-1, 1, window).square()
    probe, guess = (torch.exp((radius[:, None] + radius) * own) for own in (-2.5 + 6j, -2 + 4j))
    # A raster with some jitter, visited in a random order.
    raster, span = torch.arange(0, side - window + 1, window * 3 // 16), torch.arange(window)
    corners = torch.cartesian_prod(raster, raster)[: len(raster) ** 2 // size * size]
    corners = (corners + torch.randint(-2, 3, corners.shape)).clamp(0, side - window)
    rows, columns = (own[:, None] + span for own in corners[torch.randperm(len(corners))].T)
    index = rows[:, :, None] * side + columns[:, None]

    def amplitudes(index: Tensor, image: Tensor, probe: Tensor) -> Tensor:
        return torch.fft.fft2(image.flatten()[index] * probe, norm="ortho").abs()

    gain = photons / probe.norm() ** 2
    seen = (torch.poisson(gain * amplitudes(index, truth, probe).square()) / gain).sqrt()

    def loss(batch: Any, image: Tensor, probe: Tensor) -> Tensor:
        return (amplitudes(batch[1], image, probe) - batch[0]).square().mean()

    def epie(image: Tensor, probe: Tensor) -> list[Tensor]:
        return [2 * own.abs().max() ** 2 / window**2 for own in (probe / size**0.5, image)]

    batches = list(zip(seen.split(size), index.split(size), strict=True))
    return Job([torch.ones_like(truth), guess], batches, loss, [None, None], 1e-1, epie)


def factorisation(images: Tensor, rank: int = 20, size: int = 150) -> Job:
    """Two nonnegative factors under squared errors, from scikit-learn's kind of random start."""
    torch.manual_seed(0)
    scale = (images.mean() / rank).sqrt()
    start = [scale * torch.randn(own).abs() for own in ((len(images), rank), (rank, 784))]
    batches = list(zip(images.split(size), torch.arange(len(images)).split(size), strict=True))

    def loss(batch: Any, codes: Tensor, atoms: Tensor) -> Tensor:
        return (codes[batch[1]] @ atoms - batch[0]).square().mean()

    def palm(codes: Tensor, atoms: Tensor) -> list[Tensor]:
        grams = atoms @ atoms.T / size, codes.T @ codes / len(codes)
        return [2 * torch.linalg.matrix_norm(gram, 2) / 784 for gram in grams]

    return Job(start, batches, loss, [prox.NonNegative()] * 2, 1e-2, palm, is_nonnegative=True)


def multinomial(images: Tensor, labels: Tensor, size: int = 1000) -> Job:
    """Softmax regression under the sparse group lasso, with a free bias."""
    batches = list(zip(images.split(size), labels.split(size), strict=True))

    def loss(batch: Any, weight: Tensor, bias: Tensor) -> Tensor:
        return F.cross_entropy(F.linear(batch[0], weight, bias), batch[1])

    def smoothed(width: float, weight: Tensor, bias: Tensor) -> Tensor:
        entries, groups = weight.square(), weight.square().sum(0)
        return 2e-4 * (entries + width**2).sqrt().sum() + 1e-3 * (groups + width**2).sqrt().sum()

    curvature = torch.linalg.matrix_norm(batches[0][0], 2) ** 2 / size / 10
    start = [torch.zeros(10, images.shape[1]), torch.zeros(10)]
    rules = [prox.SparseGroupL1(2e-4, 1e-3, dim=0), None]
    return Job(start, batches, loss, rules, 1e-3, lambda *_: [curvature] * 2, smoothed=smoothed)
