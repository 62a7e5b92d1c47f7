"""Particle marginal Metropolis-Hastings."""

import math
from typing import Any

import numpy as np

from pmcmc import diagnostics
from pmcmc.chains import Draw, State
from pmcmc.posterior import Posterior
from pmcmc.proposal import Proposal
from pmcmc.sampler import Sampler
from pmcmc.target import Point, Target, new_keys
from torchsmc.filters.base import Filter

_PATIENCE = 25  # in warm-up only, a lucky estimate that has held the chain this long is drawn again


class _Kernel:
    def __init__(self, target: Target, warmup: int) -> None:
        self.target, self.space, self.warmup = target, target.space, warmup

    def start(self, generator: np.random.Generator) -> State:
        point = self.target.dispersed_start(generator)
        proposal = Proposal.start(point.position, 0.1 * self.target.prior.reach, self.warmup)
        return {"point": point._asdict(), "proposal": proposal.state, "rejections": 0}

    def step(self, state: State, iteration: int, generator: np.random.Generator) -> Draw:
        point, proposal = Point(**state["point"]), Proposal(state["proposal"])
        position, log_odds, kind = proposal.propose(point.position, iteration, generator)
        candidate = self.target.evaluate(position, new_keys(generator))
        log_odds += candidate.log_density - point.log_density
        accepted = -generator.exponential() < log_odds
        point, state["rejections"] = (candidate, 0) if accepted else (point, state["rejections"] + 1)
        if iteration < self.warmup:
            proposal.learn(iteration, kind, position, candidate.log_density, log_odds, point.position)
            if state["rejections"] >= _PATIENCE:
                again = self.target.evaluate(point.position, new_keys(generator))
                point, state["rejections"] = again if math.isfinite(again.log_density) else point, 0
        state["point"] = point._asdict()
        return {"values": point.values, "log_likelihood": point.log_likelihood, "accepted": accepted}


class PMMH(Sampler):
    """Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010).

    Samples the parameters that have priors, exactly for any number of particles. With an exact filter it is
    plain Metropolis-Hastings. The proposal tunes itself during warm-up, and the model is left unchanged.
    """

    def __init__(self, filter: Filter) -> None:
        if not isinstance(filter, Filter):
            raise TypeError(f"PMMH takes a filter, as in PMMH(BootstrapFilter(model)), not a {type(filter).__name__}.")
        super().__init__(filter)

    def kernel(self, y: Any, inputs: Any, warmup: int) -> _Kernel:
        """The Markov transition for these data."""
        return _Kernel(Target(self.filter, y, inputs), warmup)

    def check(self, posterior: Posterior, kernel: _Kernel, generator: np.random.Generator) -> None:
        """Warn if the likelihood is too noisy."""
        centre = kernel.space.unconstrain(posterior.mean()).numpy()
        diagnostics.check_noise(kernel.target.noise(centre, generator), self.filter.particles)
