"""Forecasts, by simulating the model onwards from a filter's particles."""

import math

import torch
from torch import Tensor

from torchsmc import laws
from torchsmc.batching.calls import observation_law
from torchsmc.batching.simulation import Simulation, continue_paths
from torchsmc.engines import Cloud, tensor
from torchsmc.errors import check_memory
from torchsmc.filters import failures
from torchsmc.filters.moves import LEAD
from torchsmc.filters.paths import Paths
from torchsmc.filters.result import Forecast, observation_names, summarise
from torchsmc.filters.task import Task
from torchsmc.resampling.differentiable import gather
from torchsmc.resampling.schemes import uniforms
from torchsmc.step import Step
from torchsmc.support import seeds
from torchsmc.support.tensors import wide_dtype
from torchsmc.support.trees import Tree, leaves
from torchsmc.support.weighted import invert


def from_cloud(task: Task, cloud: Cloud, paths: int, seed: int, levels: list[float], score: bool) -> Forecast:
    """Forecast the batch's steps. With `score`, its rows hold the observations that came to pass."""
    batch = task.batch
    future, observations, dead = simulate(task, cloud, paths, seed)
    scores = failures.blank_runs(_log_score(future), dead) if score else None
    states, observations = failures.blank_runs((future.states, observations), dead)
    drawn = Simulation(states, batch.layout.unpacked(observations))
    reals = (leaf.dtype for leaf in leaves(drawn[::-1]) if leaf.is_floating_point())
    dtype = next(reals, torch.get_default_dtype())
    of_states = future.summary(task.recipe.functions, levels, dtype, dead)
    of_observations = summarise({"state": drawn.observations, "functions": {}}, levels, batch.shape, dtype, batch.index)
    of_observations.names = observation_names(batch)
    return Forecast(
        states=of_states,
        observations=of_observations,
        paths=batch.unflatten(drawn),
        log_score=batch.unflatten(scores),
    )


def simulate(task: Task, cloud: Cloud, paths: int, seed: int) -> tuple[Paths, Tensor, Tensor]:
    """Paths over the batch's steps, their packed observations, and the runs that had no particle left to start from."""
    job = task.job
    batch = task.batch
    recipe = task.recipe
    if job.device.type == "cpu":
        check_memory(48 * job.runs * paths * max(job.steps, 1), "The forecast", "Ask for fewer steps or paths.")
    cloud, dead = failures.revived(cloud)
    with tensor.outside_run(job, seeds.stream(seed, "forecast origins")):
        weights = cloud.log_weights.softmax(-1)
        x, carried = recipe.realise(gather(cloud.particles, invert(weights, uniforms(weights, paths))))
    states, observations = continue_paths(recipe.model, batch, x, paths, seeds.stream(seed, "forecast"), carried)
    first = batch.rows.previous[:, None, :1]
    previous = torch.cat([first.expand(job.runs, paths, *first.shape[2:]), observations], 2)[:, :, : batch.steps]
    return Paths(batch, states, carried, previous), observations, dead


def _log_score(future: Paths) -> Tensor:
    """The density of each of the batch's outcomes, averaged over the paths; earlier outcomes are not used."""
    layout = future.batch.layout

    def log_density(x: Tree, step: Step, y: Tensor) -> Tensor:
        return laws.log_observed(observation_law(layout.subject, x, step), y, LEAD)

    with layout.aside():
        terms = future.along(log_density, future.batch.rows.y)
    return terms.to(wide_dtype(terms.device)).logsumexp(1) - math.log(terms.shape[1])
