"""Compiled updates of the path x_0..x_T of a scalar autoregression.

`dynamics` is `(alpha, beta, tau2, m0, c0)`: x_t = alpha + beta x_{t-1} + N(0, tau2) and x_0 ~ N(m0, c0). All arrays
are indexed like the path, so entry 0 has no observation. A Gaussian observation enters as the factor
exp(shift x - precision x^2 / 2), which also covers a missing value (0, 0) and a zero return (-1/2, 0).
The callers draw the random numbers.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import ndarray

from torchsmc.errors import warn

Dynamics = tuple[float, float, float, float, float]


def _load_numba() -> Any:
    """Numba, or None where it refuses to load, as it does if memory cannot be made executable."""
    try:
        import numba
    except Exception as error:
        warn(f"The classical samplers run as plain Python, which is far slower, because Numba cannot load ({error}).")
        return None
    return numba


numba = _load_numba()


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    if numba is None:
        return function
    try:
        return numba.njit(nogil=True, cache=True, error_model="numpy")(function)
    except RuntimeError:  # no folder for the cache can be written to
        return numba.njit(nogil=True, error_model="numpy")(function)


@_compiled
def ffbs(x: ndarray, start: int, stop: int, dynamics: Dynamics, shift: ndarray, precision: ndarray, z: ndarray) -> None:
    """Draw `x[start:stop]` given the rest, by forward filtering and backward sampling (Carter and Kohn 1994)."""
    alpha, beta, tau2, mean, variance = dynamics
    variances = np.empty(stop - start)
    for t in range(start, stop):
        if t > 0:
            mean = alpha + beta * x[t - 1]
            variance = tau2 + (beta * beta * variance if t > start else 0.0)
        shrinkage = 1 / (1 + variance * precision[t])
        mean = (mean + variance * shift[t]) * shrinkage
        variance = variance * shrinkage
        x[t] = mean
        variances[t - start] = variance
    for t in range(stop - 1, start - 1, -1):
        mean = x[t]
        variance = variances[t - start]
        if t + 1 < len(x):
            mean, variance = _given_next(mean, variance, x[t + 1], dynamics)
        x[t] = mean + math.sqrt(variance) * z[t]


@_compiled
def _given_next(mean: float, variance: float, following: float, dynamics: Dynamics) -> tuple[float, float]:
    alpha, beta, tau2, _, _ = dynamics
    share = variance / (beta * beta * variance + tau2)
    return mean + share * beta * (following - alpha - beta * mean), share * tau2


@_compiled
def _given_neighbours(x: ndarray, t: int, dynamics: Dynamics) -> tuple[float, float]:
    alpha, beta, tau2, m0, c0 = dynamics
    mean, variance = (alpha + beta * x[t - 1], tau2) if t > 0 else (m0, c0)
    return _given_next(mean, variance, x[t + 1], dynamics) if t + 1 < len(x) else (mean, variance)


@_compiled
def single_moves(x: ndarray, dynamics: Dynamics, shift: ndarray, precision: ndarray, z: ndarray) -> None:
    """Draw each state in turn given its neighbours (Carlin, Polson and Stoffer 1992)."""
    for t in range(len(x)):
        mean, variance = _given_neighbours(x, t, dynamics)
        shrinkage = 1 / (1 + variance * precision[t])
        x[t] = (mean + variance * shift[t]) * shrinkage + math.sqrt(variance * shrinkage) * z[t]


@_compiled
def _log_return(x: float, square: float) -> float:
    """The log density of a return given its log variance, up to a constant."""
    return -0.5 * (x + square * math.exp(-x)) if square > 0 else -0.5 * x


@_compiled
def metropolis_moves(x: ndarray, dynamics: Dynamics, squares: ndarray, walk: bool, z: ndarray, slack: ndarray) -> float:
    """Move each log variance in turn, and return the share of moves accepted. `slack` is standard exponential.

    The proposal is a random walk, or else the state's law given its neighbours with the return's log density
    linearised at that law's mean (Kim, Shephard and Chib 1998).
    """
    accepted = 0
    for t in range(len(x)):
        mean, variance = _given_neighbours(x, t, dynamics)
        old = x[t]
        sd = math.sqrt(variance)
        square = squares[t]
        if math.isnan(square):
            new = mean + sd * z[t]
            log_odds = 0.0
        else:
            if walk:
                new = old + 2.4 * sd * z[t]
                log_odds = ((old - mean) ** 2 - (new - mean) ** 2) / (2 * variance)
            else:
                slope = 0.5 * (square * math.exp(-mean) - 1)
                new = mean + variance * slope + sd * z[t]
                log_odds = slope * (old - new)
            log_odds += _log_return(new, square) - _log_return(old, square)
        if log_odds >= -slack[t]:
            x[t] = new
            accepted += 1
    return accepted / len(x)


@_compiled
def _mixture_density(residual: float, table: ndarray, cumulative: ndarray) -> float:
    """The mixture's log density. `cumulative` receives the running sum of its terms, in some scale."""
    top = -math.inf
    for k in range(len(cumulative)):
        cumulative[k] = table[0, k] - 0.5 * table[2, k] * (residual - table[1, k]) ** 2
        top = max(top, cumulative[k])
    total = 0.0
    for k in range(len(cumulative)):
        total += math.exp(cumulative[k] - top)
        cumulative[k] = total
    return top + math.log(total)


