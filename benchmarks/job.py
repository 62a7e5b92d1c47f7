"""The work that every contender does, and how it is timed. NumPy only, because each peer has its own environment."""

import csv
import json
import resource
import sys
import time
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
THETA = {"mu": 0.042, "beta0": -0.141, "beta1": 0.080, "phi": 0.982, "rho": -0.742}
START = {"mu": 0.036, "beta0": -0.286, "beta1": 0.077, "phi": 0.984, "rho": -0.794}  # also the prior's centre

with (ROOT / "torchsmc/data/sp500_daily_1990_2022.csv").open() as file:
    _closes = [float(close) for day, close in csv.reader(file) if "1994-12-30" <= day <= "2007-12-31"]
RETURNS = 100 * np.diff(np.log(_closes))

LIKELIHOODS = {"likelihood": (2000, 0.5), "always": (2000, 1.0), "small": (200, 0.5)}  # particles, ESS threshold
PMMH_PARTICLES = 500
GIBBS_PARTICLES, SMOOTHING_PARTICLES, SMOOTHING_PATHS = 100, 1000, 1000
SMC2_PARTICLES, SMC2_STATE_PARTICLES, ONLINE_PARTICLES = 200, 100, 10_000


def _ar1_noise(steps=200):
    generator, state, series = np.random.default_rng(4), 0.0, []
    for _ in range(steps):
        state = 0.9 * state + np.sqrt(0.5) * generator.normal()
        series.append(state + generator.normal())
    return np.array(series)


AR1_NOISE = _ar1_noise()
LEVEL = np.cumsum(np.random.default_rng(0).normal(size=1000)) + np.random.default_rng(1).normal(size=1000)


def _neural(state=2, hidden=16, series=16, steps=100):
    """Each of two networks' two matrices, and some series."""
    normal = np.random.default_rng(5).normal
    weights = [(0.4 * normal(size=(state, hidden)), 0.15 * normal(size=(hidden, state))) for _ in range(2)]
    return weights, normal(size=(series, steps, state))


NEURAL_WEIGHTS, NEURAL_SERIES = _neural()
NEURAL_PARTICLES = 100
NEURAL_BATCHES = {"neural": 1, "neural_batch": 16}


def timed(run, repeats, warm_up=True):
    """The median time of `run(seed)`, and the values that it returned."""
    seconds, values = [], []
    for seed in range(repeats + warm_up):
        start = time.perf_counter()
        values.append(float(run(seed)))
        seconds.append(time.perf_counter() - start)
    return {"seconds": float(np.median(seconds[warm_up:])), "values": values}


def chain(start, draws):
    """A sampler's draws by name, and the CPU time since `start`."""
    seconds = time.process_time() - start
    return {"seconds": seconds, "draws": {name: values.tolist() for name, values in draws.items()}}


def figure(number):
    """To three digits."""
    return np.format_float_positional(number, 3, unique=False, fractional=False, trim="-")


def against_target(ratio, target):
    """The last two cells of a row."""
    return f"{figure(ratio)} | " + ("" if target is None else f"{target:.3g}" + " (short)" * bool(ratio < target))


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def main(jobs):
    """Do the jobs named on the command line."""
    print(json.dumps({name: jobs[name]() for name in sys.argv[1:]}), flush=True)
