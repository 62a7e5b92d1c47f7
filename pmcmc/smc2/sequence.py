"""One run of SMC2, along one series."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pmcmc.smc2.rejuvenation import Rejuvenation, Swarm, even
from pmcmc.targets.population import (
    Members,
    Population,
    effective_size,
    log_likelihoods,
    log_total,
    normalised,
    report_nan,
)
from pmcmc.targets.streams import generator_of, new_keys
from torchsmc.engines import Keep, Now, Outcome
from torchsmc.errors import check_memory, warn
from torchsmc.filters.recipe import ModelRecipe, ModelWrapper
from torchsmc.filters.task import Task
from torchsmc.support import weighted
from torchsmc.support.host import in_float64, widest_on
from torchsmc.support.tensors import aligned
from torchsmc.support.trees import Tree, leaves, tree_map
from torchsmc.support.weighted import Statistics, statistics

_VALUES_A_CALL = 2**21
_SUDDEN = 0.2  # a step that leaves this share of the threshold is tempered
_FEW_DISTINCT = 0.2


class Settings(NamedTuple):
    """Those of `SMC2`."""

    parameter_particles: int
    ess_threshold: float
    max_state_particles: int

    @property
    def kinds(self) -> str:
        """The particles whose number the user can change, for advice. An exact filter has none of its own."""
        return "parameter particles" if self.max_state_particles == 1 else "particles of both kinds"


class Record(NamedTuple):
    """What is known of each step, `[T, ...]`. A report is a dict of the "state", its "functions" and the "params"."""

    log_predictive: Tensor
    ess: Tensor
    state_particles: Tensor
    moves: Tensor
    statistics: Statistics


class _Stretch(NamedTuple):
    """Some steps of all the filters, before it is known whether they stand."""

    task: Task
    outcome: Outcome
    log_weights: np.ndarray
    """Of the parameter particles after each step, `[steps, members]`."""
    ess: np.ndarray
    due: int | None
    """The first step that calls for a rejuvenation."""
    sudden: bool
    """Whether that step would leave so few particles that it must be tempered."""

    @property
    def steps(self) -> int:
        return len(self.ess)

    @property
    def standing(self) -> int:
        """How many steps can be kept. A sudden one is taken alone."""
        if self.due is None:
            return self.steps
        return max(self.due, 1) if self.sudden else self.due + 1


class _Realised(ModelWrapper):
    """Another recipe, whose report is of a state even if its particle is a whole law."""

    def __init__(self, inner: ModelRecipe, functions: Any) -> None:
        super().__init__(inner)
        self.functions = functions

    def state(self, particle: Tree) -> Tree:
        return self.inner.realise(particle)[0]

    def report(self, particle: Tree, now: Now) -> dict[str, Tree]:
        return ModelRecipe.report(self, particle, now)


class Sequence:
    """The weighted swarm after `t` steps. Its random numbers depend on the run and the time alone.

    The filters take many steps in one call. If the weights turn out to have fallen apart on the way, the call is
    repeated up to that step with the same random numbers, so the result is that of taking one step at a time.
    """

    def __init__(self, population: Population, settings: Settings, seed: int, run: int) -> None:
        size = settings.parameter_particles * (200 + 16 * population.particles)
        check_memory(size, "SMC2", f"Use fewer {settings.kinds}.")
        self.population = population
        self.settings = settings
        self.seed = seed
        self.run = run
        self.t = 0
        self.keys = new_keys(generator_of("SMC2", seed, run, -1), settings.parameter_particles)
        self.swarm: Swarm
        self.log_weights: np.ndarray

    def begin(self) -> None:
        """Draw from the prior."""
        work = self._work(0)
        count = self.settings.parameter_particles
        members = self.population.from_prior(count, work.generator)
        self.swarm = work.filtered(members, self.population.particles)
        self.log_weights = np.where(members.log_prior > -math.inf, even(count), -math.inf)

    def advance(self, levels: list[float], functions: Any, stop: int | None = None) -> Record:
        """Take the population's steps up to `stop`, or all the rest."""
        stop = self.population.batch.steps if stop is None else stop
        self.levels = levels
        self.recipe = _Realised(self.population.template.recipe, functions)
        self.collapse: tuple[int, int] | None = None
        records = [self._take(min(self._next_length(), stop - self.t))]
        while self.t < stop:
            records.append(self._take(min(self._next_length(), stop - self.t)))
        if self.collapse:
            warn(
                f"The parameter particles collapsed at {self.population.batch.describe_time(self.collapse[0])}: "
                f"{self.collapse[1]} of {len(self.keys)} are distinct. Look for an outlier there, and use more "
                f"{self.settings.kinds}."
            )
        return tree_map(lambda *pieces: torch.cat(pieces), *records)

    def _next_length(self) -> int:
        """Short enough that repeating a call costs little beside a rejuvenation, and that its report is small."""
        width = sum(leaf.numel() for leaf in leaves(self.population.batch.layout.state)) + len(self.recipe.functions)
        size = len(self.keys) * width * (self.swarm.state_particles if self.levels else 4)
        return min(max(self.t // 8, 4), max(_VALUES_A_CALL // size, 1))

    def _take(self, length: int) -> Record:
        """Up to `length` steps, and the rejuvenation that they call for."""
        stretch = self._try(length)
        while stretch.standing < stretch.steps:
            stretch = self._try(stretch.standing)
        self._check(stretch)

        work = self._work(self.t + stretch.steps)
        swarm = _extended(self.swarm, stretch.outcome)
        if stretch.sudden:
            swarm, tempered, gain = work.temper(swarm, self.log_weights, lambda members: self._afresh(members, work))
            log_weights = normalised(tempered[None])
            gains = np.array([gain])
        else:
            log_weights = normalised(stretch.log_weights)
            gains = _evidence_gains(stretch)
        record = self._record(swarm, log_weights, gains)

        self.swarm = swarm._replace(withheld=None, report=None)
        self.t += stretch.steps
        if stretch.steps:
            self.log_weights = log_weights[-1]
        if stretch.due is not None:
            self._rejuvenate(work)
            record.moves[-1] = work.moves
        return record

    def _try(self, length: int) -> _Stretch:
        """Run the filters on, and see where the parameter particles' weights first become too uneven."""
        task, outcome = self._onwards(self.swarm, length, self.keys)
        log_weights = self.log_weights + _increments(outcome).cumsum(0)
        ess = effective_size(log_weights)
        least = self.settings.ess_threshold * len(self.keys)
        too_few = (ess > 0) & (ess < least * (1 - 1e-9))  # equal weights must not fall short by rounding
        due = int(too_few.argmax()) if too_few.any() else None
        sudden = due is not None and bool(ess[due] < _SUDDEN * least)
        return _Stretch(task, outcome, log_weights, ess, due, sudden)

    def _rejuvenate(self, work: Rejuvenation) -> None:
        self.swarm = work.renew(self.swarm, self.log_weights, self.settings.max_state_particles)
        self.log_weights = even(len(self.keys))
        distinct = len(np.unique(self.swarm.members.position, axis=0))
        if distinct < _FEW_DISTINCT * len(self.keys) and not self.collapse:
            self.collapse = self.t - 1, distinct

    def _work(self, steps: int) -> Rejuvenation:
        return Rejuvenation(self.population, steps, generator_of("SMC2", self.seed, self.run, steps))

    def _onwards(self, swarm: Swarm, length: int, keys: np.ndarray) -> tuple[Task, Outcome]:
        keep = Keep(steps=True, moments=True, values=bool(self.levels), cloud=True)
        settings = {"recipe": self.recipe, "particles": swarm.state_particles, "cloud": swarm.cloud, "keep": keep}
        task = self.population.task(swarm.members.params, self.t, self.t + length, keys, **settings)
        return task, self.population.run(task)

    def _afresh(self, members: Members, work: Rejuvenation) -> Swarm:
        """New filters that have seen one step more, with that step's likelihood withheld."""
        past = work.filtered(members, self.swarm.state_particles, self.t)
        return _extended(past, self._onwards(past, 1, new_keys(work.generator, len(self.keys)))[1])

    def _check(self, stretch: _Stretch) -> None:
        report_nan(stretch.task, stretch.outcome, self.log_weights)
        ess = stretch.ess
        if (ess == 0).any() and (self.t == 0 or self.log_weights.max() > -math.inf):
            time = self.population.batch.describe_time(self.t + int((ess == 0).argmax()))
            warn(
                f"The likelihood is zero: the observation at {time} is impossible for every parameter particle. "
                f"Check the data, or use more {self.settings.kinds}."
            )

    def _record(self, swarm: Swarm, log_weights: np.ndarray, gains: np.ndarray) -> Record:
        """What the user sees of these steps, given the parameter particles' `log_weights` `[steps, members]`."""
        device = self.population.device
        ess = widest_on(device, effective_size(log_weights))
        found = _mixed(swarm, widest_on(device, log_weights), self.levels)
        found = tree_map(lambda leaf: leaf.where(aligned(ess > 0, leaf), math.nan), found)
        counts = torch.full(ess.shape, swarm.state_particles, device=device)
        return Record(widest_on(device, gains), ess, counts, torch.zeros_like(counts), found)


def _mixed(swarm: Swarm, log_weights: Tensor, levels: list[float]) -> Statistics:
    """The statistics of the filters' reports and of the parameters, under the `log_weights` `[steps, members]`."""
    means, variances, values, inner_log_weights = tree_map(lambda leaf: leaf.transpose(0, 1), swarm.report)
    mean, between, _ = statistics(means, [], log_weights)
    within = statistics(variances, [], log_weights).mean
    found = Statistics(mean, tree_map(torch.add, between, within), {})
    if levels:
        joint = (log_weights[..., None] + inner_log_weights.log_softmax(-1)).nan_to_num(-math.inf, neginf=-math.inf)
        values = tree_map(lambda leaf: leaf.flatten(1, 2), values)
        found = found._replace(quantiles=weighted.quantiles(joint.flatten(1), values, levels))

    params = tree_map(lambda leaf: leaf.to(log_weights).expand(len(log_weights), *leaf.shape), swarm.members.params)
    of_params = statistics(params, levels, log_weights)
    found.mean["params"] = of_params.mean
    found.variance["params"] = of_params.variance
    for level, report in found.quantiles.items():
        report["params"] = of_params.quantiles[level]
    return found


def _evidence_gains(stretch: _Stretch) -> np.ndarray:
    """The log predictive density of each step, with the parameters integrated out."""
    totals = np.nan_to_num(log_total(stretch.log_weights), neginf=0.0)
    return np.where(stretch.ess > 0, np.diff(totals, prepend=0.0), -math.inf)


def _increments(outcome: Outcome) -> np.ndarray:
    """The log predictive densities `[steps, members]`, which are `-inf` from a failure on."""
    gains = in_float64(outcome.log_predictive).numpy().T
    stopped = outcome.stopped.numpy(force=True)
    return np.where((stopped >= 0) & (np.arange(len(gains))[:, None] >= stopped), -math.inf, gains)


def _extended(swarm: Swarm, outcome: Outcome) -> Swarm:
    """The swarm after more steps, whose likelihood it can withhold."""
    gains = np.where(swarm.log_likelihood > -math.inf, log_likelihoods(outcome), -math.inf)
    inner = None if outcome.values is None else outcome.log_weights[:, 1:]
    report = outcome.mean, outcome.variance, outcome.values, inner
    return Swarm(swarm.members, swarm.log_likelihood + gains, outcome.cloud, gains, report)
