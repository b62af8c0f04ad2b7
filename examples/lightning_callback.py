"""Sparse logistic regression from an unchanged LightningModule.

The data is the Wisconsin breast cancer set of Wolberg, Street and Mangasarian.
"""

import argparse

import lightning as L
import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale
from torch.utils.data import DataLoader, TensorDataset

from torch_spiral import prox
from torch_spiral.lightning import SPIRALCallback

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a smaller run, if it is a long one")
parser.add_argument("--output", default="lightning_callback.png", help="the plot")
options = parser.parse_args()
torch.manual_seed(0)


class Classifier(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.linear = torch.nn.Linear(30, 1)

    def training_step(self, batch, batch_idx):
        x, y = batch
        return F.binary_cross_entropy_with_logits(self.linear(x).squeeze(1), y)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters())


class History(L.Callback):
    def __init__(self):
        self.rows = []

    def on_train_epoch_end(self, trainer, pl_module):
        self.rows.append({name: float(value) for name, value in trainer.callback_metrics.items()})


X, y = load_breast_cancer(return_X_y=True)
loader = DataLoader(
    TensorDataset(torch.tensor(scale(X)).float(), torch.tensor(y).float()), batch_size=128
)

history = History()
trainer = L.Trainer(
    callbacks=[SPIRALCallback({"*weight": prox.L1(0.01)}), history],
    max_epochs=5 if options.quick else 200,
    accelerator="cpu",
    logger=False,
    enable_checkpointing=False,
)
trainer.fit(Classifier(), loader)
print(
    f"After {trainer.current_epoch} epochs, {history.rows[-1]['spiral/sparsity']:.0%} of the "
    "weights are zero."
)

_, panels = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
for axes, name, kind in zip(
    panels, ("spiral/residual", "spiral/sparsity"), ("log", "linear"), strict=True
):
    axes.plot([row[name] for row in history.rows], ".-")
    axes.set(title=name, xlabel="epoch", yscale=kind)
plt.savefig(options.output, dpi=80)
print(f"Saved {options.output}")
