"""Chooses the kind of sweep for a run, once its first batch has shown what the loss is.

A network keeps the averaged step, and so does a loss that draws new random numbers in each sweep.
Any other sum gets proximal sweeps. Until then a run has the averaged sweeps that the shapes of its
tensors suggest, so that a network's first batch is not lost to the choice.
"""

import math
from dataclasses import replace

from torch import Tensor

from . import start
from .oracle import Oracle, Task
from .position import Position
from .proximal import guard
from .state import Outcome
from .sweep import epoch
from .sweep.progress import Progress
from .sweep.schedule import LEAST_WORK, Schedule, first_trial


def is_open(oracle: Oracle) -> bool:
    """Whether the sum is large enough for averaged or proximal sweeps."""
    return len(oracle.counts) > 1 and len(oracle.counts) * oracle.size >= LEAST_WORK


def begin(
    position: Position, x: Tensor, measured: bool, model: epoch.Model | None
) -> Task[Outcome | None]:
    """Choose the kind of sweep. If that took a whole averaged sweep, return its outcome."""
    state, oracle = position.state, position.oracle
    before = state.copy()
    if state.is_sweeping and (model is not None or epoch.is_wanted(position)):
        try:
            outcome = yield from epoch.iterate(position, x, measured, model)
        except epoch.UnwantedError:
            vars(state).update(vars(before))
        else:
            _keep_averaging(position)
            return outcome
    elif oracle.is_network is None:
        if not oracle.affords(2):
            return None
        oracle.announce_blocks([0])
        yield from oracle.evaluate_block(0, start.feasible(position, x, own=False), trial=False)
    if oracle.is_network:
        state.sweeps = state.sweeps or Progress(Schedule(math.inf))
        _keep_averaging(position)
        return None
    state.proximal = guard.suits(oracle)
    if state.sweeps is not None and not state.is_ahead:
        # Averaged sweeps come back only if the loss proves to be noisy.
        state.sweeps = Progress(Schedule(math.inf, sweeping=False, wait=math.inf))
    return None


def _keep_averaging(position: Position) -> None:
    """Go on with averaged sweeps: long for a network, and briefly for a loop on another sum."""
    state, oracle = position.state, position.oracle
    state.proximal = not epoch.is_wanted(position) and guard.suits(oracle)
    if state.sweeps is not None and oracle.is_network is not None:
        trial = first_trial(oracle.size, is_network=oracle.is_network)
        state.sweeps = replace(state.sweeps, schedule=replace(state.sweeps.schedule, trial=trial))
