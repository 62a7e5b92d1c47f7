"""One filter at many values of the parameters at once, and the weights of those values."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pmcmc.targets.streams import new_keys
from torchsmc import engines
from torchsmc.batching.space import ParameterSpace
from torchsmc.engines import Outcome
from torchsmc.errors import ModelError, warn
from torchsmc.filters.task import Task
from torchsmc.support import seeds
from torchsmc.support.host import CPU, as_if_on_cpu, in_float64
from torchsmc.support.weighted import invert

_SUSPECT_SHARE = 0.25  # of the weight; overflow in a prior's tail explains less NaN than this


class Members(NamedTuple):
    """Values of the parameters, a row each."""

    position: np.ndarray
    log_prior: np.ndarray
    """With the Jacobian. A member that the prior rules out has `-inf`, and is filtered at the model's own values."""
    params: dict[str, Tensor]
    """On the natural scale, in float64 on the CPU."""


class Population:
    """Runs a filter over one series of a task, with a run for each member. Other parameters keep their values."""

    def __init__(self, task: Task, space: ParameterSpace, run: int) -> None:
        self.template = task.series(run)
        self.batch = self.template.batch
        self.device = task.job.device
        self.engine = engines.lasting(task.engine)
        self.space = space
        self.centre = space.current()
        params = self.batch.params
        self.known = {name: in_float64(value[0]) for name, value in params.items() if name not in space.params}

    @property
    def particles(self) -> int:
        """The filter's own number."""
        return self.template.job.particles

    def from_prior(self, count: int, generator: np.random.Generator) -> Members:
        """Independent draws."""
        key = int(new_keys(generator)[0])
        with seeds.seeded(key, CPU), as_if_on_cpu(self.device), self.space.model.using(self.known):
            values = self.space.sample_prior((count,))
        return self.at(self.space.unconstrain(values).numpy(force=True))

    def at(self, position: np.ndarray) -> Members:
        """The members at these positions."""
        points = torch.from_numpy(position)
        with self.space.model.using(self.known):
            log_prior = self.space.log_prior(points)
        possible = log_prior.isfinite()
        points = torch.where(possible[:, None], points, self.centre)
        log_prior = torch.where(possible, log_prior, -math.inf)
        return Members(points.numpy(force=True), log_prior.numpy(force=True), self.space.constrain(points))

    def task(self, values: dict[str, Tensor], start: int, stop: int, keys: np.ndarray, **settings: Any) -> Task:
        """The task at these parameter values for the steps from `start` to `stop`. `settings` go to its job."""
        return self.template.window(start, stop).at(values, keys[:, None]).with_job(**settings).on(self.engine)

    def run(self, task: Task) -> Outcome:
        """Run a task, and leave its failed runs to the caller. Later tasks stay on the engine that ran it."""
        outcome = task.run(report=False)
        self.engine = outcome.engine
        return outcome


def report_nan(task: Task, outcome: Outcome, log_weights: np.ndarray) -> None:
    """NaN in a few runs is taken for overflow. In many it earns a warning, and in all it is an error."""
    totals = outcome.log_likelihood.numpy(force=True)
    broken = np.isnan(totals) & (log_weights > -math.inf)
    if broken.any() and (share := np.exp(normalised(log_weights))[broken].sum()) > _SUSPECT_SHARE:
        run = int(broken.argmax())
        try:
            task.on(outcome.engine).raise_nan(run, int(outcome.stopped[run]))
        except ModelError as error:
            if not np.isfinite(totals + log_weights).any():
                raise
            warn(f"{share:.0%} of the parameters' values gave NaN, and count as impossible. One case: {error}")


def log_likelihoods(outcome: Outcome) -> np.ndarray:
    """Each run's, with `-inf` for those that failed in any way."""
    totals = in_float64(outcome.log_likelihood).numpy()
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
