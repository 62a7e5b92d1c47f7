"""Forecasts, by simulating the model onwards from a filter's particles."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchsmc import laws
from torchsmc.batching.batch import Batch
from torchsmc.batching.calls import observation_law
from torchsmc.batching.simulation import Simulation, continue_paths
from torchsmc.engines import Cloud, tensor
from torchsmc.errors import check_memory
from torchsmc.filters import failures
from torchsmc.filters.recipe import LEAD, along
from torchsmc.filters.result import Forecast, summarise
from torchsmc.filters.task import Task
from torchsmc.model import Model
from torchsmc.resampling.differentiable import gather
from torchsmc.resampling.schemes import uniforms
from torchsmc.support import seeds
from torchsmc.support.tensors import wide_dtype
from torchsmc.support.trees import leaves, tree_map
from torchsmc.support.weighted import invert


def from_cloud(task: Task, cloud: Cloud, paths: int, seed: int, levels: list[float], score: bool) -> Forecast:
    """Forecast the batch's steps. With `score`, its rows hold the observations that came to pass."""
    job = task.job
    batch = task.batch
    recipe = task.recipe
    if job.device.type == "cpu":
        check_memory(48 * job.runs * paths * max(job.steps, 1), "The forecast", "Ask for fewer steps or paths.")
    cloud, dead = failures.revived(cloud)
    with tensor.outside_run(job, seeds.stream(seed, "forecast origins")):
        weights = cloud.log_weights.softmax(-1)
        x, carried = recipe.realise(gather(cloud.particles, invert(weights, uniforms(weights, paths))))
    drawn = continue_paths(recipe.model, batch, x, paths, seeds.stream(seed, "forecast"), carried)
    functions = recipe.functions_along(drawn.states, batch.params, carried)
    scores = _log_score(recipe.model, batch, drawn, carried) if score else None
    drawn, functions, scores = failures.blank_runs((drawn, functions, scores), dead)
    drawn = drawn._replace(observations=batch.layout.unpacked(drawn.observations))
    forecast = from_paths(drawn, batch.shape, levels, batch.index, functions)
    forecast.log_score = batch.unflatten(scores)
    return forecast


def from_paths(
    drawn: Simulation, shape: tuple[int, ...], levels: list[float], index: Any = None, functions: Any = None
) -> Forecast:
    """Summarise equally weighted paths `[runs, paths, steps, ...]`, whose runs make the batch `shape`."""
    reals = (leaf.dtype for leaf in leaves(drawn[::-1]) if leaf.is_floating_point())
    dtype = next(reals, torch.get_default_dtype())
    return Forecast(
        states=summarise({"state": drawn.states, "functions": functions or {}}, levels, shape, dtype, index),
        observations=summarise({"state": drawn.observations, "functions": {}}, levels, shape, dtype, index),
        paths=tree_map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), drawn),
    )


def _log_score(model: Model, batch: Batch, drawn: Simulation, carried: Mapping[str, Tensor]) -> Tensor:
    """The density of each outcome, averaged over the paths; earlier outcomes are not used."""
    rows = batch.rows
    simulated = drawn.observations
    runs, paths, steps = simulated.shape[:3]
    first = rows.previous[:, None, :1].expand(runs, paths, *rows.previous[:, :1].shape[1:])
    previous = torch.cat([first, simulated], 2)[:, :, :steps]

    def log_density(x: Any, previous: Tensor, y: Tensor, t: Tensor, input: Any) -> Tensor:
        return laws.log_observed(observation_law(model, x, batch.layout.step_after(previous, t, input)), y, LEAD)

    shared = tree_map(lambda leaf: leaf[:, None], (rows.y, rows.t, rows.input))
    with batch.layout.aside():
        terms = along(model, log_density, (drawn.states, previous, *shared), batch.params, carried)
    return terms.to(wide_dtype(terms.device)).logsumexp(1) - math.log(paths)
