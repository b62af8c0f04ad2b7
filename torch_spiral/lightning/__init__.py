"""Train a `LightningModule` with SPIRAL. Needs the extra `lightning`."""

from ._callback import SPIRALCallback

__all__ = ["SPIRALCallback"]
