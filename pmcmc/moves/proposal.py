"""A Metropolis-Hastings proposal that tunes itself during warm-up, and is fixed afterwards.

Warm-up first moves one coordinate at a time to find each scale. It then fits a centre and a
covariance, again and again, for a random walk and for a `Surrogate` independence proposal. The two
are mixed, so a poor fit costs little. Step sizes balance acceptances against large falls in density
and not against all rejections, because a noisy likelihood rejects even the smallest steps.

Given gradients, the walk becomes a Langevin move (Roberts and Tweedie 1996) with the same covariance.

Inside a Gibbs sampler the target changes at every iteration and is narrower than the chain's history, so a
`conditional` proposal learns its shape from acceptances alone (Vihola 2012).
"""

import math
from typing import Any, Self

import numpy as np

from pmcmc.moves import moments, quadratic
from pmcmc.moves.surrogate import Surrogate
from pmcmc.targets.streams import generator_of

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
_MODE_ACCEPTANCE = 0.03  # below this rate, the curvature at the mode is no guide to the posterior
_MODE_REACH = 9  # nor is it if the chain's mean lies further off than this, in squared sds for each parameter
_FEWEST_TO_JUDGE = 40  # iterations
_USUAL_ACCEPTANCE = 0.25  # of local moves
# Pairs of the least ratio of independent to local acceptances, and the share of independent moves that it earns.
_SHARES = ((2.0, 0.95), (0.5, 0.85), (0.15, 0.5), (0.0, 0.1))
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
    """The chance of proposing from the surrogate."""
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
    surrogate: dict[str, Any] | None = None
    """The state of the independence proposal."""
    mode: dict[str, Any] | None = None
    """A "position" and a "root" given to `adopt`, and the "iteration" at which they were."""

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
            return *self._independent(position, generator), INDEPENDENT

        self.shock = shock
        if gradient is not None:
            return position + self.root @ (self._stride() * (shock + self._drift(gradient))), 0.0, LANGEVIN
        length = self.step * _WALK_SCALE / math.sqrt(len(position))
        return position + length * (self.root @ shock), 0.0, WALK

    def _along_axis(self, position: np.ndarray, axis: int, shock: float) -> np.ndarray:
        self.shock = np.array([self.hints[axis] or shock])
        return position + _SCOUT_SCALE * self.root[:, axis] * self.shock[0]

    def _independent(self, position: np.ndarray, generator: np.random.Generator) -> tuple[np.ndarray, float]:
        if self.surrogate is None:
            self.surrogate = Surrogate.plain(self.centre, self.root).state
        return Surrogate(self.surrogate).propose(position, generator)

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

    def adopt(self, position: np.ndarray, root: np.ndarray, iteration: int) -> None:
        """Start afresh from a normal approximation at the mode, whose covariance is `root @ root.T`."""
        self.mode = {"position": position, "root": root, "iteration": iteration}
        self.centre = position
        self.root = moments.cholesky(root @ root.T)
        self.surrogate = None
        self.scouting = min(self.scouting, iteration)
        self.step = 1.0
        self.independent_share = 0.5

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
        if self.mode is not None and not self._refit_near_mode(self.mode, done):
            self.mode = None
        if self.mode is None:
            tried = self.tried[first:done]
            self._use_moments(self.visited[first:done])
            self._use_curvature(positions=tried[:, :size], log_densities=tried[:, size])
        else:
            first = self.mode["iteration"]
            tried = self.tried[first:done]

        if self.mode is not None or 2 * done >= self.warmup:
            recent = tried[len(tried) // 3 :]
            self._share_out(kinds=recent[:, -2], chances=recent[:, -1])
            surrogate = Surrogate.plain(self.centre, self.root)
            surrogate.fit(tried[:, :size], tried[:, size], generator_of("surrogate", done))
            self.surrogate = surrogate.state

    def _refit_near_mode(self, mode: dict[str, Any], done: int) -> bool:
        """Blend the moments since the mode was found with its own. Return whether it still deserves that."""
        size = len(self.centre)
        tried = self.tried[mode["iteration"] : done]
        if len(tried) < _FEWEST_TO_JUDGE:
            return True
        visited = self.visited[mode["iteration"] : done]
        drift = np.linalg.solve(mode["root"], visited[len(visited) // 2 :].mean(0) - mode["position"])
        chances = tried[:, -1]
        if chances.mean() < _MODE_ACCEPTANCE or drift @ drift > _MODE_REACH * size:
            return False
        worth = np.where(tried[:, -2] == INDEPENDENT, chances, chances / size).sum()  # a local move goes less far
        self.centre, self.root = moments.blended(mode["position"], mode["root"], visited, worth)
        return True

    def _use_moments(self, visited: np.ndarray) -> None:
        """Blend the visited positions' covariance with the old one, by the number of moves behind it."""
        self.centre = visited.mean(0)
        moves = np.any(np.diff(visited, axis=0), axis=1).sum()
        inertia = 3 * len(self.centre)  # the moves that the old covariance is worth
        old = self.root @ self.root.T * (1 if moves else 0.25)  # a chain that never moved needs shorter steps
        self.root = moments.cholesky((moves * moments.covariance(visited) + inertia * old) / (moves + inertia))

    def _share_out(self, kinds: np.ndarray, chances: np.ndarray) -> None:
        """Propose from the surrogate more often, the better it is accepted beside the local moves."""
        local = chances[np.isin(kinds, (WALK, LANGEVIN))]
        independent = chances[kinds == INDEPENDENT]
        if len(independent) < 10:
            self.independent_share = max(self.independent_share, 0.5)
            return
        ratio = independent.mean() / (max(local.mean(), 1e-3) if len(local) >= 10 else _USUAL_ACCEPTANCE)
        self.independent_share = next(share for least, share in _SHARES if ratio >= least)

    def _use_curvature(self, positions: np.ndarray, log_densities: np.ndarray) -> None:
        """Blend in a quadratic fitted to the log density, which learns from rejected proposals too."""
        size = len(self.centre)
        near = np.isfinite(log_densities) & (log_densities > log_densities.max() - size - 12)
        if near.sum() < 4 * quadratic.coefficients(size):
            return
        standardised = np.linalg.solve(self.root, (positions[near] - self.centre).T).T
        slope, precision = quadratic.fit(standardised, log_densities[near])
        if np.linalg.eigvalsh(precision)[0] < 0.1:  # too flat to have a mode
            return
        covariance = np.linalg.inv(precision)
        mode = covariance @ slope
        if mode @ mode < 4 * size:  # a mode further off would be an extrapolation
            self.centre = self.centre + 0.5 * self.root @ mode
            self.root = self.root @ np.linalg.cholesky(0.7 * covariance + 0.3 * np.eye(size))
