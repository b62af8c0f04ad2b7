"""Train a `LightningModule` with SPIRAL. Needs the extra `lightning`."""

from .._basics.public import publish as _publish
from ._callback import SPIRALCallback

__all__ = ["SPIRALCallback"]
_publish(__name__)
