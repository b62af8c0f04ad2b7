"""Recovers a sparse Jacobian from a few backward passes, with no pattern given.

Row `i` gets the colour `i mod p`. If no two rows of one colour share a column, one backward pass
gives all entries of that colour (Curtis, Powell and Reid, 1974). A second pass weighs each row by
its rank within the colour, so the ratio of the two tells which row an entry belongs to.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .blocks import Sparse

COLOURS = (1, 2, 3, 5, 7, 11, 13, 17, 23, 31, 47, 61)  # primes, which share no period with a grid
WIDEST = 64  # entries in a row that counts as sparse
WHOLE = 0.25  # the most by which rounding may keep a ratio from a whole number


def recover(
    backward: Callable[[Tensor], Tensor], like: Tensor, colours: int, size: int
) -> Sparse | None:
    """The Jacobian that so many `colours` suggest, if any. `like` has an entry for each row."""
    rows = torch.arange(len(like), device=like.device)
    ranks, entries, owners = (rows // colours + 1).to(like.dtype), [], []
    for colour in range(colours):
        chosen = (rows % colours == colour).to(like.dtype)
        plain, weighted = backward(torch.stack([chosen, chosen * ranks]))
        ratios = torch.where(weighted != 0, weighted / plain, 1)
        owner = (ratios.round() - 1) * colours + colour
        fits = ((ratios - ratios.round()).abs() < WHOLE) & (owner >= 0) & (owner < len(like))
        if not fits.all():
            return None
        entries.append(plain)
        owners.append(owner.long())
    used = (values := torch.stack(entries)) != 0
    found = torch.stack(owners)[used]
    if len(found) and torch.bincount(found).max() > WIDEST:
        return None
    return Sparse.of(found, used.nonzero()[:, 1], values[used], (len(like), size))
