"""The augmented Lagrangian, as an oracle that adds its terms to each full pass of another."""

import math
from typing import Any

import torch
from torch import Tensor

from .._basics.scalars import dots
from .._core.evaluation import Evaluation
from .._replay.shard import ShardOracle
from .._solver.oracle import Oracle, Task
from .rows import Rows


class Augmented(Evaluation):
    """An evaluation of the augmented Lagrangian, with the parts that it was made of."""

    plain: Evaluation  # of the loss alone
    values: Tensor  # `c`
    errors: Tensor  # `e`
    multipliers: Tensor  # `λ + ρ e`; with these its gradient is that of the plain Lagrangian


class Lagrangian:
    """An oracle of full passes only, so the constraints are evaluated once in each."""

    can_sweep = samples_pay = False
    gradient_change = Oracle.gradient_change
    multipliers: Tensor
    penalties: Tensor
    # A constant. The solver judges a gain against the objective, which may cancel to zero at a
    # solution, but is known no better than the constraints' terms in it are.
    offset = 0.0

    def __init__(self, oracle: ShardOracle, rows: Rows) -> None:
        self._oracle, self._rows = oracle, rows
        self.known: Evaluation | None = None  # a pass that has been made, for the next `evaluate`

    def __getattr__(self, name: str) -> Any:
        """All else is as for the loss alone."""
        return getattr(self._oracle, name)

    def __enter__(self) -> None:
        self._oracle.__enter__()

    def __exit__(self, *details: Any) -> None:
        self._oracle.__exit__(*details)

    @property
    def limit(self) -> float:
        """The budget, which the other oracle enforces."""
        return self._oracle.limit

    @limit.setter
    def limit(self, limit: float) -> None:
        self._oracle.limit = limit

    def evaluate(self, x: Tensor, *, gradient: bool = True, trial: bool = True) -> Task[Evaluation]:
        """Make a full pass. A `trial` may lie outside a function's domain, and then it is NaN."""
        plain, self.known = self.known, None
        if plain is None or not torch.equal(plain.z, x):
            plain = yield from self._oracle.evaluate(x, gradient=gradient, trial=trial)
        return self.augment(plain, trial=trial) if plain.finite else plain

    def augment(self, plain: Evaluation, *, trial: bool = False) -> Augmented:
        """Add the terms of the present multipliers and penalties. That costs no pass."""
        rows, multipliers, penalties = self._rows, self.multipliers, self.penalties
        values = rows.values(plain.z, trial=trial)
        # As `c − clamp(c + λ / ρ, low, high)`, but a row that is slack gets a multiplier of just 0.
        slack = -multipliers / penalties
        errors = slack.clamp(values - rows.high, values - rows.low)
        updated = torch.where(errors == slack, 0, multipliers + penalties * errors)
        (term,) = dots((errors, (multipliers + updated) / 2))
        gradient = plain.gradient
        if len(gradient) and math.isfinite(term):
            gradient = rows.transposed(updated).add_(gradient)
        found = Augmented(
            plain.z, plain.loss + term + self.offset, gradient, max(plain.eps, rows.eps), plain.memo
        )
        found.plain, found.values, found.errors, found.multipliers = plain, values, errors, updated
        return found