@_compiled
def mixture_moves(
    x: ndarray,
    dynamics: Dynamics,
    squares: ndarray,
    logs: ndarray,
    table: ndarray,
    edges: ndarray,
    z: ndarray,
    u: ndarray,
    slack: ndarray,
) -> float:
    """Move the stretches between `edges` by the mixture sampler, and return the share accepted.

    Drawing the components and then the states is reversible for the mixture's posterior, so accepting by the ratio
    of the true density to the mixture's makes it exact. `table` has a row each for the components' log heights,
    means and precisions. Where `logs`, the log squared return, is `-inf`, the proposal takes the return as zero.
    """
    shift = np.zeros(len(x))
    precision = np.zeros(len(x))
    cumulative = np.empty(table.shape[1])
    before = x.copy()
    accepted = 0
    for block in range(len(edges) - 1):
        start = edges[block]
        stop = edges[block + 1]
        log_odds = 0.0
        for t in range(start, stop):
            if math.isfinite(logs[t]):
                log_odds -= _log_return(x[t], squares[t]) - _mixture_density(logs[t] - x[t], table, cumulative)
                k = 0
                for j in range(len(cumulative) - 1):
                    k += cumulative[j] < u[t] * cumulative[-1]
                shift[t] = (logs[t] - table[1, k]) * table[2, k]
                precision[t] = table[2, k]
            elif logs[t] < 0:
                log_odds -= _log_return(x[t], squares[t]) + 0.5 * x[t]
                shift[t] = -0.5
        ffbs(x, start, stop, dynamics, shift, precision, z)
        for t in range(start, stop):
            if math.isfinite(logs[t]):
                log_odds += _log_return(x[t], squares[t]) - _mixture_density(logs[t] - x[t], table, cumulative)
            elif logs[t] < 0:
                log_odds += _log_return(x[t], squares[t]) + 0.5 * x[t]
        if log_odds >= -slack[block]:
            accepted += 1
        else:
            for t in range(start, stop):
                x[t] = before[t]
    return accepted / (len(edges) - 1)


@_compiled
def path_sums(x: ndarray, y: ndarray) -> tuple[float, float, float, float, float, float]:
    """The fields of `parameters.Sums`, for paths and observations `[series, T + 1]`."""
    series, length = x.shape
    level = drift = uu = uv = vv = errors = 0.0
    for i in range(series):
        for t in range(1, length):
            level = level + x[i, t - 1]
            drift = drift + (x[i, t] - x[i, t - 1])
    count = max(series * (length - 1), 1)
    level = level / count
    drift = drift / count
    for i in range(series):
        for t in range(1, length):
            u = x[i, t - 1] - level
            v = x[i, t] - x[i, t - 1] - drift
            uu = uu + u * u
            uv = uv + u * v
            vv = vv + v * v
            if not math.isnan(y[i, t]):
                errors += (y[i, t] - x[i, t]) ** 2
    return level, drift, uu, uv, vv, errors
