"""Particle marginal Metropolis-Hastings."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmcmc import diagnostics
from pmcmc.chains import Draw, generator_for, run_chains
from pmcmc.posterior import Posterior
from pmcmc.proposal import Proposal
from pmcmc.target import Point, Target, new_keys
from torchsmc import seeds
from torchsmc.errors import check_count
from torchsmc.filters.base import Filter

_PATIENCE = 25  # in warm-up only, a lucky estimate that has held the chain this long is drawn again


@dataclass
class _State:
    point: Point
    proposal: Proposal
    rejections: int = 0


class _Kernel:
    def __init__(self, target: Target, warmup: int) -> None:
        self.target, self.warmup = target, warmup

    def start(self, generator: np.random.Generator) -> _State:
        point = self.target.dispersed_start(generator)
        return _State(point, Proposal.start(point.position, 0.1 * self.target.prior.reach, self.warmup))

    def step(self, state: _State, iteration: int, generator: np.random.Generator) -> Draw:
        position, log_odds, kind = state.proposal.propose(state.point.position, iteration, generator)
        candidate = self.target.evaluate(position, new_keys(generator))
        log_odds += candidate.log_density - state.point.log_density
        accepted = -generator.exponential() < log_odds
        state.point, state.rejections = (candidate, 0) if accepted else (state.point, state.rejections + 1)
        if iteration < self.warmup:
            state.proposal.learn(iteration, kind, position, candidate.log_density, log_odds, state.point.position)
            if state.rejections >= _PATIENCE:
                again = self.target.evaluate(state.point.position, new_keys(generator))
                state.point, state.rejections = again if math.isfinite(again.log_density) else state.point, 0
        return {"values": state.point.values, "log_likelihood": state.point.log_likelihood, "accepted": accepted}


class PMMH:
    """Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010).

    Samples the parameters that have priors, exactly for any number of particles. With an exact filter it is
    plain Metropolis-Hastings. The proposal tunes itself during warm-up, and the model is left unchanged.
    """

    def __init__(self, filter: Filter) -> None:
        if not isinstance(filter, Filter):
            raise TypeError(f"PMMH takes a filter, as in PMMH(BootstrapFilter(model)), not a {type(filter).__name__}.")
        self.filter = filter

    def sample(
        self,
        y: Any,
        *,
        draws: int = 5000,
        warmup: int = 1000,
        chains: int = 2,
        inputs: Any = None,
        seed: int | None = None,
        progress: bool = True,
    ) -> Posterior:
        """Run `chains` chains in parallel from dispersed starts, and keep `draws` of each after `warmup`.

        A batch of series counts as independent series that share the parameters.
        """
        draws, chains = check_count("draws", draws), check_count("chains", chains)
        warmup, seed = check_count("warmup", warmup, minimum=0), seeds.resolve(seed)
        target = Target(self.filter, y, inputs)
        kept = run_chains(
            _Kernel(target, warmup), draws=draws, warmup=warmup, chains=chains, seed=seed, progress=progress
        )
        posterior = Posterior.from_flat(target.space, kept.pop("values"), kept)
        diagnostics.check_chains(posterior)
        centre = target.space.unconstrain(posterior.mean()).numpy()
        diagnostics.check_noise(target.noise(centre, generator_for(seed, chains, 0)), self.filter.particles)
        return posterior
