"""Covariances and their roots."""

import numpy as np

_MODE_WORTH = 2  # independent draws, for each parameter, that give a mean or a variance as well as the mode does


def covariance(positions: np.ndarray) -> np.ndarray:
    """Of positions `[count, size]`."""
    deviations = positions - positions.mean(0)
    return deviations.T @ deviations / len(positions)


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower root of a covariance, also of one that rounding has made singular."""
    return np.linalg.cholesky(matrix + 1e-12 * np.diag(matrix.diagonal()))


def aligned(root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The root of the same covariance whose axes lie nearest to the parameters' own, and its inverse.

    Skew and heavy tails mostly belong to single parameters, and so stay with single axes.
    """
    scales = np.linalg.norm(root, axis=1)
    axes, lengths, _ = np.linalg.svd(root / scales[:, None])
    return scales[:, None] * (axes * lengths) @ axes.T, (axes / lengths) @ axes.T / scales


def blended(mode: np.ndarray, root: np.ndarray, visited: np.ndarray, worth: float) -> tuple[np.ndarray, np.ndarray]:
    """A centre and a Cholesky factor between those at the mode and those of positions `worth` so many draws."""
    size = len(mode)
    root, inverse = aligned(root)
    own = covariance(visited @ inverse.T)

    share = worth / (worth + _MODE_WORTH * size)
    centre = mode + share * (visited.mean(0) - mode)
    variances = 1 + share * (own.diagonal() - 1)

    share = worth / (worth + _MODE_WORTH * size**2)  # there are many more correlations to get wrong
    shape = share * own + (1 - share) * np.eye(size)
    root = root * np.sqrt(variances / shape.diagonal())
    return centre, cholesky(root @ shape @ root.T)
