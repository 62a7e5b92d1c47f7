"""The least-squares quadratic through some heights."""

import numpy as np

_RIDGE = 1e-10  # on terms of unit length; it only keeps points that lie in a plane from being an error


def coefficients(size: int) -> int:
    """How many a quadratic in so many variables has."""
    return (size + 1) * (size + 2) // 2


def fit(points: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slope at zero and the negative curvature. The points should be about zero, and about evenly spread."""
    size = points.shape[1]
    rows, columns = np.triu_indices(size)
    design = np.column_stack([np.ones(len(points)), points, points[:, rows] * points[:, columns]])
    lengths = np.linalg.norm(design, axis=0) + _RIDGE
    design /= lengths
    gram = design.T @ design + _RIDGE * np.eye(len(lengths))
    fitted = np.linalg.solve(gram, design.T @ (heights - heights.mean())) / lengths
    upper = np.zeros((size, size))
    upper[rows, columns] = -fitted[size + 1 :]
    return fitted[1 : size + 1], upper + upper.T
