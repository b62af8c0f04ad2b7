"""Randomness that repeats for each block, and leaves the user's streams alone."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

CPU = torch.device("cpu")


def base_seed(seed: int, rank: int, purpose: str) -> int:
    """The seed of block 0; block `b` adds `b`."""
    return int(np.random.SeedSequence([seed, rank, *purpose.encode()]).generate_state(1)[0]) // 2


@contextmanager
def seeded_torch(seed: int, device: torch.device = CPU) -> Iterator[None]:
    """Seed torch's generators for the CPU and `device`, and put them back afterwards."""
    generator = torch.default_generator
    saved = generator.get_state()
    generator.manual_seed(seed)  # many times faster than torch.manual_seed
    if device.type != "cpu":
        backend = getattr(torch, device.type)
        saved_there = backend.get_rng_state(device)
        backend.set_rng_state(torch.Generator(device).manual_seed(seed).get_state(), device)
    try:
        yield
    finally:
        generator.set_state(saved)
        if device.type != "cpu":
            backend.set_rng_state(saved_there, device)


@contextmanager
def seeded_all(seed: int) -> Iterator[None]:
    """As `seeded_torch`, and also for NumPy and Python, whose generators data sets use."""
    saved = np.random.get_state(legacy=False), random.getstate()
    np.random.seed(seed)
    random.seed(seed)
    try:
        with seeded_torch(seed):
            yield
    finally:
        np.random.set_state(saved[0])
        random.setstate(saved[1])
