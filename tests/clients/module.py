import lightning.pytorch as L
import torch


class Line(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.w = torch.nn.Parameter(torch.zeros(()))

    def training_step(self, batch):
        return (self.w - batch).square().mean() / 2

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.0)
