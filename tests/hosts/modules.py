"""A LightningModule on the small network of `tests/step`, and the plain loop that it must equal."""

import lightning.pytorch as L
import torch
from torch.utils.data import DataLoader, TensorDataset

from torch_spiral import SPIRALW

from ..lightning import test_callback
from ..step.models import draw, mlp, smooth, weights

X = draw(1, 256, 16)
Y = smooth()(X)


def loader(batch_size=32):
    return DataLoader(TensorDataset(X, Y), batch_size)


def loss_of(model, batch):
    return (model(batch[0]) - batch[1]).square().mean()


class Network(L.LightningModule):
    def __init__(self, configure=lambda module: SPIRALW(module.parameters())):
        super().__init__()
        model, self.configure, self.calls = mlp(), configure, 0
        self.backbone, self.head = model[:-1], model[-1]

    def forward(self, x):
        return self.head(self.backbone(x))

    def training_step(self, batch, batch_idx):
        self.calls += 1
        return loss_of(self, batch)

    def configure_optimizers(self):
        return self.configure(self)

    def error(self):
        return loss_of(self, (X.to(self.head.weight.dtype), Y)).item()


class Manual(Network):
    """It steps each of its optimizers."""

    def __init__(self, *configure):
        super().__init__(*configure)
        self.automatic_optimization = False

    def training_step(self, batch, batch_idx):
        self.zero_grad()
        self.manual_backward(loss_of(self, batch))
        for optimizer in own if isinstance(own := self.optimizers(), list) else [own]:
            optimizer.step()


class Thaw(L.callbacks.BaseFinetuning):
    def freeze_before_training(self, module):
        self.freeze(module.backbone)

    def finetune_function(self, module, epoch, optimizer):
        if epoch == 1:
            self.unfreeze_and_add_param_group(module.backbone, optimizer)


def fit(module, *callbacks, **settings):
    return test_callback.run(module, *callbacks, **{"loader": loader(), "max_epochs": 3} | settings)


def looped(module, epochs=3, batch_size=32, clip=None):
    """The weights after a plain loop with the module's optimizers."""
    optimizers = own if isinstance(own := module.configure_optimizers(), list) else [own]
    for batch in [*loader(batch_size)] * epochs:
        module.zero_grad()
        loss_of(module, batch).backward()
        if clip:
            torch.nn.utils.clip_grad_norm_(module.parameters(), clip)
        for optimizer in optimizers:
            optimizer.step()
    return weights(module)


def resumed(build, callbacks, folder, epoch=1, **settings):
    """The weights of a whole fit, and of one that goes on from the end of that `epoch`."""
    saver = L.callbacks.ModelCheckpoint(folder, "{epoch}", save_top_k=-1)
    fit(whole := build(), *callbacks(), saver, max_epochs=4, **settings)
    torch.load(path := folder / f"epoch={epoch}.ckpt", weights_only=True)
    fit(again := build(), *callbacks(), max_epochs=4, ckpt_path=path, **settings)
    return weights(again), weights(whole)
