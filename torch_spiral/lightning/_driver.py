"""What both ways of driving an optimizer from a `Trainer` share."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from .._optimizer import SPIRAL, run_of
from .._replay.closure import split
from .._run.run import Run

if TYPE_CHECKING:
    from lightning.pytorch import Trainer


class Driver:
    """Stands in for the optimizer's `step` until it is released."""

    def __init__(self, optimizer: SPIRAL, trainer: "Trainer") -> None:
        self.optimizer, self.trainer = optimizer, trainer
        self.pending: dict[str, Any] | None = None
        self.run.host = self

    @property
    def run(self) -> Run:
        """The optimizer's `Run`."""
        return run_of(self.optimizer)

    def step(self, closure: Any) -> Any:
        """Run Lightning's closure once."""
        raise RuntimeError("Under SPIRALCallback only the Trainer may call optimizer.step.")

    def defers(self, state_dict: dict[str, Any]) -> bool:
        """Lightning restores optimizers before it has data, so a checkpoint may have to wait."""
        if waits := type(self) is Driver:
            self.pending = state_dict
        return waits

    def release(self) -> None:
        """Hand the optimizer back to the user."""
        self.run.host = None


def loss_and_weight(output: Any) -> tuple[Any, float | None]:
    """Read the output of `training_step` as that of a closure. `None` skips the batch."""
    if isinstance(output, Mapping) and getattr(output.get("weight"), "ndim", None):
        output = output.get("loss")  # only a number is a weight; this is an output of the module's
    return (None, 0.0) if output is None else split(output)


@contextmanager
def around_training_step(
    trainer: "Trainer", wrap: Callable[[Callable[[], Any]], Any]
) -> Iterator[None]:
    """Within, `wrap` is given each call of `training_step` to make, and returns its output."""
    strategy = trainer.strategy
    own, training_step = vars(strategy).get("training_step"), strategy.training_step
    strategy.training_step = lambda *args, **kwargs: wrap(lambda: training_step(*args, **kwargs))
    try:
        yield
    finally:
        del strategy.training_step
        if own is not None:
            strategy.training_step = own
