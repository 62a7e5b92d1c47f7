"""The smallest effective sample size for a CPU second, against other samplers of the same posterior.

Every contender has one core and runs one chain at a time. Its warm-up is charged, and its imports and compiling are
not. It returns the draws, so that one estimator judges them all.
"""

import functools
import sys
from typing import NamedTuple

import numpy as np

from benchmarks import job, peers

STANDARD_ERRORS = 5  # by which two contenders' posterior means may differ


class Row(NamedTuple):
    name: str
    model: str
    peer: str
    against: str
    target: float | None
    biased: tuple[str, ...] = ()  # where the peer is known to be off: a difference there is printed, and is no failure


ROWS = [
    Row("release", "leverage", "release", f"torchsmc {peers.RELEASE}, N={job.PMMH_PARTICLES}", 10),
    Row("nuts", "leverage", "numpyro_nuts", "NumPyro's NUTS", None),
    # When stochvol 3.2.9 estimates the mean under leverage, these two lie 0.3 sd from where NUTS and PMMH agree.
    Row("svlsample", "leverage", "stochvol", "stochvol's `svlsample`, exact", None, biased=("mu", "beta0")),
    Row("svsample", "plain", "stochvol", "stochvol's `svsample`", 4),
]
MODELS = {"leverage": "Leverage SV", "plain": "Plain SV"}


class Estimate(NamedTuple):
    """One parameter's posterior mean."""

    mean: float
    error: float
    ess: float


class Result(NamedTuple):
    seconds: float
    estimates: dict[str, Estimate]

    @property
    def slowest(self):
        return min(self.estimates, key=lambda name: self.estimates[name].ess)

    @property
    def rate(self):
        return self.estimates[self.slowest].ess / self.seconds

    def __str__(self):
        ess = self.estimates[self.slowest].ess
        return f"{job.figure(self.rate)} ({ess:.0f} of `{self.slowest}` in {job.figure(self.seconds)} s)"


def estimate(chains):
    """From a parameter's draws in independent chains, whose effective sizes add up."""
    from pmcmc.results import mixing

    ess = sum(mixing.bulk_ess(np.array(chain)[None, :, None]).item() for chain in chains)
    draws = np.concatenate(chains)
    return Estimate(draws.mean(), draws.std() / np.sqrt(ess), ess)


@functools.cache
def measure(contender, model):
    chains = peers.run(contender, [model])[model]
    estimates = {name: estimate([chain["draws"][name] for chain in chains]) for name in chains[0]["draws"]}
    return Result(sum(chain["seconds"] for chain in chains), estimates)


def differences(row, theirs, ours):
    """Each parameter on whose mean the two disagree, with a sentence that says so."""
    for name, own in ours.estimates.items():
        other = theirs.estimates[name]
        if not abs(own.mean - other.mean) <= STANDARD_ERRORS * np.hypot(own.error, other.error):
            means = f"{row.against} gives {other.mean:.4f}, and torchsmc {own.mean:.4f}"
            yield name, f"{MODELS[row.model]}, `{name}`: {means}."


def print_table(rows):
    """Measure and print the rows, and return the disagreements."""
    disagreements = []
    notes = []
    print("| Smallest ESS for a CPU second | Against | Theirs | Ours | Ratio | Target |\n|---|---|--:|--:|--:|--:|")
    for row in rows:
        try:
            theirs = measure(row.peer, row.model)
        except peers.UnavailableError as error:
            print(f"Skipped {row.against}: {error}.", file=sys.stderr)
            continue
        ours = measure("ours", row.model)
        for name, sentence in differences(row, theirs, ours):
            (notes if name in row.biased else disagreements).append(sentence)
        verdict = job.against_target(ours.rate / theirs.rate, row.target)
        print(f"| {MODELS[row.model]} | {row.against} | {theirs} | {ours} | {verdict} |", flush=True)
    if notes:
        print("\nKnown differences:", *notes, sep="\n")
    return disagreements
