"""What the optimizer tells its user between iterations."""

import inspect
import itertools
import traceback
import warnings
from dataclasses import dataclass, field

from .._algorithm.state import State
from .._torch.parameters import Groups, unfrozen
from .diagnosis import NOT_REPEATABLE, WRONG_LIPSCHITZ
from .result import ConvergenceWarning

NO_SCHEDULE = "SPIRAL sets its own stepsize. A scheduler or a change to group['lr'] has no effect."


@dataclass
class Notices:
    """Keeps `group["lr"]` up to date, and gives each warning once."""

    stepsize: float  # as last published
    given: set[str] = field(default_factory=set)

    def publish(self, stepsize: float, groups: Groups) -> None:
        """Write the stepsize to every group that is not frozen by a rate of zero."""
        self.stepsize = stepsize
        for group in unfrozen(groups):
            group["lr"] = stepsize

    def after_step(self, stepsize: float, groups: Groups) -> None:
        """Publish the stepsize, and say so if that overrules the user."""
        scheduled, known, self.stepsize = False, self.stepsize, stepsize
        for group in unfrozen(groups):
            scheduled |= bool(group["lr"] != known) or "initial_lr" in group
            group["lr"] = stepsize
        if scheduled:
            self.warn(NO_SCHEDULE, UserWarning)

    def after_iteration(self, state: State, *, solving: bool) -> None:
        """Report what would go unnoticed. `solve` explains its own failures."""
        if state.repeatable is False and not (solving or state.is_sweeping):
            self.warn(NOT_REPEATABLE, ConvergenceWarning)
        elif state.trouble == "lipschitz" and not solving:
            self.warn(WRONG_LIPSCHITZ, ConvergenceWarning)

    def warn(self, message: str, category: type[Warning]) -> None:
        """Unless it has been said before."""
        if message not in self.given:
            self.given.add(message)
            warn(message, category)


def warn(message: str, category: type[Warning]) -> None:
    """Warn, and point to the first frame outside of torch and us."""
    stack = traceback.walk_stack(inspect.currentframe())
    frames = (frame.f_globals.get("__name__", "") for frame, _ in stack)
    inner = itertools.takewhile(lambda name: name.startswith("torch"), frames)
    warnings.warn(message, category, stacklevel=1 + len(list(inner)))
