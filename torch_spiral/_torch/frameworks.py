"""Settings of Accelerate and Lightning that would falsify a gradient without a word."""

import sys


def _accelerates_settings() -> tuple[bool, bool]:
    """Whether it accumulates gradients, and whether it scales them."""
    module = sys.modules.get("accelerate.state")
    if module is None or not vars(module.AcceleratorState)["_shared_state"]:
        return False, False
    return (
        module.GradientState().num_steps != 1,
        module.AcceleratorState().mixed_precision == "fp16",
    )


def needs_accelerates_wrapper() -> bool:
    """Whether it has steps to skip, or gradients to unscale."""
    return any(_accelerates_settings())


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


def refuse_accumulation(closure: object) -> None:
    """Raise if Lightning made `closure`, and it covers only the last of several batches."""
    for argument in getattr(closure, "args", ())[:1]:
        trainer = vars(argument).get("_trainer") if hasattr(argument, "__dict__") else None
        if getattr(trainer, "accumulate_grad_batches", 1) != 1:
            raise ValueError(
                "Set accumulate_grad_batches=1: Lightning's closure can evaluate only the last "
                "batch again. To fit all batches at once, add "
                "torch_spiral.lightning.SPIRALCallback to the Trainer."
            )
