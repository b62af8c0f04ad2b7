"""Sparse gradients. As in `torch.optim.SparseAdam`, only the rows of the batch take a step."""

from collections.abc import Iterator
from contextlib import contextmanager

from .member import ENTRYWISE_KEYS, Member

ROW_KEYS = {*ENTRYWISE_KEYS, "row_age"}


def goes_by_rows(member: Member) -> bool:
    """Whether its gradient names rows, and nothing else acts on the others."""
    gradient = member.gradient
    if gradient is None or not gradient.is_sparse:
        return False
    return gradient.sparse_dim() == 1 and not (member.settings.regularizer or member.sharding)


@contextmanager
def used_rows(member: Member) -> Iterator[Member]:
    """Yield copies of the rows that have a gradient, and then put them back."""
    weights, gradient, state, settings, _ = member
    assert gradient is not None
    gradient = gradient.coalesce()
    used, keys = gradient.indices()[0], ROW_KEYS & state.keys()
    own = {key: state[key].index_select(0, used) for key in keys}
    own |= {key: state[key] for key in ("step", "rate_numbers") if key in state}
    rows = Member(weights.index_select(0, used), gradient.values(), own, settings)
    yield rows
    weights.index_copy_(0, used, rows.weights)
    for key in keys:
        state[key].index_copy_(0, used, own[key])
