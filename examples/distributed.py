"""Sparse logistic regression on data that no single process holds.

torchrun --standalone --nproc-per-node 2 examples/distributed.py
"""

import argparse
import os

import matplotlib.pyplot as plt
import torch
import torch.distributed as dist
import torch.nn.functional as F

from torch_spiral import SPIRAL, prox

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a smaller run, if it is a long one")
parser.add_argument("--output", default="distributed.png", help="the plot")
options = parser.parse_args()
if "RANK" not in os.environ:
    raise SystemExit(f"Start this example with torchrun (in .venv/bin after ./run):\n{__doc__}")
dist.init_process_group("gloo")
rank = dist.get_rank()

torch.manual_seed(0)
truth = torch.randn(200) * (torch.rand(200) < 0.1)

# Each rank makes its own shard. They need not be of one size.
torch.manual_seed(1 + rank)
X = torch.randn((1000 if options.quick else 20_000) * (rank + 1), 200)
y = torch.bernoulli(torch.sigmoid(X @ truth))
batches = list(zip(X.split(4096), y.split(4096), strict=True))

weight = torch.zeros(200, requires_grad=True)
opt = SPIRAL([weight], batches, regularizer=prox.L1(0.005), process_group=dist.group.WORLD)
result = opt.solve(lambda batch: F.binary_cross_entropy_with_logits(batch[0] @ weight, batch[1]))
print(f"Rank {rank}, with {len(X)} samples: objective {result.objective:.9f}. {result.message}")

if rank == 0:
    _, (left, right) = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
    left.semilogy([r.passes for r in result.history], [r.residual for r in result.history], ".-")
    left.set(title="Convergence", xlabel="passes over the data", ylabel="relative residual")
    right.plot(truth, weight.detach(), ".")
    right.set(
        title=f"{int(weight.count_nonzero())} nonzero weights of 200",
        xlabel="true",
        ylabel="fitted",
    )
    plt.savefig(options.output, dpi=80)
    print(f"Saved {options.output}")
dist.barrier()  # so that no rank leaves before the plot is saved
dist.destroy_process_group()
