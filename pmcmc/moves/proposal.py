"""A Metropolis-Hastings proposal that tunes itself during warm-up, and is fixed afterwards.

Warm-up first moves one coordinate at a time to find each scale. It then fits a centre and a
covariance, again and again, for a random walk and for a Student t independence proposal. The two
are mixed, so a poor fit costs little. Step sizes balance acceptances against large falls in density
and not against all rejections, because a noisy likelihood rejects even the smallest steps.

Given gradients, the walk becomes a Langevin move (Roberts and Tweedie 1996) with the same covariance.

Inside a Gibbs sampler the target changes at every iteration and is narrower than the chain's history, so a
`conditional` proposal learns its shape from acceptances alone (Vihola 2012).
"""

import math
from typing import Any, Self

import numpy as np

_DEGREES = 5  # of the independence proposal, whose tails must be heavier than the posterior's
_WALK_SCALE = 2.38  # over the root of the size, the best step on a normal target (Roberts, Gelman and Gilks 1997)
_SCOUT_SCALE = 2.4  # the same for one coordinate
_LANGEVIN_SCALE = 1.65  # over the sixth root of the size, likewise (Roberts and Rosenthal 1998)
_STEP_RATE = 0.05  # how fast the step's multiplier adapts
_SHORTEST_STEP = 0.2
_LONGEST_STEP = 1.5
_SCOUTING_ROUNDS = 15  # moves of each coordinate that it takes to find its scale
_LARGE_FALL = 4.5  # an optimal random walk on a normal target falls this far as often as it is accepted
_LANGEVIN_FALL = 2.5  # and a good Langevin move this far, with room for a likelihood whose log has an sd of one
_REFITS = 16  # in a warm-up
COORDINATE, WALK, INDEPENDENT, LANGEVIN = range(4)


