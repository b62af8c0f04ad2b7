"""What the step keeps under each tensor. The keys are part of the format of checkpoints.

    step, exp_avg, exp_avg_sq    AdamW's, in real shapes; with `amsgrad` also `max_exp_avg_sq`
    compensation                 what half precision has rounded away
    subgradient, prox_…          of a regularizer (`proximal.py`)

A whitened matrix has its momentum in units of the rate, `exp_avg_sq` for its rows alone, and the
other keys of `blocks.py`. Its `step` stays on the host, where it chooses the work of a step.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from . import proximal
from .blocks import BLOCK_KEYS, Blocks, blocks_for, first_state
from .member import ENTRYWISE_KEYS, Member, State, real
from .rate import handover
from .sharded.layout import is_sharded, local, whole

KEYS = {"step", "subgradient", *ENTRYWISE_KEYS, *proximal.FIRST_NUMBERS, *BLOCK_KEYS}
MARKS = {"momentum", "column_avg_sq", "subgradient"}  # each tells a kind of state
HOST = torch.device("cpu")


def complete(member: Member, blocks: Blocks | None) -> None:
    """Fit the state to the member. It may be empty, another step's, or edited by a host.

    The fused kernels check no sizes, so this is done before each step.
    """
    state, shapes = member.state, _shapes(member, blocks)
    if _is_complete(member, shapes, HOST if blocks else member.weights.device):
        return
    old = handover.translated(member) if "momentum" in state else state
    old = {key: real(x) if isinstance(x, Tensor) else x for key, x in old.items()}
    if not fits(old, moment_shapes(member.shape, blocks)):
        old = _converted(old, member, blocks)
    new = {key: _placed(old.get(key), shape, member) for key, shape in shapes.items()}
    device = HOST if blocks else member.weights.device
    new["step"] = torch.as_tensor(old["step"], device=device).to(torch.float32, copy=True)
    if member.settings.regularizer:
        new |= {key: old.get(key, first) for key, first in proximal.FIRST_NUMBERS.items()}
    # Ctrl-C can cut neither line short. If it falls between them, the next step does both again.
    state.update(new)
    _ = [*map(state.pop, (KEYS | handover.KEYS) & state.keys() - new.keys())]


def moment_shapes(shape: torch.Size, blocks: Blocks | None) -> dict[str, tuple[int, ...]]:
    """The shapes of the entries without which a run cannot go on as it was."""
    return {"exp_avg": shape} | (blocks.shapes if blocks else {"exp_avg_sq": shape})


def shapes_due(state: State, shape: torch.Size) -> dict[str, tuple[int, ...]]:
    """The keys of a saved state of this kind, with their shapes."""
    is_whitened = bool(state.keys() & BLOCK_KEYS - {"exp_avg_sq"})
    due: dict[str, tuple[int, ...]] = {"step": ()}
    due |= moment_shapes(shape, blocks_for(shape) if is_whitened else None)
    due |= dict.fromkeys(state.keys() & ENTRYWISE_KEYS - due.keys(), shape)
    if state.keys() & {"subgradient", *proximal.FIRST_NUMBERS}:
        due |= {"subgradient": shape} | dict.fromkeys(proximal.FIRST_NUMBERS, ())
    return due


def fits(state: State, shapes: Mapping[str, tuple[int, ...]]) -> bool:
    """Whether the state has its count, and tensors of these shapes."""
    found = (getattr(state.get(key), "shape", None) for key in shapes)
    return "step" in state and [*found] == [*shapes.values()]


def _shapes(member: Member, blocks: Blocks | None) -> dict[str, tuple[int, ...]]:
    shapes = moment_shapes(shape := member.shape, blocks)
    if member.settings.amsgrad:
        shapes["max_exp_avg_sq"] = shape
    if member.is_half:
        shapes["compensation"] = shape
    if member.settings.regularizer:
        shapes["subgradient"] = shape
    return shapes


def _is_complete(member: Member, shapes: Mapping[str, object], counts_on: torch.device) -> bool:
    weights, _, state, _, sharding = member
    step, dtype, device = state.get("step"), member.dtype, weights.device
    if not (isinstance(step, Tensor) and step.dtype == torch.float32 and step.device == counts_on):
        return False
    for key, shape in shapes.items():
        if not isinstance(x := state.get(key), Tensor) or x.shape != shape:
            return False
        if sharding and shape and not is_sharded(x):
            return False
        x = local(x) if sharding else x
        if x.dtype != dtype or x.device != device or not x.is_contiguous():
            return False
    return state.keys() & MARKS <= shapes.keys()


def _converted(old: State, member: Member, blocks: Blocks | None) -> State:
    """Moments of the member's kind, with the count, momentum and mean squares of another kind."""
    shape, settings = member.shape, member.settings
    if not (fits(old, {"exp_avg": shape}) and _broadcasts(old.get("exp_avg_sq"), shape)):
        zero = member.weights.new_zeros((), dtype=member.dtype)
        return {"step": 0} | (first_state(blocks, zero) if blocks else {})
    momentum, squares = (
        whole(old[key]).to(member.weights.device, member.dtype) for key in ("exp_avg", "exp_avg_sq")
    )
    # AdamW's mean squares start at zero, and so far have this share of their full weight.
    weight = 1 - settings.betas[1] ** max(float(old["step"]), 1)
    if "column_avg_sq" not in old:
        squares = squares / weight
        momentum = (momentum / (squares.sqrt() + settings.eps)).nan_to_num_(0, 0, 0)
    squares, kept = squares.expand(shape), {k: old[k] for k in old.keys() - BLOCK_KEYS}
    if blocks:
        kept |= first_state(blocks, squares.reshape(blocks.matrices))
        return kept | {"exp_avg": momentum, "noise": momentum.square().sum()}
    return kept | {"exp_avg": momentum * squares.sqrt(), "exp_avg_sq": squares * weight}


def _broadcasts(x: object, shape: torch.Size) -> bool:
    if not isinstance(x, Tensor) or x.ndim != len(shape):
        return False
    return all(own in (1, due) for own, due in zip(x.shape, shape, strict=True))


def _placed(x: object, shape: tuple[int, ...], member: Member) -> Tensor:
    """`x` beside the weights and cut as they are; or if it has not that shape, zeros."""
    weights, cut = member.weights, member.sharding
    sharding = cut.for_state(torch.Size(shape)) if cut and shape else None  # all hold a number
    if not isinstance(x, Tensor) or x.shape != shape:
        own = [*map(len, sharding.box())] if sharding else shape
        x = weights.new_zeros(own, dtype=member.dtype)
        return sharding.wrap(x) if sharding else x
    placed = local(x).to(weights.device, member.dtype).contiguous()
    if sharding is None:
        return placed
    return sharding.wrap(placed) if is_sharded(x) else sharding.distribute(placed)
