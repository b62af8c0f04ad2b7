"""SPIRAL for PyTorch: high accuracy, exact zeros and hard constraints, with no learning rate."""

from . import compat, directions, kernels, prox
from ._basics.public import publish as _publish
from ._constraints.constraint import Constraint
from ._linear.model import LinearModel
from ._optimizer import SPIRAL, AdaSPIRAL
from ._replay.loaders.sampler import BlockSampler
from ._run.result import ConvergenceWarning, Record, Result
from ._spiralw.optimizer import SPIRALW

__version__ = "0.4.0"

__all__ = [
    "SPIRAL",
    "SPIRALW",
    "AdaSPIRAL",
    "BlockSampler",
    "Constraint",
    "ConvergenceWarning",
    "LinearModel",
    "Record",
    "Result",
    "compat",
    "directions",
    "kernels",
    "prox",
]
_publish(__name__)
