"""The direction of a weight matrix: its gradient `G`, whitened and then scaled as AdamW would.

    V = L G R, zero where G is        U = V / √(running mean of V² + (eps / FULL_STEP)²)

`L` and `R` take out the correlations among the rows and among the columns. They are block-diagonal.
As in KL-Shampoo (Lin et al., 2025), each is the inverse root of the covariance of one side, taken
after the other side has been whitened. They keep the gradient's norm, so `eps` keeps its units.
The running mean is the product of one for each row and one for each column, as Adafactor's is.
"""

import itertools
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from .blocks import COVARIANCE_KEYS, ROOT_KEYS, SQUARE_KEYS, blocks_for
from .buckets import Bucket
from .cadence import adds_covariances, renews_roots
from .member import State
from .roots import inverse_root
from .travel import FULL_STEP

COVARIANCE_WEIGHT = 0.1  # of a new gradient
LONGEST_ROOT_PERIOD = 32
# The damping, in mean eigenvalues. While the gradients agree, as at first and at a low rate,
# the covariances hold little but the signal. To whiten that away would leave only noise.
LEAST_DAMPING, FIRST_DAMPING, AGREEMENT_DAMPING = 0.03, 10.0, 1.2


def directions(bucket: Bucket, gradients: list[Tensor], agreement: Tensor) -> list[Tensor]:
    """Learn from the gradients, and return a stack of `U` for each run of equal shapes."""
    read, written = keys_used(bucket.count)
    stacks, kept, learnt, end = [], [], list[Tensor](), 0
    pairs = zip(gradients, (member.state for member in bucket.members), strict=True)
    for shape, run in itertools.groupby(pairs, lambda pair: pair[0].shape):
        blocks, (own, states) = blocks_for(shape), zip(*run, strict=True)
        assert blocks is not None
        old = {key: _joined([s[key] for s in states]) for key in read if key in blocks.shapes}
        new, renewed = dict(old), [key for key in written if key in old]

        g = torch.stack(own).reshape(-1, *blocks.matrices[1:])
        v, end = _whitened(g, new, renewed, bucket.count), end + len(own)
        stacks.append(_scaled(v, g, new, bucket).view(-1, *shape))

        for covariance, root in zip(COVARIANCE_KEYS, ROOT_KEYS, strict=True):
            if root in renewed:
                by_matrix = new[covariance].unflatten(0, (g.shape[0], -1))
                new[root] = _root(by_matrix, agreement[end - len(own) : end], bucket.count)
        for key in renewed:
            kept += [state[key] for state in states]
            learnt += bucket.unless_skipped(old[key], new[key]).chunk(len(own))
    torch._foreach_copy_(kept, learnt)
    return stacks


