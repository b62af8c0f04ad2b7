"""On which steps the dearer parts of the work are done. Each takes the number of the step."""

import math

FIRST_STEPS = 100  # in which the distance is found, so that each of them measures and may wait
READ_PERIOD = 10
FIRST_FITS, FIRST_COVARIANCES = 32, 16
SHARE = 0.25  # of the later steps, that measure and that add to the covariances
LONGEST_ROOT_PERIOD = 16
GOLDEN = (math.sqrt(5) - 1) / 2


def reads(count: int) -> bool:
    """Whether the host waits for the device, to learn of gradients that were not finite."""
    return count <= FIRST_STEPS or not count % READ_PERIOD


def fits_prox(count: int) -> bool:
    """Whether the regularizers' `λ` follows the steps. It is so only on a step that `reads`."""
    return count <= FIRST_FITS or not count % READ_PERIOD


def measures(count: int) -> bool:
    """Whether the distance, the decay and the averaging learn from the gradient."""
    return count <= FIRST_STEPS or _is_drawn(count)


def interval(count: int) -> float:
    """The mean number of steps from one that `measures` to the next."""
    return 1 if count <= FIRST_STEPS else 1 / SHARE


def adds_covariances(count: int) -> bool:
    """Whether the preconditioner's covariances take in the gradient."""
    return count <= FIRST_COVARIANCES or _is_drawn(count)


def renews_roots(count: int) -> bool:
    """Whether their inverse roots are computed: twice as the steps double, or once a period."""
    return not count % min(max(1 << count.bit_length() >> 2, 1), LONGEST_ROOT_PERIOD)


def _is_drawn(count: int) -> bool:
    """Whether this step is in the `SHARE`. With a period, it would meet the same batches only."""
    return count * GOLDEN % 1 < SHARE
