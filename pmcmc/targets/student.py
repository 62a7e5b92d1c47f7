"""A standard law to propose positions from, whose tails are heavier than nearly any posterior's.

It is an even mixture of a multivariate Student t, which strays along all axes at once, and of independent Student ts,
which stray along one or two. With many parameters, neither reaches where the other does.
"""

import math

import numpy as np

_DEGREES = 5  # few enough to cover the exponential tails that a change of scale leaves


def draw(generator: np.random.Generator, count: int, size: int) -> np.ndarray:
    """`[count, size]`, independent of each other."""
    divisors = np.repeat(generator.chisquare(_DEGREES, (count, 1)), size, 1)
    apart = generator.random(count) < 0.5
    divisors[apart] = generator.chisquare(_DEGREES, (apart.sum(), size))
    return generator.standard_normal((count, size)) * np.sqrt(_DEGREES / divisors)


def log_density(points: np.ndarray) -> np.ndarray:
    """Of points `[count, size]`."""
    squares = points * points
    together = _log_t(squares.sum(1), points.shape[1])
    apart = _log_t(squares, 1).sum(1)
    return np.logaddexp(together, apart) - math.log(2)


def _log_t(squared_lengths: np.ndarray, size: int) -> np.ndarray:
    power = (_DEGREES + size) / 2
    log_peak = math.lgamma(power) - math.lgamma(_DEGREES / 2) - size / 2 * math.log(_DEGREES * math.pi)
    return log_peak - power * np.log1p(squared_lengths / _DEGREES)
