"""Reconstruct a CT scan from ordered subsets of its views, beside two usual methods."""

import argparse
import math
import time

import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F

from torch_spiral import SPIRAL, prox

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a smaller run, if it is a long one")
parser.add_argument("--output", default="tomography.png", help="the plot")
options = parser.parse_args()
torch.manual_seed(0)
side, views, subsets, passes = (24, 32, 16, 8) if options.quick else (96, 128, 32, 20)

# A skull with soft tissue, two ventricles and some lesions: attenuation, half axes and centre.
y, x = torch.meshgrid(*[torch.linspace(-1, 1, side)] * 2, indexing="ij")
ellipses = [(6, 0.7, 0.92, 0, 0), (-4.5, 0.65, 0.86, 0, 0), (0.8, 0.2, 0.22, 0, -0.4)]
ellipses += [(-1.2, 0.12, 0.3, 0.22, 0.05), (-1.2, 0.15, 0.36, -0.24, 0.05)]
ellipses += [(1, 0.04, 0.04, 0.15 * k, 0.62) for k in (-1, 0, 1)]
head = sum(mu * (((x - p) / a) ** 2 + ((y - q) / b) ** 2 < 1) for mu, a, b, p, q in ellipses)


def project(image, grid):
    """The integrals along parallel rays: the image is turned for each view, and summed."""
    turned = F.grid_sample(image.expand(len(grid), 1, -1, -1), grid, align_corners=True)
    return turned[:, 0].mean(1)


# A batch holds every 32nd view: its geometry, and the photons that came through of 10000.
angles = torch.arange(views)[:, None, None] * math.pi / views
grids = torch.view_as_real(torch.complex(x, y) * torch.exp(1j * angles))
counts = torch.poisson(1e4 * torch.exp(-project(head, grids))).clamp(min=1)
batches = [(grids[first::subsets], counts[first::subsets]) for first in range(subsets)]


def loss(batch):
    """Least squares on the logarithms, weighted by the counts."""
    grid, seen = batch
    return (seen * (project(image, grid) - torch.log(1e4 / seen)).square()).mean() / 2


variation = prox.TotalVariation(4e-4, dim=(0, 1), low=0, isotropic=True)
image, curves = torch.zeros_like(head, requires_grad=True), {}
opt = SPIRAL([image], batches, regularizer=variation)
start = time.perf_counter()
while not opt.last or opt.last.passes < passes:
    opt.step(loss)
    curves.setdefault("SPIRAL", []).append((opt.last.passes, opt.last.objective))
print(f"SPIRAL: {opt.last.passes:.0f} passes in {time.perf_counter() - start:.1f} s")
result = image.detach().clone()
for _ in range(passes):  # on to the least objective, for the plot
    opt.step(loss)
least = opt.last.objective

# The peers step by the inverse of the separable surrogate's curvature.
ones = torch.ones_like(head, requires_grad=True)
(curvature,) = torch.autograd.grad((counts * project(ones, grids) ** 2).mean() / 2, ones)
rough = prox.TotalVariation(4e-4, dim=(0, 1), low=0, isotropic=True, accuracy=1e-3)


def note(name, epoch):
    with torch.no_grad():
        objective = loss((grids, counts)).item() + variation.value(image)
    curves.setdefault(name, []).append((epoch + 1, objective))


image = torch.zeros_like(head, requires_grad=True)
for epoch in range(passes):
    for index in torch.randperm(subsets):
        down, across = (image.diff(dim=d, append=image.narrow(d, -1, 1)) for d in (0, 1))
        penalty = variation.strength * (down**2 + across**2 + 1e-8).sqrt().sum()
        (gradient,) = torch.autograd.grad(loss(batches[index]) + penalty, image)
        image.detach().sub_(gradient / curvature * 1.5 / (1 + epoch / 20)).clamp_(min=0)
    note("Ordered subsets", epoch)

image, step = torch.zeros_like(head), 1 / curvature.max().item()
ahead = image
for epoch in range(passes):
    before, image = image, ahead.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(loss((grids, counts)), image)
    image = rough.prox(ahead - step * gradient, step)
    ahead = image + epoch / (epoch + 3) * (image - before)
    note("FISTA", epoch)

_, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
error = (result - head).norm() / head.norm()
for axes, title, picture in ((left, "Head", head), (middle, f"SPIRAL (error {error:.1%})", result)):
    axes.imshow(picture, cmap="gray", vmin=0, vmax=3)
    axes.set(title=title, xticks=[], yticks=[])
for name, curve in curves.items():
    print(f"{name}: objective {curve[-1][1]:.4f}")
    spent, objectives = torch.tensor(curve).T
    right.semilogy(spent, objectives - least, ".-", label=name)
right.set(xlabel="passes over the data", ylabel="objective above its least")
right.legend()
plt.savefig(options.output, dpi=80)
print(f"Saved {options.output}")
