"""When a point is worth a check, and when a run has stalled."""

import math
from typing import Any, NamedTuple

import torch

from .._core.evaluation import Evaluation
from .._core.point import Iterate
from .check import SHARE, History, Report
from .state import State
from .trends import Best, Drift, Pace

# A run is at a standstill after so many iterations without a new least objective or residual.
STALL = 40
FIRST_WAIT = 100  # iterations without a tenfold fall of the residual, before a run counts as slow
LEAST_SPELL = 15  # iterations without a lower objective, before it counts as level
GAIN = 1e-4  # A slow run still makes progress if it has gained this share of the objective.
# A stepsize that shrinks by this factor at a steady residual suggests a kink in the loss.
KINK = 1e4


class Findings(NamedTuple):
    """What checks have found, and what calls for the next."""

    distrusts: bool = False  # a small residual has proved to say little, so every check is thorough
    badly_scaled: bool = False  # the last check found an uneven diagonal or a soft direction
    decrement: float = math.inf  # the least fall that any check has predicted
    goal: float = math.inf  # the `optimality` below which the next check is due
    pause: float = 0  # the iterations that must pass before that check
    wait: float = FIRST_WAIT  # a check is due once `Pace.slow` reaches this
    rest: float = math.inf  # a check is due once `Best.level` reaches this
    cost: float = 0.0  # the passes that all checks have taken
    mark: float = math.inf  # the objective at the last check that looked for a way down

    def after(self, report: Report, objective: float) -> "Findings":
        """The findings after one more check."""
        cost = self.cost + report.cost
        distrusts, goal = self.distrusts or report.distrusts, min(self.goal, report.goal)
        badly_scaled = self.badly_scaled if report.badly_scaled is None else report.badly_scaled
        if report.progress is None:
            return self._replace(
                distrusts=distrusts, badly_scaled=badly_scaled, goal=goal, cost=cost
            )
        wait = max(2 * report.passes, FIRST_WAIT / 4) if report.progress else 2 * self.wait
        rest = 3 if report.progress else 2 * min(self.rest, STALL)
        decrement = min(self.decrement, report.decrement)
        return Findings(
            distrusts, badly_scaled, decrement, goal, report.passes, wait, rest, cost, objective
        )


class Monitor:
    """Tells a stall from slow progress. Lightning's checkpoints hold its records' fields."""

    def __init__(self, saved: dict[str, Any] | None = None) -> None:
        """Go on from a `state_dict`. Keys that an older one lacks keep their defaults."""
        rest = dict(saved or {})

        def taken(kind: Any) -> Any:
            return kind(**{key: rest.pop(key) for key in kind._fields if key in rest})

        self.best: Best = taken(Best)
        self.pace: Pace = taken(Pace)
        self.drift: Drift = taken(Drift)
        self.findings: Findings = taken(Findings)
        self.highest: float = rest.pop("highest", 0.0)  # the greatest size of the objective
        self._unused = rest

    def state_dict(self) -> dict[str, Any]:
        """The fields of all records, for a checkpoint."""
        records = self.best, self.pace, self.drift, self.findings
        own = {key: value for record in records for key, value in record._asdict().items()}
        return self._unused | own | {"highest": self.highest}

    def history(self, passes: float, *, is_level: bool) -> History:
        """What a check may know of a run of so many `passes`."""
        own = max(passes - self.findings.cost, 0.0)
        exhausted, creeping, findings = self.is_exhausted, self.is_creeping, self.findings
        return History(
            iterations=self.pace.iterations,
            highest=self.highest,
            decrement=findings.decrement,
            is_doubted=findings.distrusts or exhausted or creeping,
            is_drifting=self.drift.drift > 2,
            is_slow=self.pace.slow >= findings.wait and not (findings.distrusts or exhausted),
            is_at_rest=exhausted or (creeping and self.best.level > 0),
            is_halted=exhausted or self.suspects_a_kink,
            is_exhausted=exhausted,
            is_level=is_level,
            is_gaining=self.is_gaining,
            passes=own,
            allowance=SHARE / (1 - SHARE) * own - self.findings.cost,
        )

    def expects_convergence(self, z: Iterate) -> bool:
        """Whether the run has come as far as the last check asked for."""
        return z.optimality <= self.findings.goal and self.findings.pause <= 0

    @property
    def is_exhausted(self) -> bool:
        """Whether the iteration has come to a standstill."""
        return self.best.stuck >= 2 or self.best.idle >= STALL

    @property
    def is_creeping(self) -> bool:
        """Whether progress is so slow that a check may be the faster way."""
        wait = self.findings.wait / (4 if self.suspects_a_kink else 1)
        return self.pace.slow >= wait or self.best.level >= self.findings.rest

    @property
    def is_gaining(self) -> bool:
        """Whether the objective has fallen well since the last check or milestone."""
        earlier = min(self.findings.mark, self.pace.milestone[1])
        return earlier - self.best.objective > GAIN * abs(self.best.objective)

    @property
    def is_level(self) -> bool:
        """Whether the objective has long set no record, nor the residual fallen tenfold."""
        spell = max(LEAST_SPELL, self.pace.iterations / 4)
        is_affordable = (
            self.findings.pause <= 0 and self.findings.cost < SHARE * self.pace.iterations / 2
        )
        return min(self.best.standing, self.pace.slow) >= spell and is_affordable

    @property
    def suspects_a_kink(self) -> bool:
        """Whether the gradient seems to jump: steps shrink and shrink, but the residual stays."""
        return self.pace.shrinkage > KINK

    def note_objective(self, objective: float) -> None:
        """Keep the greatest size that the objective has had."""
        self.highest = max(self.highest, abs(objective))

    def note_iteration(self, state: State) -> None:
        """Take note of one more iteration. Sweeps have their own test of progress."""
        if state.sweeps is not None and math.isfinite(start := state.sweeps.schedule.start):
            self.note_objective(start)
        if state.is_sweeping:
            return
        z, before = state.measured, self.best.objective
        self.note_objective(z.loss + z.g)
        self.best, self.pace = self.best.after(z, moved=not state.trouble), self.pace.after(z)
        self.drift = self.drift.after(
            z, before - (z.loss + z.g), gains=self.best.objective < before
        )
        if self.findings.pause > 0:
            self.findings = self.findings._replace(pause=self.findings.pause - 1)

    def note_check(self, report: Report) -> None:
        """Take note of what a check has found. If it has looked for a way down, count anew."""
        self.findings = self.findings.after(report, self.best.objective)
        if report.has_escaped:
            self.best, self.pace, self.drift = Best(), Pace(), Drift()
            self.findings = Findings(cost=self.findings.cost)
        if report.progress is not None:
            self.best, self.pace = self.best._replace(level=0), self.pace._replace(slow=0)
        if report.progress:
            self.best = self.best._replace(idle=0, stuck=0)


def has_diverged(here: Evaluation | None) -> bool:
    """Whether the iterates have run off to where their squares are about to overflow."""
    if here is None:
        return False
    limit = 1e15 if here.z.dtype == torch.float32 else 1e50
    return here.size > limit or here.loss < -limit * limit
