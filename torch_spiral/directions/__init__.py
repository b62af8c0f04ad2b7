"""Directions: step 4 of the algorithm. The linesearch makes any of them safe."""

from .._basics.public import publish as _publish
from .._core.point import Point
from ._base import Direction, NoDirection
from ._newton import Newton
from ._residual import LBFGS, Broyden
from ._subspace import BFGS, QuasiNewton, SelfScaledBroyden, SubspaceLBFGS

__all__ = [
    "BFGS",
    "LBFGS",
    "Broyden",
    "Direction",
    "Newton",
    "NoDirection",
    "Point",
    "QuasiNewton",
    "SelfScaledBroyden",
    "SubspaceLBFGS",
]
_publish(__name__)
