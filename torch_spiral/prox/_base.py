"""The contract of a regularizer, and the optional structure that makes it fast."""

import importlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

Coefficient = float | Tensor
Deferred = Callable[[], Tensor]
Dims = int | Sequence[int] | None


class Curvature(NamedTuple):
    """The Hessian of a regularizer on a face: `diag(diagonal) − Σ bend bendᵀ` over groups.

    If `rigid`, the face is a constraint surface instead: `bend` is its normal in each group, and
    `diagonal` the curvature that the multiplier adds to the loss.
    """

    diagonal: Coefficient = 0.0
    bend: Tensor | None = None
    dims: tuple[int, ...] = ()  # a group spans these dimensions
    rigid: bool = False


class Terms(NamedTuple):
    """`l1 |x| + l2/2 x²` on `[low, high]` per coordinate, all within a ball of `radius`."""

    l1: Coefficient = 0.0
    l2: Coefficient = 0.0
    low: Coefficient = -math.inf
    high: Coefficient = math.inf
    radius: float = math.inf


class Regularizer(ABC):
    """A function `g` of one tensor, given by its value and its proximal map.

    Any object with the two methods serves; subclassing is optional. Three class attributes, all
    false by default, let it pair with kernels other than the Euclidean one:

    - `convex`: `g` is convex.
    - `separable`: `prox` also takes a tensor of stepsizes, one per coordinate.
    - `homogeneous`: `g(t x) = t g(x)` for `t > 0`, as for norms and cones.
    """

    convex: bool = False
    separable: bool = False
    homogeneous: bool = False

    @abstractmethod
    def value(self, x: Tensor) -> float | Tensor:
        """Return `g(x)`, which is `inf` outside a constraint."""

    @abstractmethod
    def prox(self, x: Tensor, step: Any) -> Tensor:
        """Return a minimiser of `g(w) + ‖w − x‖² / (2 step)`, leaving `x` as it is."""

    def __repr__(self) -> str:
        shown = (
            f"{name}=<{tuple(value.shape)}>" if isinstance(value, Tensor) else f"{name}={value!r}"
            for name, value in vars(self).items()
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    # A face is the piece of the domain around a prox output on which `g` is smooth. Regularizers
    # that describe theirs get subspace directions and one pass an iteration.
    _has_faces = False
    # Its diagonal curvature joins the loss's in the pairs, since only the sum need be positive.
    _folded = False
    _takes_complex = False
    # It may be a convex constraint, outside of which the default never evaluates the loss.
    _confines = False

    def _project(self, x: Tensor) -> Tensor:
        """Return the nearest point at which `g` is finite."""
        return self.prox(x, torch.finfo(x.dtype).tiny).detach()

    def _slope(self, x: Tensor, subgradient: Deferred) -> tuple[Tensor, Tensor]:
        """Return which coordinates of `x` are free, and a new tensor with `∇g` in those.

        `subgradient()` is the one that the prox implies; it carries the rounding of `x`.
        """
        raise NotImplementedError

    def _curvature(self, x: Tensor, subgradient: Deferred) -> Curvature:
        """Return the Hessian on the face of `x`."""
        return Curvature()

    def _clip(self, y: Tensor, x: Tensor) -> None:  # noqa: B027
        """Stop at its kink each coordinate that crosses one between `x` and `y`, in place."""

    def _retract(self, y: Tensor) -> Tensor:
        """Pull a clipped point back onto a constraint that couples its coordinates."""
        return y

    def _terms(self) -> Terms | None:
        """Return `g` in the form that compiled code takes, if it has one."""
        return None

    def _price(self) -> float | None:
        """Return `p` if `g(x)` is `p` times the number of nonzeros."""
        return None

    def _check(self, x: Tensor) -> None:
        """Raise if `g` cannot act on a tensor like `x`."""
        if x.is_complex() and not self._takes_complex:
            raise TypeError(f"{self!r} needs real parameters, got {x.dtype}. Use L1 or GroupL1.")
        for name, value in vars(self).items():
            if isinstance(value, Tensor) and not _broadcasts(value.shape, self._shape_of(name, x)):
                raise ValueError(
                    f"{type(self).__name__}'s {name} has shape {tuple(value.shape)}, which does "
                    f"not broadcast to {tuple(self._shape_of(name, x))} for a parameter of shape "
                    f"{tuple(x.shape)}. Reshape it, or give that parameter a group of its own."
                )

    def _shape_of(self, name: str, x: Tensor) -> Sequence[int]:
        """Return the shape to which the coefficient `name` must broadcast."""
        return x.shape


def like(coefficient: Coefficient, x: Tensor) -> Any:
    """Return a coefficient on the device and in the real dtype of `x`."""
    if isinstance(coefficient, Tensor):
        return coefficient.to(x.device, x.dtype.to_real())
    return coefficient


def differs(coefficient: Coefficient, neutral: float) -> bool:
    """Whether a coefficient may have an effect, judged without reading a tensor."""
    return isinstance(coefficient, Tensor) or coefficient != neutral


def total(x: Tensor) -> float:
    """Sum in float64."""
    if x.dtype == torch.float32 and (whole := x.numel() // 4096 * 4096):
        # Converting it all would take a copy. The errors of these short sums average out.
        x = torch.cat([x.reshape(-1)[:whole].view(16, -1).sum(0), x.reshape(-1)[whole:]])
    return x.sum(dtype=torch.float64).item()


def shrink(x: Tensor, amount: Coefficient) -> Tensor:
    """Soft thresholding, which keeps the phase of complex entries."""
    if x.is_complex():
        return x.sgn() * (x.abs() - amount).clamp_(min=0)
    bound: Any = amount if isinstance(amount, Tensor) else min(amount, torch.finfo(x.dtype).max)
    return x.clamp(-bound, bound).neg_().add_(x)


def keep_signs(y: Tensor, x: Tensor, kinked: bool | Tensor) -> None:
    """Zero the entries of `y` whose sign is opposite to that in `x`, where `kinked`."""
    if kinked is not False:
        # In arithmetic, which on a CPU is several times faster than masks of booleans.
        crossed = x.sign().mul_(y).clamp_(max=0).sign_()
        y.addcmul_(y, crossed if kinked is True else crossed.mul_(kinked))


def spanned(dim: Dims, x: Tensor, owner: Regularizer) -> tuple[int, ...]:
    """Return `dim` as nonnegative dimensions of `x`; `None` stands for all."""
    if dim is None:
        return tuple(range(x.ndim))
    dims = [dim] if isinstance(dim, int) else list(dim)
    if not dims or not all(isinstance(d, int) and -x.ndim <= d < x.ndim for d in dims):
        raise ValueError(
            f"{owner!r} cannot act on a parameter of shape {tuple(x.shape)}: dim is out of range. "
            f"Give that parameter a group of its own."
        )
    return tuple(sorted({d % x.ndim for d in dims}))


def _broadcasts(shape: Sequence[int], target: Sequence[int]) -> bool:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(a in (1, b) for a, b in pairs)


def __getattr__(name: str) -> Any:
    """Pickles from before it had a module of its own name `Foreign` here."""
    if name != "Foreign":
        raise AttributeError(name)
    return importlib.import_module("._foreign", __package__).Foreign
