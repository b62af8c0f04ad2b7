"""The seeds and orders of blocks. They come from the optimizer's `seed`, and from no stream."""

import functools

import numpy as np


@functools.lru_cache(maxsize=16)
def base_seed(seed: int, rank: int, purpose: str, draw: int = 0) -> int:
    """The seed of block 0; block `b` adds `b`."""
    entropy = [seed, rank, *purpose.encode(), *[draw] * bool(draw)]
    return int(np.random.SeedSequence(entropy).generate_state(1)[0]) // 2


def shuffled(blocks: int, seed: int, draw: int) -> np.ndarray:
    """The order of the blocks in one sweep."""
    return np.random.default_rng([seed, draw]).permutation(blocks)
