"""Train a transformer under FSDP2, save it halfway, and resume from that checkpoint.

torchrun --standalone --nproc-per-node 2 examples/sharded.py
"""

import argparse
import os
from pydoc_data.topics import topics

import matplotlib.pyplot as plt
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
import torch.nn.functional as F
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

from torch_spiral import SPIRALW

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a smaller run, if it is a long one")
parser.add_argument("--output", default="sharded.png", help="the plot")
parser.add_argument("--checkpoint", default="checkpoints/sharded", help="the folder to save to")
options = parser.parse_args()
if "RANK" not in os.environ:
    raise SystemExit(f"Start this example with torchrun (in .venv/bin after ./run):\n{__doc__}")
dist.init_process_group("gloo")
rank, mesh = dist.get_rank(), init_device_mesh("cpu", (dist.get_world_size(),))
HALF, WIDTH, CONTEXT = 4 if options.quick else 150, 64, 48

# Python's own manual, by character.
codes = torch.tensor(list("".join(topics.values()).encode("ascii", "replace")))
rows = codes.unfold(0, CONTEXT + 1, CONTEXT + 1)
rows = rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))]


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.characters, self.places = nn.Embedding(128, WIDTH), nn.Embedding(CONTEXT, WIDTH)
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(WIDTH, 4, 4 * WIDTH, 0.0, batch_first=True, norm_first=True)
            for _ in range(2)
        )
        self.head = nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, 128))

    def forward(self, batch):
        """The loss of predicting each character from those before it."""
        x = self.characters(batch[:, :-1]) + self.places(torch.arange(CONTEXT))
        for layer in self.layers:
            x = layer(x, nn.Transformer.generate_square_subsequent_mask(CONTEXT), is_causal=True)
        return F.cross_entropy(self.head(x).flatten(0, 1), batch[:, 1:].flatten())


def build():
    torch.manual_seed(0)
    model = Model()
    for module in (*model.layers, model):
        fully_shard(module, mesh=mesh)
    return model, SPIRALW(model.parameters(), 3e-3)  # as with AdamW, after the sharding


def train(model, opt, steps):
    losses = []
    for step in steps:
        opt.zero_grad()
        loss = model(rows[16 * step : 16 * (step + 1)][rank :: mesh.size()])
        loss.backward()
        opt.step()
        losses.append(loss.item())
    return losses


model, opt = build()
losses = train(model, opt, range(HALF))
weights, state = get_state_dict(model, opt)
dcp.save({"model": weights, "opt": state}, checkpoint_id=options.checkpoint)
losses += train(model, opt, range(HALF, 2 * HALF))

# A later job would begin here. It may have another number of ranks.
model, opt = build()
weights, state = get_state_dict(model, opt)
dcp.load(saved := {"model": weights, "opt": state}, checkpoint_id=options.checkpoint)
set_state_dict(model, opt, model_state_dict=saved["model"], optim_state_dict=saved["opt"])
resumed = train(model, opt, range(HALF, 2 * HALF))
verdict = "the same bit for bit" if resumed == losses[HALF:] else "DIFFERENT"
print(f"Rank {rank}: the loss fell from {losses[0]:.2f} to {losses[-1]:.2f}; resumed, {verdict}.")

if rank == 0:
    _, axes = plt.subplots(figsize=(5, 3.4), layout="constrained")
    axes.plot(losses, label="without a pause")
    axes.plot(range(HALF, 2 * HALF), resumed, ":", label="resumed")
    axes.set(title="SPIRALW under FSDP2", xlabel="step", ylabel="the first rank's training loss")
    axes.legend()
    plt.savefig(options.output, dpi=80)
    print(f"Saved {options.output}")
dist.destroy_process_group()
