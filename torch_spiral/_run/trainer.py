"""A step that Lightning asks for with no callback. Its closure evaluates the present batch only.

That is the whole loss in a full-batch fit, which is solved. On one batch of many, a linesearch
would fit each batch in turn, so there the closure is called once, for a bare step.
"""

import math
from typing import Any

import torch

from .._replay.frameworks import does_nothing, refuse_accumulation
from .._replay.parameters import every
from .run import Run

CALLBACK = "torch_spiral.lightning.SPIRALCallback"
ONE_BATCH_OF_MANY = (
    "Lightning's closure evaluates one batch of many, so SPIRAL steps from the gradients alone, "
    "and will not converge to many digits. To train a network use SPIRALW. For an accurate fit, "
    f"add {CALLBACK} to the Trainer, or put all the data in one batch."
)
HAS_DATA = (
    "SPIRAL was given data, but under Lightning the Trainer supplies the batches. Build it without "
    f"data, and add {CALLBACK} to the Trainer."
)
SAME_LOSS = 1e-6  # two evaluations of one function differ by less, relatively


def step_under_trainer(run: Run, trainer: Any, closure: Any) -> Any:
    """Take the step that suits Lightning's closure, and return the loss."""
    if run.partition.has_batches:
        raise ValueError(HAS_DATA)
    refuse_accumulation(closure)
    # Each rank of DDP sees the loss of its own batch only.
    is_part = trainer.world_size > 1 and run.partition.ranks is None
    may_solve = not (is_part or does_nothing(closure) or run.bare.has_stepped)
    if may_solve and (trainer.num_training_batches == 1 or run.is_one_loss):
        return run.step_on_closure(closure)
    with torch.enable_grad():
        loss = closure()
    if may_solve and trainer.world_size == 1 and _may_be_one_loss(run, loss):
        return run.step_on_closure(closure)
    if not does_nothing(closure):
        if not run.engine.method.may_sweep:
            raise ValueError(
                "Lightning's closure evaluates one batch of many, so SPIRAL cannot obey "
                f"sweep=, lipschitz= or kernel=. Add {CALLBACK} to the Trainer."
            )
        run.notices.warn(ONE_BATCH_OF_MANY, UserWarning)
    if run.partition.ranks or any(p.grad is not None for p in every(run.groups)):
        run.notices.check_decay(run.groups)
        run.step_on_gradients()
    return loss


def _may_be_one_loss(run: Run, loss: Any) -> bool:
    """Whether every batch may give the same loss, as when a loader only counts the steps.

    The second batch then gives the loss that the first has ended on.
    """
    value = math.nan if loss is None else float(torch.as_tensor(loss).detach().mean())
    if (here := run.engine.state.here) is None:
        return math.isfinite(value)
    run.is_one_loss = math.isclose(value, here.loss, rel_tol=SAME_LOSS)
    return run.is_one_loss
