"""Finds the twists for a job: a blind pilot run places nodes, and backward and forward passes then take turns.

All of it runs on random numbers of its own that never change. So the twists are a function of the data and the
parameters, and the estimate that uses them is unbiased.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc import engines, laws
from torchsmc.batching.batch import Row
from torchsmc.engines import Job, Keep, Now, Outcome
from torchsmc.filters import moves
from torchsmc.filters.particle.twisted.backward import Fitted, Nodes, backward_job
from torchsmc.filters.particle.twisted.forward import forward_job, spread_of_constants
from torchsmc.filters.particle.twisted.recipe import TwistedRow, twisted_job, twisted_rows
from torchsmc.filters.particle.twisted.twist import Twist
from torchsmc.filters.recipe import ModelRecipe
from torchsmc.support import seeds
from torchsmc.support.tensors import aligned
from torchsmc.support.trees import Tree, leaves, tree_map

_PARTICLES = 64  # of the pilot, the forward passes and the trial
_MOST_PASSES = 30
_SETTLED_MOVE = 1.5  # standard deviations, at the step that moves most; the next move would be far smaller
_SETTLED_RATIO = 2.0  # between the old and the new standard deviations
_PILOT_FLOOR = 0.1  # of an entry's mean variance is added at every step, since a pilot's weights may have collapsed
_RETREAT = 0.25  # what becomes of the spread of nodes at which the model broke down
_ASTRAY = 8.0  # standard deviations from the nodes, beyond which a state belongs to another mode
_LUCK = 5.0  # nats; an unbiased estimate is this much too high less than once in a thousand runs


class Found(NamedTuple):
    """For each distinct run."""

    rows: TwistedRow
    nodes: Nodes
    helps: Tensor
    """Where it does not, the twist in `rows` is flat."""
    possible: Tensor
    """Whether the pilot found the data possible at all."""


class _Watched(NamedTuple):
    x: Tree
    strayed: Tensor


class _Fence(NamedTuple):
    data: Row
    centre: Tensor
    reach: Tensor


class _Pilot(ModelRecipe):
    """The bootstrap filter, whose particles remember if their path has ever left a fence."""

    def start(self, now: Now) -> _Watched:
        return _Watched(super().start(now), torch.zeros_like(now.lane, dtype=now.row.centre.dtype))

    def move(self, particle: _Watched, now: Now) -> tuple[_Watched, Tensor]:
        x, earned = moves.blind(self.model, particle.x, now._replace(row=now.row.data))
        outside = ((laws.as_vector(x) - now.row.centre).abs() > now.row.reach).any(-1)
        return _Watched(x, torch.where(outside, 1.0, particle.strayed)), earned

    def report(self, particle: _Watched, now: Now) -> Any:
        return _Watched(laws.as_vector(particle.x), particle.strayed)


@torch.no_grad()
def find(job: Job, engine: str) -> Found:
    """The twists for a bootstrap filter's job, which must have at least one step."""
    job = for_fitting(job)
    engine = engines.lasting(engine)
    pilot = _pilot(job, engine, None)
    possible = pilot.log_likelihood.isfinite()
    nodes = _pilot_nodes(pilot, job.dtype)
    twists, usable = _fit(job, engine, nodes)
    for _ in range(_MOST_PASSES):
        old = nodes
        nodes = _moved(job, engine, twisted_rows(job.rows, twists, ~possible), old, usable)
        twists, usable = _fit(job, engine, nodes)
        if not (_is_moving(old, nodes) & possible).any():
            break
    helps = possible & _helps(job, engine, twisted_rows(job.rows, twists, ~possible), nodes)
    return Found(twisted_rows(job.rows, twists, ~helps), nodes, helps, possible)


def for_fitting(job: Job) -> Job:
    """The job with one run for all those that differ in their random numbers alone."""
    runs = max(len(leaf) for leaf in leaves((job.rows, dict(job.params), job.cloud)))
    keys = np.full((runs, 1), seeds.stream(0, "twist"), np.uint64)
    rows, params, cloud = tree_map(Tensor.detach, (job.rows, dict(job.params), job.cloud))
    return Job(job.recipe, rows, params, keys, _PARTICLES if cloud is None else job.particles, job.dtype, cloud=cloud)


