"""An independence proposal that follows skew, funnels and bends.

A run of the filter costs far more than a polynomial does. So a polynomial is fitted to the log densities of all the
points that warm-up has tried, accepted or not. A move draws many candidates from a Student t, picks one by the
polynomial's importance weights, and runs the filter on that one alone. This is multiple-try Metropolis (Liu, Liang and
Wong 2000) on a surrogate, corrected by the true density, so it is exact however poor the fit.
"""

import math
from typing import Any, Self

import numpy as np

from pmcmc.moves import moments
from pmcmc.targets import student

_CANDIDATES = 24
_CANDIDATES_A_PARAMETER = 2
_STOCK = 64  # proposals made at once
_LEAST_WEIGHT = 0.1  # added to weights that average one, so that no region is left to the polynomial's word alone
_DOUBT = 0.5  # times the fit's squared error is added too, since noise makes a neglected region hold a chain for long
_MOST_LOG_WEIGHT = 4.5  # so that no region can take over
_BEND = 3.0  # standard deviations beyond which a square grows only linearly
_FEWEST_POINTS = 20
_POINTS_A_TERM = 3
_SIGNIFICANT = 2.5  # standard errors, for a term to enter
_SELECTION_ROUNDS = 12
_RIDGE = 1e-4  # on terms of unit length; some are nearly alike
_CALIBRATION_DRAWS = 1000


class Surrogate:
    """A view of `state`, a part of a chain's state. Checkpoints store the attributes by name."""

    centre: np.ndarray
    root: np.ndarray
    """A position is `centre + root @ point`, and the candidate points have the law of `student`."""
    inverse_root: np.ndarray
    form: np.ndarray | None
    """The log density at a point, less the standard normal one, as a quadratic form in its `_basis`."""
    lowest: np.ndarray
    highest: np.ndarray
    longest: float
    """With the two above, the bounds of the points that were fitted. The weights are level beyond them."""
    log_mean_weight: float
    least_weight: float
    stock: np.ndarray
    """Proposals made ahead, `[count, size]`. The first `left` of them are still to be offered."""
    stock_scores: np.ndarray
    """`[count, 3]`: the weight of each, its log density as a candidate, and its rivals' total weight."""
    left: int
    known: np.ndarray
    known_scores: list[float]
    """The weight and that log density at the position `known`."""

    def __init__(self, state: dict[str, Any]) -> None:
        self.__dict__ = state

    @property
    def state(self) -> dict[str, Any]:
        """Arrays and numbers by name."""
        return self.__dict__

    @classmethod
    def plain(cls, centre: np.ndarray, root: np.ndarray) -> Self:
        """The Student t alone, with the scale matrix `root @ root.T`."""
        root, inverse_root = moments.aligned(root)
        state = {
            "centre": centre.copy(),
            "root": root,
            "inverse_root": inverse_root,
            "form": None,
            "stock": np.zeros((0, len(centre))),
            "left": 0,
            "known": np.zeros(0),
        }
        return cls(state)

    def fit(self, positions: np.ndarray, log_densities: np.ndarray, generator: np.random.Generator) -> None:
        """Before any proposal, fit the polynomial, if there are enough points. Their log densities may be noisy."""
        size = len(self.centre)
        possible = np.isfinite(log_densities)
        if possible.sum() < _FEWEST_POINTS + _POINTS_A_TERM * size:
            return
        points = (positions - self.centre) @ self.inverse_root.T

        # Below the bulk a point counts for less and less, and it is enough to know that it lies low.
        spread = 2 + math.sqrt(size)
        bulk = np.quantile(log_densities[possible], 0.9) - spread
        heights = np.fmax(log_densities - bulk, -3 * spread)
        trust = 1 / (1 + (np.minimum(heights, 0) / (spread / 2)) ** 2)
        relevant = points[heights > -2 * spread]
        self.lowest = relevant.min(0)
        self.highest = relevant.max(0)
        self.longest = float(_squared_lengths(relevant).max())

        inside = (heights > -3 * spread) | (self._confined(points) == points).all(1)
        points = points[inside]
        departures = heights[inside] + _squared_lengths(points) / 2
        self.form, error = _sparse_form(_basis(points), departures, trust[inside])
        self.least_weight = _LEAST_WEIGHT + _DOUBT * error**2

        log_weights = self._log_weights(student.draw(generator, _CALIBRATION_DRAWS, size))
        log_weights = np.minimum(log_weights, top := np.quantile(log_weights, 0.99))
        self.log_mean_weight = float(top + np.log(np.exp(log_weights - top).mean()))

    def propose(self, position: np.ndarray, generator: np.random.Generator) -> tuple[np.ndarray, float]:
        """A new position, and what stands for the log of q(old | new) / q(new | old) in the acceptance odds."""
        weight, log_base = self._scores_at(position)
        if not self.left:
            self._restock(generator)
        self.left -= 1
        new_weight, new_log_base, others = self.stock_scores[self.left].tolist()
        forth = new_weight / (new_weight + others)
        back = weight / (weight + others)
        return self.stock[self.left].copy(), math.log(back / forth) + log_base - new_log_base

    def _scores_at(self, position: np.ndarray) -> tuple[float, float]:
        """Its weight and log density as a candidate. Mostly they are known: the chain took the last offer, or not."""
        name = position.tobytes()
        if self.stock.size and name == self.stock[self.left].tobytes():
            self.known_scores = self.stock_scores[self.left, :2].tolist()
        elif name != self.known.tobytes():
            point = (self.inverse_root @ (position - self.centre))[None]
            self.known_scores = [self._weights(point).item(), student.log_density(point).item()]
        self.known = position
        return self.known_scores[0], self.known_scores[1]

    def _restock(self, generator: np.random.Generator) -> None:
        """No proposal depends on where the chain is, so many are made at once, for little more than the cost of one."""
        size = len(self.centre)
        candidates = 1 if self.form is None else _CANDIDATES + _CANDIDATES_A_PARAMETER * size
        points = student.draw(generator, _STOCK * candidates, size)
        weights = self._weights(points).reshape(_STOCK, candidates)
        totals = weights.cumsum(1)
        chosen = (totals < generator.random((_STOCK, 1)) * totals[:, -1:]).sum(1) + candidates * np.arange(_STOCK)
        own = weights.ravel()[chosen]
        self.stock = self.centre + points[chosen] @ self.root.T
        self.stock_scores = np.column_stack([own, student.log_density(points[chosen]), totals[:, -1] - own])
        self.left = _STOCK

    def _weights(self, points: np.ndarray) -> np.ndarray:
        if self.form is None:
            return np.ones(len(points))
        log_weights = self._log_weights(points) - self.log_mean_weight
        return np.exp(np.minimum(log_weights, _MOST_LOG_WEIGHT)) + self.least_weight

    def _log_weights(self, points: np.ndarray) -> np.ndarray:
        points = self._confined(points)
        basis = _basis(points)
        correction = np.einsum("ij,ij->i", basis @ self.form, basis)
        return correction - _squared_lengths(points) / 2 - student.log_density(points)

    def _confined(self, points: np.ndarray) -> np.ndarray:
        points = np.minimum(np.maximum(points, self.lowest), self.highest)
        return points * np.sqrt(self.longest / np.maximum(_squared_lengths(points), self.longest))[:, None]


