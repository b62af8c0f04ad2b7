"""Regularizers and constraints: the `g` of `mean_i f_i(z) + g(z)`.

Each acts on every tensor of its parameter group separately.
"""

from .._basics.public import publish as _publish
from ._base import Regularizer
from ._elementwise import L1, Box, ElasticNet, NonNegative, SquaredL2
from ._groups import GroupL1, SparseGroupL1
from ._nonconvex import L0, MCP, SCAD, Lp, TopGroups, TopK
from ._sets import L1Ball, L2Ball, NonNegativeBall, Simplex
from ._spectral import Nuclear, Rank
from ._variation import TotalVariation

__all__ = [
    "L0",
    "L1",
    "MCP",
    "SCAD",
    "Box",
    "ElasticNet",
    "GroupL1",
    "L1Ball",
    "L2Ball",
    "Lp",
    "NonNegative",
    "NonNegativeBall",
    "Nuclear",
    "Rank",
    "Regularizer",
    "Simplex",
    "SparseGroupL1",
    "SquaredL2",
    "TopGroups",
    "TopK",
    "TotalVariation",
]
_publish(__name__)
