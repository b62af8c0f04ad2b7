"""What the step keeps under each tensor. The keys are part of the format of checkpoints."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from ..member import Member, State, real
from ..sharded.layout import is_sharded, local
from . import distance

# The numbers of a tensor, with their first values.
NUMBERS = {
    "step": 0.0,  # those taken
    "age": 0.0,  # of the mean
    "lead": 0.0,
    "lag": 0.0,  # the fading means of the two cosines in `lag.py`, and of their squares
    "lag_square": 0.0,
    "downhill": 0.0,
    "downhill_square": 0.0,
    "usual_level": 0.0,  # two more fading means of `lag.py`
    "usual_age": 0.0,
    "distance": distance.FIRST,
    "reach": distance.FIRST,
    "longest": distance.LONGEST,
    "warm_up": distance.WARM_UP,
    "size": 0.0,  # it is taken from the weights
    "progress": 0.0,
    "spread": 0.0,
    "mean_square": 0.0,  # of the whitened gradient's entries
    "least_square": 0.0,  # its floor, from `decay.py`
    "descent": 0.0,  # the three means of `decay.py`
    "radial": 0.0,
    "radial_square": 0.0,
}
SIDES = ("row", "column")
# A table with sparse gradients keeps these for each row, beside `start`.
ROW_KEYS = ("row_steps", "row_age", "row_lead", "squares", "gradient_sum", "summed_at")
SAMPLED_KEYS = ("start", "gradient_sum", "recent")
DIAGONAL_KEYS = ("squares", *(f"{side}_{part}" for side in SIDES for part in ("squares", "faint")))
TENSOR_KEYS = {
    *NUMBERS,
    *SAMPLED_KEYS,
    *ROW_KEYS,
    *DIAGONAL_KEYS,
    *("momentum", "pull", "remainder", "measured"),
    *(f"{side}_{part}" for side in SIDES for part in ("covariance", "root")),
}
PROXIMAL_KEYS = ("pull", "prox_step", "pruned_from", "pruned_by")
KEYS = {*TENSOR_KEYS, *PROXIMAL_KEYS}

WIDEST_BLOCK = 128
# The blocks of a matrix have no more entries than it has itself, or than this if it is small.
LEAST_BUDGET = 40_000
# A matrix with so many rows, and so many for each column, is a table of embeddings. It gets no
# blocks: its rows are unrelated, and whitening its columns fills unused ones with noise.
TABLE_ROWS, TABLE_ASPECT = 256, 12


def origin_of(member: Member) -> Tensor:
    """What a new state needs of the whole weights: their size, and then their sampled entries."""
    weights = finite(real(member.weights.detach()).to(member.dtype))
    size = distance.first_size(
        weights, sides(weights.shape)[1] if member.weights.ndim > 1 else None
    )
    return torch.cat([size.view(1), weights.flatten()[:: distance.stride(weights.numel())]])


def first_state(member: Member, origin: Tensor, by_rows: bool = False) -> State:
    """The state of a run that starts at the member's weights. Only its momentum is sharded yet."""
    weights, zeros = real(member.weights.detach()), origin.new_zeros
    state = {key: origin.new_full((), value) for key, value in NUMBERS.items()}
    state["size"], momentum = origin[0].clone(), zeros(weights.shape)
    state["momentum"] = member.sharding.wrap(momentum) if member.sharding else momentum
    if by_rows:
        state |= {key: zeros(len(weights)) for key in ROW_KEYS}
        state["measured"] = zeros(())  # the clock of `summed_at`
        return state | {"start": finite(weights.flatten(1)[:, 0]).to(member.dtype)}
    state["start"] = origin[1:].clone()
    state |= {key: torch.zeros_like(state["start"]) for key in ("gradient_sum", "recent")}
    if member.weights.ndim < 2:
        return state | {"squares": zeros(member.shape)}
    lengths = sides(member.shape)
    # A limit on size holds most entries at zero, and blocks would mix their noise into the rest.
    rule = member.settings.regularizer
    widths = (1, 1) if rule and rule.structure.eased else _block_widths(*lengths)
    for side, length, width in zip(SIDES, lengths, widths, strict=True):
        state |= {f"{side}_{part}": zeros(length) for part in ("squares", "faint")}
        if width > 1:
            state[f"{side}_covariance"] = blocks = zeros(length // width, width, width)
            state[f"{side}_root"] = torch.diag_embed(torch.ones_like(blocks[:, 0]))
    return state


def sides(shape: torch.Size) -> tuple[int, int]:
    """The rows and columns of a tensor as a matrix. A convolution has a row for each filter."""
    rows = next((size for size in shape[:-1] if size > 1), 1)
    return rows, shape.numel() // rows


def is_by_rows(state: State) -> bool:
    """Whether it is the state of a table with sparse gradients."""
    return "row_age" in state


def finite(weights: Tensor) -> Tensor:
    """A copy in which infinite entries, such as masked logits, are zero."""
    return weights.nan_to_num(0, 0, 0)


def copied(state: State) -> State:
    """A copy that shares no tensor with `state`."""
    return {key: x.clone() if isinstance(x, Tensor) else x for key, x in state.items()}


def longest_distance(states: Iterable[State]) -> float:
    """The longest `d` among those that have taken a step, or 0. It waits for the device."""
    alike = defaultdict(list)
    for state in states:
        if "distance" in state:
            own = torch.as_tensor(state["distance"] * (state["step"] > 0))
            alike[own.device, own.dtype].append(own)
    return max((torch.stack(own).max().item() for own in alike.values()), default=0.0)


def gather(members: Sequence[Member], key: str, lengths: Sequence[int] | None = None) -> Tensor:
    """Copy one entry of each state into a vector, and leave views of that in their place.

    Each is padded to its length, if those are given. A host may have moved, cast or replaced any
    of them, also by a plain number. Of a `DTensor` the vector holds this rank's shard.
    """
    given, first = [member.state[key] for member in members], members[0]
    shapes = [local(x).shape if isinstance(x, Tensor) else torch.Size() for x in given]
    lengths = lengths or [shape.numel() for shape in shapes]
    vector = torch.zeros(sum(lengths), dtype=first.dtype, device=first.weights.device)
    for member, x, shape, part in zip(
        members, given, shapes, vector.split([*lengths]), strict=True
    ):
        view = member.state[key] = part[: shape.numel()].view(shape)
        view.copy_(local(x)) if isinstance(x, Tensor) else view.fill_(x)
        if member.sharding and is_sharded(x):
            member.state[key] = member.sharding.for_state(x.shape).wrap(view)
    return vector


def _block_widths(rows: int, columns: int) -> tuple[int, int]:
    """The shorter side has the first call on the budget, since its blocks cost less."""
    if rows >= max(TABLE_ROWS, TABLE_ASPECT * columns):
        return 1, 1
    budget = max(rows * columns, LEAST_BUDGET) // 2  # a covariance and its root
    short, long = sorted((rows, columns))
    first = _divisor(short, budget // short)
    second = _divisor(long, (budget - short * first) // long)
    return (first, second) if rows < columns else (second, first)


def _divisor(length: int, most: int) -> int:
    return next((n for n in range(min(length, most, WIDEST_BLOCK), 1, -1) if not length % n), 1)
