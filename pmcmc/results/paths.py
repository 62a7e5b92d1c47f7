"""Latent paths and forecasts with the parameters integrated out, from any posterior's draws."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pmcmc.targets.population import Population, log_likelihoods, report_nan
from pmcmc.targets.streams import generator_of, new_keys
from torchsmc.batching.batch import Batch
from torchsmc.batching.probe import Layout
from torchsmc.batching.space import ParameterSpace
from torchsmc.engines import Cloud, Keep, Outcome
from torchsmc.errors import check_count, check_memory, warn
from torchsmc.filters import resuming, rolling
from torchsmc.filters.base import Filter
from torchsmc.filters.exact.kalman import KalmanFilter, one_step_law
from torchsmc.filters.particle.twisted.task import TwistedTask
from torchsmc.filters.paths import Paths
from torchsmc.filters.recipe import ModelRecipe, ModelWrapper
from torchsmc.filters.result import Forecast
from torchsmc.filters.task import Task
from torchsmc.resampling.differentiable import gather
from torchsmc.structured import gaussian
from torchsmc.support import seeds
from torchsmc.support.host import converted, widest_on
from torchsmc.support.trees import Tree, leaves, rebuild, tree_map
from torchsmc.support.weighted import invert

Values = dict[str, Tensor]
_HISTORY_A_CALL = 2**23  # particles times steps
_STEPS_A_PIECE = 64
_STATES_A_VALUE = 32
_PREDICTIONS_A_VALUE = 32


class _Joint(ModelWrapper):
    """To simulate from: the particle is one of another recipe's, and the parameters that it was filtered under."""

    def realise(self, particle: Tree) -> tuple[Tree, Values]:
        inner, values = particle
        with self.model.using(values):
            return self.inner.realise(inner)[0], tree_map(lambda leaf: leaf.to(self.model.dtype), values)


class Mixture(Filter):
    """Stands for a filter at many values of the parameters. It forecasts from a cloud made by `joint_cloud`."""

    is_exact = False
    _takes_diffuse_start = True  # it begins where the filter has ended

    def __init__(self, filter: Filter) -> None:
        super().__init__(filter.model, filter.engine)
        self.filter = filter

    @property
    def working_dtype(self) -> torch.dtype:
        """The filter's."""
        return self.filter.working_dtype

    def recipe(self, layout: Layout) -> ModelRecipe:
        """The filter's, with each particle's parameters beside it."""
        return _Joint(self.filter.recipe(layout))


def joint_cloud(values: Values, log_weights: np.ndarray, filters: Cloud, generator: np.random.Generator) -> Cloud:
    """One run's cloud, with a few particles from each of the weighted `filters`, which ran at these `values`."""
    like = filters.log_weights
    points = (np.arange(_STATES_A_VALUE) + generator.random((len(like), 1))) / _STATES_A_VALUE
    states = gather(filters.particles, invert(like.softmax(-1).nan_to_num(1.0), widest_on(like.device, points)))
    carried = tree_map(lambda leaf: leaf.to(like).repeat_interleave(_STATES_A_VALUE, 0)[None], values)
    shares = torch.from_numpy(log_weights.repeat(_STATES_A_VALUE)).to(like)
    return Cloud((tree_map(lambda leaf: leaf.flatten(0, 1)[None], states), carried), shares[None])


@torch.no_grad()
def smoothed_paths(
    filter: Filter, draws: Mapping[str, Tensor], y: Any, inputs: Any, paths: int, seed: int | None, **options: Any
) -> Paths:
    """Latent paths, each smoothed under another of the `draws` `[chains, draws, ...]`.

    With a particle filter they carry a smoother's bias, which falls as one over the number of particles.
    """
    generator = generator_of("posterior paths", seeds.resolve(seed))
    batch = filter.bind(y, inputs=inputs).batch
    values = spread_over(draws, check_count("paths", paths), generator)
    return paths_at(
        filter, batch, {name: value[None] for name, value in values.items()}, y, inputs, generator, **options
    )


def kept_paths(batch: Batch, draws: Mapping[str, Tensor], paths: Tree, numbers: Tensor) -> Paths:
    """A Gibbs sampler's own `paths` `[chains, kept, *batch, T, *state]`, which go with the draws of these `numbers`."""
    states = []
    for leaf, like in zip(leaves(paths), leaves(batch.layout.state), strict=True):
        by_run = leaf.flatten(0, 1).reshape(leaf.shape[:2].numel(), batch.runs, batch.steps, *like.shape)
        states.append(
            converted(
                by_run.transpose(0, 1), like.device, batch.rows.y.dtype if like.is_floating_point() else like.dtype
            )
        )
    values = {name: value[:, numbers].flatten(0, 1)[None] for name, value in draws.items()}
    return Paths(batch, rebuild(batch.layout.state, states), as_params_of(batch, values))


def as_params_of(batch: Batch, values: Values) -> Values:
    """Values of some parameters in the batch's dtype and on its device."""
    like = batch.params
    return {name: converted(value, like[name].device, like[name].dtype) for name, value in values.items()}


