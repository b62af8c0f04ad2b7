"""Sparse logistic regression on data that no single process holds.

torchrun --standalone --nproc-per-node 2 examples/distributed.py
"""

import os

import common
import torch
import torch.distributed as dist
import torch.nn.functional as F

from torch_spiral import SPIRAL, prox

options = common.options(__doc__)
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
    left, right = common.panels(2)
    common.plot_convergence(left, result.history)
    right.plot(truth, weight.detach(), ".")
    right.set(
        title=f"{int(weight.count_nonzero())} nonzero weights of 200",
        xlabel="true",
        ylabel="fitted",
    )
    common.save(options.output)
dist.destroy_process_group()
