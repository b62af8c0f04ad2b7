"""What the step keeps under each tensor. The keys are part of the format of checkpoints.

    step, exp_avg, exp_avg_sq    AdamW's, in real shapes; with `amsgrad` also `max_exp_avg_sq`
    compensation                 what half precision has rounded away
    rate_numbers, rate_samples   of a rate that is found (`rate.py`); if sparse, also `row_age`
    subgradient, prox_…          of a regularizer (`proximal.py`)

A whitened matrix has its momentum in units of the rate, `exp_avg_sq` for its rows alone, and the
other keys of `blocks.py`. Its `step` stays on the host, where it chooses the work of a step. So
does that of a tensor that finds its rate, whose mean squares are in units of its gradients' level.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from .._basics.checks import broadcasts
from . import proximal, rate, sparse
from .blocks import BLOCK_KEYS, Blocks, blocks_for, first_state
from .member import ENTRYWISE_KEYS, Member, State, real
from .sharded.layout import is_sharded, local, whole

KEYS = {"step", "subgradient", *sparse.ROW_KEYS, *proximal.FIRST_NUMBERS, *BLOCK_KEYS, *rate.SHAPES}
MARKS = {"rate_numbers", "row_age", "column_avg_sq", "subgradient"}  # each tells a kind of state
HOST = torch.device("cpu")


def complete(member: Member, blocks: Blocks | None) -> None:
    """Fit the state to the member. It may be empty, another step's, or edited by a host.

    The fused kernels check no sizes, so this is done before each step.
    """
    state, shapes = member.state, _shapes(member, blocks)
    finds_rate = member.settings.finds_rate
    device = HOST if blocks or finds_rate else member.weights.device
    if _is_complete(member, shapes, device):
        return
    old = {key: real(x) if isinstance(x, Tensor) else x for key, x in state.items()}
    if finds_rate != ("rate_numbers" in old) or not fits(
        old, moment_shapes(member.shape, blocks, finds_rate)
    ):
        old = _converted(old, member, blocks)
    whole_member = member._replace(sharding=None)
    new = {
        key: _placed(old.get(key), shape, whole_member if key in rate.SHAPES else member)
        for key, shape in shapes.items()
    }
    new["step"] = torch.as_tensor(old["step"], device=device).to(torch.float32, copy=True)
    if member.settings.regularizer:
        new |= {key: old.get(key, first) for key, first in proximal.FIRST_NUMBERS.items()}
    # Ctrl-C can cut neither line short. If it falls between them, the next step does both again.
    state.update(new)
    _ = [*map(state.pop, KEYS & state.keys() - new.keys())]


def moment_shapes(
    shape: torch.Size, blocks: Blocks | None, finds_rate: bool
) -> dict[str, tuple[int, ...]]:
    """The shapes of the entries without which a run cannot go on as it was."""
    shapes: dict[str, tuple[int, ...]] = {"exp_avg": shape}
    shapes |= blocks.shapes if blocks else {"exp_avg_sq": shape}
    if finds_rate:
        return {key: x for key, x in shapes.items() if key != "noise"} | rate.SHAPES
    return shapes


def shapes_due(state: State, shape: torch.Size) -> dict[str, tuple[int, ...]]:
    """The keys of a saved state of this kind, with their shapes."""
    is_whitened = bool(state.keys() & BLOCK_KEYS - {"exp_avg_sq"})
    due: dict[str, tuple[int, ...]] = {"step": ()}
    due |= moment_shapes(
        shape, blocks_for(shape) if is_whitened else None, bool(state.keys() & rate.SHAPES)
    )
    due |= dict.fromkeys(state.keys() & ENTRYWISE_KEYS - due.keys(), shape)
    if state.keys() & {"subgradient", *proximal.FIRST_NUMBERS}:
        due |= {"subgradient": shape} | dict.fromkeys(proximal.FIRST_NUMBERS, ())
    return due


def fits(state: State, shapes: Mapping[str, tuple[int, ...]]) -> bool:
    """Whether the state has its count, and tensors of these shapes."""
    found = (getattr(state.get(key), "shape", None) for key in shapes)
    return "step" in state and [*found] == [*shapes.values()]


def _shapes(member: Member, blocks: Blocks | None) -> dict[str, tuple[int, ...]]:
    shapes = moment_shapes(shape := member.shape, blocks, member.settings.finds_rate)
    if member.settings.amsgrad:
        shapes["max_exp_avg_sq"] = shape
    if member.settings.finds_rate and sparse.goes_by_rows(member):
        shapes["row_age"] = (shape[0], *[1] * len(shape[1:]))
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
        if sharding and shape and not (is_sharded(x) or key in rate.SHAPES):
            return False
        x = local(x) if sharding else x
        if x.dtype != dtype or x.device != device or not x.is_contiguous():
            return False
    return state.keys() & MARKS <= shapes.keys()


def _converted(old: State, member: Member, blocks: Blocks | None) -> State:
    """Moments of the member's kind, with the count, momentum and mean squares of another kind."""
    shape, settings = member.shape, member.settings
    needed = {"exp_avg": shape} | (rate.SHAPES if settings.finds_rate else {})
    own = getattr(old.get("exp_avg_sq"), "shape", None)
    if own is None or not (fits(old, needed) and broadcasts(own, shape)):
        zero = member.weights.new_zeros((), dtype=member.dtype)
        new = {"step": 0} | (first_state(blocks, zero) if blocks else {})
        return new | (rate.first_state(member) if settings.finds_rate else {})
    momentum, squares = (
        whole(old[key]).to(member.weights.device, member.dtype) for key in ("exp_avg", "exp_avg_sq")
    )
    # AdamW's mean squares start at zero, and so far have this share of their full weight.
    weight = 1 - settings.betas[1] ** max(float(old["step"]), 1)
    if "rate_numbers" in old and not settings.finds_rate:
        level = rate.numbers_of(old).level.to(squares)
        momentum, squares, old = momentum * 0, squares * level**2, old | {"prox_slope": 0.0}
    elif not old.keys() & {"column_avg_sq", "rate_numbers"}:
        squares = squares / weight
        momentum = (momentum / (squares.sqrt() + settings.eps)).nan_to_num_(0, 0, 0)
    squares, kept = squares.expand(shape), {k: old[k] for k in old.keys() - BLOCK_KEYS}
    if blocks:
        kept |= first_state(blocks, squares.reshape(blocks.matrices))
        return kept | {"exp_avg": momentum, "noise": momentum.square().sum()}
    if settings.finds_rate:
        return kept | {"exp_avg": momentum, "exp_avg_sq": squares.clone()}
    return kept | {"exp_avg": momentum * squares.sqrt(), "exp_avg_sq": squares * weight}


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
