"""The random numbers of samplers."""

import numpy as np

from torchsmc.support import seeds


def generator_for(seed: int, chain: int, iteration: int) -> np.random.Generator:
    """The random numbers of one iteration of one chain; iteration -1 is the start."""
    return np.random.Generator(np.random.PCG64(seeds.derive(seed, chain, iteration)))


def new_keys(generator: np.random.Generator, count: int = 1) -> np.ndarray:
    """Fresh keys for a filter's random numbers."""
    return np.asarray(generator.bit_generator.random_raw(count), dtype=np.uint64)


def generator_of(purpose: str, seed: int, *path: int) -> np.random.Generator:
    """Random numbers that no chain, and no other purpose, has under this seed."""
    return np.random.Generator(np.random.PCG64(seeds.stream(seed, purpose, *path)))
