"""Which parameters are trained, and whether they can be the parts of one vector."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .._spiralw.hosts import is_flat_piece
from .._step.sharded.layout import is_sharded

Groups = Sequence[dict[str, Any]]


def every(groups: Groups) -> list[Tensor]:
    """All parameters, trained or not."""
    return [p for group in groups for p in group["params"]]


def unfrozen(groups: Groups) -> Groups:
    """The groups whose rate is not zero; or all, if every rate is zero and the run is paused."""
    found = [group for group in groups if "lr" not in group or group["lr"]]
    return found or [group for group in groups if group.get("initial_lr", 1)] or groups


def is_paused(groups: Groups) -> bool:
    """Whether all groups have a rate of zero, as at the start of a warm-up. Nothing then moves."""
    return not any(group.get("lr", 1) for group in groups)


def trained(groups: Groups) -> list[Tensor]:
    """The parameters that take steps."""
    return [p for g in unfrozen(groups) for p in g["params"] if p.requires_grad and not is_lazy(p)]


def has_lazy(groups: Groups) -> bool:
    """Whether a lazy module has yet to be called."""
    return any(map(is_lazy, every(groups)))


def describe(parameters: list[Tensor]) -> list[object]:
    """A value that changes whenever the layout of these parameters would."""
    return [(id(p), p.dtype, p.device, p.shape) for p in parameters]


def common_type(parameters: list[Tensor]) -> tuple[torch.dtype, torch.device]:
    """The real dtype and the device of their vector. It raises if there can be none."""
    if not parameters:
        raise ValueError("No parameter requires a gradient. Call requires_grad_() on those to fit.")
    if any(is_sharded(p) or is_flat_piece(p) for p in parameters):
        raise TypeError(
            "A parameter is sharded, but SPIRAL needs all the weights on each rank. Use SPIRALW, "
            "which steps shards; or DistributedDataParallel in place of the sharding."
        )
    dtypes = sorted({p.dtype.to_real() for p in parameters}, key=str)
    if not set(dtypes) <= {torch.float32, torch.float64}:
        raise TypeError(
            f"The parameters must be float32 or float64 (or their complex kinds), got "
            f"{' and '.join(map(str, dtypes))}. Convert them with model.float() or model.double(); "
            f"for half precision, keep float32 weights and use autocast, or use SPIRALW."
        )
    devices = sorted({p.device for p in parameters}, key=str)
    if len(devices) > 1:
        raise ValueError(
            f"The parameters are on {' and '.join(map(str, devices))}. Move them to one device."
        )
    if any(p.layout != torch.strided for p in parameters):
        raise TypeError(
            "A parameter is a sparse tensor. Make it dense; its gradient may be sparse."
        )
    _refuse_shared_memory(parameters)
    return dtypes[-1], devices[0]


def _refuse_shared_memory(parameters: list[Tensor]) -> None:
    around: list[Tensor] = []  # those whose memory reaches beyond the start of the present one
    for p in sorted((p for p in parameters if p.data_ptr()), key=lambda p: p.data_ptr()):
        around = [other for other in around if _last_address(other) >= p.data_ptr()]
        for other in around:
            if np.isin(_addresses(p), _addresses(other)).any():  # they might only interleave
                raise ValueError(
                    f"Two parameters, of shapes {tuple(other.shape)} and {tuple(p.shape)}, share "
                    "memory, so a step on one would undo the step on the other. Tie them as one "
                    "Parameter: assign the same one to both modules, or take the view in forward, "
                    "as in F.linear(x, encoder.weight.t())."
                )
        around.append(p)


def _last_address(p: Tensor) -> int:
    reach = sum((size - 1) * stride for size, stride in zip(p.shape, p.stride(), strict=True))
    return p.data_ptr() + reach * p.element_size()


def _addresses(p: Tensor) -> np.ndarray:
    offsets = (index * step for index, step in zip(np.indices(p.shape), p.stride(), strict=True))
    return np.ravel(p.data_ptr() + p.element_size() * sum(offsets))
