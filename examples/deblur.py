"""Sharpen a blurred, noisy photograph by total variation, with every pixel kept within [0, 1].

The portrait of Grace Hopper is the U.S. Navy's, as Matplotlib ships it.
"""

import argparse

import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F
from matplotlib import cbook

from torch_spiral import SPIRAL, prox

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a smaller run, if it is a long one")
parser.add_argument("--output", default="deblur.png", help="the plot")
options = parser.parse_args()
torch.manual_seed(0)

with cbook.get_sample_data("grace_hopper.jpg") as file:
    photo = torch.tensor(plt.imread(file)[:512]).mean(-1, dtype=torch.float32) / 255
photo = F.avg_pool2d(photo[None], 32 if options.quick else 4)[0]
bell = torch.arange(-4.0, 5).square().div(-2 * 1.5**2).softmax(0)


def blur(image):
    padded = F.pad(image[None, None], [4] * 4, mode="reflect")
    return F.conv2d(padded, torch.outer(bell, bell)[None, None])[0, 0]


seen = blur(photo) + 0.01 * torch.randn_like(photo)
image = seen.clamp(0, 1).requires_grad_()
variation = prox.TotalVariation(1e-3, dim=(0, 1), low=0, high=1)
opt = SPIRAL([image], [seen], regularizer=variation)
for _ in range(5 if options.quick else 60):
    opt.step(lambda target: (blur(image) - target).square().sum() / 2)

pictures = {"Original": photo, "Blurred": seen, "Restored": image.detach()}
_, panels = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
for axes, (title, x) in zip(panels, pictures.items(), strict=True):
    error = (x - photo).norm() / photo.norm()
    print(f"{title}: error {error:.1%}")
    axes.imshow(x, cmap="gray", vmin=0, vmax=1)
    axes.set(title=f"{title} (error {error:.1%})", xticks=[], yticks=[])
plt.savefig(options.output, dpi=80)
print(f"Saved {options.output}")
