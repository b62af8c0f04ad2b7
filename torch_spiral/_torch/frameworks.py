"""Settings of Accelerate and Lightning that would falsify a gradient without a word."""

import sys


def refuse_scaled_gradients() -> None:
    """Raise if Accelerate's `backward` would not give the gradient of the loss."""
    module = sys.modules.get("accelerate.state")
    if module is None or not vars(module.AcceleratorState)["_shared_state"]:
        return
    if module.GradientState().num_steps != 1:
        raise ValueError(
            "Set Accelerate's gradient_accumulation_steps=1: SPIRAL sums over all batches already."
        )
    if module.AcceleratorState().mixed_precision == "fp16":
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
