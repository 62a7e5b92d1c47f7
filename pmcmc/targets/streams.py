"""The random numbers of samplers."""

import hashlib

import numpy as np

from torchsmc.support import seeds

_STATE_BYTES = 16  # of PCG64


def generator_for(seed: int, chain: int, iteration: int) -> np.random.Generator:
    """Random numbers for one occasion in one chain; iteration -1 is the start."""
    return np.random.Generator(np.random.PCG64(seeds.derive(seed, chain, iteration)))


class Iterations:
    """The random numbers of a chain's iterations, from one generator: setting it costs a tenth of making one."""

    def __init__(self, seed: int, chain: int) -> None:
        self._generator = generator_for(seed, chain, 0)
        self._state = self._generator.bit_generator.state
        self._origin = self._state["state"]["state"]

    def at(self, iteration: int) -> np.random.Generator:
        """The generator, at a place in its period that depends on the seed, the chain and the iteration alone."""
        name = (self._origin ^ iteration).to_bytes(_STATE_BYTES)
        self._state["state"]["state"] = int.from_bytes(hashlib.blake2b(name, digest_size=_STATE_BYTES).digest())
        self._generator.bit_generator.state = self._state
        return self._generator


def new_keys(generator: np.random.Generator, count: int = 1) -> np.ndarray:
    """Fresh keys for a filter's random numbers."""
    return np.asarray(generator.bit_generator.random_raw(count), dtype=np.uint64)


def generator_of(purpose: str, seed: int, *path: int) -> np.random.Generator:
    """Random numbers that no chain, and no other purpose, has under this seed."""
    return np.random.Generator(np.random.PCG64(seeds.stream(seed, purpose, *path)))
