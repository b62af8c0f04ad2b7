"""The solver's engine on the Lagrangian, and how it goes from one subproblem to the next."""

import math
from collections.abc import Sequence
from functools import partial
from typing import cast

from torch import Tensor

from .._basics.scalars import dot, norm
from .._core.evaluation import Evaluation
from .._core.point import Iterate
from .._replay.closure import Closure
from .._replay.shard import ShardOracle
from .._run.engine import Engine
from .._run.run import Run
from .._solver import start
from .._solver.oracle import Task
from .._solver.position import Position
from .._solver.residual import tolerance
from ..directions import QuasiNewton
from .constraint import Constraint
from .lagrangian import Augmented, Lagrangian
from .penalties import Penalties
from .rows import Rows

LEAST_SIZE = 1e-3  # of the recent weights, for a solution at zero


class Subproblem:
    """The Lagrangian under fixed multipliers. Its own engine leaves the run's as it was."""

    penalties: Penalties
    anchor: Evaluation  # the loss alone, where this subproblem began

    def __init__(
        self, run: Run, closure: Closure | None, constraints: Sequence[Constraint]
    ) -> None:
        self._oracle, layout = run.engine.oracle, run.engine.layout
        self.rows = Rows(constraints, layout, run.options.domain_errors)
        self.lagrangian = Lagrangian(self._oracle, self.rows)
        method = run.options.method(run.partition, layout, QuasiNewton)
        self.engine = Engine(cast(ShardOracle, self.lagrangian), method, run.groups)
        self.complete = partial(run.complete, closure=closure)
        self._curvature = 0.0  # of the loss alone, lately

    @property
    def here(self) -> Augmented:
        """The evaluation of the weights that the model holds."""
        return cast(Augmented, self.engine.state.here)

    @property
    def errors(self) -> Tensor:
        """The size of each row's error, in spans."""
        return (self.here.errors / self.penalties.spans).abs()

    @property
    def excess(self) -> Tensor:
        """By how much each row misses its bounds, in its own units."""
        values = self.here.values
        return (values - values.clamp(self.rows.low, self.rows.high)).abs()

    @property
    def cost(self) -> float:
        """`Σ ρ e²`. It rises only where the loss pays for that, so a large `ρ` holds it down."""
        errors = self.here.errors
        return dot(errors, errors * self.lagrangian.penalties)

    @property
    def forces(self) -> float:
        """The greatest of the gradients that balance here, or that the loss has nearby."""
        here = self.here
        pull = norm(here.gradient - here.plain.gradient)
        return max(here.plain.gradient_norm, pull, self._curvature * self._size)

    @property
    def rounding(self) -> float:
        """The rounding of the Lagrangian's gradient, which grows with the penalties."""
        return 4 * self.here.eps * self.engine.state.measured.stiffness * self._size

    def begin(self) -> Evaluation:
        """Check the constraints, choose the penalties, and return the loss alone at the start."""
        first = start.require_finite(self.complete(self._evaluate_start()))
        self.penalties = Penalties(self.rows, self.engine.penalty, first)
        return first

    def iterate(self) -> None:
        """Do one iteration of the solver."""
        old = self.here.plain
        self.complete(self.engine.iterate(trusted=True))
        new = self.here.plain
        if (length := norm(new.z - old.z)) > 100 * new.eps * new.size:
            self._curvature = max(self._curvature / 2, norm(new.gradient - old.gradient) / length)

    def set_scale(self, tol: float | None) -> None:
        """Measure the residual against the `forces`. The solver's own scale grows with `ρ`."""
        least = self.rounding / (tolerance(self.engine.state, tol) or 1)
        self.engine.state.scale = max(self.forces, least)

    def go_on(self, multipliers: Tensor) -> None:
        """Take up these multipliers and the present penalties. The point and curvature stay."""
        state = self.engine.state
        assert state.stepsizes is not None
        self._pose(self.here.plain, multipliers)
        state.here, state.trouble = self.lagrangian.augment(self.anchor), None
        state.point = Iterate(state.here, state.stepsizes, self.engine.penalty)

    def restart(self, plain: Evaluation, multipliers: Tensor) -> None:
        """Take up these multipliers, and begin anew at `plain`, where the loss alone is known."""
        self._pose(plain, multipliers)
        self.engine.state.forget_point()
        self.engine.state.direction = self.engine.method.new_direction()
        self.lagrangian.known = plain
        self.engine.layout.write(plain.z)
        self.complete(self.engine.refresh())

    def evaluate(self, x: Tensor) -> Task[Evaluation | None]:
        """The loss alone at a trial point, if it and the constraints are finite there."""
        try:
            with self._oracle:
                plain = yield from self._oracle.evaluate(x)
                is_finite = plain.finite and self.rows.values(x, trial=True).isfinite().all()
                return plain if is_finite else None
        finally:
            self.engine.layout.write(self.here.z)

    @property
    def _size(self) -> float:
        return max(self.here.size, LEAST_SIZE * self.engine.state.recent_norm) or 1.0

    def _evaluate_start(self) -> Task[Evaluation]:
        engine, oracle = self.engine, self._oracle
        position = Position(engine.method, oracle, engine.penalty, engine.state, trusted=False)
        with oracle:
            x = start.feasible(position, oracle.agree_on(engine.layout.read()), own=False)
            self.rows.begin(x)
            return (yield from oracle.evaluate(x, trial=False))

    def _pose(self, plain: Evaluation, multipliers: Tensor) -> None:
        lagrangian, self.anchor = self.lagrangian, plain
        lagrangian.multipliers, lagrangian.penalties = multipliers, self.penalties.values
        objective = plain.loss + self.engine.penalty.value(plain.z, feasible=True)
        lagrangian.offset = math.copysign(norm(multipliers * self.penalties.spans), objective)
