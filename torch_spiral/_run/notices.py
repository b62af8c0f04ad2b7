"""What the optimizer tells its user between iterations."""

from dataclasses import dataclass, field

from .._basics.warn import warn
from .._replay.blockwise import BlockOracle
from .._replay.parameters import Groups, unfrozen
from .._replay.remarks import GRADIENT_MASKED, WEIGHTS_EDITED
from .diagnosis import HELD_FIXED, NOT_REPEATABLE, WRONG_LIPSCHITZ
from .engine import Engine
from .options import FOR_ADAMW, Options
from .result import ConvergenceWarning

GIVEN_RATE = "given_lr"  # the key of a group's `"lr"`, while that reports the solver's stepsize
# Edits of the weights before so many iterations in a row earn a warning. Fewer may be checkpoints
# that were loaded.
MOST_EDITS = 3
NO_SCHEDULE = (
    "SPIRAL sets its own stepsize, in all but a bare step(). A scheduler or a change to "
    "group['lr'] has no effect, except that a rate of zero freezes the group."
)
ADAMW_DECAY = 0.01  # AdamW's default, which as a term of the objective is strong for a network
STRONG_DECAY = (
    "SPIRAL's weight_decay is a term of the objective, as in Adam and not AdamW, so 0.01 or more "
    f"can keep a network from learning. {FOR_ADAMW}"
)


@dataclass
class Notices:
    """Keeps `group["lr"]` up to date, and gives each warning once."""

    stepsize: float  # as last published
    given: set[str] = field(default_factory=set)

    def publish(self, stepsize: float, groups: Groups) -> None:
        """Write the stepsize to every group that is not frozen by a rate of zero."""
        self.stepsize = stepsize
        for group in unfrozen(groups):
            group.setdefault(GIVEN_RATE, group["lr"])
            group["lr"] = stepsize

    def withdraw(self, groups: Groups) -> None:
        """Put the user's rate back where the stepsize still stands in its place."""
        for group in groups:
            if GIVEN_RATE in group:
                given = group.pop(GIVEN_RATE)
                group["lr"] = given if group["lr"] == self.stepsize else group["lr"]

    def after_step(self, stepsize: float, groups: Groups) -> None:
        """Publish the stepsize, and say so if that overrules the user."""
        scheduled = False
        for group in unfrozen(groups):
            is_written = GIVEN_RATE in group and group["lr"] != self.stepsize
            scheduled |= bool(is_written) or "initial_lr" in group
        self.publish(stepsize, groups)
        if scheduled:
            self.warn(NO_SCHEDULE, UserWarning)

    def check_decay(self, groups: Groups) -> None:
        """Say so if a bare step has a decay that was meant for AdamW."""
        if any(group["weight_decay"] >= ADAMW_DECAY for group in groups):
            self.warn(STRONG_DECAY, UserWarning)

    def after_iteration(self, engine: Engine, options: Options, *, solving: bool) -> None:
        """Report what would go unnoticed. `solve` explains its own failures."""
        state = engine.state
        if state.variability.is_noisy and not (solving or state.is_sweeping):
            self.warn(NOT_REPEATABLE, ConvergenceWarning)
        elif state.trouble == "lipschitz" and not solving:
            self.warn(WRONG_LIPSCHITZ, ConvergenceWarning)
        drew = options.redraw is None and engine.oracle.drew
        if drew and not (engine.method.redraws or state.is_sweeping):
            self.warn(HELD_FIXED, UserWarning)

    def remark(self, engine: Engine, options: Options, *, checks: bool) -> None:
        """Warn of habits that full passes cannot follow, unless those only judge sweeps."""
        oracle = engine.oracle
        if engine.edits >= MOST_EDITS:
            oracle.remarks.add(WEIGHTS_EDITED)
        if checks and isinstance(oracle, BlockOracle) and oracle.stage.users.is_masked:
            oracle.remarks.add(GRADIENT_MASKED)
        if oracle.remarks and (options.measure or not engine.state.is_sweeping):
            for remark in sorted(oracle.remarks):
                self.warn(remark, UserWarning)

    def warn(self, message: str, category: type[Warning]) -> None:
        """Give a warning, unless this optimizer has given it before."""
        if message not in self.given:
            self.given.add(message)
            warn(message, category)
