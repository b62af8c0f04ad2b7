"""Reads the optimizer's argument `data`."""

from typing import Any, cast

from torch.utils.data import DataLoader

from ..._data.blocks import Blocks, Data, Frozen, Listed
from ..._data.ranks import ProcessGroup, Ranks
from .draws import is_sharded
from .loaded import Loaded, as_loader


def ranks_of(data: Data, group: ProcessGroup) -> Ranks | None:
    """The ranks that share the problem: those of `group`, or all if the loader is sharded."""
    sharded = (loader := as_loader(data)) is not None and is_sharded(loader)
    return Ranks(group) if sharded or group is not None else None


def blocks_of(data: Data, seed: int, rank: int, frozen: Frozen | None) -> Blocks:
    """This rank's blocks. Those of a loader are drawn, unless they are `frozen` already."""
    if data is None:
        return Blocks([1])
    if isinstance(data, Blocks):
        return data
    if as_loader(data) is not None:
        return Loaded(cast(DataLoader[Any], data), seed, rank, frozen)
    if isinstance(data, list | tuple):
        return Listed(data, seed)
    raise TypeError(
        "data must be a DataLoader, a list of batches or a LinearModel, got "
        f"{type(data).__name__}. Wrap a data set in a DataLoader, and an iterator in list(). "
        "For a script written for AdamW, with a rate here, use `from torch_spiral import SPIRALW`. "
        "For the arguments of torch.optim.LBFGS, such as lr=, use torch_spiral.compat.LBFGS."
    )
