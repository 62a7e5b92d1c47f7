"""What 32 chains of PMMH cost beside one, on the tensor engine.

Each figure is the CPU time of a whole call on one core: the start, the warm-up, the draws and the checks.
"""

import statistics
import time
import warnings

import torch

import pmcmc
import torchsmc
from benchmarks import job

CHAINS = 32
PARTICLES = 100
STEPS = 100
WARMUP = 200
DRAWS = 1000  # five for each iteration of warm-up, as by default
MOST_RATIO = 4
JOB = "batched_chains"


def seconds(sampler, y, chains, warmup=WARMUP, draws=DRAWS):
    start = time.process_time()
    with warnings.catch_warnings(action="ignore", category=torchsmc.SMCWarning):  # the chains need not converge
        sampler.sample(y, draws=draws, warmup=warmup, chains=chains, seed=0, progress=False)
    return time.process_time() - start


def print_table(rounds):
    """Print the one row, with the medians of so many interleaved rounds."""
    torch.set_num_threads(1)
    model = torchsmc.models.SV()
    y = model.simulate(STEPS, seed=0).observations
    sampler = pmcmc.PMMH(torchsmc.BootstrapFilter(model, PARTICLES, engine="tensor"))
    seconds(sampler, y[:5], 1, warmup=0, draws=2)  # compiles the prior
    pairs = [(seconds(sampler, y, 1), seconds(sampler, y, CHAINS)) for _ in range(rounds)]
    one, many = map(statistics.median, zip(*pairs, strict=True))
    figures = " | ".join(map(job.figure, (one, many, many / one)))
    limit = f"{MOST_RATIO}" + " (over)" * (many > MOST_RATIO * one)
    print(f"| Work | One chain (s) | {CHAINS} chains (s) | Ratio | At most |\n|---|--:|--:|--:|--:|")
    print(f"| PMMH on the tensor engine, N={PARTICLES}, T={STEPS} | {figures} | {limit} |")
