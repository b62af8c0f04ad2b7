"""The current point of one transaction."""

import math
from typing import Literal

from .._core.evaluation import Evaluation
from .._core.penalty import Penalty
from .._core.point import Iterate
from .._core.stepsizes import Stepsizes
from .oracle import Oracle
from .state import Method, State

# How well the pass that a transaction begins on is known to hold: it is only "stored", it has been
# "compared" with a trial, or it is "fresh" from this transaction. See `changes.py`.
Standing = Literal["stored", "compared", "fresh"]


class Position:
    """The point `z`, with the state that leads up to it and the problem that it belongs to."""

    z: Iterate

    def __init__(
        self, method: Method, oracle: Oracle, penalty: Penalty, state: State, *, trusted: bool
    ) -> None:
        self.method, self.oracle, self.penalty, self.state = method, oracle, penalty, state
        self.trusted = trusted  # no code of the user's ran since `state.here` was evaluated
        self.standing: Standing = "stored"
        self.trials = 0  # the points that the linesearch has tried

    def point(self, evaluation: Evaluation, g: float | None = None) -> Iterate:
        """The evaluation under the stepsizes of `z`. Its prox begins where that of `z` ends."""
        if self.penalty.iterates and evaluation.starts is None:
            evaluation.starts = self.z.arrays.starts
        return Iterate(evaluation, self.z.stepsizes, self.penalty, g)

    def objective(self, point: Evaluation | None) -> float:
        """The loss plus `g` at a feasible point; infinite if there is none, or it is not finite."""
        if point is None or not point.finite:
            return math.inf
        return point.loss + self.penalty.value(point.z, feasible=True)

    def take_up(self, evaluation: Evaluation, stepsizes: Stepsizes) -> None:
        """Move to an evaluation that no step has led to. The default's prox may be inexact."""
        may_err = stepsizes.kernel.is_euclidean and not self.method.is_papers
        if may_err and len(evaluation.starts or ()) != self.penalty.iterates:
            evaluation.starts = self.penalty.inexact_starts()
        self.move_to(Iterate(evaluation, stepsizes, self.penalty))

    def move_to(self, point: Iterate) -> None:
        """Make `point`, with its stepsizes, the current one."""
        self.z = self.state.point = point
        self.state.here, self.state.stepsizes = point.evaluation, point.stepsizes

    def arrive(self, z: Iterate) -> None:
        """Move to a new prox output."""
        self.move_to(z)
        self.state.started = True

    def rescale(self, inverse_stepsize: float) -> None:
        """Set `1 / γ̂`."""
        self.z.release()
        self.move_to(self.z.under(self.z.stepsizes.at(inverse_stepsize)))
