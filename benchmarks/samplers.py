"""The smallest effective sample size per CPU second of each MCMC sampler, on the S&P 500 returns of 1995-2007.

python -m benchmarks.samplers [--scale FACTOR] [WORD ...]

Each row is two chains on one core for a fixed time, warm-up included and compiling excluded. The classical samplers
serve their own models only, so each group has PMMH on the same model beside them.
"""

import argparse
import time
import warnings

import numpy as np
import torch

import pmcmc
import torchsmc
from torchsmc import BootstrapFilter, KalmanFilter, TwistedFilter, models

CHAINS, WARMUP, PILOT = 2, 1000, 30


def rows():
    """Each sampler's model, name, seconds and data, and a function that makes it."""
    y = torchsmc.data.sp500_returns("1995", "2007")
    leverage, plain, linear = models.LeverageSV(), models.SV(), models.AR1Noise()
    for name, make in {
        "PMMH twisted, N=16": lambda: pmcmc.PMMH(TwistedFilter(leverage)),
        "PMMH, N=400": lambda: pmcmc.PMMH(BootstrapFilter(leverage, 400)),
        "PMMH correlated, N=128": lambda: pmcmc.PMMH(BootstrapFilter(leverage, 128), correlated=True),
        "PMMH Langevin, N=256": lambda: pmcmc.PMMH(BootstrapFilter(leverage, 256), langevin=True),
        "ParticleGibbs, N=32": lambda: pmcmc.ParticleGibbs(BootstrapFilter(leverage, 32)),
    }.items():
        yield "LeverageSV", name, 20, y, make
    yield "SV", "PMMH twisted, N=16", 14, y, lambda: pmcmc.PMMH(TwistedFilter(plain))
    yield "SV", "PMMH, N=600", 14, y, lambda: pmcmc.PMMH(BootstrapFilter(plain, 600))
    yield "SV", "ParticleGibbs, N=32", 10, y, lambda: pmcmc.ParticleGibbs(BootstrapFilter(plain, 32))
    for method in ("mixture", "normal", "independence", "random-walk"):
        yield "SV", f"SVGibbs {method}", 8, y, lambda method=method: pmcmc.SVGibbs(plain, method)
    logs = np.log((y - y.mean()) ** 2)
    yield "AR1Noise on log y^2", "PMMH, Kalman", 4, logs, lambda: pmcmc.PMMH(KalmanFilter(linear))
    for method in ("ffbs", "single-move"):
        yield "AR1Noise on log y^2", f"LinearGibbs {method}", 4, logs, lambda m=method: pmcmc.LinearGibbs(linear, m)


def timed(sampler, y, warmup, draws):
    start = time.process_time()
    posterior = sampler.sample(y, draws=draws, warmup=warmup, chains=CHAINS, seed=0, progress=False)
    return posterior, time.process_time() - start


def measure(sampler, y, seconds):
    timed(sampler, y, 0, PILOT)  # compiles
    kernel, generator = sampler.kernel(y, None, 0), np.random.default_rng(0)
    state, start = kernel.start(generator), time.process_time()
    for iteration in range(PILOT):
        kernel.step(state, iteration, generator)
    iterations = max(int(seconds * PILOT / (time.process_time() - start) / CHAINS), 40)
    warmup = min(WARMUP, iterations // 3)
    posterior, seconds = timed(sampler, y, warmup, iterations - warmup)
    return posterior.summary(), iterations, seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("words", metavar="WORD", nargs="*", help="run only the rows that contain all of these")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies each row's time")
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", torchsmc.SMCWarning)  # the table has R-hat
    print("| Model | Sampler | Iterations a chain | CPU s | Smallest ESS | Largest R-hat | ESS per CPU s |")
    print("|---|---|---|---|---|---|---|")
    for model, name, seconds, y, make in rows():
        if all(word in f"{model} {name}" for word in options.words):
            summary, iterations, spent = measure(make(), y, seconds * options.scale)
            ess, r_hat = summary["ess"].min(), summary["r_hat"].max()
            figures = f"{iterations:,} | {spent:.1f} | {ess:.0f} | {r_hat:.2f} | {ess / spent:.3g}"
            print(f"| {model} | {name} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
