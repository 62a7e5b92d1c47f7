"""Exact posteriors, in NumPy alone."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special, stats


class Exact(NamedTuple):
    log_evidence: float
    mean: dict
    sd: dict
    mass: np.ndarray


def weighed(log_terms, **values):
    """The posterior from the logs of prior mass times likelihood at some points."""
    mass = special.softmax(log_terms)
    mean = {name: np.tensordot(mass, value, 1) for name, value in values.items()}
    sd = {name: np.sqrt(np.tensordot(mass, (value - mean[name]) ** 2, 1)) for name, value in values.items()}
    return Exact(special.logsumexp(log_terms), mean, sd, mass)


def variance_grid(shape, rate, points=60, low=-5.0, high=4.0):
    """Points and their log prior masses under an inverse gamma."""
    logs = np.linspace(low, high, points)
    return np.exp(logs), stats.invgamma.logpdf(np.exp(logs), shape, scale=rate) + logs + np.log(logs[1] - logs[0])


def crossed(*grids):
    """Every combination of some grids' points, then its log prior mass."""
    points, masses = (np.meshgrid(*parts) for parts in zip(*grids, strict=True))
    return *(each.ravel() for each in points), sum(masses).ravel()


def kalman(y, tau2, sigma2, beta=1.0, alpha=0.0, c0=10.0):
    """The log-likelihood at each point, and the filtered and smoothed means `[points, T]`."""
    mean, variance, total, steps = 0.0 * tau2, c0 + 0.0 * tau2, 0.0, []
    for value, noise in zip(y, np.broadcast_to(sigma2, (len(y), len(tau2))), strict=True):
        ahead, spread = alpha + beta * mean, beta**2 * variance + tau2
        back, mean, variance = beta * variance / spread, ahead, spread
        if not np.isnan(value):
            total = total + stats.norm.logpdf(value, ahead, np.sqrt(spread + noise))
            gain = spread / (spread + noise)
            mean, variance = ahead + gain * (value - ahead), gain * noise
        steps.append((mean, ahead, back))
    smoothed = [mean]
    for (earlier, _, _), (_, ahead, back) in zip(steps[-2::-1], steps[::-1], strict=False):
        smoothed.append(earlier + back * (smoothed[-1] - ahead))
    return total, np.stack([step[0] for step in steps], 1), np.stack(smoothed[::-1], 1)


def local_level(y):
    """Under the default prior of `LocalLevel`."""
    sigma2, tau2, log_prior = crossed(variance_grid(5, 4), variance_grid(5, 0.4))
    total, filtered, smoothed = kalman(y, tau2, sigma2)
    return weighed(total + log_prior, sigma2=sigma2, tau2=tau2, last=filtered[:, -1], smoothed=smoothed)


def switching_mean(y):
    """The manual's `SwitchingMean`, summed over every path of regimes. The means alone are exact, not the sds."""
    centre, prior_counts, found = np.array([-1.0, 1.0]), np.array([[8.0, 2.0], [2.0, 8.0]]), []
    for path in map(np.array, itertools.product((0, 1), repeat=len(y) + 1)):
        counts, design = prior_counts.copy(), np.eye(2)[path[1:]]
        np.add.at(counts, (path[:-1], path[1:]), 1)
        chance = np.log(0.5) + (special.betaln(*counts.T) - special.betaln(*prior_counts.T)).sum()
        spread, error = np.eye(len(y)) + design @ design.T, y - design @ centre
        fit = stats.multivariate_t(design @ centre, spread * 2 / 4, df=8).logpdf(y)
        solved = np.linalg.solve(spread, error)
        sigma2 = (2 + error @ solved / 2) / (4 + len(y) / 2 - 1)
        found.append((chance + fit, counts / counts.sum(1, keepdims=True), sigma2, centre + design.T @ solved))
    log_terms, matrix, sigma2, means = map(np.array, zip(*found, strict=True))
    return weighed(log_terms, matrix=matrix, sigma2=sigma2, means=means)
