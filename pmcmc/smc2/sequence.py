"""One run of SMC2, along one series."""

import math
from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pmcmc.chains import generator_for
from pmcmc.population import Members, Population, effective_size, log_likelihoods, log_total, normalised
from pmcmc.smc2.rejuvenation import Rejuvenation, Swarm, even
from pmcmc.target import new_keys
from torchsmc.engines import Job, Keep, Now, Outcome
from torchsmc.errors import check_memory, warn
from torchsmc.filters.recipe import ModelRecipe
from torchsmc.filters.result import statistics, weighted_quantiles
from torchsmc.trees import Tree, leaves, tree_map

_VALUES_A_CALL = 2**21
_SUDDEN = 0.2  # a step that leaves this share of the threshold is tempered
_FEW_DISTINCT = 0.2


class Settings(NamedTuple):
    """Those of `SMC2`."""

    parameter_particles: int
    ess_threshold: float
    max_state_particles: int


class Record(NamedTuple):
    """What is known of each step, `[T, ...]`. A report is a dict of the "state", its "functions" and the "params"."""

    log_predictive: Tensor
    ess: Tensor
    state_particles: Tensor
    moves: Tensor
    mean: Tree
    variance: Tree
    quantiles: dict[float, Tree]


class _Realised(ModelRecipe):
    """Another recipe, whose report is of a state even if its particle is a whole law."""

    def __init__(self, inner: Any, functions: Any) -> None:
        super().__init__(inner.model, inner.layout)
        self.inner, self.functions, self.partners = inner, functions, inner.partners

    def given(self, params: Mapping[str, Tensor]) -> AbstractContextManager[Any]:
        return self.inner.given(params)

    def pool(self, particle: Tree, now: Now) -> Tensor | None:
        return self.inner.pool(particle, now)

    def look_ahead(self, particle: Tree, now: Now) -> Tensor | None:
        return self.inner.look_ahead(particle, now)

    def move(self, particle: Tree, now: Now) -> tuple[Tree, Tensor]:
        return self.inner.move(particle, now)

    def state(self, particle: Tree) -> Tree:
        return self.inner.realise(particle)[0]

    def culprit(self, particle: Tree, now: Now) -> str | None:
        return self.inner.culprit(particle, now)


