"""Liu-West, Storvik and particle learning for AR(1) plus noise, in plain vectorised NumPy and fully adapted.

Each returns the log evidence, and computes the parameter and state means at every step as torchsmc does. A bootstrap
filter for the outbreak model follows them.
"""

import functools

import numpy as np

from benchmarks import job, outbreak

COUNT = job.ONLINE_PARTICLES


def ancestors(weights, generator):
    count = len(weights)
    points = (np.arange(count) + generator.random()) / count
    return np.searchsorted(weights.cumsum(), points).clip(max=count - 1)


def predictive(y, x, theta):
    alpha, beta, tau2, sigma2 = theta
    return -0.5 * ((y - alpha - beta * x) ** 2 / (tau2 + sigma2) + np.log(2 * np.pi * (tau2 + sigma2)))


def propagate(y, x, theta, generator):
    alpha, beta, tau2, sigma2 = theta
    gain, mean = tau2 / (tau2 + sigma2), alpha + beta * x
    return mean + gain * (y - mean) + np.sqrt(gain * sigma2) * generator.standard_normal(COUNT)


def normalise(log_weights):
    top = log_weights.max()
    weights = np.exp(log_weights - top)
    return weights / weights.sum(), top + np.log(weights.mean())


def draw(statistics, t, generator):
    """From the sums of x_prev, x_prev^2, x, x_prev x, x^2 and (y - x)^2, with the prior added in."""
    a, (b, c, u, v, squares, residuals) = 1.0 + t, statistics
    determinant = a * c - b * b
    alpha, beta = (c * u - b * v) / determinant, (a * v - b * u) / determinant
    tau2 = (2.5 + (squares - alpha * u - beta * v) / 2) / generator.standard_gamma(5 + t / 2, COUNT)
    sigma2 = (5 + residuals / 2) / generator.standard_gamma(5 + t / 2, COUNT)
    slope_shock = np.sqrt(tau2 * a / determinant) * generator.standard_normal(COUNT)
    level_shock = np.sqrt(tau2 / a) * generator.standard_normal(COUNT) - b / a * slope_shock
    return np.array([alpha + level_shock, beta + slope_shock, tau2, sigma2])


def start(generator):
    statistics = np.repeat([[0.0], [1.0], [0.0], [0.9], [0.81], [0.0]], COUNT, 1)
    return np.sqrt(10) * generator.standard_normal(COUNT), statistics, draw(statistics, 0, generator)


def sufficient(seed, resample_first):
    generator, evidence, means = np.random.default_rng(seed), 0.0, []
    x, statistics, theta = start(generator)
    for t, y in enumerate(job.AR1_NOISE, 1):
        weights, gain = normalise(predictive(y, x, theta))
        chosen = ancestors(weights, generator)
        if resample_first:
            moved = propagate(y, x[chosen], theta[:, chosen], generator)
        else:
            moved = propagate(y, x, theta, generator)[chosen]
        x = x[chosen]
        statistics = statistics[:, chosen] + np.array([x, x * x, moved, x * moved, moved * moved, (y - moved) ** 2])
        x, theta, evidence = moved, draw(statistics, t, generator), evidence + gain
        means.append((theta.mean(1), x.mean()))
    return evidence


def liu_west(seed, shrinkage=0.98):
    def natural(u):
        return u[0], u[1], np.exp(u[2]), np.exp(u[3])

    generator, evidence, means = np.random.default_rng(seed), 0.0, []
    x, _, theta = start(generator)
    u, weights = np.vstack([theta[:2], np.log(theta[2:])]), np.full(COUNT, 1 / COUNT)
    for y in job.AR1_NOISE:
        centre = (u @ weights)[:, None]
        root = np.linalg.cholesky((1 - shrinkage**2) * ((u - centre) * weights) @ (u - centre).T)
        shrunk = shrinkage * u + (1 - shrinkage) * centre
        ahead = predictive(y, x, natural(shrunk))
        first, first_gain = normalise(ahead + np.log(weights * COUNT))
        chosen = ancestors(first, generator)
        u = shrunk[:, chosen] + root @ generator.standard_normal((4, COUNT))
        theta = natural(u)
        weights, gain = normalise(predictive(y, x[chosen], theta) - ahead[chosen])
        x, evidence = propagate(y, x[chosen], theta, generator), evidence + first_gain + gain
        means.append((np.array(theta) @ weights, x @ weights))
    return evidence


def outbreak_likelihood(seed, count=outbreak.PARTICLES):
    generator = np.random.default_rng(seed)
    state = outbreak.start(count)
    weights = np.full(count, 1 / count)
    total = 0.0
    for y in outbreak.REPORTS:
        if weights @ weights > 2 / count:
            chosen = ancestors(weights, generator)
            state = [part[chosen] for part in state]
            weights = np.full(count, 1 / count)
        *state, cases = outbreak.week(*state, generator)
        weights = weights * np.exp(outbreak.log_reported(y, cases))
        total += np.log(weights.sum())
        weights /= weights.sum()
    return total


METHODS = {
    "outbreak": outbreak_likelihood,
    "liu_west": liu_west,
    "storvik": functools.partial(sufficient, resample_first=False),
    "particle_learning": functools.partial(sufficient, resample_first=True),
}

if __name__ == "__main__":
    job.main({name: functools.partial(job.timed, method, 3) for name, method in METHODS.items()})
