"""Validation of the numbers that users pass as arguments."""

import math
import numbers
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor


def broadcasts(shape: Sequence[int], target: Sequence[int]) -> bool:
    """Whether a tensor of this shape can be expanded to the `target`."""
    try:
        return np.broadcast_shapes(tuple(shape), tuple(target)) == tuple(target)
    except ValueError:
        return False


def number(
    name: str, value: object, low: float, high: float = math.inf, *, closed: bool = False
) -> float:
    """Return `value` as a float in (low, high), or in [low, high) if `closed`."""
    _refuse_gradient(name, value)
    if isinstance(value, Tensor | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    result = float(value)
    if not (low < result < high or (closed and result == low)):
        raise ValueError(f"{name} must lie in {'[' if closed else '('}{low}, {high}), got {value}.")
    return result


def integer(name: str, value: object, low: int) -> int:
    """Return `value` as an int of at least `low`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if int(value) < low:
        raise ValueError(f"{name} must be at least {low}, got {value}.")
    return int(value)


def number_or_tensor(name: str, value: object) -> float | Tensor:
    """Return a float for a scalar and a detached float64 copy for an array. NaN is refused."""
    if hasattr(value, "device_mesh"):
        raise TypeError(f"{name} is a DTensor, but must be a whole tensor. Pass its full_tensor().")
    _refuse_gradient(name, value)
    try:
        if isinstance(value, Tensor) and not value.is_cpu:  # the device may lack float64
            tensor = value.detach().to(torch.promote_types(value.dtype, torch.float32), copy=True)
        else:
            tensor = torch.as_tensor(value, dtype=torch.float64, device="cpu").detach().clone()
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be a number or a tensor, got {value!r}.") from None
    if tensor.isnan().any():
        raise ValueError(f"{name} holds NaN; pass numbers.")
    return tensor if tensor.ndim else float(tensor)


def on_host(value: float | Tensor) -> Tensor:
    """A checked argument in float64 on the CPU."""
    given = value.cpu() if isinstance(value, Tensor) else value
    return torch.as_tensor(given, dtype=torch.float64, device="cpu")


def nonnegative(name: str, value: object) -> float | Tensor:
    """As `number_or_tensor`, for values that are finite and at least zero."""
    result = number_or_tensor(name, value)
    tensor = on_host(result)
    wrong = tensor[(tensor < 0) | tensor.isinf()]
    if wrong.numel():
        raise ValueError(f"{name} must be finite and at least 0, got {float(wrong[0])}.")
    return result


def detached(value: object) -> object:
    """For an argument that only guides the steps, and so could have no gradient in any case."""
    return value.detach() if isinstance(value, Tensor) else value


def _refuse_gradient(name: str, value: object) -> None:
    if isinstance(value, Tensor) and value.requires_grad:
        raise ValueError(
            f"{name} requires a gradient, but it is held constant and would get none. Pass "
            f"{name}.detach(); or to fit it, use it in the loss or in a constraint's function."
        )
