"""Weighted Gram matrices of some columns of the data."""

from types import ModuleType

import torch
from torch import Tensor

from .matrix import PIECE, Dense, Sparse

LARGE = 300  # columns, from which the matrix is most of the cost of an iteration
GLANCE, MOST_OFFSET = 64, 3  # rows that show whether a mean is more than so many times the spread


def gram(
    matrix: Dense | Sparse,
    columns: Tensor,
    weights: Tensor,
    stride: int,
    skipped: int,
    routines: ModuleType | None,
) -> Tensor:
    """`Σ weights[i] aᵢ aᵢᵀ` over every `stride`-th row. Column −1 is all ones, for the bias.

    The corner of the first `skipped` columns may be left out.
    """
    if routines and isinstance(matrix, Sparse):
        arguments = matrix.arrays(), matrix.shape[1], columns.numpy(), weights.numpy(), stride
        return torch.from_numpy(routines.sparse_gram(*arguments, torch.get_num_threads()))
    # Float32 is twice as fast. The error of sampling dwarfs its own, and so does the damping that a
    # large matrix of hardly more rows than columns needs, unless those are in raw units.
    size, rough = len(columns), stride > 1
    if not rough and size >= max(len(weights) / 2, LARGE):
        some = matrix.select(
            slice(None, None, max(len(weights) // GLANCE, 1)), columns[columns >= 0]
        )
        rough = bool((some.mean(0).abs() <= MOST_OFFSET * some.std(0, correction=0)).all())
    total = weights.new_zeros(size, size, dtype=torch.float32 if rough else None)
    half, height = skipped or (size // 2 if size > 100 else 0), max(PIECE // size, 256)
    ones, scratch = (columns < 0).nonzero().squeeze(1), total.new_empty(height, size)
    for index, roots in enumerate(weights.sqrt().split(height)):
        rows = slice(index * height * stride, (index + 1) * height * stride, stride)
        part = scratch[: len(roots)]
        if routines:
            routines.gather(
                matrix.entries.numpy(),
                rows.start,
                stride,
                columns.numpy(),
                roots.numpy(),
                part.numpy(),
            )
        else:
            part.copy_(
                matrix.select(rows, columns.clamp(min=0)).index_fill_(1, ones, 1)
                * roots.unsqueeze(1)
            )
        # One corner of a symmetric matrix need not be computed.
        if half and not skipped:
            total[:half, :half].addmm_(part[:, :half].T, part[:, :half])
        total[half:].addmm_(part[:, half:].T, part)
    total[:half, half:] = total[half:, :half].T
    return total.to(weights.dtype)
