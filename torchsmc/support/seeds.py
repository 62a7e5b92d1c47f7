"""Seeds, and the 64-bit keys derived from them that name independent random streams."""

import threading
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from torchsmc.errors import check_count
from torchsmc.support.scoped import Scoped

GOLDEN = 0x9E3779B97F4A7C15
_MASK = 2**64 - 1
_NAMED = 2**40  # beyond the number of any run or chain
_generator_lock = threading.RLock()
_borrowed: Scoped[bool] = Scoped()


def resolve(seed: int | None) -> int:
    """The seed itself, or a new one from torch's global generator."""
    if seed is None:
        with _generator_lock:
            return int(torch.randint(2**62, (), device="cpu"))
    if check_count("seed", seed, minimum=0) > _MASK:
        raise ValueError(f"seed must be below 2**64, not {seed}.")
    return int(seed)


def derive(seed: int, *path: int) -> int:
    """A key for the stream at `path` under `seed`, by the SplitMix64 finaliser (Steele et al. 2014)."""
    key = _mix(seed)
    for index in path:
        key = _mix(key + (index + 1) * GOLDEN)
    return key


def stream(seed: int, purpose: str, *path: int) -> int:
    """A key that no other purpose has under this seed.

    Three purposes have no name, and stored states and checkpoints rely on their keys: a simulation is at the empty
    path, a filter's runs at `(run,)`, and the iterations of Markov chains at `(chain, iteration)`. What is derived
    from a run's key, or used as a seed again, lies apart from all of these.
    """
    return derive(seed, _NAMED + zlib.crc32(purpose.encode()), *path)


def run_keys(seed: int, runs: int) -> np.ndarray:
    """One key for each run of a batch: uint64 `[runs, 1]`."""
    if runs == 1:
        return np.array([[derive(seed, 0)]], dtype=np.uint64)
    return _mix(np.uint64(derive(seed)) + np.arange(1, runs + 1, dtype=np.uint64)[:, None] * np.uint64(GOLDEN))


def _mix(key: Any) -> Any:
    key = (key + GOLDEN) & _MASK
    key = ((key ^ (key >> 30)) * 0xBF58476D1CE4E5B9) & _MASK
    key = ((key ^ (key >> 27)) * 0x94D049BB133111EB) & _MASK
    return key ^ (key >> 31)


def reseed(key: int, device: torch.device) -> None:
    """Point torch's default generators at a stream. Call it inside `seeded` only."""
    for generator in generators(device):
        generator.manual_seed(key & _MASK)


@contextmanager
def seeded(key: int, device: torch.device) -> Iterator[None]:
    """Borrow the default generators, the only ones that torch's distributions use, and put them back."""
    with _generator_lock, _borrowed.set(True):
        saved = [(generator, generator.get_state()) for generator in generators(device)]
        try:
            reseed(key, device)
            yield
        finally:
            for generator, state in saved:
                generator.set_state(state)


def are_borrowed() -> bool:
    """Whether this thread is inside `seeded`."""
    return _borrowed.get() is not None


def position(device: torch.device) -> list[list[int]]:
    """A value that changes whenever the default generators are drawn from."""
    return [generator.get_state().tolist() for generator in generators(device)]


def generators(device: torch.device) -> list[torch.Generator]:
    """The default generators that work on this device may draw from."""
    if device.type == "cuda" and torch.cuda.is_available():
        index = torch.cuda.current_device() if device.index is None else device.index
        return [torch.default_generator, torch.cuda.default_generators[index]]
    if device.type == "mps":
        return [torch.default_generator, torch.mps._get_default_mps_generator()]
    return [torch.default_generator]
