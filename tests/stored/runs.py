"""The runs that the fixtures beside this file hold, written with public names alone.

`python tests/stored/runs.py N` writes `runs_N.pt` with whichever release is first on the path.
"""

import copy
import io
import sys
import tempfile
from pathlib import Path

import lightning.pytorch as L
import torch
from torch.utils.data import DataLoader, TensorDataset

from torch_spiral import SPIRAL, SPIRALW, AdaSPIRAL, LinearModel, directions, kernels, prox
from torch_spiral.lightning import SPIRALCallback

STRENGTH = 0.01
# No generator is involved, so every release of torch gives the same data.
X = (torch.arange(1, 769, dtype=torch.float64) ** 2).sin().view(64, 12)
Y = X[:, :3].sum(1) + 0.1 * (7 * X[:, 5]).cos()
PAPER = {"direction": directions.LBFGS(5), "sweep": "shuffled"}
OPTIONS = {
    "default": {},
    "loader": {},
    "sweeps": {},
    "linear": {},
    "linear, sparse": {"regularizer": prox.GroupL1(STRENGTH, 0)},
    "no face": {"regularizer": prox.Nuclear(STRENGTH)},
    "fixed": {"lipschitz": X.square().sum(1), **PAPER},
    "adaptive": {"kernel": kernels.Quartic(), **PAPER},
    "random": {"direction": directions.Broyden(3), "sweep": "random"},
}
NETWORKS = {"loop": 3, "bare": 3, "SPIRALW": 4, "rate": 5}  # with the first format that has each


def build(name):
    """A weight and its optimizer."""
    w = torch.zeros((3, 4) if name == "no face" else (1, 12), dtype=X.dtype, requires_grad=True)
    size = 2 if name == "sweeps" else 16
    data = list(zip(X.split(size), Y.split(size), strict=True))
    if name == "loader":
        data = DataLoader(TensorDataset(X, Y), size, shuffle=True)
    if name.startswith("linear"):
        data = LinearModel(X if name == "linear" else X.to_sparse(), Y, w, loss="squared")
    kind = AdaSPIRAL if name == "adaptive" else SPIRAL
    return w, kind([w], data, **{"regularizer": prox.L1(STRENGTH), **OPTIONS[name]})


def closure(name, w):
    if name.startswith("linear"):
        return None
    return lambda batch: (batch[0] @ w.flatten() - batch[1]).square() / 2


def image():
    """A small image, its optimizer, which takes proximal sweeps, and its loss."""
    w = torch.zeros(6, 6, dtype=X.dtype, requires_grad=True)
    rows = (torch.arange(1, 4609, dtype=X.dtype) ** 2).sin().view(32, 4, 36)
    opt = SPIRAL([w], list(rows), regularizer=prox.TotalVariation(STRENGTH, (0, 1)))
    return w, opt, lambda batch: (batch @ w.flatten() - batch[:, :15].sum(1)).square().mean()


def network(way):
    """A network and its optimizer, which sweeps."""
    if way == "rate":  # wide enough to be whitened
        model = torch.nn.Sequential(
            torch.nn.Linear(12, 12), torch.nn.Tanh(), torch.nn.Linear(12, 1)
        )
        torch.nn.utils.vector_to_parameters(X.flatten()[:169] / 4, model.double().parameters())
        return model, SPIRALW(model.parameters(), 0.01, regularizer=prox.L1(1e-3))
    model = torch.nn.Sequential(torch.nn.Linear(12, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1))
    torch.nn.utils.vector_to_parameters(X.flatten()[:113] / 4, model.double().parameters())
    if way == "SPIRALW":
        return model, SPIRALW(model.parameters(), regularizer=prox.L1(1e-3))
    data = list(zip(X.split(4), Y.split(4), strict=True)) if way == "loop" else None
    return model, SPIRAL(model.parameters(), data, regularizer=prox.L1(1e-3))


def train(model, opt, way):
    """One epoch, and the loss after it."""
    for x, y in opt.batches() if way == "loop" else zip(X.split(4), Y.split(4), strict=True):
        opt.zero_grad()
        (loss := (model(x)[:, 0] - y).square().mean()).backward()
        opt.step(loss=loss) if way == "loop" else opt.step()
    return (model(X)[:, 0] - Y).square().mean().item()


class Module(L.LightningModule):
    def __init__(self, regularizer):
        super().__init__()
        self.save_hyperparameters()
        self.w = torch.nn.Parameter(torch.zeros(12, dtype=X.dtype))

    def training_step(self, batch):
        return closure("default", self.w)(batch).mean()

    def configure_optimizers(self):
        return SPIRAL(self.parameters(), regularizer=self.hparams.regularizer)


def fit(module, epochs, callback, **arguments):
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    trainer = L.Trainer(
        callbacks=[callback], max_epochs=epochs, accelerator="cpu", **dict.fromkeys(quiet, False)
    )
    trainer.fit(module, DataLoader(TensorDataset(X, Y), 16), **arguments)
    return trainer


def pickled(item):
    torch.save(item, file := io.BytesIO())
    return torch.frombuffer(bytearray(file.getvalue()), dtype=torch.uint8)


def record():
    content = {}
    for name in OPTIONS:
        w, opt = build(name)
        for _ in range(1 if name == "linear" else 5):
            opt.step(closure(name, w))
        content[name] = {"w": w.detach().clone(), "state": copy.deepcopy(opt.state_dict())}
        content[name]["pickle"] = pickled((w, opt))
        opt.step(closure(name, w))
        content[name]["next"] = w.detach().clone()
    w, opt, loss = image()
    opt.step(loss)
    content["image"] = {"w": w.detach().clone(), "state": opt.state_dict()}
    for way in NETWORKS:
        model, opt = network(way)
        content[way] = {"loss": [train(model, opt, way) for _ in range(2)][-1]}
        content[way] |= {"model": model.state_dict(), "state": opt.state_dict()}
        content[way]["pickle"] = pickled((model, opt))
    with tempfile.TemporaryDirectory() as folder:
        callback, path = SPIRALCallback(), Path(folder, "run.ckpt")
        fit(Module(prox.L1(STRENGTH)), 3, callback).save_checkpoint(path)
        checkpoint = torch.load(path, weights_only=False)
    del callback.log, callback.log_dict  # which Lightning has bound to the module
    content["lightning"] = {"checkpoint": pickled(checkpoint), "callback": pickled(callback)}
    return content


if __name__ == "__main__":
    with Path(__file__).with_name(f"runs_{int(sys.argv[1])}.pt").open("xb") as file:
        torch.save(record(), file)
