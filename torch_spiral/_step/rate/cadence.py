"""On which steps the dearer parts of the work are done. Each takes the number of the step."""

from ..cadence import SHARE, is_drawn

FIRST_STEPS = 100  # in which the distance is found, so that each of them measures and may wait
READ_PERIOD = 10
FIRST_FITS = 32
LONGEST_ROOT_PERIOD = 16


def reads(count: int) -> bool:
    """Whether the host waits for the device, to learn of gradients that were not finite."""
    return count <= FIRST_STEPS or not count % READ_PERIOD


def fits_prox(count: int) -> bool:
    """Whether the regularizers' `λ` follows the steps. It is so only on a step that `reads`."""
    return count <= FIRST_FITS or not count % READ_PERIOD


def measures(count: int) -> bool:
    """Whether the distance, the decay and the averaging learn from the gradient."""
    return count <= FIRST_STEPS or is_drawn(count)


def interval(count: int) -> float:
    """The mean number of steps from one that `measures` to the next."""
    return 1 if count <= FIRST_STEPS else 1 / SHARE