def _pilot(job: Job, engine: str, nodes: Nodes | None) -> Outcome:
    blind: Any = job.recipe
    if nodes is None:
        size = laws.as_vector(blind.layout.states((1, 1))).shape[-1]
        centre = reach = torch.zeros((1, job.steps, size), dtype=job.dtype, device=job.device)
    else:
        centre = nodes.centre[:, 1:]
        reach = _ASTRAY * nodes.deviations()[:, 1:]
    cloud = job.cloud
    if cloud is not None:
        cloud = cloud._replace(particles=_Watched(cloud.particles, torch.zeros_like(cloud.log_weights)))
    recipe = _Pilot(blind.model, blind.layout)
    rows = _Fence(job.rows, centre, reach)
    return engines.run(replace(job, recipe=recipe, rows=rows, cloud=cloud, keep=Keep(moments=True)), engine)


def _pilot_nodes(pilot: Outcome, dtype: torch.dtype) -> Nodes:
    """From the filtered means and variances. Those of x_1 serve for x_0 too."""
    failed = aligned(pilot.stopped >= 0, pilot.mean.x)
    centre, variance = (
        torch.cat([leaf[:, :1], leaf], 1).masked_fill(failed, 0.0).nan_to_num(0.0, 0.0, 0.0).to(dtype)
        for leaf in (pilot.mean.x, pilot.variance.x)
    )
    variance = variance + _PILOT_FLOOR * variance.mean(1, keepdim=True)
    deviation = variance.sqrt() + spread_of_constants(centre, variance)
    return Nodes(centre, deviation.diag_embed(), deviation.reciprocal().diag_embed())


def _fit(job: Job, engine: str, nodes: Nodes) -> tuple[Twist, Tensor]:
    """The twists of x_0..x_T, and where the model could be evaluated at all the nodes."""
    outcome = engines.run(backward_job(job, nodes), engine)
    failed = outcome.stopped >= 0
    fitted: Fitted = tree_map(lambda leaf: leaf.masked_fill(aligned(failed, leaf), 0.0).flip(1), outcome.mean)
    return Twist(nodes.centre, fitted.slope.to(job.dtype), fitted.root.to(job.dtype)), fitted.usable > 0.5


def _moved(job: Job, engine: str, rows: TwistedRow, old: Nodes, usable: Tensor) -> Nodes:
    outcome = engines.run(forward_job(job, rows, old), engine)
    new = tree_map(lambda leaf: leaf.to(job.dtype), outcome.mean)
    usable = usable & (outcome.stopped < 0)[:, None] & (new.spread + new.whitener).sum((-2, -1)).isfinite()
    if usable.all():
        return new
    retreated = Nodes(old.centre, old.spread * _RETREAT, old.whitener / _RETREAT)
    return tree_map(lambda a, b: torch.where(aligned(usable, a), a, b), new, retreated)


def _is_moving(old: Nodes, new: Nodes) -> Tensor:
    before = old.deviations()
    after = new.deviations()
    settled = (new.centre - old.centre).abs() < _SETTLED_MOVE * after
    settled &= (after < _SETTLED_RATIO * before) & (before < _SETTLED_RATIO * after)
    return ~settled.flatten(1).all(1)


def _helps(job: Job, engine: str, rows: TwistedRow, nodes: Nodes) -> Tensor:
    """Whether a trial run has evener weights than a blind one, and misses no mass that the blind one finds.

    A twist that has locked onto one of several modes gives estimates that are steady, and nearly always too low.
    """
    trial = engines.run(replace(twisted_job(job, rows), keep=Keep(steps=True)), engine)
    blind = _pilot(job, engine, nodes)
    excess = blind.log_likelihood - trial.log_likelihood
    elsewhere = excess + blind.mean.strayed[:, -1].log()
    return (excess < _LUCK) & (elsewhere < -_LUCK) & (_unevenness(trial, job) <= _unevenness(blind, job))


def _unevenness(outcome: Outcome, job: Job) -> Tensor:
    """The log of the share of the sample that is lost, summed over the times of resampling and the end."""
    share = outcome.ess / job.particles
    counted = share < job.ess_threshold
    counted[:, -1] = True
    return -torch.where(counted, share, 1.0).log().sum(1)