class Sequence:
    """The weighted swarm after `t` steps. Its random numbers depend on the run and the time alone.

    The filters take many steps in one call. If the weights turn out to have fallen apart on the way, the call is
    repeated up to that step with the same random numbers, so the result is that of taking one step at a time.
    """

    def __init__(self, population: Population, settings: Settings, seed: int, run: int) -> None:
        size = settings.parameter_particles * (200 + 16 * population.filter.particles)
        check_memory(size, "SMC2", "Use fewer particles of either kind.")
        self.population, self.settings, self.seed, self.run, self.t = population, settings, seed, run, 0
        self.keys = new_keys(generator_for(seed, run, -1), settings.parameter_particles)
        self.swarm: Swarm
        self.log_weights: np.ndarray

    def begin(self) -> None:
        """Draw from the prior."""
        work, count = self._work(0), self.settings.parameter_particles
        members = self.population.from_prior(count, work.generator)
        self.swarm = work.filtered(members, self.population.filter.particles)
        self.log_weights = np.where(members.log_prior > -math.inf, even(count), -math.inf)

    def advance(self, levels: list[float], functions: Any) -> Record:
        """Take the rest of the population's steps."""
        self.levels, self.recipe = levels, _Realised(self.population.template.recipe, functions)
        self.collapse: tuple[int, int] | None = None
        records = [self._take(self._next_length())]
        while self.t < self.population.batch.steps:
            records.append(self._take(self._next_length()))
        if self.collapse:
            warn(
                f"The parameter particles collapsed at {self.population.batch.describe_time(self.collapse[0])}: "
                f"{self.collapse[1]} of {len(self.keys)} are distinct. Look for an outlier there, and use more "
                "particles of both kinds."
            )
        return tree_map(lambda *pieces: torch.cat(pieces), *records)

    def _next_length(self) -> int:
        """Short enough that repeating a call costs little beside a rejuvenation, and that its report is small."""
        width = sum(leaf.numel() for leaf in leaves(self.population.batch.layout.state)) + len(self.recipe.functions)
        size = len(self.keys) * width * (self.swarm.state_particles if self.levels else 4)
        return min(max(self.t // 8, 4), max(_VALUES_A_CALL // size, 1), self.population.batch.steps - self.t)

    def _take(self, length: int) -> Record:
        """Up to `length` steps, and the rejuvenation that they call for."""
        job, outcome = self._onwards(self.swarm, length, self.keys)
        log_weights = self.log_weights + _increments(outcome).cumsum(0)
        ess, least = effective_size(log_weights), self.settings.ess_threshold * len(self.keys)
        due = np.flatnonzero((ess > 0) & (ess < least * (1 - 1e-9)))
        sudden = len(due) > 0 and ess[due[0]] < _SUDDEN * least
        if len(due) and (wanted := max(int(due[0]) + 1 - int(sudden), 1)) < length:
            return self._take(wanted)
        self._check(job, outcome, ess)
        work, totals = self._work(self.t + length), log_total(log_weights)
        gains = np.where(ess > 0, np.diff(np.nan_to_num(totals, neginf=0.0), prepend=0.0), -math.inf)
        swarm = _extended(self.swarm, outcome)
        if sudden:
            swarm, last, gains[0] = work.temper(swarm, self.log_weights, lambda members: self._afresh(members, work))
            log_weights = last[None]
        log_weights = normalised(log_weights)
        record = self._record(swarm, log_weights, gains)
        self.swarm, self.t = swarm._replace(withheld=None, report=None), self.t + length
        self.log_weights = log_weights[-1] if length else self.log_weights
        if len(due):
            self._rejuvenate(work)
            record.moves[-1] = work.moves
        return record

    def _rejuvenate(self, work: Rejuvenation) -> None:
        self.swarm = work.renew(self.swarm, self.log_weights, self.settings.max_state_particles)
        self.log_weights, distinct = even(len(self.keys)), len(np.unique(self.swarm.members.position, axis=0))
        if distinct < _FEW_DISTINCT * len(self.keys) and not self.collapse:
            self.collapse = self.t - 1, distinct

    def _work(self, steps: int) -> Rejuvenation:
        return Rejuvenation(self.population, steps, generator_for(self.seed, self.run, steps))

    def _onwards(self, swarm: Swarm, length: int, keys: np.ndarray) -> tuple[Job, Outcome]:
        keep = Keep(steps=True, moments=True, values=bool(self.levels), cloud=True)
        settings = {"recipe": self.recipe, "particles": swarm.state_particles, "cloud": swarm.cloud, "keep": keep}
        job = self.population.job(swarm.members.params, self.t, self.t + length, keys, **settings)
        return job, self.population.run(job)

    def _afresh(self, members: Members, work: Rejuvenation) -> Swarm:
        """New filters that have seen one step more, with that step's likelihood withheld."""
        past = work.filtered(members, self.swarm.state_particles, self.t)
        return _extended(past, self._onwards(past, 1, new_keys(work.generator, len(self.keys)))[1])

    def _check(self, job: Job, outcome: Outcome, ess: np.ndarray) -> None:
        self.population.report_nan(job, outcome, self.log_weights)
        if (ess == 0).any() and (self.t == 0 or self.log_weights.max() > -math.inf):
            time = self.population.batch.describe_time(self.t + int((ess == 0).argmax()))
            warn(
                f"The likelihood is zero: the observation at {time} is impossible for every parameter particle. "
                "Check the data, or use more particles."
            )

    def _record(self, swarm: Swarm, log_weights: np.ndarray, gains: np.ndarray) -> Record:
        """Mix the filters' reports `[members, steps, ...]` by the `log_weights` `[steps, members]`."""
        device, (steps, _) = self.population.template.device, log_weights.shape
        outer = torch.from_numpy(log_weights).to(device)
        means, variances, values, inner = tree_map(lambda leaf: leaf.transpose(0, 1), swarm.report)
        params = tree_map(lambda leaf: leaf.expand(steps, *leaf.shape), swarm.members.params)
        mean, between, _ = statistics(means, [], outer)
        variance = tree_map(torch.add, between, statistics(variances, [], outer)[0])
        mean["params"], variance["params"], found = statistics(params, self.levels, outer)
        quantiles: dict[float, Tree] = {}
        if self.levels:
            joint = (outer[..., None] + inner.log_softmax(-1)).nan_to_num(-math.inf, neginf=-math.inf).flatten(1)
            stacked = tree_map(lambda leaf: weighted_quantiles(leaf.flatten(1, 2), joint, self.levels), values)
            for i, level in enumerate(self.levels):
                quantiles[level] = tree_map(lambda leaf, i=i: leaf[i], stacked) | {"params": found[level]}
        gain, ess = (torch.from_numpy(series).to(device) for series in (gains, effective_size(log_weights)))
        summaries = tree_map(
            lambda leaf: leaf.where((ess > 0)[(..., *[None] * (leaf.ndim - 1))], math.nan), (mean, variance, quantiles)
        )
        counts = torch.full((steps,), swarm.state_particles, device=device)
        return Record(gain, ess, counts, torch.zeros_like(counts), *summaries)


def _increments(outcome: Outcome) -> np.ndarray:
    """The log predictive densities `[steps, members]`, which are `-inf` from a failure on."""
    gains, stopped = outcome.log_predictive.numpy(force=True).T, outcome.stopped.numpy(force=True)
    return np.where((stopped >= 0) & (np.arange(len(gains))[:, None] >= stopped), -math.inf, gains)


def _extended(swarm: Swarm, outcome: Outcome) -> Swarm:
    """The swarm after more steps, whose likelihood it can withhold."""
    gains = np.where(swarm.log_likelihood > -math.inf, log_likelihoods(outcome), -math.inf)
    inner = None if outcome.values is None else outcome.log_weights[:, 1:]
    report = outcome.mean, outcome.variance, outcome.values, inner
    return Swarm(swarm.members, swarm.log_likelihood + gains, outcome.cloud, gains, report)