class Proposal:
    """A view of `state`, a part of a chain's state that holds all that the proposal knows.

    Checkpoints store the attributes by name.
    """

    centre: np.ndarray
    root: np.ndarray
    """A Cholesky factor of the fitted covariance."""
    step: float
    """Multiplies the length of a local move."""
    shock: np.ndarray
    """Of the last local move."""
    independent_share: float
    """The chance of proposing from the Student t."""
    conditional: bool
    warmup: int
    scouting: int
    """How many iterations move one coordinate at a time."""
    hints: np.ndarray
    """While scouting, the shock that each coordinate tries next, or zero for a random one."""
    visited: np.ndarray
    """`[warmup, size]`: the chain's positions."""
    tried: np.ndarray
    """`[warmup, size + 3]`: each proposed position, its log density, its kind and its acceptance probability."""

    def __init__(self, state: dict[str, Any]) -> None:
        self.__dict__ = state

    @property
    def state(self) -> dict[str, Any]:
        """Arrays and numbers by name."""
        return self.__dict__

    @classmethod
    def start(cls, position: np.ndarray, scales: np.ndarray, warmup: int, *, conditional: bool = False) -> Self:
        """Before the first of `warmup` calls of `learn`."""
        size = len(position)
        remembered = 0 if conditional else warmup
        state = {
            "centre": position.copy(),
            "root": np.diag(scales),
            "step": 1.0,
            "independent_share": 0.0,
            "conditional": conditional,
            "warmup": warmup,
            "hints": np.zeros(size),
            "scouting": min(warmup // 3, max(2 * _SCOUTING_ROUNDS * size, warmup // 10)),
            "visited": np.zeros((remembered, size)),
            "tried": np.zeros((remembered, size + 3)),
        }
        return cls(state)

    def propose(
        self, position: np.ndarray, iteration: int, generator: np.random.Generator, gradient: np.ndarray | None = None
    ) -> tuple[np.ndarray, float, int]:
        """A new position, the log of q(old | new) / q(new | old), and the kind of move.

        That ratio is zero for a Langevin move, whose own is known only later, from `langevin_ratio`.
        """
        shock = generator.standard_normal(len(position))
        if iteration < self.scouting:
            return self._along_axis(position, iteration % len(position), shock[0]), 0.0, COORDINATE
        if generator.random() < self.independent_share:
            return *self._independent(position, shock, generator), INDEPENDENT

        self.shock = shock
        if gradient is not None:
            return position + self.root @ (self._stride() * (shock + self._drift(gradient))), 0.0, LANGEVIN
        length = self.step * _WALK_SCALE / math.sqrt(len(position))
        return position + length * (self.root @ shock), 0.0, WALK

    def _along_axis(self, position: np.ndarray, axis: int, shock: float) -> np.ndarray:
        self.shock = np.array([self.hints[axis] or shock])
        return position + _SCOUT_SCALE * self.root[:, axis] * self.shock[0]

    def _independent(
        self, position: np.ndarray, shock: np.ndarray, generator: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        """A draw from the fitted Student t, and the log ratio of its densities at the old and the new position."""
        new = shock * math.sqrt(_DEGREES / generator.chisquare(_DEGREES))
        old = np.linalg.solve(self.root, position - self.centre)
        log_ratio = (_DEGREES + len(position)) / 2 * math.log((_DEGREES + new @ new) / (_DEGREES + old @ old))
        return self.centre + self.root @ new, log_ratio

    def langevin_ratio(self, old_gradient: np.ndarray, new_gradient: np.ndarray) -> float:
        """The log of q(old | new) / q(new | old) for the Langevin move just proposed."""
        back = self.shock + self._drift(old_gradient) + self._drift(new_gradient)
        return float(self.shock @ self.shock - back @ back) / 2

    def _stride(self) -> float:
        return self.step * _LANGEVIN_SCALE * len(self.centre) ** (-1 / 6)

    def _drift(self, gradient: np.ndarray) -> np.ndarray:
        """In units of the shock. Any rule is exact; a bounded one cannot overshoot from far out in a tail."""
        slope = gradient @ self.root
        length = math.hypot(*slope)
        if not length < math.inf:
            return np.zeros_like(self.shock)
        longest = 2 + 2 * math.sqrt(len(slope))  # in the bulk, the length is about the root of the size
        return self._stride() / 2 * slope * longest / max(length, longest)

    def learn(
        self, iteration: int, kind: int, proposed: np.ndarray, log_density: float, log_odds: float, position: np.ndarray
    ) -> None:
        """Take in one warm-up iteration: what was proposed, its log acceptance odds, and where the chain is now."""
        if math.isnan(log_odds):
            log_odds = -math.inf
        chance = math.exp(min(log_odds, 0))

        if kind == COORDINATE:
            self._scout(iteration, log_odds, chance)
        elif self.conditional:
            self._stretch(iteration, chance)
        elif kind != INDEPENDENT:
            self._resize(chance, fell=log_odds < -(_LANGEVIN_FALL if kind == LANGEVIN else _LARGE_FALL))

        if not self.conditional:
            self.visited[iteration] = position
            self.tried[iteration] = (*proposed, log_density, kind, chance)
            self._take_stock(iteration + 1)

    def _resize(self, chance: float, fell: bool) -> None:
        step = self.step * math.exp(_STEP_RATE * (chance - fell))
        self.step = min(max(step, _SHORTEST_STEP), _LONGEST_STEP)

    def _take_stock(self, done: int) -> None:
        """Refit at even intervals, the last of which ends with the warm-up."""
        interval = max(self.warmup // _REFITS, 10)
        if done > self.scouting and (self.warmup - done) % interval == 0:
            self._refit(done)
        if done == self.warmup:  # the history would only weigh on checkpoints and workers
            self.visited = self.visited[:0].copy()
            self.tried = self.tried[:0].copy()

    def _scout(self, iteration: int, log_odds: float, chance: float) -> None:
        """A large fall may mean a steep slope and not a long step, so the scale shrinks only if both ways fall."""
        size = len(self.centre)
        axis = iteration % size
        shock = float(self.shock[0])
        was_hinted = bool(self.hints[axis])
        self.hints[axis] = 0.0

        if log_odds > _LARGE_FALL:  # still far from the bulk: go on that way, faster, and scout for longer
            self.root[:, axis] *= 2.0
            self.hints[axis] = shock
            self.scouting = max(self.scouting, min(iteration + _SCOUTING_ROUNDS * size, self.warmup // 2))
        elif log_odds >= -_LARGE_FALL:  # an ordinary move: the more readily it was taken, the longer the next
            if not was_hinted:
                self.root[:, axis] *= 1 + 0.6 * chance
        elif was_hinted or abs(shock) > 1.5:  # too long: shrink to where a parabola would fall two nats
            self.root[:, axis] *= max(0.2, math.sqrt(2 / -log_odds))
        else:  # try the other way first
            self.hints[axis] = -shock

    def _stretch(self, iteration: int, chance: float) -> None:
        """Widen or narrow the walk along its last direction, towards the best acceptance rate for its size."""
        size = len(self.shock)
        gain = min(1.0, 2 * size * (iteration - self.scouting + 1) ** (-2 / 3))
        best_rate = 0.234 + 0.206 / size  # 0.44 in one dimension, and 0.234 in many
        change = gain * (chance - best_rate) * np.outer(self.shock, self.shock) / (self.shock @ self.shock)
        self.root = self.root @ np.linalg.cholesky(np.eye(size) + change)

    def _refit(self, done: int) -> None:
        """Fit the centre and the covariance to the recent iterations, which have forgotten the start."""
        size = len(self.centre)
        first = max(self.scouting // 2, self.scouting - _SCOUTING_ROUNDS * size, done * 2 // 5)
        tried = self.tried[first:done]
        self._use_moments(self.visited[first:done])
        self._use_curvature(positions=tried[:, :size], log_densities=tried[:, size])
        if 2 * done >= self.warmup:
            self._share_out(kinds=tried[:, -2], chances=tried[:, -1])

    def _use_moments(self, visited: np.ndarray) -> None:
        """Blend the visited positions' covariance with the old one, by the number of moves behind it."""
        self.centre = visited.mean(0)
        deviations = visited - self.centre
        moves = np.any(np.diff(visited, axis=0), axis=1).sum()
        inertia = 3 * len(self.centre)  # the moves that the old covariance is worth
        old = self.root @ self.root.T * (1 if moves else 0.25)  # a chain that never moved needs shorter steps
        covariance = (moves * deviations.T @ deviations / len(visited) + inertia * old) / (moves + inertia)
        self.root = np.linalg.cholesky(covariance + 1e-12 * np.diag(covariance.diagonal()))

    def _share_out(self, kinds: np.ndarray, chances: np.ndarray) -> None:
        """Propose from the Student t more often, the better it is accepted beside the local moves."""
        local = chances[np.isin(kinds, (WALK, LANGEVIN))]
        independent = chances[kinds == INDEPENDENT]
        measured = min(len(local), len(independent)) >= 10
        ratio = independent.mean() / max(local.mean(), 1e-3) if measured else 0.3
        if ratio > 0.5:
            self.independent_share = 0.85
        elif ratio > 0.15:
            self.independent_share = 0.5
        else:
            self.independent_share = 0.1

    def _use_curvature(self, positions: np.ndarray, log_densities: np.ndarray) -> None:
        """Blend in a quadratic fitted to the log density, which learns from rejected proposals too."""
        size = len(self.centre)
        near = np.isfinite(log_densities) & (log_densities > log_densities.max() - size - 12)
        coefficients = (size + 1) * (size + 2) // 2
        if near.sum() < 4 * coefficients:
            return
        standardised = np.linalg.solve(self.root, (positions[near] - self.centre).T).T
        slope, precision = _fitted_quadratic(standardised, log_densities[near])
        if np.linalg.eigvalsh(precision)[0] < 0.1:  # too flat to have a mode
            return
        covariance = np.linalg.inv(precision)
        mode = covariance @ slope
        if mode @ mode < 4 * size:  # a mode further off would be an extrapolation
            self.centre = self.centre + 0.5 * self.root @ mode
            self.root = self.root @ np.linalg.cholesky(0.7 * covariance + 0.3 * np.eye(size))


def _fitted_quadratic(points: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slope at zero and the negative curvature of the least-squares quadratic."""
    size = points.shape[1]
    rows, columns = np.triu_indices(size)
    design = np.column_stack([np.ones(len(points)), points, points[:, rows] * points[:, columns]])
    coefficients = np.linalg.lstsq(design, heights - heights.mean(), rcond=None)[0]
    upper = np.zeros((size, size))
    upper[rows, columns] = -coefficients[size + 1 :]
    return coefficients[1 : size + 1], upper + upper.T
