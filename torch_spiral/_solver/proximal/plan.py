"""The order of a sweep's blocks, and the steps at which it tests its stepsizes."""

import enum
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._core.evaluation import Evaluation

# The next test comes after this share of the steps so far, or after half the blocks if that is
# sooner.
SPACING = 0.4
# The tests of the `WAY` in each pass of an anchored sweep, where they cost no evaluation.
FREE_TESTS = 12


class Tests(enum.Flag):
    """The directions along which a step's block is tested. See `stepsizes.py`."""

    NONE = 0
    WAY = enum.auto()  # back to an earlier point of the sweep
    OWN = enum.auto()  # along the block's own gradient; the metric is renewed first
    OTHERS = enum.auto()  # along the gradient of the block before


class Turn(NamedTuple):
    """One step of a sweep."""

    block: int
    tests: Tests
    evaluations: int  # how often that block is evaluated


def plan(
    counts: np.ndarray, samples: float, anchor: Evaluation | None, seed: tuple[int, ...]
) -> Iterator[Turn]:
    """The turns that evaluate at most so many `samples`. The blocks have these `counts`."""
    blocks, rng = len(counts), np.random.default_rng(seed)
    orders = (rng.permutation(blocks).tolist() for _ in itertools.count())
    due, kinds, tests = 1, itertools.cycle((Tests.WAY | Tests.OWN, Tests.WAY)), Tests.NONE
    for count, block in enumerate(itertools.chain.from_iterable(orders), 1):
        tests = Tests.OTHERS if Tests.OWN in tests else Tests.NONE
        if count == due:
            due += min(2 + int(SPACING * count), max(blocks // 2, 2))
            tests = next(kinds)
        elif anchor is not None and not count % max(blocks // FREE_TESTS, 2):
            tests |= Tests.WAY
        earlier = Tests.WAY in tests if anchor is None else anchor.table is None
        evaluations = 1 + earlier + bool(tests & (Tests.OWN | Tests.OTHERS))
        if (samples := samples - evaluations * counts.item(block)) < 0:
            return
        yield Turn(block, tests, evaluations)
