"""What 32 chains of PMMH cost beside one, on the tensor engine: `python -m benchmarks.chains [WORD ...]`.

Each figure is the CPU time of a whole call on one core: the start, the warm-up, the draws and the checks.
"""

import argparse
import time
import warnings

import torch

import pmcmc
import torchsmc
from benchmarks import peers
from torchsmc import BootstrapFilter, KalmanFilter, TwistedFilter, models

CHAINS = 32
PARTICLES = 100
STEPS = 100
WARMUP = 100  # the shortest that climbs to the mode
DRAWS = 100


def samplers():
    bootstrap = BootstrapFilter(models.SV(), PARTICLES, engine="tensor")
    yield f"Bootstrap, N={PARTICLES}", pmcmc.PMMH(bootstrap)
    yield f"Correlated, N={PARTICLES}", pmcmc.PMMH(bootstrap, correlated=True)
    yield f"Langevin, N={PARTICLES}", pmcmc.PMMH(bootstrap, langevin=True)
    yield "Twisted, N=16", pmcmc.PMMH(TwistedFilter(models.SV(), 16, engine="tensor"))
    yield "Kalman", pmcmc.PMMH(KalmanFilter(models.AR1Noise(), engine="tensor"))


def seconds(sampler, y, chains, warmup=WARMUP, draws=DRAWS):
    start = time.process_time()
    sampler.sample(y, draws=draws, warmup=warmup, chains=chains, seed=0, progress=False)
    return time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("words", metavar="WORD", nargs="*", help="run only the rows that contain one of these")
    words = parser.parse_args().words
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", torchsmc.SMCWarning)  # the runs are too short to converge
    print(f"Processor: {peers.processor()}\n")
    print(f"| PMMH, {STEPS} steps | One chain (s) | {CHAINS} chains (s) | Ratio |\n|---|--:|--:|--:|")
    for name, sampler in samplers():
        if not words or any(word in name for word in words):
            y = sampler.model.simulate(STEPS, seed=0).observations
            seconds(sampler, y[:5], 1, warmup=0, draws=2)  # compiles the prior
            one = seconds(sampler, y, 1)
            many = seconds(sampler, y, CHAINS)
            print(f"| {name} | {one:.1f} | {many:.1f} | {many / one:.1f} |", flush=True)


if __name__ == "__main__":
    main()
