"""One filter at many values of the parameters at once, and the weights of those values."""

import math
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn

import numpy as np
import torch
from torch import Tensor

from pmcmc.target import new_keys
from torchsmc import engines, seeds
from torchsmc.batch import Batch
from torchsmc.engines import Job, Keep, Outcome
from torchsmc.errors import ModelError, warn
from torchsmc.filters import failures
from torchsmc.filters.base import Filter
from torchsmc.resampling.schemes import invert
from torchsmc.space import ParameterSpace
from torchsmc.trees import tree_map

_SUSPECT_SHARE = 0.25  # of the weight; overflow in a prior's tail explains less NaN than this


class Members(NamedTuple):
    """Values of the parameters, a row each."""

    position: np.ndarray
    log_prior: np.ndarray
    """With the Jacobian. A member that the prior rules out has `-inf`, and is filtered at the model's own values."""
    params: dict[str, Tensor]
    """Float64, on the natural scale."""


class Population:
    """Runs a filter over one series of a batch, with a run for each member. Other parameters keep their values."""

    def __init__(self, filter: Filter, space: ParameterSpace, batch: Batch, run: int, engine: str) -> None:
        rows, params = tree_map(lambda leaf: leaf[run % len(leaf), None], (batch.rows, batch.params))
        self.batch = replace(batch, shape=(), rows=rows, params=params)
        self.filter, self.space, self.engine = filter, space, engines.lasting(engine)
        self.template, self.centre = filter._job(self.batch, 0, Keep()), space.current()
        self.known = {name: value[0].double() for name, value in params.items() if name not in space.params}

    def from_prior(self, count: int, generator: np.random.Generator) -> Members:
        """Independent draws."""
        with seeds.seeded(int(new_keys(generator)[0]), self.template.device), self.space.model.using(self.known):
            return self.at(self.space.unconstrain(self.space.sample_prior((count,))).numpy(force=True))

    def at(self, position: np.ndarray) -> Members:
        """The members at these positions."""
        points = torch.from_numpy(position).to(self.template.device)
        with self.space.model.using(self.known):
            log_prior = self.space.log_prior(points)
        possible = log_prior.isfinite()
        points = torch.where(possible[:, None], points, self.centre.to(points))
        log_prior = torch.where(possible, log_prior, -math.inf)
        return Members(points.numpy(force=True), log_prior.numpy(force=True), self.space.constrain(points))

    def job(self, values: dict[str, Tensor], start: int, stop: int, keys: np.ndarray, **settings: Any) -> Job:
        """The job at these parameter values for the steps from `start` to `stop`. `settings` replace its fields."""
        template = self.template
        params = {**template.params, **{name: value.to(template.dtype) for name, value in values.items()}}
        rows = tree_map(lambda leaf: leaf[:, start:stop], template.rows)
        return replace(template, rows=rows, params=params, keys=keys[:, None], first=start, **settings)

    def run(self, job: Job) -> Outcome:
        """Run a job, and leave its failed runs to the caller."""
        outcome, self.engine = self.filter._execute(job, self.engine)
        return outcome

    def report_nan(self, job: Job, outcome: Outcome, log_weights: np.ndarray) -> None:
        """NaN in a few runs is taken for overflow. In many it earns a warning, and in all it is an error."""
        totals = outcome.log_likelihood.numpy(force=True)
        broken = np.isnan(totals) & (log_weights > -math.inf)
        if broken.any() and (share := np.exp(normalised(log_weights))[broken].sum()) > _SUSPECT_SHARE:
            try:
                self._raise_nan(job, outcome, int(broken.argmax()))
            except ModelError as error:
                if not np.isfinite(totals + log_weights).any():
                    raise
                warn(f"{share:.0%} of the parameters' values gave NaN, and count as impossible. One case: {error}")

    def _raise_nan(self, job: Job, outcome: Outcome, run: int) -> NoReturn:
        batch = replace(self.batch.window(job.first, job.first + job.steps), params=dict(job.params))
        failures.raise_nan(job, run, int(outcome.stopped[run]), batch, self.engine)


def log_likelihoods(outcome: Outcome) -> np.ndarray:
    """Each run's, with `-inf` for those that failed in any way."""
    totals = outcome.log_likelihood.numpy(force=True)
    return np.where(np.isfinite(totals), totals, -math.inf)


def log_total(log_weights: np.ndarray) -> Any:
    """The logarithm of the sum of the weights, over the last dimension."""
    return torch.from_numpy(log_weights).logsumexp(-1).numpy()[()]


def normalised(log_weights: np.ndarray) -> np.ndarray:
    """Log weights whose exponentials sum to one over the last dimension, unless they are all zero."""
    return log_weights - np.nan_to_num(log_total(log_weights), neginf=0.0)[..., None]


def effective_size(log_weights: np.ndarray) -> Any:
    """Over the last dimension; zero if all the weights are."""
    weights = np.exp(normalised(log_weights))
    return weights.sum(-1) / np.maximum(np.square(weights).sum(-1), 1e-300)


def resample(log_weights: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """`count` indices in increasing order, by systematic resampling."""
    points = torch.from_numpy((np.arange(count) + generator.random()) / count)
    return invert(torch.from_numpy(np.exp(normalised(log_weights))), points).numpy()