def keys_used(count: int) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The entries of the state that step number `count` reads, and those that it writes."""
    learns, renews = adds_covariances(count), renews_roots(count, LONGEST_ROOT_PERIOD)
    read = SQUARE_KEYS + ROOT_KEYS + COVARIANCE_KEYS * (learns or renews)
    return read, SQUARE_KEYS + ROOT_KEYS * renews + COVARIANCE_KEYS * learns


def _whitened(g: Tensor, state: State, renewed: Sequence[str], count: int) -> Tensor:
    """`L G R` for a stack of matrices. The covariances that are `renewed` take `G` in."""
    left, right = state["row_root"], state.get("column_root")
    by_right = g if right is None else _times_right(g, right)
    if "row_covariance" in renewed:
        state["row_covariance"] = _averaged(state["row_covariance"], by_right, count)
    if "column_covariance" in renewed:
        by_left = _times_left(left, g).mT
        state["column_covariance"] = _averaged(state["column_covariance"], by_left, count)
    return _times_left(left, by_right)


def _scaled(v: Tensor, g: Tensor, state: State, bucket: Bucket) -> Tensor:
    """`U`, in the place of `v`. It renews the mean squares, and overwrites `g`."""
    v.mul_(g.ne_(0))  # an entry that the user has masked gets no step from its neighbours
    squares, beta = torch.mul(v, v, out=g), bucket.settings.betas[1]
    weight = (1 - beta) / (1 - beta**bucket.count)
    least = max((bucket.settings.eps / FULL_STEP) ** 2, torch.finfo(v.dtype).tiny)
    old = state["exp_avg_sq"]
    state["exp_avg_sq"] = old.lerp(squares.mean(2).view_as(old), weight)
    rows = state["exp_avg_sq"].view(v.shape[0], -1, 1).add(least)
    lifts = (rows.mean(1, keepdim=True) / rows).nan_to_num_()  # it may overflow if `eps` is 0
    # After the rows' lift, or an entry whose row and column are both faint would be lifted twice.
    state["column_avg_sq"] = columns = torch.baddbmm(
        state["column_avg_sq"], lifts.mT, squares, beta=1 - weight, alpha=weight / v.shape[1]
    )
    return v.mul_(lifts.sqrt_()).mul_(columns.add(least).rsqrt_())


def _times_left(root: Tensor, g: Tensor) -> Tensor:
    """`L G` for a stack of matrices."""
    if root.shape[1] == g.shape[1]:
        return torch.bmm(root, g)
    product = torch.bmm(root, _row_blocks(g, root.shape[1])).view(g.shape[0], -1, g.shape[2])
    return product if product.shape == g.shape else product[:, : g.shape[1]].contiguous()


def _times_right(g: Tensor, root: Tensor) -> Tensor:
    """`G R` for a stack of matrices."""
    (count, rows, columns), width = g.shape, root.shape[1]
    if width == columns:
        return torch.bmm(g, root)
    product = torch.bmm(_row_blocks(g.mT, width).mT, root).view(count, -1, rows, width)
    return product.transpose(1, 2).flatten(2)[:, :, :columns]


def _row_blocks(g: Tensor, width: int) -> Tensor:
    """The rows of a stack of matrices, as one batch of blocks."""
    if width == g.shape[1]:
        return g
    if padding := -g.shape[1] % width:
        g = F.pad(g, (0, 0, 0, padding))
    blocks = g.unflatten(1, (-1, width))
    # Any copy keeps the entries that are neighbours in memory together.
    return blocks.flatten(0, 1) if g.stride(2) == 1 else blocks.mT.flatten(0, 1).mT


def _averaged(covariance: Tensor, g: Tensor, count: int) -> Tensor:
    """The covariance of the rows, with `g` taken in."""
    blocks, weight = _row_blocks(g, covariance.shape[1]), max(COVARIANCE_WEIGHT, 2 / (count + 1))
    return torch.baddbmm(covariance, blocks, blocks.mT, beta=1 - weight, alpha=weight)


def _root(blocks: Tensor, agreement: Tensor, count: int) -> Tensor:
    """The damped inverse roots of each matrix's blocks, scaled to keep its gradient's norm."""
    least = max(LEAST_DAMPING, FIRST_DAMPING / count**2)
    damping = (agreement - 1).mul_(AGREEMENT_DAMPING).clamp_(min=least)
    damping = damping.repeat_interleave(blocks.shape[:2].numel() // len(agreement))
    root = inverse_root(blocks, damping.view(-1, 1, 1))
    before = blocks.diagonal(dim1=2, dim2=3).sum((1, 2))
    after = (root @ blocks).mul_(root).sum((1, 2, 3))
    # While there has been no gradient, the root is that of the damping, and becomes the identity.
    factors = (before / after).where(after > 0, damping[:: blocks.shape[1]]).sqrt_()
    return root.mul_(factors.view(-1, 1, 1, 1)).flatten(0, 1)


def _joined(tensors: list[Tensor]) -> Tensor:
    return tensors[0] if len(tensors) == 1 else torch.cat(tensors)
