"""Chooses between sweeps and the quasi-Newton iteration, by what each has gained for its passes.

A sweep sees every sample once, so the mean of its losses, its *level*, costs nothing. Levels only
raise a doubt: that the sweeps do harm, or that noise has stopped them. Full passes then decide.
"""

import itertools
import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..._basics.slots import Slot
from ..._core.point import Iterate

# A run begins with sweeps if blocks times parameters are at least this. The direction needs about a
# pass for each parameter, and sweeps need some hundred steps.
LEAST_WORK = 1000
# A single layer is mostly a convex fit, on which the direction soon wins. So it is swept only with
# so many blocks, which find their step in one sweep, and the direction is tried after `FIRST_TRIAL`
# sweeps.
LEAST_CONVEX_BLOCKS, FIRST_TRIAL = 32, 2
LEAST_LEVELS = 4  # fewer levels cannot show a standstill
# Sweeps are at a standstill if their later half has gained less than this share of the objective,
# or of its whole fall.
STANDSTILL = 0.01
HARM = 0.1  # a rise of the level by this share of the first calls for a full pass
SURE = 3  # A level is clearly below the start by so many times the spread of the batches' losses.
TAIL = 4  # the mean loss of the last `1 / TAIL` of a sweep stands for that at its end
MOST_FAILURES = 2  # after so many undone sweeps in a row the direction takes over
FIRST_RETRIAL = 8.0  # passes of the direction without a milestone, before a sweep is tried again
# A *milestone* is a fall of the residual by this factor. After so many the direction has won for
# good.
MILESTONE, MILESTONES = 1 / 3, 4
BACKOFF = 3  # the factor on the time until the loser of a trial gets another
GAIN_FADE = 0.7  # the weight of the past in the running mean of the direction's gain


def first_trial(size: int, *, is_network: bool) -> float:
    """The sweeps before the direction's first trial, for a model of that `size`."""
    # The direction needs about the root of the condition number, which grows with the size.
    return max(math.sqrt(size) / 2, 16) if is_network else FIRST_TRIAL


