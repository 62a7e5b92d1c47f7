"""A multivariate Student t, to propose positions from: its tails are heavier than nearly any posterior's."""

import math

import numpy as np

DEGREES = 5  # few enough to cover the exponential tails that a change of scale leaves


def draw(generator: np.random.Generator, count: int, size: int) -> np.ndarray:
    """`[count, size]` from the standard law."""
    return generator.standard_normal((count, size)) * np.sqrt(DEGREES / generator.chisquare(DEGREES, (count, 1)))


def log_shape(squared_lengths: np.ndarray, size: int) -> np.ndarray:
    """The standard law's log density at points of these squared lengths, less that at the origin."""
    return -(DEGREES + size) / 2 * np.log1p(squared_lengths / DEGREES)


def log_peak(size: int) -> float:
    """The standard law's log density at the origin."""
    return math.lgamma((DEGREES + size) / 2) - math.lgamma(DEGREES / 2) - size / 2 * math.log(DEGREES * math.pi)
