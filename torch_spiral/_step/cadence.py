"""On which steps a preconditioner does its dearer work. Each takes the number of the step."""

import math

FIRST_COVARIANCES, SHARE = 16, 0.25  # the first steps all enter, and then this share
GOLDEN = (math.sqrt(5) - 1) / 2


def adds_covariances(count: int) -> bool:
    """Whether the covariances take in the gradient."""
    return count <= FIRST_COVARIANCES or is_drawn(count)


def renews_roots(count: int, period: int) -> bool:
    """Whether their inverse roots are computed: twice as the steps double, or once a `period`."""
    return not count % min(max(1 << count.bit_length() >> 2, 1), period)


def is_drawn(count: int) -> bool:
    """Whether this step is in the `SHARE`. With a period, it would meet the same batches only."""
    return count * GOLDEN % 1 < SHARE
