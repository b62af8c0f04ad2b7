"""`LinearModel`: a problem that the optimizer evaluates by itself."""

from typing import Any

from numpy.typing import ArrayLike
from torch import Tensor

from .._legacy.format_1 import upgraded_linear_model
from .losses import LOSSES
from .matrix import from_tensors
from .problem import Problem
from .tables import SparseTable


class LinearModel:
    """The mean over samples of `ℓ(⟨a_i, weight⟩ + bias, b_i)`. Pass it as the optimizer's `data`.

    It needs no closure and no autograd. With numba (the extra `fast`), passes and the paper's sweep
    are compiled. Edits to `A`, `b` and `sample_weight` take effect, as they would in a closure.

    Args:
        A: The samples as rows: a tensor, an array or a DataFrame, dense or sparse. It is not copied
            if it is dense or CSR, in the dtype and on the device of `weight`.
        b: The targets, or `None` for `"pca"`.
        weight: The parameter, of shape `(features,)`, `(features, 1)` or `(outputs, features)`.
        bias: An optional parameter with one entry for each output.
        loss: `"squared"`, `½(t − b)²`; `"logistic"`, with labels 0/1 or ±1; `"multinomial"`, with
            labels from 0; `"phase_retrieval"`, `¼(t² − b)²`; or `"pca"`, `−½t²`.
        batch_size: Samples in a block. By default the paper's sweeps take one at a time.
        sample_weight: Nonnegative weights, which make the mean a weighted one.
    """

    def __init__(
        self,
        A: ArrayLike | SparseTable,
        b: ArrayLike | None,
        weight: Tensor,
        bias: Tensor | None = None,
        *,
        loss: str,
        batch_size: int | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> None:
        self.weight, self.bias = weight, bias
        self._problem = Problem(A, b, weight, bias, loss, batch_size, sample_weight)

    @property
    def lipschitz(self) -> Tensor:
        """The constant `L_i` of each sample; for phase retrieval, relative to `Quartic()`."""
        return problem_of(self).lipschitz()

    def critical_strength(self) -> float:
        """The smallest strength of `prox.L1` on the weight at which all of it is zero.

        It is rounded up, by 3e-7 of itself in float64 and 9e-5 in float32, so that a solve at it
        gives exact zeros. A bias counts as fitted, with no penalty, if it requires a gradient. The
        loss must be convex.
        """
        return problem_of(self).critical_strength()

    def __getstate__(self) -> dict[str, Any]:
        problem, state = self._problem, dict(vars(self))
        del state["_problem"]
        state["problem"] = {
            "A": (problem.matrix.tensors(), problem.matrix.shape),
            "loss": problem.loss_name,
            "targets": problem.targets,
            "shares": problem.shares,
            "batch_size": problem.batch_size,
            **{key: state.pop(key) for key in ("weight", "bias")},
        }
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgraded_linear_model(state, LOSSES))
        saved = vars(self).pop("problem")
        self.weight, self.bias, A = saved["weight"], saved["bias"], from_tensors(*saved["A"])
        arguments = self.weight, self.bias, saved["loss"], saved["batch_size"], None
        self._problem = problem = Problem(A, saved["targets"], *arguments)
        problem.shares, problem.sources = saved["shares"], None  # it holds the data as it was


def problem_of(model: LinearModel) -> Problem:
    """The model's inside, with the parameters that it names now."""
    problem = model._problem
    problem.weight, problem.bias = model.weight, model.bias
    return problem
