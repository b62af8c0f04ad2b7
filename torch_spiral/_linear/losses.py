"""Losses `ℓ(t, b)` of predictions `t` and targets `b`, both with a row per sample.

`compiled/rows.py` has the same formulas for one sample, under the same `code`.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

LEAST_CHANCE = 0.01  # in the logistic curvature, which keeps a Newton step within 100


class Loss(ABC):
    """One kind of loss. Nothing has a default that could be wrong for a new one."""

    code: int
    convex = quadratic = False

    def __init__(self) -> None:
        needed = ["curvature", "baseline"] * self.convex
        missing = [name for name in needed if getattr(type(self), name) is getattr(Loss, name)]
        if missing := missing + ["code"] * (not hasattr(self, "code")):
            raise TypeError(f"The loss {type(self).__name__} must define {' and '.join(missing)}.")

    @abstractmethod
    def evaluate(self, t: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        """The loss of each row, and its derivative in `t`."""

    @abstractmethod
    def constants(self, squares: Tensor, b: Tensor) -> Tensor:
        """`L_i`, from the squared norm of each row."""

    def curvature(self, t: Tensor, b: Tensor) -> Tensor:
        """`ℓ''` of a convex loss in each output, for Newton steps."""
        raise NotImplementedError(f"{type(self).__name__} has no curvature.")

    def baseline(self, b: Tensor, shares: Tensor, outputs: int) -> Tensor:
        """The best constant prediction of a convex loss, for sample weights that sum to one."""
        raise NotImplementedError(f"{type(self).__name__} has no baseline.")

    def encode(self, b: Tensor, outputs: int) -> Tensor:
        """Check the targets, and return them in the form that `evaluate` takes."""
        if b.shape[1] != outputs:
            raise ValueError(
                f"b has {b.shape[1]} column(s), but the weight has {outputs} output(s). For class "
                f"labels use loss='multinomial'."
            )
        return b


class Squared(Loss):
    """`½ (t − b)²`."""

    code, convex, quadratic = 0, True, True

    def evaluate(self, t: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        error = t - b
        return error.square().sum(1).div_(2), error

    def constants(self, squares: Tensor, b: Tensor) -> Tensor:
        return squares

    def curvature(self, t: Tensor, b: Tensor) -> Tensor:
        return torch.ones_like(t)

    def baseline(self, b: Tensor, shares: Tensor, outputs: int) -> Tensor:
        return shares @ b


class Logistic(Loss):
    """`log(1 + exp(−b t))` for `b = ±1`."""

    code, convex = 1, True

    def evaluate(self, t: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        margin = t * b
        values = torch.nn.functional.logsigmoid(margin).sum(1).neg_()
        return values, margin.neg_().sigmoid_().mul_(b).neg_()

    def constants(self, squares: Tensor, b: Tensor) -> Tensor:
        return squares / 4

    def curvature(self, t: Tensor, b: Tensor) -> Tensor:
        # Far on the wrong side the loss is linear, and a floor keeps the Newton step finite.
        margin = t * b
        return margin.sigmoid().clamp_(min=LEAST_CHANCE).mul_(margin.neg_().sigmoid_())

    def baseline(self, b: Tensor, shares: Tensor, outputs: int) -> Tensor:
        return 2 * (shares @ b).clamp(-1, 1).atanh()

    def encode(self, b: Tensor, outputs: int) -> Tensor:
        ones = super().encode(b, outputs) == 1
        if not ((ones | (b == 0)).all() or (ones | (b == -1)).all()):
            raise ValueError(
                f"loss='logistic' needs labels 0/1 or -1/1, got {b.unique()[:5].tolist()}. "
                f"Recode them, or use loss='multinomial'."
            )
        return ones.to(b.dtype) * 2 - 1


class Multinomial(Loss):
    """The cross-entropy `logsumexp(t) − t[b]`."""

    code, convex = 2, True

    def evaluate(self, t: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        logs, labels = t.log_softmax(1), b.long()
        values = logs.gather(1, labels).squeeze(1).neg_()
        return values, logs.exp_().scatter_add_(1, labels, torch.full_like(b, -1))

    def constants(self, squares: Tensor, b: Tensor) -> Tensor:
        return squares / 2

    def curvature(self, t: Tensor, b: Tensor) -> Tensor:
        chances = t.softmax(1)
        return chances * (1 - chances)

    def baseline(self, b: Tensor, shares: Tensor, outputs: int) -> Tensor:
        return b[:, 0].long().bincount(shares, outputs).log()

    def encode(self, b: Tensor, outputs: int) -> Tensor:
        if outputs < 2 or b.shape[1] != 1 or ((b != b.round()) | (b < 0) | (b >= outputs)).any():
            raise ValueError(
                "loss='multinomial' needs a weight with a row for each class, and one label from "
                f"0 to classes - 1 for each sample. The weight has {outputs} row(s); b has shape "
                f"{tuple(b.shape)} and runs from {float(b.min()):g} to {float(b.max()):g}."
            )
        return b


class PhaseRetrieval(Loss):
    """`¼ (t² − b)²`. Its constants are relative to `kernels.Quartic()`."""

    code = 3

    def evaluate(self, t: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        error = t.square().sub_(b)
        return error.square().sum(1).div_(4), error.mul_(t)

    def constants(self, squares: Tensor, b: Tensor) -> Tensor:
        return squares * (3 * squares + b.abs().amax(1))


class PCA(Loss):
    """`−½ t²`. It has no targets."""

    code = 4

    def evaluate(self, t: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        return t.square().sum(1).div_(-2), -t

    def constants(self, squares: Tensor, b: Tensor) -> Tensor:
        return squares

    def encode(self, b: Tensor, outputs: int) -> Tensor:
        return b


LOSSES: dict[str, Loss] = {
    "squared": Squared(),
    "logistic": Logistic(),
    "multinomial": Multinomial(),
    "phase_retrieval": PhaseRetrieval(),
    "pca": PCA(),
}
