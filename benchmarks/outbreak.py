"""King and Ionides' SIR model of measles in Consett, at its best-fitting values. NumPy only.

The 42 weekly counts are simulated, unless TORCHSMC_OUTBREAK names a CSV file with a header whose last column has some.
"""

import itertools
import os

import numpy as np
from scipy.special import gammaln, xlogy

THETA = {"beta": 3.788, "rho": 0.0579, "eta": 0.588}
POPULATION = 38_000
RECOVERY = 2.0
SIZE = 10.0
SUBSTEPS = 7
PARTICLES = 5000
WEEKS = 42


def start(count):
    return np.full(count, round(THETA["eta"] * POPULATION)), np.ones(count, dtype=np.int64)


def week(susceptible, infectious, generator):
    cases = 0
    for _ in range(SUBSTEPS):
        infected = generator.binomial(susceptible, -np.expm1(-THETA["beta"] / POPULATION / SUBSTEPS * infectious))
        recovered = generator.binomial(infectious, -np.expm1(-RECOVERY / SUBSTEPS))
        susceptible = susceptible - infected
        infectious = infectious + infected - recovered
        cases = cases + recovered
    return susceptible, infectious, cases


def log_reported(y, cases):
    mean = THETA["rho"] * cases
    ways = gammaln(y + SIZE) - gammaln(SIZE) - gammaln(y + 1)
    return ways + xlogy(y, mean / (mean + SIZE)) - SIZE * np.log1p(mean / SIZE)


def _simulated():
    """The first outbreak that does not die out at once."""
    for seed in itertools.count():
        generator = np.random.default_rng(seed)
        state = start(1)
        reports = []
        for _ in range(WEEKS):
            *state, cases = week(*state, generator)
            reports.append(generator.negative_binomial(SIZE, SIZE / (SIZE + THETA["rho"] * cases[0])))
        if sum(reports) > 100:
            return np.array(reports, dtype=float)


_file = os.environ.get("TORCHSMC_OUTBREAK")
REPORTS = np.loadtxt(_file, delimiter=",", skiprows=1, usecols=-1) if _file else _simulated()
