"""Forecasts from many points of one series. One pass of the filter serves them all, and they run as one batch."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.engines import Cloud, Keep
from torchsmc.filters import failures, forecasting
from torchsmc.filters.task import Task
from torchsmc.support import seeds
from torchsmc.support.trees import leaves, tree_map

_PARTICLES_A_PIECE = 2**20
_VALUES_A_PIECE = 2**20


class Stretch(NamedTuple):
    """What a filter knew before each of some consecutive steps, and how well it foresaw them."""

    steps: range
    cloud: Cloud
    """`[runs, steps, N, ...]`."""
    log_predictive: Tensor
    """`[runs, steps]`."""


def stretches(task: Task, steps: range) -> Iterator[Stretch]:
    """Run the filter to the end of these consecutive steps."""
    job = task.job
    cloud = task.window(0, steps.start).with_job(keep=Keep(cloud=True)).run().cloud if steps.start else job.cloud
    rest = task.window(steps.start, steps.stop).with_job(cloud=cloud, keep=Keep(steps=True, history=True))
    for start, stop, outcome in rest.in_pieces(_PARTICLES_A_PIECE // (job.runs * job.particles)):
        before = tree_map(lambda leaf: leaf[:, :-1], Cloud(outcome.particles, outcome.log_weights))
        yield Stretch(steps[start:stop], before, outcome.log_predictive)


def forecasts(task: Task, stretch: Stretch, origins: range, paths: int, seed: int) -> Iterator[Tensor]:
    """Observations `[runs, paths, a few origins, horizon, *observation]`, from those `origins` that the stretch has.

    An origin is the first step that its forecast has not seen, and the horizon is the gap between them.
    """
    runs = task.job.runs
    layout = task.batch.layout
    width = layout.observation.numel() + sum(leaf.numel() for leaf in leaves(layout.state))
    most = max(_VALUES_A_PIECE // (runs * paths * origins.step * width), 1)
    due = origins[bisect_left(origins, stretch.steps.start) : bisect_left(origins, stretch.steps.stop)]
    for some in (due[start : start + most] for start in range(0, len(due), most)):
        places = [origin - stretch.steps.start for origin in some]
        cloud = tree_map(lambda leaf, places=places: leaf[:, places].flatten(0, 1), stretch.cloud)
        key = seeds.stream(seed, "rolling forecasts", some.start)
        _, observations, dead = forecasting.simulate(_as_runs(task, some), cloud, paths, key)
        yield failures.blank_runs(observations, dead).unflatten(0, (runs, -1)).transpose(1, 2)


def one_step(task: Task, found: Iterable[Stretch], paths: int, seed: int) -> Iterator[Tensor]:
    """Draws `[runs, paths, a few steps, *observation]` of each observation given the earlier ones."""
    for stretch in found:
        for observations in forecasts(task, stretch, stretch.steps, paths, seed):
            yield observations[:, :, :, 0]


def _as_runs(task: Task, origins: range) -> Task:
    """A task with a run for each of this one's runs and each origin, over the steps up to the next origin."""
    job = task.job
    lead = (job.runs, len(origins))
    places = torch.tensor([range(origin, origin + origins.step) for origin in origins], device=job.device)

    def flat(leaf: Tensor) -> Tensor:
        return leaf.expand(lead + leaf.shape[2:]).flatten(0, 1)

    rows = tree_map(lambda leaf: flat(leaf[:, places]), task.batch.rows)
    params = {name: flat(value[:, None]) for name, value in task.batch.params.items()}
    batch = replace(task.batch, shape=(lead[0] * lead[1],), rows=rows, params=params, index=None, times=None)
    return Task(batch, replace(job, rows=rows, params=params, keys=job.keys.repeat(len(origins), 0)), task.engine)
