"""Forecasts from many points of one series. One pass of the filter serves them all, and they run as one batch."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.engines import Cloud, Keep
from torchsmc.filters import failures, forecasting
from torchsmc.filters.task import Task
from torchsmc.support import seeds
from torchsmc.support.trees import tree_map

_PARTICLES_A_PIECE = 2**20
_DRAWS_A_PIECE = 2**19

Clouds = Iterator[tuple[range, Cloud]]
"""Stretches of steps, each with the particles `[runs, steps, N, ...]` that have seen all before each step."""


class Ahead(NamedTuple):
    """Forecasts from some origins. An origin is the first step that its forecast has not seen."""

    origins: range
    observations: Tensor
    """`[runs, paths, origins, horizon, *observation]`."""
    log_score: Tensor | None
    """`[runs, origins, horizon]`."""


def clouds_before(task: Task, steps: range) -> Clouds:
    """Run the filter up to the last of these consecutive steps."""
    job = task.job
    cloud = task.window(0, steps.start).with_job(keep=Keep(cloud=True)).run().cloud if steps.start else job.cloud
    rest = task.window(steps.start, steps.stop).with_job(cloud=cloud, keep=Keep(steps=True, history=True))
    for start, stop, outcome in rest.in_pieces(_PARTICLES_A_PIECE // (job.runs * job.particles)):
        yield steps[start:stop], tree_map(lambda leaf: leaf[:, :-1], Cloud(outcome.particles, outcome.log_weights))


def forecasts(task: Task, clouds: Clouds, horizon: int, paths: int, seed: int, *, score: bool) -> Iterator[Ahead]:
    """Forecasts of `horizon` steps, end to end from the first of the clouds, a few at a time."""
    runs = task.job.runs
    width = task.batch.layout.observation.numel()
    most = max(_DRAWS_A_PIECE // (runs * paths * horizon * width), 1)
    following = None
    for steps, cloud in clouds:
        due = range(steps.start if following is None else following, steps.stop, horizon)
        following = due.start + len(due) * horizon
        for origins in (due[start : start + most] for start in range(0, len(due), most)):
            places = [origin - steps.start for origin in origins]
            before = tree_map(lambda leaf, places=places: leaf[:, places].flatten(0, 1), cloud)
            key = seeds.stream(seed, "rolling forecasts", origins.start)
            future, observations, dead = forecasting.simulate(_as_runs(task, origins, horizon), before, paths, key)
            found = failures.blank_runs((observations, forecasting.log_score(future) if score else None), dead)
            observations, scores = tree_map(lambda leaf: leaf.unflatten(0, (runs, -1)), found)
            yield Ahead(origins, observations.transpose(1, 2), scores)


def _as_runs(task: Task, origins: range, horizon: int) -> Task:
    """A task of `horizon` steps, with a run for each of this one's runs and each origin."""
    job = task.job
    lead = (job.runs, len(origins))
    places = torch.tensor([range(origin, origin + horizon) for origin in origins], device=job.device)

    def flat(leaf: Tensor) -> Tensor:
        return leaf.expand(lead + leaf.shape[2:]).flatten(0, 1)

    rows = tree_map(lambda leaf: flat(leaf[:, places]), task.batch.rows)
    params = {name: flat(value[:, None]) for name, value in task.batch.params.items()}
    batch = replace(task.batch, shape=(lead[0] * lead[1],), rows=rows, params=params, index=None, times=None)
    return Task(batch, replace(job, rows=rows, params=params, keys=job.keys.repeat(len(origins), 0)), task.engine)
