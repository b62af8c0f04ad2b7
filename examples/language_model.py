"""Train a small transformer on real text with AdamW, and again with one word changed.

The text is Python's own manual, which comes with the interpreter. The model predicts its next
character, and every tenth topic is held out.
"""

import argparse
from pydoc_data.topics import topics

import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F
from torch import nn
from tqdm import trange

from torch_spiral import SPIRALW

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a smaller run, if it is a long one")
parser.add_argument("--output", default="language_model.png", help="the plot")
options = parser.parse_args()
STEPS, WIDTH, CONTEXT = 20 if options.quick else 600, 64, 48


def rows(texts):
    """Characters as numbers, each row one longer than the context."""
    codes = torch.tensor(list("".join(texts).encode("ascii", "replace")))
    return codes.unfold(0, CONTEXT + 1, CONTEXT + 1)


texts = list(topics.values())
train_rows = rows(text for index, text in enumerate(texts) if index % 10)
held_out = rows(texts[::10])
held_out = held_out[:: len(held_out) // 256]


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.characters = nn.Embedding(128, WIDTH)
        self.places = nn.Parameter(0.02 * torch.randn(CONTEXT, WIDTH))
        nn.init.normal_(self.characters.weight, std=0.02)
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(WIDTH, 4, 4 * WIDTH, 0.0, batch_first=True, norm_first=True)
            for _ in range(2)
        )
        self.head = nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, 128))

    def forward(self, batch):
        """The loss of predicting each character from those before it."""
        x = self.characters(batch[:, :-1]) + self.places
        for layer in self.layers:
            x = layer(x, nn.Transformer.generate_square_subsequent_mask(CONTEXT), is_causal=True)
        return F.cross_entropy(self.head(x).flatten(0, 1), batch[:, 1:].flatten())


def train(kind):
    torch.manual_seed(0)
    model, curve = Model(), []
    opt = kind(model.parameters(), lr=5e-3, weight_decay=0.1)  # AdamW's best of five rates
    scheduler = torch.optim.lr_scheduler.OneCycleLR(opt, 5e-3, STEPS, pct_start=0.1)
    for step in (bar := trange(1, STEPS + 1, desc=kind.__name__)):
        opt.zero_grad()
        model(train_rows[torch.randint(len(train_rows), (16,))]).backward()
        opt.step()
        scheduler.step()
        if not step % (STEPS // (2 if options.quick else 20)):
            with torch.no_grad():
                curve.append((step, model(held_out).item()))
            bar.set_postfix(validation=f"{curve[-1][1]:.3f}")
    return curve


plt.figure(figsize=(6, 3.4), layout="constrained")
for kind in (torch.optim.AdamW, SPIRALW):
    plt.plot(*zip(*train(kind), strict=True), label=kind.__name__)
plt.gca().set(title="Validation loss, nats a character", xlabel="step")
plt.legend()
plt.savefig(options.output, dpi=80)
print(f"Saved {options.output}")
