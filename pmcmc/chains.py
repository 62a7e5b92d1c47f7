"""Runs Markov chains side by side, with a progress bar."""

import threading
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any, Protocol

import numpy as np
import torch
from tqdm.auto import tqdm

from torchsmc import seeds
from torchsmc.errors import check_memory

Draw = dict[str, Any]


class Kernel(Protocol):
    """One Markov transition. A chain's future depends only on its state and on the generators it is handed."""

    def start(self, generator: np.random.Generator) -> Any:
        """A chain's first state."""

    def step(self, state: Any, iteration: int, generator: np.random.Generator) -> Draw:
        """Advance the state in place. The draw has the natural-scale `values`, and any statistics."""


def generator_for(seed: int, chain: int, iteration: int) -> np.random.Generator:
    """The random numbers of one iteration of one chain; iteration -1 is the start."""
    return np.random.Generator(np.random.PCG64(seeds.derive(seed, chain, iteration)))


def run_chains(
    kernel: Kernel, *, draws: int, warmup: int, chains: int, seed: int, progress: bool
) -> dict[str, np.ndarray]:
    """Each field of the draws after warm-up, `[chains, draws, ...]`. Kernels release the GIL, so threads suffice."""
    done, stop = [0] * chains, threading.Event()

    def run(chain: int) -> dict[str, np.ndarray]:
        state, kept = kernel.start(generator_for(seed, chain, -1)), {}
        while done[chain] < warmup + draws and not stop.is_set():
            draw = kernel.step(state, iteration := done[chain], generator_for(seed, chain, iteration))
            if iteration == 0:
                arrays = {name: np.asarray(value) for name, value in draw.items()}
                check_memory(2 * chains * draws * sum(a.nbytes for a in arrays.values()), "The draws", "Ask for fewer.")
                kept = {name: np.empty((draws, *a.shape), a.dtype) for name, a in arrays.items()}
            if iteration >= warmup:
                for name, value in draw.items():
                    kept[name][iteration - warmup] = value
            done[chain] += 1
        return kept

    bar = tqdm(total=chains * (warmup + draws), disable=not progress, unit="draw", smoothing=0.05)
    with bar, ThreadPoolExecutor(min(chains, torch.get_num_threads())) as pool:
        futures = [pool.submit(run, chain) for chain in range(chains)]
        try:
            while True:
                finished, waiting = wait(futures, timeout=0.2, return_when=FIRST_EXCEPTION)
                bar.set_description(
                    "warm-up" if any(0 < count < warmup for count in done) else "sampling", refresh=False
                )
                bar.update(sum(done) - bar.n)
                results = [future.result() for future in futures if future in finished]
                if not waiting:
                    return {name: np.stack([result[name] for result in results]) for name in results[0]}
        finally:
            stop.set()
