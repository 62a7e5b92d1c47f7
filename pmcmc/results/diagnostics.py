"""The warnings that follow from a finished run's diagnostics."""

import math

import numpy as np
import torch

from pmcmc.results import mixing
from torchsmc.batching.space import ParameterSpace
from torchsmc.errors import ModelError, warn
from torchsmc.support import seeds
from torchsmc.support.host import CPU, as_if_on_cpu

HIGH_R_HAT = 1.05
IDEAL_NOISE = 1.0  # the log-likelihood's sd at which PMMH does best (Pitt, Silva, Giordani and Kohn 2012)
CORRELATED_NOISE = 2.0  # and the same with correlated estimates
IF_STUCK = "Use a longer warm-up, or start the model nearer to values that suit the data."
_PRIOR_DRAWS = 20_000


def check_chains(labels: list[str], draws: np.ndarray, if_stuck: str = IF_STUCK) -> None:
    """Warn of a chain that is stuck, with the sampler's own advice, and of chains that disagree."""
    for chain, path in enumerate(draws):
        moved = np.flatnonzero(np.diff(path, axis=0).any(1))
        longest = int(np.diff([-1, *moved, len(path) - 1]).max())
        if longest >= max(100, len(path) // 10) or (longest == len(path) >= 30):
            warn(f"Chain {chain} was stuck for {longest} draws in a row, of {len(path)}. {if_stuck}")
    r_hat = np.nan_to_num(mixing.r_hat(draws), nan=1.0, posinf=math.inf)
    if high := [f"{label} ({value:.2f})" for label, value in zip(labels, r_hat, strict=True) if value > HIGH_R_HAT]:
        warn(
            f"The chains disagree: R-hat is above {HIGH_R_HAT} for {', '.join(high)}. Take more warm-up and more draws."
        )


def check_prior(labels: list[str], draws: np.ndarray, space: ParameterSpace) -> None:
    """Warn of a posterior that lies beyond its prior's reach, as when the prior suits data on another scale."""
    try:
        with torch.no_grad(), seeds.seeded(0, CPU), as_if_on_cpu(space.model.device):
            prior = space.flatten(space.sample_prior((_PRIOR_DRAWS,))).numpy(force=True)
    except (ModelError, NotImplementedError):  # an improper prior cannot be sampled, and reaches everywhere
        return
    low, middle, high = np.quantile(draws, (0.05, 0.5, 0.95), axis=(0, 1))
    if len(beyond := np.flatnonzero((low > prior.max(0)) | (high < prior.min(0)))):
        found = ", ".join(
            f"{labels[i]} (near {middle[i]:.3g}, from a prior near {np.median(prior[:, i]):.3g})" for i in beyond
        )
        warn(
            f"The data push the posterior far outside the prior: {found}. The priors or the law of x_0 may suit data "
            "on another scale. Rescale the data, or give the model other values and Params."
        )


def check_noise(sd: float, particles: int, ideal: float = IDEAL_NOISE) -> None:
    """Warn if the log-likelihood estimate is too noisy for a chain to mix."""
    if sd > 2 * ideal:
        advice = "Use many more particles, and check that the chains have left their starting values."
        if sd < 30 * ideal:  # beyond that, the variance no longer falls as 1/N
            advice = f"Use about {round_up(particles * (sd / ideal) ** 2):,} particles."
        warn(
            f"The log-likelihood is too noisy: its sd at the posterior mean is {sd:.1f} with {particles:,} particles, "
            f"where about {ideal:g} is best. {advice}"
        )


def round_up(count: float) -> int:
    """To two significant figures."""
    unit = 10 ** max(math.floor(math.log10(count)) - 1, 0)
    return int(math.ceil(count / unit) * unit)
