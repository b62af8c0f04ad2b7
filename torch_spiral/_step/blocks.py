"""Which tensors are whitened, how each is read as matrices, and the state of its blocks."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .member import Member, State

NARROW = 12  # a matrix with a shorter side, such as a head with ten outputs, gains nothing
TABLE_ROWS, TABLE_ASPECT = 256, 12  # of a table of embeddings, whose rows are unrelated
WIDE = 4  # columns for each row; to whiten the many inputs of a narrow layer overfits
LONG_KERNEL = 32  # a last dimension of three that is so long is no convolution's
WIDEST_BLOCK = 128
LEAST_BUDGET = 1 << 16  # a matrix's blocks have no more entries than it has itself, or than this

SQUARE_KEYS = ("exp_avg_sq", "column_avg_sq")
COVARIANCE_KEYS, ROOT_KEYS = ("row_covariance", "column_covariance"), ("row_root", "column_root")
BLOCK_KEYS = {*SQUARE_KEYS, *COVARIANCE_KEYS, *ROOT_KEYS, "noise"}


class Blocks(NamedTuple):
    """How a tensor is read as matrices, and the shapes of the state that whitens them."""

    matrices: tuple[int, int, int]  # their number, rows and columns
    shapes: dict[str, tuple[int, ...]]


def blocks_of(member: Member) -> Blocks | None:
    """`None` for a tensor that takes AdamW's own step."""
    rule, gradient = member.settings.regularizer, member.gradient
    # A limit on size holds most entries at zero, and blocks would mix their noise into the rest.
    if member.settings.amsgrad or (rule and rule.structure.eased):
        return None
    return None if gradient is not None and gradient.is_sparse else blocks_for(member.shape)


@functools.lru_cache(1024)
def blocks_for(shape: torch.Size) -> Blocks | None:
    """A convolution has a row for each filter, and stacked experts are a matrix each."""
    is_stack = len(shape) == 3 and shape[2] >= max(NARROW, min(shape[0], LONG_KERNEL))
    leading = 2 if is_stack else next((i + 1 for i, n in enumerate(shape) if n > 1), 0)
    count, rows = (shape[0], shape[1]) if is_stack else (1, shape[:leading].numel())
    columns = shape[leading:].numel()
    if min(rows, columns) < NARROW or is_table((rows, columns)):
        return None
    # The rows' mean squares broadcast against the tensor, as hosts expect of that key.
    shapes = {"exp_avg_sq": (*shape[:leading], *[1] * len(shape[leading:]))}
    shapes |= {"column_avg_sq": (count, 1, columns), "noise": ()}
    sides = (rows,) if columns > WIDE * rows else (rows, columns)
    widest = min(WIDEST_BLOCK, max(rows * columns, LEAST_BUDGET) // (2 * sum(sides)))
    # The blocks of a side are equal. The last is padded with zeros if they do not divide it.
    for length, *keys in zip(sides, COVARIANCE_KEYS, ROOT_KEYS, strict=False):
        blocks = math.ceil(length / widest)
        shapes |= dict.fromkeys(keys, (count * blocks, *[math.ceil(length / blocks)] * 2))
    return Blocks((count, rows, columns), shapes)


def is_table(shape: Sequence[int]) -> bool:
    """Whether it has the many short rows of a table of embeddings."""
    return len(shape) > 1 and shape[0] >= max(TABLE_ROWS, TABLE_ASPECT * math.prod(shape[1:]))


def first_state(blocks: Blocks, squares: Tensor) -> State:
    """For uncorrelated gradients, whose mean `squares` broadcast against the matrices."""
    squares, state = squares.expand(blocks.matrices), {"noise": squares.new_zeros(())}
    for dim, *keys in zip((2, 1), SQUARE_KEYS, COVARIANCE_KEYS, ROOT_KEYS, strict=True):
        (key, covariance, root), mean = keys, squares.mean(dim)
        state[key] = mean.view(blocks.shapes[key]).clone()
        if shape := blocks.shapes.get(root):
            sums = F.pad(mean * squares.shape[dim], (0, -mean.shape[1] % shape[1]))
            state[covariance] = torch.diag_embed(sums.view(shape[:2]))
            state[root] = torch.diag_embed(mean.new_ones(shape[:2]))
    return state
