"""When a point is worth a check, and when a run has stalled."""

import math
from typing import Any, NamedTuple

import torch

from .._core.point import Iterate
from .check import History, Report
from .state import State
from .trends import Best, Drift, Pace

STALL = 40  # iterations without a record
FIRST_WAIT = 100  # iterations without a tenfold fall of the residual, before a run counts as slow
KINK = 1e4  # the shrinkage of the stepsize, at a steady residual, that suggests one


class Findings(NamedTuple):
    """What checks have found, and what calls for the next."""

    distrusts: bool = False  # the residual, so every check is thorough
    badly_scaled: bool = False  # the last one found an uneven diagonal or a soft direction
    decrement: float = math.inf  # the least fall that one has predicted
    goal: float = math.inf  # the `optimality` that the residual must reach to call for one
    pause: float = 0  # the iterations before it may
    wait: float = FIRST_WAIT  # the `slow` iterations that call for one
    rest: float = math.inf  # the `level` iterations that do

    def after(self, report: Report) -> "Findings":
        """The findings after one more check."""
        distrusts, goal = self.distrusts or report.distrusts, min(self.goal, report.goal)
        badly_scaled = self.badly_scaled if report.badly_scaled is None else report.badly_scaled
        if report.progress is None:
            return self._replace(distrusts=distrusts, badly_scaled=badly_scaled, goal=goal)
        wait = max(2 * report.passes, FIRST_WAIT / 4) if report.progress else 2 * self.wait
        rest = 3 if report.progress else 2 * min(self.rest, STALL)
        decrement = min(self.decrement, report.decrement)
        return Findings(distrusts, badly_scaled, decrement, goal, report.passes, wait, rest)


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

    def history(self) -> History:
        """What a check may know of the run."""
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
    def suspects_a_kink(self) -> bool:
        """Whether the gradient seems to jump: steps shrink and shrink, but the residual stays."""
        return self.pace.shrinkage > KINK

    def note_objective(self, objective: float) -> None:
        """Take note of its size, at the start or later."""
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
        self.findings = self.findings.after(report)
        if report.progress is not None:
            self.best, self.pace = self.best._replace(level=0), self.pace._replace(slow=0)
        if report.progress:
            self.best = self.best._replace(idle=0, stuck=0)


def has_diverged(state: State) -> bool:
    """Whether the iterates have run off to where their squares are about to overflow."""
    if (here := state.here) is None:
        return False
    limit = 1e15 if here.z.dtype == torch.float32 else 1e50
    return here.size > limit or here.loss < -limit * limit
