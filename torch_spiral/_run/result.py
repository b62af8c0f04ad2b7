"""What the optimizer reports."""

from dataclasses import dataclass, field
from math import inf
from typing import Literal

from torch import Tensor

Status = Literal["converged", "stalled", "budget", "infeasible"]


class ConvergenceWarning(UserWarning):
    """The optimizer stopped short of the tolerance, or cannot make progress."""


@dataclass(frozen=True)
class Record:
    """The state of a run after an iteration, at the weights that the model holds.

    Attributes:
        iteration: Iterations so far.
        passes: Per-sample loss evaluations so far, divided by the number of samples.
        loss: The mean loss.
        objective: The mean loss plus the regularizers.
        residual: The distance from stationarity, relative to the problem's scale. `tol` bounds it.
        stepsize: The paper's `γ̂`.
        lyapunov: The paper's `L(v, z)`.
        gap: The paper's `‖z − v‖`, which unlike `residual` shrinks with the stepsize.
        backtracks: Trials of the linesearch beyond the first.
        measured: Whether a full pass has evaluated these weights. If not, as after most sweeps,
            `loss` and `objective` rest on the mean of the losses seen on the way, `stepsize` is the
            sweep's, and `residual`, `lyapunov` and `gap` are `inf`. A bare `step()` sees neither
            losses nor data, so its `passes`, `loss` and `objective` are `nan`.
        violation: The most by which any row of a `Constraint` misses its bounds, in its own units.
    """

    iteration: int
    passes: float
    loss: float
    objective: float
    residual: float
    stepsize: float
    lyapunov: float
    gap: float
    backtracks: int
    measured: bool = True
    violation: float = 0.0


def unmeasured(iteration: int, passes: float, loss: float, g: float, stepsize: float) -> Record:
    """The record of weights that a sweep has left."""
    return Record(iteration, passes, loss, loss + g, inf, stepsize, inf, inf, 0, measured=False)


@dataclass(frozen=True)
class Result:
    """The outcome of `solve`. Its counts cover that call alone.

    Attributes:
        status: `"converged"` if a Newton step gains nothing material, and `residual ≤ tol` or,
            where raw units put that beyond the dtype, that step is within `tol` of the weights.
            `"stalled"` if no more progress is possible or no minimiser exists.
            `"infeasible"` if the constraints cannot hold anywhere near.
            `"budget"` if `max_passes`, `max_seconds` or the callback ended the run.
        objective: The mean loss plus the regularizers, at the weights that the model holds.
        residual: As in `Record`.
        passes: All that were made, including those of an iteration cut short.
        iterations: Those completed.
        message: The status in words, with the likely cause and a remedy.
        history: A `Record` for each iteration.
        violation: As in `Record`.
        multipliers: A tensor for each `Constraint`, in the shape of its function `c`. At a solution
            `∇f + Σ multiplier ∇c` is balanced by the regularizers. So a multiplier is positive
            where `high` binds, negative where `low` does, and zero where neither does.
        row_evaluations: How often each constraint's function was called.
    """

    status: Status
    objective: float
    residual: float
    passes: float
    iterations: int
    message: str
    history: list[Record] = field(repr=False)
    violation: float = 0.0
    multipliers: tuple[Tensor, ...] = field(default=(), repr=False, compare=False)
    row_evaluations: int = 0