def _squared_lengths(points: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", points, points)


def _basis(points: np.ndarray) -> np.ndarray:
    """One, each coordinate, and its square, centred and tempered. Their products make up the polynomial."""
    squares = points * points
    return np.concatenate([np.ones((len(points), 1)), points, (squares - 1) / np.sqrt(_BEND**2 + squares)], 1)


def _sparse_form(basis: np.ndarray, heights: np.ndarray, trust: np.ndarray) -> tuple[np.ndarray, float]:
    """The quadratic form in `basis` that fits `heights` by weighted least squares, and its residuals' sd.

    There can be more products than points, so each round admits those that best explain what is still left over.
    """
    rows, columns = np.triu_indices(basis.shape[1])
    weighted = basis * trust[:, None]
    lengths = np.sqrt((weighted**2).T @ basis**2)[rows, columns] + 1e-12
    level = np.average(heights, weights=trust)
    wanted = (heights - level) * trust
    most = len(heights) // _POINTS_A_TERM

    entering = np.flatnonzero(rows == 0)[:most]  # the constant and the basis itself
    terms = entering[:0]
    for _ in range(_SELECTION_ROUNDS):
        terms = np.concatenate([terms, entering])
        design = weighted[:, rows[terms]] * basis[:, columns[terms]] / lengths[terms]
        coefficients = np.linalg.solve(design.T @ design + _RIDGE * np.eye(len(terms)), design.T @ wanted)
        residuals = wanted - design @ coefficients

        scores = np.abs((weighted.T * residuals) @ basis)[rows, columns] / lengths
        scores[terms] = 0.0
        error = math.sqrt(residuals @ residuals / (len(heights) - len(terms)))
        best = np.argsort(-scores)[: min(most - len(terms), len(terms) // 2)]
        entering = best[scores[best] > max(_SIGNIFICANT * error, scores.max() / 3)]
        if not len(entering):
            break

    form = np.zeros((basis.shape[1], basis.shape[1]))
    form[rows[terms], columns[terms]] = coefficients / lengths[terms]
    return form, error
