"""What keeps the parameter particles of SMC2 diverse: resampling, PMMH moves, tempering and larger filters."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from pmcmc.targets.population import (
    Members,
    Population,
    effective_size,
    log_likelihoods,
    log_total,
    normalised,
    resample,
)
from pmcmc.targets.streams import new_keys
from torchsmc.engines import Cloud, Keep
from torchsmc.support.tensors import aligned
from torchsmc.support.trees import Tree, tree_map

_DEGREES = 8  # of the Student t independence proposal
_MOST_MOVES = 20
_MOST_STAGES = 30
_FAR_ENOUGH = 0.75  # of the mean squared distance between independent draws
_WALKS_REACH = 0.1  # the share of that distance that a random-walk move is expected to cover
_NOISY = 1.5  # the variance of the log-likelihood estimate above which the filters grow
_PROBES = 16
_REPEATS = 4


class Swarm(NamedTuple):
    """Parameter particles with their filters. Every leaf has a row for each."""

    members: Members
    log_likelihood: np.ndarray
    cloud: Cloud
    withheld: np.ndarray | None = None
    """While tempering, the part of the log-likelihood that is being brought in."""
    report: Tree = None

    @property
    def state_particles(self) -> int:
        """In each filter."""
        return self.cloud.log_weights.shape[1]

    def take(self, rows: np.ndarray) -> "Swarm":
        """Copies of some particles."""
        return tree_map(lambda leaf: leaf[rows], self)

    def log_target(self, power: float) -> np.ndarray:
        """Up to a constant, with this power of the withheld part."""
        total = self.members.log_prior + self.log_likelihood
        if self.withheld is None:
            return total
        possible = np.isfinite(self.withheld)
        return np.where(possible, total - (1 - power) * np.where(possible, self.withheld, 0.0), -math.inf)


Evaluate = Callable[[Members], Swarm]


class Rejuvenation:
    """The work done after `steps` observations. `moves` counts the sweeps over the swarm."""

    def __init__(self, population: Population, steps: int, generator: np.random.Generator) -> None:
        self.population = population
        self.steps = steps
        self.generator = generator
        self.moves = 0

    def filtered(self, members: Members, particles: int, steps: int | None = None) -> Swarm:
        """New filters, run from the first observation."""
        keys = new_keys(self.generator, len(members.position))
        stop = self.steps if steps is None else steps
        outcome = self.population.run(
            self.population.task(members.params, 0, stop, keys, particles=particles, keep=Keep(cloud=True))
        )
        return Swarm(members, log_likelihoods(outcome), outcome.cloud)

    def renew(self, swarm: Swarm, log_weights: np.ndarray, most_particles: int) -> Swarm:
        """Equally weighted particles with the same law, whose filters have grown if they were too noisy."""
        count = swarm.state_particles
        if count < most_particles and (variance := self._noise(swarm, log_weights)) > _NOISY:
            count = min(math.ceil(count * min(3 * variance / _NOISY, 4)), most_particles)
            swarm, log_weights = self._exchange(swarm, log_weights, count)
        return self._resample_move(swarm, log_weights, lambda members: self.filtered(members, count), 1.0)

    def temper(self, swarm: Swarm, log_weights: np.ndarray, evaluate: Evaluate) -> tuple[Swarm, np.ndarray, float]:
        """Bring in the withheld part by powers that each halve the effective sample size (Del Moral et al. 2006).

        Returns the swarm, its normalised log weights, and the log of the ratio of the two normalising constants.
        """
        power = 0.0
        gain = 0.0
        for stage in range(_MOST_STAGES + 1):
            assert swarm.withheld is not None
            rise = 1 - power if stage == _MOST_STAGES else _rise(log_weights, swarm.withheld, 1 - power)
            log_weights = log_weights + rise * swarm.withheld
            gain = gain + log_total(log_weights)
            log_weights = normalised(log_weights)
            if rise == 1 - power:
                break
            power += rise
            swarm = self._resample_move(swarm, log_weights, evaluate, power)
            log_weights = even(len(log_weights))
        return swarm, log_weights, gain

    def _noise(self, swarm: Swarm, log_weights: np.ndarray) -> float:
        """The variance of the log-likelihood estimate at a typical particle."""
        rows = resample(log_weights, _PROBES, self.generator).repeat(_REPEATS)
        again = self.filtered(tree_map(lambda leaf: leaf[rows], swarm.members), swarm.state_particles)
        variances = again.log_likelihood.clip(-1e100).reshape(_PROBES, _REPEATS).var(1, ddof=1)
        return float(np.median(variances)) / 0.789  # the median of a chi-square with 3 degrees, over its mean

    def _exchange(self, swarm: Swarm, log_weights: np.ndarray, count: int) -> tuple[Swarm, np.ndarray]:
        """Swap in larger filters (Chopin et al. 2013). The ratio of two noisy estimates needs tempering."""

        def enlarged(old: Swarm) -> Swarm:
            new = self.filtered(old.members, count)
            return new._replace(withheld=difference(new.log_likelihood, old.log_likelihood))

        before = swarm.state_particles
        new, weights, gain = self.temper(
            enlarged(swarm), log_weights, lambda each: enlarged(self.filtered(each, before))
        )
        return (new._replace(withheld=None), weights) if gain > -math.inf else (swarm, log_weights)

    def _resample_move(self, swarm: Swarm, log_weights: np.ndarray, evaluate: Evaluate, power: float) -> Swarm:
        """Resample, then move by whichever proposal last went further, until the particles have left their past."""
        swarm = swarm.take(resample(log_weights, len(log_weights), self.generator))
        origin = swarm.members.position
        progress = {self._jump: math.inf, self._walk: _WALKS_REACH}
        for _ in range(_MOST_MOVES):
            here = swarm.members.position
            propose = max(progress, key=lambda kind: progress[kind])
            there, log_odds = propose(here)
            root = _fitted(here)[1]
            candidates = evaluate(self.population.at(there))
            log_odds += difference(candidates.log_target(power), swarm.log_target(power))
            swarm = _chosen(log_odds > -self.generator.standard_exponential(len(here)), candidates, swarm)
            self.moves += 1
            progress[propose] = _distance(swarm.members.position, here, root)
            if _distance(swarm.members.position, origin, root) >= _FAR_ENOUGH:
                break
        return swarm

    def _walk(self, here: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Steps of many sizes, since the swarm's spread may span several modes or a curved ridge."""
        count, size = here.shape
        scales = 2.38 / math.sqrt(size) * np.exp(self.generator.uniform(-1.5, 0.0, (count, 1)))
        return here + scales * self.generator.standard_normal(here.shape) @ _fitted(here)[1].T, np.zeros(count)

    def _jump(self, here: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Draws from a fitted Student t, and the log of q(old) / q(new).

        Each half of the swarm takes the fit to the other. A fit that had seen the particle itself would favour
        leaving the tails, and so narrow the posterior. Copies stand together, so the halves share few ancestors.
        """
        halves = np.array_split(here, min(len(here), 2))
        parts = []
        for own, other in zip(halves, halves[::-1], strict=True):
            centre, root = _fitted(other)
            shocks = self.generator.standard_normal(own.shape)
            shocks *= np.sqrt(_DEGREES / self.generator.chisquare(_DEGREES, (len(own), 1)))
            new = np.square(shocks).sum(1)
            old = np.square(np.linalg.solve(root, (own - centre).T)).sum(0)
            log_ratio = (_DEGREES + len(centre)) / 2 * np.log((_DEGREES + new) / (_DEGREES + old))
            parts.append((centre + shocks @ root.T, log_ratio))
        return tree_map(lambda *each: np.concatenate(each), *parts)


def even(count: int) -> np.ndarray:
    """Equal log weights."""
    return np.full(count, -math.log(count))


def difference(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    """`new - old`, and `-inf` where either is."""
    return np.subtract(new, old, out=np.full_like(new, -math.inf), where=old > -math.inf)


def _rise(log_weights: np.ndarray, withheld: np.ndarray, most: float) -> float:
    """The power, up to `most`, that halves the effective sample size of the particles that survive it."""
    wanted = effective_size(np.where(withheld > -math.inf, log_weights, -math.inf)) / 2
    if effective_size(log_weights + most * withheld) >= wanted:
        return most
    low = -80.0
    high = 0.0
    for _ in range(14):
        middle = (low + high) / 2
        enough = effective_size(log_weights + most * math.exp(middle) * withheld) >= wanted
        low, high = (middle, high) if enough else (low, middle)
    return most * math.exp(low)


def _fitted(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Their mean, and a Cholesky factor of their covariance that exists even if they coincide."""
    centre = positions.mean(0)
    covariance = (positions - centre).T @ (positions - centre) / len(positions)
    return centre, np.linalg.cholesky(covariance + np.diag(1e-9 * covariance.diagonal() + 1e-24))


def _distance(new: np.ndarray, old: np.ndarray, root: np.ndarray) -> float:
    """The mean squared Mahalanobis distance, as a share of that between independent draws."""
    return float(np.square(np.linalg.solve(root, (new - old).T)).mean() / 2)


def _chosen(accept: np.ndarray, new: Swarm, old: Swarm) -> Swarm:
    def pick(a: Tree, b: Tree) -> Tree:
        mask = aligned(accept, a)
        return np.where(mask, a, b) if isinstance(a, np.ndarray) else a.where(torch.from_numpy(mask).to(a.device), b)

    return tree_map(pick, new, old)
