"""The Metropolis steps inside a Gibbs sampler, for the parameters that have no conjugate law given the path."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pmcmc.moves.proposal import Proposal
from pmcmc.targets.prior import Prior

_STEPS_A_COORDINATE = 3
_START_SPREAD = 0.3


class Metropolis:
    """A random walk on the coordinates `moving` of a position, which tunes itself for `warmup` iterations."""

    def __init__(self, prior: Prior, moving: np.ndarray, warmup: int) -> None:
        self.prior = prior
        self.moving = moving
        self.warmup = warmup
        self.steps = _STEPS_A_COORDINATE * len(moving)

    def start(self, position: np.ndarray) -> dict[str, Any]:
        """The tuning, for a chain's state."""
        scales = 0.1 * self.prior.reach[self.moving]
        return Proposal.start(position[self.moving], scales, self.warmup * self.steps, conditional=True).state

    def move(
        self,
        log_complete: Callable[[np.ndarray], float],
        position: np.ndarray,
        tuning: dict[str, Any],
        iteration: int,
        generator: np.random.Generator,
    ) -> np.ndarray:
        """The position after this iteration's steps. `log_complete` takes natural-scale values."""

        def log_density(position: np.ndarray) -> float:
            log_prior, values = self.prior(position)
            return log_prior + log_complete(values) if log_prior > -math.inf else -math.inf

        proposal = Proposal(tuning)
        moving = self.moving
        here = log_density(position)
        for count, slack in enumerate(generator.standard_exponential(self.steps), iteration * self.steps):
            candidate = position.copy()
            candidate[moving], log_odds, kind = proposal.propose(position[moving], count, generator)
            log_odds += (there := log_density(candidate)) - here
            if log_odds > -slack:
                position = candidate
                here = there
            if iteration < self.warmup:
                proposal.learn(count, kind, candidate[moving], there, log_odds, position[moving])
        return position


def dispersed(prior: Prior, generator: np.random.Generator) -> np.ndarray:
    """A position near the model's own values that the prior allows, different for each chain."""
    offset = _START_SPREAD * prior.reach * generator.standard_normal(len(prior.reach))
    while not math.isfinite(prior(prior.centre + offset)[0]):
        offset /= 2
    return prior.centre + offset
