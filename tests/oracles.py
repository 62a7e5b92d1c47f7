"""Exact answers that involve no particles and none of the library's code."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

FLURY_SHEPHARD = {"mu": 0.042, "beta0": -0.141, "beta1": 0.080, "phi": 0.982, "rho": -0.742}


class OnGrid(NamedTuple):
    log_likelihood: float
    grid: np.ndarray
    filtered: np.ndarray  # [T, points] probabilities
    smoothed: np.ndarray

    def moments(self, which="filtered", function=lambda x: x):
        mass, values = getattr(self, which), function(self.grid)
        mean = mass @ values
        return mean, mass @ values**2 - mean**2


def on_grid(y, grid, log_initial, log_transition, log_observation):
    """Integrates a scalar state out. The arguments are log densities: (x0), (t, x_prev, x) and (t, y_t, x)."""

    def kernel(t):
        return np.exp(log_transition(t, grid[:, None], grid)) * (grid[1] - grid[0])

    mass, total, filtered = special.softmax(log_initial(grid)), 0.0, []
    for t, value in enumerate(y):
        mass = mass @ kernel(t) * (1.0 if np.isnan(value) else np.exp(log_observation(t, value, grid)))
        total += np.log(mass.sum())
        filtered.append(mass := mass / mass.sum())
    smoothed = [filtered[-1]]
    for t in range(len(y) - 1, 0, -1):
        step = kernel(t)
        smoothed.append(filtered[t - 1] * (step @ (smoothed[-1] / np.maximum(filtered[t - 1] @ step, 1e-300))))
    return OnGrid(total, grid, np.array(filtered), np.array(smoothed[::-1]))


def log_normal(x, mean, sd):
    return -0.5 * ((x - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))


def leverage_sv(y, mu, beta0, beta1, phi, rho, points=200):
    y, spread = np.asarray(y, dtype=float), (1 - phi**2) ** -0.5

    def transition(t, before, x):
        if t == 0 or np.isnan(y[t - 1]):
            return log_normal(x, phi * before, 1.0)
        shock = (y[t - 1] - mu) * np.exp(-beta0 - beta1 * before)
        return log_normal(x, phi * before + rho * shock, np.sqrt(1 - rho**2))

    return on_grid(
        y,
        np.linspace(-6.5, 6.5, points) * spread,
        lambda x: log_normal(x, 0, spread),
        transition,
        lambda t, value, x: log_normal(value, mu, np.exp(beta0 + beta1 * x)),
    )


def ar1_state(y, mean, phi, sd, log_observation, points=200):
    """A stationary Gaussian AR(1) state under any observation law."""
    spread = sd / np.sqrt(1 - phi**2)
    return on_grid(
        np.asarray(y, dtype=float),
        mean + np.linspace(-8, 8, points) * spread,
        lambda x: log_normal(x, mean, spread),
        lambda t, before, x: log_normal(x, mean + phi * (before - mean), sd),
        log_observation,
    )


def dense_gaussian(y, transition, state_noise, loading, noise, m0, c0):
    """Log-likelihood, and mean `[T, d]` and covariance `[T d, T d]` of all states given `y` `[T, p]` with gaps."""
    steps, size = len(y), len(m0)
    powers = [np.linalg.matrix_power(transition, k) for k in range(steps + 1)]
    spread = np.block([[powers[t - s] * (s <= t) for s in range(steps + 1)] for t in range(1, steps + 1)])
    shocks = np.kron(np.eye(steps + 1), state_noise)
    shocks[:size, :size] = c0
    mean, covariance = spread[:, :size] @ m0, spread @ shocks @ spread.T
    seen = ~np.isnan(y).ravel()
    design = np.kron(np.eye(steps), loading)[seen]
    marginal = design @ covariance @ design.T + np.kron(np.eye(steps), noise)[np.ix_(seen, seen)]
    gain = np.linalg.solve(marginal, design @ covariance).T
    log_likelihood = stats.multivariate_normal(design @ mean, marginal).logpdf(y.ravel()[seen])
    posterior = mean + gain @ (y.ravel()[seen] - design @ mean)
    return log_likelihood, posterior.reshape(steps, size), covariance - gain @ design @ covariance
