"""How well chains have mixed, after Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

Each measure takes draws `[chains, draws, columns]` and gives a value for each column. They agree with ArviZ's, but
do not need it: its import writes to the home folder and loads Numba, and a cluster may forbid either.
"""

import math
from collections.abc import Callable

import numpy as np
import torch

_FEWEST_DRAWS = 8
_RANK_OFFSET = 3 / 8  # Blom's, which makes the normal scores nearly unbiased


def r_hat(draws: np.ndarray) -> np.ndarray:
    """The larger of the rank-normalised split R-hats of the draws and of their distances from the median."""

    def measure(column: np.ndarray) -> float:
        halves = _split(_split(column) if len(column) == 1 else column)  # a lone chain counts as two
        folded = np.abs(halves - np.median(halves))
        return np.fmax(_scale_reduction(_normal_scores(halves)), _scale_reduction(_normal_scores(folded)))

    return _by_column(measure, draws)


def bulk_ess(draws: np.ndarray) -> np.ndarray:
    """The effective sample size of the draws' ranks."""
    return _by_column(lambda column: _effective_size(_normal_scores(_split(column))), draws)


def mean_error(draws: np.ndarray) -> np.ndarray:
    """The Monte Carlo standard error of the mean."""
    return _by_column(lambda column: column.std(ddof=1) / np.sqrt(_effective_size(_split(column))), draws)


def _by_column(measure: Callable[[np.ndarray], float], draws: np.ndarray) -> np.ndarray:
    columns = np.moveaxis(draws, -1, 0).astype(np.float64, order="C")
    enough = draws.shape[1] >= _FEWEST_DRAWS
    with np.errstate(all="ignore"):
        return np.array([measure(each) if enough and not np.isnan(each).any() else math.nan for each in columns])


def _split(chains: np.ndarray) -> np.ndarray:
    """Each half of a chain as a chain of its own, so that a trend shows as disagreement."""
    half = chains.shape[1] // 2
    return np.concatenate([chains[:, :half], chains[:, -half:]])


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    """The normal quantiles of the pooled ranks. Equal draws share their average rank."""
    _, places, counts = np.unique(chains.ravel(), return_inverse=True, return_counts=True)
    ranks = counts.cumsum() - (counts - 1) / 2
    levels = (ranks - _RANK_OFFSET) / (chains.size + 1 - 2 * _RANK_OFFSET)
    return torch.special.ndtri(torch.from_numpy(levels)).numpy()[places].reshape(chains.shape)


def _variances(chains: np.ndarray) -> tuple[float, float]:
    """The variance within the chains, and the overestimate that also counts the spread between them."""
    return chains.var(1, ddof=1).mean(), chains.var(1).mean() + chains.mean(1).var(ddof=1)


def _scale_reduction(chains: np.ndarray) -> float:
    within, overall = _variances(chains)
    return np.sqrt(overall / within)


def _effective_size(chains: np.ndarray) -> float:
    """By the initial monotone sequence of Geyer (1992), which sums the autocorrelations in pairs."""
    if chains.min() == chains.max():
        return chains.size
    length = chains.shape[1]
    spectrum = np.fft.rfft(chains - chains.mean(1, keepdims=True), 2 * length)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2)[:, :length].mean(0) / length
    within, overall = _variances(chains)
    correlations = 1 - (within - covariances) / overall
    correlations[0] = 1
    pairs = correlations[: (length - 1) // 2 * 2].reshape(-1, 2).sum(1)
    end = min(np.flatnonzero(pairs <= 0), default=len(pairs) - 1)
    time = 2 * np.minimum.accumulate(pairs[:end]).sum() - 1 + np.maximum(correlations[2 * end], 0)
    return chains.size / np.maximum(time, 1 / math.log10(chains.size))  # the cap steadies antithetic chains
