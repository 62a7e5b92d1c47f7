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

_DEGREES = 5
_LARGE_FALL = 4.5  # an optimal random walk on a normal target falls this far as often as it is accepted
_LANGEVIN_FALL = 2.5  # and a good Langevin move this far, with room for a likelihood whose log has an sd of one
_REFITS = 16
COORDINATE, WALK, INDEPENDENT, LANGEVIN = range(4)


class Proposal:
    """A view of `state`, a part of a chain's state that holds all that the proposal knows."""

    centre: np.ndarray
    root: np.ndarray
    """A Cholesky factor of the fitted covariance."""
    step: float
    shock: np.ndarray
    """Of the last local move."""
    independent_share: float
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
        self, size, remembered = cls({}), len(position), 0 if conditional else warmup
        self.centre, self.root, self.step, self.independent_share = position.copy(), np.diag(scales), 1.0, 0.0
        self.conditional, self.warmup, self.hints = conditional, warmup, np.zeros(size)
        self.scouting = min(warmup // 3, max(30 * size, warmup // 10))
        self.visited, self.tried = np.zeros((remembered, size)), np.zeros((remembered, size + 3))
        return self

    def propose(
        self, position: np.ndarray, iteration: int, generator: np.random.Generator, gradient: np.ndarray | None = None
    ) -> tuple[np.ndarray, float, int]:
        """A new position, the log of q(old | new) / q(new | old), and the kind of move.

        That ratio is zero for a Langevin move, whose own is known only later, from `langevin_ratio`.
        """
        size = len(position)
        shock = generator.standard_normal(size)
        if iteration < self.scouting:
            self.shock = np.array([self.hints[iteration % size] or shock[0]])
            return position + 2.4 * self.root[:, iteration % size] * self.shock[0], 0.0, COORDINATE
        if generator.random() >= self.independent_share:
            self.shock = shock
            if gradient is not None:
                return position + self.root @ (self._stride() * (shock + self._drift(gradient))), 0.0, LANGEVIN
            return position + self.step * 2.38 / math.sqrt(size) * (self.root @ shock), 0.0, WALK
        shock *= math.sqrt(_DEGREES / generator.chisquare(_DEGREES))
        old = np.linalg.solve(self.root, position - self.centre)
        log_ratio = (_DEGREES + size) / 2 * math.log((_DEGREES + shock @ shock) / (_DEGREES + old @ old))
        return self.centre + self.root @ shock, log_ratio, INDEPENDENT

    def langevin_ratio(self, old_gradient: np.ndarray, new_gradient: np.ndarray) -> float:
        """The log of q(old | new) / q(new | old) for the Langevin move just proposed."""
        back = self.shock + self._drift(old_gradient) + self._drift(new_gradient)
        return float(self.shock @ self.shock - back @ back) / 2

    def _stride(self) -> float:
        return self.step * 1.65 * len(self.centre) ** (-1 / 6)  # best for a normal target (Roberts and Rosenthal 1998)

    def _drift(self, gradient: np.ndarray) -> np.ndarray:
        """In units of the shock. Any rule is exact; a bounded one cannot overshoot from far out in a tail."""
        slope = gradient @ self.root
        length, longest = math.hypot(*slope), 2 + 2 * math.sqrt(len(slope))
        return self._stride() / 2 * slope * longest / max(length, longest) if length < math.inf else 0 * self.shock

    def learn(
        self, iteration: int, kind: int, proposed: np.ndarray, log_density: float, log_odds: float, position: np.ndarray
    ) -> None:
        """Take in one warm-up iteration: what was proposed, its log acceptance odds, and where the chain is now."""
        log_odds = -math.inf if math.isnan(log_odds) else log_odds
        chance = math.exp(min(log_odds, 0))
        fell = log_odds < -(_LANGEVIN_FALL if kind == LANGEVIN else _LARGE_FALL)
        if kind == COORDINATE:
            self._scout(iteration, log_odds)
        elif self.conditional:
            self._stretch(iteration, chance)
        elif kind != INDEPENDENT:
            self.step = min(max(self.step * math.exp(0.05 * (chance - fell)), 0.2), 1.5)
        if self.conditional:
            return
        self.visited[iteration], self.tried[iteration] = position, (*proposed, log_density, kind, chance)
        done = iteration + 1
        if done > self.scouting and (self.warmup - done) % max(self.warmup // _REFITS, 10) == 0:
            self._refit(done)
        if done == self.warmup:  # the history would only weigh on checkpoints and workers
            self.visited, self.tried = self.visited[:0].copy(), self.tried[:0].copy()

    def _scout(self, iteration: int, log_odds: float) -> None:
        """A large fall may mean a steep slope and not a long step, so the scale shrinks only if both ways fall."""
        size, shock = len(self.centre), float(self.shock[0])
        axis, factor, hint = iteration % size, 1.0, 0.0
        if log_odds > _LARGE_FALL:  # still far from the bulk: go on that way, faster, and scout for longer
            factor, hint = 2.0, shock
            self.scouting = max(self.scouting, min(iteration + 15 * size, self.warmup // 2))
        elif log_odds >= -_LARGE_FALL:
            factor = 1.0 if self.hints[axis] else 1 + 0.6 * math.exp(min(log_odds, 0))
        elif self.hints[axis] or abs(shock) > 1.5:
            factor = max(0.2, math.sqrt(2 / -log_odds))
        else:
            hint = -shock
        self.root[:, axis] *= factor
        self.hints[axis] = hint

    def _stretch(self, iteration: int, chance: float) -> None:
        """Widen or narrow the walk along its last direction, towards the best acceptance rate for its size."""
        size = len(self.shock)
        gain = min(1.0, 2 * size * (iteration - self.scouting + 1) ** (-2 / 3))
        change = gain * (chance - (0.234 + 0.206 / size)) * np.outer(self.shock, self.shock) / (self.shock @ self.shock)
        self.root = self.root @ np.linalg.cholesky(np.eye(size) + change)

    def _refit(self, done: int) -> None:
        warmup, size = self.visited.shape
        recent = slice(max(self.scouting // 2, self.scouting - 15 * size, done * 2 // 5), done)
        visited, tried = self.visited[recent], self.tried[recent]
        self.centre = visited.mean(0)
        deviations = visited - self.centre
        moves, inertia = np.any(np.diff(visited, axis=0), axis=1).sum(), 3 * size
        old = self.root @ self.root.T * (1 if moves else 0.25)
        covariance = (moves * deviations.T @ deviations / len(visited) + inertia * old) / (moves + inertia)
        self.root = np.linalg.cholesky(covariance + 1e-12 * np.diag(covariance.diagonal()))
        self._use_curvature(tried[:, :size], tried[:, size])
        if 2 * done >= warmup:
            walk, independent = (tried[np.isin(tried[:, -2], kinds), -1] for kinds in ((WALK, LANGEVIN), INDEPENDENT))
            ratio = independent.mean() / max(walk.mean(), 1e-3) if min(len(walk), len(independent)) >= 10 else 0.3
            self.independent_share = 0.85 if ratio > 0.5 else 0.5 if ratio > 0.15 else 0.1

    def _use_curvature(self, positions: np.ndarray, log_densities: np.ndarray) -> None:
        """Blend in a quadratic fitted to the log density, which learns from rejected proposals too."""
        size = len(self.centre)
        rows, columns = np.triu_indices(size)
        near = np.isfinite(log_densities) & (log_densities > log_densities.max() - size - 12)
        if near.sum() < 4 * (len(rows) + size + 1):
            return
        z = np.linalg.solve(self.root, (positions[near] - self.centre).T).T
        design = np.column_stack([np.ones(len(z)), z, z[:, rows] * z[:, columns]])
        coefficients = np.linalg.lstsq(design, log_densities[near] - log_densities[near].mean(), rcond=None)[0]
        precision = np.zeros((size, size))
        precision[rows, columns] = -coefficients[size + 1 :]
        precision += precision.T
        if np.linalg.eigvalsh(precision)[0] < 0.1:
            return
        covariance = np.linalg.inv(precision)
        mode = covariance @ coefficients[1 : size + 1]
        if mode @ mode < 4 * size:
            self.centre = self.centre + 0.5 * self.root @ mode
            self.root = self.root @ np.linalg.cholesky(0.7 * covariance + 0.3 * np.eye(size))