@dataclass(frozen=True)
class Schedule:
    """The numbers on which the choice between sweeps and the direction rests."""

    trial: float  # the number of sweeps after which the direction is tried in any case
    sweeping: bool = True
    sweeps: int = 0

    start: float = math.inf  # the objective before the first sweep, or a low estimate of it
    opening: float = 0.0  # the size of the first level
    # Those since the last doubt, with the objective that was then measured first. A sweep whose
    # loss was not finite has `inf`.
    levels: tuple[float, ...] = ()
    improved: bool = False  # the run is known to be no worse than its start
    slack: float = 0.0  # a rise of the level that has proved harmless, as when the loss changes
    failures: int = 0

    wait: float = FIRST_RETRIAL
    passes: float = 0.0  # the direction's, since it took over or last reached a milestone
    residual: float = math.inf  # the residual at that time
    milestones: int = 0
    gain: float = 0.0  # the direction's recent fall of the objective in a pass

    @classmethod
    def first(cls, blocks: int, slots: Sequence[Slot]) -> "Schedule | None":
        """The schedule that the shapes suggest, or `None` for no sweeps, until the loss is seen."""
        size, layered = slots[-1].stop, sum(len(slot.shape) > 1 for slot in slots) > 1
        if blocks * size < LEAST_WORK or blocks < (2 if layered else LEAST_CONVEX_BLOCKS):
            return None
        return cls(first_trial(size, is_network=layered))

    @property
    def is_due(self) -> bool:
        """Whether the next iteration is a sweep."""
        return self.sweeping or self.passes >= self.wait

    @property
    def gives_way(self) -> bool:
        """Whether the direction is due a trial, whatever the levels say."""
        return self.sweeps >= self.trial or self.failures >= MOST_FAILURES

    @property
    def suspects_harm(self) -> bool:
        """Whether the last level has risen."""
        return bool(self.levels) and self._has_risen(self.levels[-1])

    @property
    def suspects_standstill(self) -> bool:
        """Whether the later half of the levels has gained next to nothing."""
        count, level = len(self.levels), self.levels[-1]
        enough = count >= max(LEAST_LEVELS, self.sweeps // 2)
        return enough and self._is_negligible(self.levels[count // 2 - 1] - level, level)

    def vouches_for(self, objectives: Sequence[float]) -> bool:
        """Whether the last sweep, whose batches saw these, has ended at weights to fall back on."""
        end = statistics.fmean(objectives[-math.ceil(len(objectives) / TAIL) :])
        return self.improved and self.levels[-1] <= min(self.levels) and not self._has_risen(end)

    def is_at_a_standstill(self, fall: float, objective: float) -> bool:
        """Whether the last sweep's measured `fall` bears out the levels."""
        gain = fall * len(self.levels) / 2
        return self.suspects_standstill and self._is_negligible(gain, objective)

    def after_sweep(self, level: float, objectives: Sequence[float]) -> "Schedule":
        """Take in a sweep, given the objective that each of its batches saw."""
        start, levels, spread = self.start, self.levels, 0.0
        if math.isfinite(level):
            jumps = [abs(a - b) for a, b in itertools.pairwise(objectives)]
            spread = SURE * statistics.median(jumps or [0.0])
        # The first steps are so short that the first batches' losses stand for the start's.
        if not self.sweeps and start == math.inf:
            start = min(objectives[0], statistics.fmean(objectives[:4]))
            # Where the sweep has blown up, so has the spread.
            levels = (start + spread * (abs(start / level) if abs(start) < abs(level) else 1),)
        return replace(
            self,
            sweeps=self.sweeps + 1,
            start=start,
            opening=self.opening or (min(abs(start), abs(level)) if level < math.inf else 0.0),
            levels=(*levels, level),
            improved=self.improved or level < start - spread,
        )

    def after_measurement(self, objective: float, *, undone: bool, doubted: bool) -> "Schedule":
        """Take in the objective that a full pass has found."""
        rise = self.levels[-1] - min(self.levels) if doubted and not undone else 0.0
        return replace(
            self,
            levels=(objective,) if doubted or not self.sweeping else self.levels,
            improved=True,
            slack=max(self.slack, BACKOFF * rise) if math.isfinite(rise) else self.slack,
            failures=self.failures + 1 if undone else 0,
        )

    def handed_over(self, z: Iterate) -> "Schedule":
        """The schedule once the direction has taken over at `z`."""
        wait = max(self.wait, self.sweeps / BACKOFF)
        return replace(self, sweeping=False, wait=wait, passes=0.0, residual=z.optimality)

    def after_iteration(self, z: Iterate, fall: float, passes: float) -> "Schedule | None":
        """Take in an iteration of the direction. `None` says that it converges, and has won."""
        gain = GAIN_FADE * self.gain + (1 - GAIN_FADE) * fall / passes if passes else self.gain
        if not z.optimality <= MILESTONE * self.residual:
            return replace(self, gain=gain, passes=self.passes + passes)
        if self.milestones + 1 >= MILESTONES:
            return None
        reached = self.milestones + 1
        return replace(self, gain=gain, passes=0.0, residual=z.optimality, milestones=reached)

    def after_retrial(self, fall: float) -> "Schedule":
        """Take in a sweep that was tried against the direction."""
        if fall > max(self.gain, 0):
            return replace(self, sweeping=True, trial=BACKOFF * self.sweeps, milestones=0)
        return replace(self, wait=BACKOFF * self.wait, passes=0.0)

    def _is_negligible(self, gain: float, objective: float) -> bool:
        fall = max(self.start - objective, 0) if self.improved else math.inf
        return gain <= STANDSTILL * min(abs(objective), fall)

    def _has_risen(self, level: float) -> bool:
        least = min(self.levels)
        margin = HARM * max(abs(least), self.opening) + self.slack
        return level == math.inf or level > least + margin
