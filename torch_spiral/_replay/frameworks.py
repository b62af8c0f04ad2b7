"""What Accelerate and Lightning do to a step without a word to the optimizer."""

import sys
from typing import Any


def _accelerate() -> Any:
    return sys.modules.get("accelerate.state")


def _accelerates_settings() -> tuple[bool, bool]:
    """Whether it accumulates gradients, and whether it scales them."""
    module = _accelerate()
    if module is None or not vars(module.AcceleratorState)["_shared_state"]:
        return False, False
    return (
        module.GradientState().num_steps != 1,
        module.AcceleratorState().mixed_precision == "fp16",
    )


def needs_accelerates_wrapper() -> bool:
    """Whether it has steps to skip, or gradients to unscale."""
    return any(_accelerates_settings())


def accelerate_holds_back() -> bool:
    """Whether Accelerate is accumulating gradients, so that its wrapper would skip this step."""
    return needs_accelerates_wrapper() and not _accelerate().GradientState().sync_gradients


def refuse_scaled_gradients() -> None:
    """Raise if Accelerate's `backward` would not give the gradient of the loss."""
    accumulates, scales = _accelerates_settings()
    if accumulates:
        raise ValueError(
            "Set Accelerate's gradient_accumulation_steps=1: SPIRAL sums over all batches already."
        )
    if scales:
        raise ValueError(
            "Set Accelerate's mixed_precision to 'no' or 'bf16': with 'fp16' a GradScaler rescales "
            "the gradients."
        )


def trainer_of(closure: object) -> Any:
    """The `Trainer`, if Lightning has made `closure`."""
    for argument in getattr(closure, "args", ())[:1]:
        return vars(argument).get("_trainer") if hasattr(argument, "__dict__") else None
    return None


def does_nothing(closure: Any) -> bool:
    """Whether Lightning's closure stands for none, as it does in manual optimization."""
    return getattr(closure.args[-1], "__name__", "") == "do_nothing_closure"


def refuse_accumulation(closure: object) -> None:
    """Raise if Lightning made `closure`, and it covers only the last of several batches."""
    if (trainer := trainer_of(closure)) and getattr(trainer, "accumulate_grad_batches", 1) != 1:
        raise ValueError(
            "Set accumulate_grad_batches=1: Lightning's closure can evaluate only the last "
            "batch again. To fit all batches at once, add "
            "torch_spiral.lightning.SPIRALCallback to the Trainer."
        )
