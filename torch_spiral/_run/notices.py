"""What the optimizer tells its user between iterations."""

import warnings
from dataclasses import dataclass, field

from .._algorithm.state import State
from .._torch.layout import Groups
from .diagnosis import NOT_REPEATABLE, WRONG_LIPSCHITZ
from .result import ConvergenceWarning

NO_SCHEDULE = "SPIRAL sets its own stepsize. A scheduler or a change to group['lr'] has no effect."


@dataclass
class Notices:
    """Keeps `group["lr"]` up to date, and gives each warning once."""

    stepsize: float  # as last published
    given: set[str] = field(default_factory=set)

    def publish(self, stepsize: float, groups: Groups) -> None:
        """Write the stepsize to every group."""
        self.stepsize = stepsize
        for group in groups:
            group["lr"] = stepsize

    def after_iteration(self, state: State, groups: Groups, *, solving: bool) -> None:
        """Report what would go unnoticed. `solve` explains its own failures."""
        assert state.steps is not None
        scheduled = any(group["lr"] != self.stepsize or "initial_lr" in group for group in groups)
        self.publish(1 / state.steps.inverse_stepsize, groups)
        if scheduled:
            self._warn(NO_SCHEDULE, UserWarning)
        if state.repeatable is False and not solving:
            self._warn(NOT_REPEATABLE, ConvergenceWarning)
        elif state.trouble == "lipschitz" and not solving:
            self._warn(WRONG_LIPSCHITZ, ConvergenceWarning)

    def _warn(self, message: str, category: type[Warning]) -> None:
        if message not in self.given:
            self.given.add(message)
            warnings.warn(message, category, stacklevel=8)
