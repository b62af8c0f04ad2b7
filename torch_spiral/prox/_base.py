"""The contract of a regularizer, and the optional structure that makes it fast."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from .._basics.arrays import Array, backend, finfo
from .._basics.checks import broadcasts
from .._basics.scalars import Scalar, norm, widest

Coefficient = float | Tensor
Deferred = Callable[[], Tensor]
Prox = Callable[[Tensor, Coefficient], Tensor]
# That of a wider constraint: at a `slack` of 1 it holds everywhere, and at 0 it is the true one.
EasedProx = Callable[[Tensor, Coefficient, float], Tensor]
Kind = Literal["variation", "spectral", "entries", "even", "threshold", "radial"]
Dims = int | Sequence[int] | None
CHEAP = 1000  # the calls that an iteration can afford of a prox that is not known to be dear


class Proximable(Protocol):
    """All that a regularizer needs."""

    def value(self, x: Tensor, /) -> float | Tensor: ...

    def prox(self, x: Tensor, step: Any, /) -> Tensor: ...


class FaceHessian(NamedTuple):
    """The Hessian on a face: `diag(diagonal)`, less `rank_one rank_oneᵀ` within each group.

    If `rigid`, the face is a constraint surface instead: `rank_one` is its normal in each group,
    and `diagonal` the curvature that the multiplier adds to the loss.
    """

    diagonal: Coefficient = 0.0
    rank_one: Tensor | None = None
    dims: tuple[int, ...] = ()  # a group spans these dimensions
    rigid: bool = False


_FaceHessian = FaceHessian  # for annotations in a class that has a member of that name


class Terms(NamedTuple):
    """`l1 |x| + l2/2 x²` on `[low, high]` per coordinate, all within a ball of `radius`."""

    l1: Coefficient = 0.0
    l2: Coefficient = 0.0
    low: Coefficient = -math.inf
    high: Coefficient = math.inf
    radius: float = math.inf


@dataclass
class WarmStart:
    """What a prox that iterates hands on to the next call, on a nearby input."""

    dual: Tensor | None = None
    basis: Tensor | None = None  # of the leading singular vectors
    steps: int = 0  # so many more of its iterations will do
    slack: float = 0.0  # or else the error to allow in each entry
    origin: Tensor | None = None  # if given, `slack` is a share of the result's distance from it

    def allowance(self, result: Tensor) -> float:
        """The error to allow in each entry of a result that is about this one."""
        if self.origin is None:
            return self.slack
        return (
            self.slack
            * norm((result - self.origin.reshape(result.shape)).abs().flatten())
            / math.sqrt(result.numel())
        )


class Iterative(NamedTuple):
    """What a regularizer offers if its prox is dear, and cheaper with fewer digits."""

    warm_prox: Callable[..., Tensor]  # it also takes a `start`, which it updates
    local_prox: Callable[[Tensor], Prox]  # for the inputs whose output has the face of that one
    accuracy: float  # relative, if the user has allowed more than rounding


class Part(NamedTuple):
    """One term of a regularizer, as far as that decides which sums have an exact prox.

    The kinds stand in the order in which their proxes apply:

    - "variation" is total variation without its bounds, and "spectral" acts on singular values;
    - "entries" acts on each entry alone, and is given by its `terms`;
    - "even" depends on the sizes of the entries alone, grows with them, and is not convex;
    - "threshold" shrinks all entries of a slice by one amount, and "radial" by one factor.
    """

    kind: Kind
    rule: Any = None
    terms: Terms = Terms()


class Structure(NamedTuple):
    """What the package knows of a regularizer beyond its public methods. See `Regularizer`."""

    joins_loss: bool
    confines: Callable[[], bool]
    project: Callable[[Tensor], Tensor]
    check: Callable[[Tensor], None]
    terms: Callable[[], Terms | None] = lambda: None
    price: Callable[[], float | None] = lambda: None
    lazy_value: Callable[[Tensor, bool], Scalar] | None = None
    stacking: Callable[[torch.Size], "Stacking | None"] = lambda shape: None
    affordable: int = CHEAP  # the most calls of `prox` that a direction should make
    iterative: Iterative | None = None
    eased: EasedProx | None = None
    takes_arrays: bool = False
    ties: Callable[[Tensor], tuple[int, ...] | None] = lambda x: None
    on_pairs: Callable[[Tensor], "Regularizer | None"] = lambda x: None
    parts: Callable[[], list[Part]] = list


class Regularizer(ABC):
    """A function `g` of one tensor, given by its value and its proximal map.

    Any object with the two methods serves; subclassing is optional. Three class attributes, all
    false by default, let it pair with kernels other than the Euclidean one:

    - `convex`: `g` is convex.
    - `separable`: `prox` also takes a tensor of stepsizes, one per coordinate.
    - `homogeneous`: `g(t x) = t g(x)` for `t > 0`, as for norms and cones.

    A *face* is the piece of the domain around a prox output on which `g` is smooth. A regularizer
    that defines `face_gradient` gets subspace directions and one prox an iteration. It defines the
    other three face methods too where their defaults are not true of it.
    """

    FaceHessian = FaceHessian

    convex: bool = False
    separable: bool = False
    homogeneous: bool = False

    @abstractmethod
    def value(self, x: Tensor) -> float | Tensor:
        """Return `g(x)`, which is `inf` outside a constraint."""

    @abstractmethod
    def prox(self, x: Tensor, step: Coefficient) -> Tensor:
        """Return a minimiser of `g(w) + ‖w − x‖² / (2 step)`, leaving `x` as it is."""

    def __add__(self, other: "Regularizer") -> "Regularizer":
        """Return the sum of two built-in regularizers. It raises unless its prox is exact."""
        from ._sums import add  # which builds on this module

        return add(self, other)

    def __repr__(self) -> str:
        shown = (
            f"{name}=<{tuple(value.shape)}>" if isinstance(value, Tensor) else f"{name}={value!r}"
            for name, value in vars(self).items()
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    def face_gradient(self, x: Tensor, subgradient: Deferred) -> tuple[Tensor, Tensor]:
        """Return where `g` is smooth at `x`, as booleans, and a new tensor with `∇g` there.

        `subgradient()` is the one that the prox implies; it carries the rounding of `x`.
        """
        raise NotImplementedError(f"{type(self).__name__} does not describe its faces.")

    def face_hessian(self, x: Tensor, subgradient: Deferred) -> "_FaceHessian":
        """Return the Hessian on the face of `x` as a `Regularizer.FaceHessian`. By default zero."""
        return FaceHessian()

    def clip_to_face(self, y: Tensor, x: Tensor) -> None:  # noqa: B027
        """Stop at its kink or bound each coordinate that crosses one from `x` to `y`, in place."""

    def retract_to_face(self, y: Tensor) -> Tensor:
        """Return a clipped point, pulled back onto a constraint that couples its coordinates."""
        return y

    # Its diagonal curvature joins the loss's in the pairs, since only the sum need be positive.
    _joins_loss = False
    _takes_complex = False
    _takes_arrays = False  # its methods also work on those of NumPy
    _affordable = CHEAP
    _confines = False  # it is a convex constraint, outside of which the default never evaluates

    def _structure(self) -> Structure:
        methods = self._project, self._check, self._terms, self._price, self._value, self._stacking
        forms = self._affordable, self._iterative(), self._easing(), self._takes_arrays
        views = self._ties, self._on_pairs, self._parts
        return Structure(self._joins_loss, lambda: self._confines, *methods, *forms, *views)

    def _iterative(self) -> Iterative | None:
        """Return the cheaper forms of a prox that iterates."""
        return None

    def _ties(self, x: Tensor) -> tuple[int, ...] | None:
        """Return the dimensions of a slice, if `prox` takes a stepsize for each slice."""
        return None

    def _on_pairs(self, x: Tensor) -> "Regularizer | None":
        """Return the regularizer of `view_as_real(x)` that equals this one, if that has faces."""
        return None

    def _parts(self) -> list[Part]:
        """Return the terms that it adds to a sum, or none if it can be in no sum."""
        return []

    def _easing(self) -> EasedProx | None:
        """Return the wider forms of a limit on size, which a sweep tightens step by step."""
        return None

    def _value(self, x: Tensor, feasible: bool) -> Scalar:
        """Return `g(x)` without waiting for the device. A `feasible` point needs no test."""
        return self.value(x)

    def _stacking(self, shape: torch.Size) -> "Stacking | None":
        """Return a regularizer and the shape of a row, if `g` is the sum of that one over rows."""
        return None

    def _project(self, x: Tensor) -> Tensor:
        """Return the nearest point at which `g` is finite."""
        return self.prox(x, torch.finfo(x.dtype).tiny).detach()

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
            if isinstance(value, Tensor) and not broadcasts(value.shape, self._shape_of(name, x)):
                raise ValueError(
                    f"{type(self).__name__}'s {name} has shape {tuple(value.shape)}, which does "
                    f"not broadcast to {tuple(self._shape_of(name, x))} for a parameter of shape "
                    f"{tuple(x.shape)}. Reshape it, or give that parameter a group of its own."
                )

    def _shape_of(self, name: str, x: Tensor) -> Sequence[int]:
        """Return the shape to which the coefficient `name` must broadcast."""
        return x.shape


Stacking = tuple[Regularizer, tuple[int, ...]]


def long_sum(x: Array) -> Array:
    """Sum in float64, where the device surely has it."""
    if type(x) is np.ndarray:
        return np.add.reduce(x, None, np.float64)
    if x.dtype == torch.float32 and (whole := x.numel() // 4096 * 4096):
        # Converting it all would take a copy. The errors of these short sums average out.
        x = torch.cat([x.reshape(-1)[:whole].view(16, -1).sum(0), x.reshape(-1)[whole:]])
    return x.sum(dtype=widest(x))


def accurate_sum(x: Tensor) -> float:
    """`long_sum` as a float."""
    return long_sum(x).item()


def shrink(x: Array, amount: Array) -> Array:
    """Soft thresholding, which keeps the phase of complex entries."""
    xp, is_tensor = backend(x), type(x) is not np.ndarray
    if is_tensor and x.is_complex():
        return x.sgn() * (x.abs() - amount).clamp_(min=0)
    bound = min(amount, finfo(x.dtype).max) if type(amount) is float else amount
    inner = xp.clamp(x, -bound, bound)
    return xp.sub(x, inner, out=inner if is_tensor and not x.requires_grad else None)


def keep_signs(y: Array, x: Array, kinked: bool | Array) -> None:
    """Zero the entries of `y` whose sign is opposite to that in `x`, where `kinked`."""
    if kinked is not False:
        # In arithmetic, which on a CPU is several times faster than masks of booleans.
        xp = backend(x)
        signs = xp.sign(x)
        if kinked is not True:
            signs *= kinked
        along = signs * y
        xp.addcmul(y, xp.clamp(along, max=0, out=along), signs, value=-1, out=y)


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