def paths_at(
    filter: Filter,
    batch: Batch,
    values: Values,
    y: Any,
    inputs: Any,
    generator: np.random.Generator,
    known: Values | None = None,
    **options: Any,
) -> Paths:
    """One path for each of `values` `[runs or 1, paths, ...]`. `known` are `params=`."""
    runs, count = leaves(values)[0].shape[:2]
    shape = batch.shape if runs > 1 else (1,) * len(batch.shape)
    by_path = {name: value.transpose(0, 1).reshape(count, *shape, *value.shape[2:]) for name, value in values.items()}
    size = sum(leaf.numel() * leaf.element_size() for leaf in leaves(batch.layout.state))
    check_memory(2 * size * count * batch.runs * batch.steps, "The paths", "Ask for fewer paths.")
    most = max(_HISTORY_A_CALL // (batch.runs * (batch.steps + 1) * max(filter.particles, 16)), 1)

    def by_run(leaf: Tensor) -> Tensor:
        return leaf.flatten(1, len(shape) + 1).transpose(0, 1)

    parts = []
    for start in range(0, count, most):
        params = (known or {}) | {name: value[start : start + most] for name, value in by_path.items()}
        drawn = filter.sample_paths(y, 1, params, inputs, seed=int(new_keys(generator)[0]), **options)
        parts.append(tree_map(by_run, drawn))
    return Paths(batch, tree_map(lambda *pieces: torch.cat(pieces, 1), *parts), as_params_of(batch, values))


@torch.no_grad()
def forecast(
    filter: Filter,
    draws: Mapping[str, Tensor],
    data: Any,
    data_inputs: Any,
    steps: int,
    /,
    inputs: Any = None,
    seed: int | None = None,
    *,
    parameter_draws: int = 500,
    **options: Any,
) -> Forecast:
    """The posterior predictive law of the `steps` steps after `data`, given the `draws` `[chains, draws, ...]`.

    The data are filtered under `parameter_draws` of them. The other arguments are those of `Filter.forecast`:
    `inputs` are those of the coming steps.
    """
    check_count("steps", steps, minimum=0)
    seed = seeds.resolve(seed)
    generator = generator_of("posterior forecast", seed)
    values = spread_over(draws, check_count("parameter_draws", parameter_draws), generator)

    task = filter.bind(data, inputs=data_inputs)
    space = ParameterSpace(filter.model, draws)
    clouds = [_filtered(Population(task, space, run), values, generator) for run in range(task.batch.runs)]

    zeros = torch.zeros(task.batch.runs)
    outcome = Outcome(zeros, zeros, cloud=tree_map(lambda *runs: torch.cat(runs), *clouds), engine=filter.engine)
    mixture = Mixture(filter)
    state = resuming.advanced(mixture.start(seed=0), task.batch, outcome)  # which filters no more
    return mixture.forecast(state, steps, inputs, seeds.stream(seed, "posterior predictive"), **options)


def one_step_ahead(filter: Filter, task: Task, draws: Mapping[str, Tensor], count: int, seed: int) -> Iterator[Tensor]:
    """Draws `[runs, paths, steps, *observation]` of each observation given the earlier ones, a stretch at a time.

    The filter's task is run under `count` of the `draws`.
    """
    generator = generator_of("posterior predictions", seed)
    runs = task.batch.runs
    task = task.blind() if isinstance(task, TwistedTask) else task
    values = as_params_of(task.batch, spread_over(draws, count, generator))
    rows, params = tree_map(
        lambda leaf: leaf if len(leaf) == 1 else leaf.repeat_interleave(count, 0), (task.batch.rows, task.batch.params)
    )
    params |= {name: torch.cat([value] * runs) for name, value in values.items()}
    batch = replace(task.batch, shape=(*task.batch.shape, count), rows=rows, params=params)
    task = replace(task, batch=batch).with_job(
        rows=rows, params=params, keys=new_keys(generator, runs * count)[:, None]
    )
    if isinstance(filter, KalmanFilter):
        pieces = _from_normal_laws(task, generator)
    else:
        pieces = rolling.one_step(task, rolling.stretches(task, range(batch.steps)), _PREDICTIONS_A_VALUE, seed)
    return (drawn.unflatten(0, (runs, count)).flatten(1, 2) for drawn in pieces)


def _from_normal_laws(task: Task, generator: np.random.Generator) -> Iterator[Tensor]:
    """Entry by entry, from a Kalman filter's exact predictions; NaN while a diffuse start leaves them no law."""
    mean, covariance = one_step_law(task)[0]
    spread = gaussian.diagonal(covariance).clamp(min=0).sqrt().nan_to_num(math.nan, math.nan)
    shape = (len(mean), _PREDICTIONS_A_VALUE, -1, *task.batch.layout.observation)
    for centre, scale in zip(mean.split(_STEPS_A_PIECE, 1), spread.split(_STEPS_A_PIECE, 1), strict=True):
        noise = widest_on(mean.device, generator.standard_normal((*shape[:2], *centre.shape[1:])))
        yield (centre[:, None] + scale[:, None] * noise).reshape(shape)


def _filtered(population: Population, values: Values, generator: np.random.Generator) -> Cloud:
    """The joint cloud of one series after all its steps."""
    count = len(leaves(values)[0])
    task = population.task(values, 0, population.batch.steps, new_keys(generator, count), keep=Keep(cloud=True))
    outcome = population.run(task)
    report_nan(task, outcome, np.zeros(count))
    alive = log_likelihoods(outcome) > -np.inf
    if not alive.all():
        advice = "Use more particles." if population.particles > 1 else "Check that they are from this model and data."
        warn(f"The filter failed under {count - alive.sum()} of {count} draws, left out. {advice}")
    return joint_cloud(values, np.where(alive, 0.0, -np.inf), outcome.cloud, generator)


def spread_over(draws: Mapping[str, Tensor], count: int, generator: np.random.Generator) -> Values:
    """`count` of the draws, evenly spaced along the chains and then shuffled."""
    check_memory(64 * count, "The paths", "Ask for fewer.")
    pooled = {name: value.flatten(0, 1) for name, value in draws.items()}
    total = len(leaves(pooled)[0])
    places = ((np.arange(count) + generator.random()) * (total / count)).astype(np.int64).clip(max=total - 1)
    places = generator.permutation(places)
    return {name: value[places] for name, value in pooled.items()}
