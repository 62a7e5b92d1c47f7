"""The tensor engine: a recipe as batched torch, for any device and with autograd.

On an accelerator the loop never waits for the host: every run resamples, and `torch.where` keeps
the result where it was due. On the CPU, where looking at a value is free, it skips what is not needed.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc import laws
from torchsmc.engines.recipe import NEGLIGIBLE, Cloud, Job, Now, Outcome
from torchsmc.engines.transfers import without_waiting
from torchsmc.errors import check_memory
from torchsmc.resampling.differentiable import gather, stop_gradient
from torchsmc.resampling.schemes import SCHEMES
from torchsmc.support import seeds, weighted
from torchsmc.support.tensors import aligned, known_finite, looking, on_host, wide_dtype
from torchsmc.support.trees import Tree, leaves, rebuild, tree_map

_ROWS_AT_ONCE = 256
_BYTES_A_PARTICLE = 64  # the least that a step holds at once


class _Weights(NamedTuple):
    logs: Tensor
    normalised: Tensor
    log_total: Tensor
    """Float64 `[runs, 1]`."""
    sound: bool
    """Whether it is known that no run has just failed."""


class _Tilt(NamedTuple):
    """The weights that resampling goes by. Without a look-ahead they are the particles' own."""

    log_weights: Tensor
    ahead: Tensor | None = None
    log_total: Tensor | None = None
    """What normalising them took away."""


class _Parents(NamedTuple):
    """The particles that are about to move."""

    particles: Tree
    log_weights: Tensor
    ancestors: Tensor


def run(job: Job) -> Outcome:
    """Run every step of the job."""
    _check_size(job, _BYTES_A_PARTICLE * job.runs * job.particles)
    first_stream, *streams = _streams(job)
    now = first_now(job)
    with (
        seeds.seeded(first_stream, job.device),
        laws.unvalidated(),
        looking(),
        without_waiting(job.device),
        job.recipe.given(now.params),
    ):
        particles, log_weights = job.cloud or even_cloud(job, now)
        record = _Record(job, particles, log_weights, now)
        weights = _weigh(log_weights)
        for t, (stream, row) in enumerate(zip(streams, _each_row(job), strict=True), job.first):
            try:
                seeds.reseed(stream, job.device)
                parents, now = _prepare_step(job, particles, weights.normalised, Now(now.lane, now.params, row))
                seeds.reseed(stream + 1, job.device)  # so that the move's numbers do not depend on the resampling
                particles, earned = job.recipe.move(parents.particles, now)
            except (RuntimeError, IndexError) as error:
                job.recipe.explain(error, t)
                raise
            weights = _weigh(parents.log_weights, earned)
            record.add(particles, weights, parents.ancestors, now)
    return record.finish(Cloud(particles, weights.logs))


def even_cloud(job: Job, now: Now) -> Cloud:
    """The recipe's first particles, equally weighted."""
    return Cloud(job.recipe.start(now), now.lane.new_zeros(now.lane.shape, dtype=job.dtype))


def starting(job: Job) -> AbstractContextManager[Now]:
    """`outside_run`, on the random numbers with which `run` would start."""
    return outside_run(job, _streams(job)[0])


class Repeater:
    """An `engines.Repeater` on this engine, where a run costs so much that there is nothing to save."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.rows = tree_map(lambda leaf: leaf.numpy(force=True).astype(np.float64), job.rows)
        self.mean: Tree = None

    @torch.no_grad()
    def __call__(self, flat: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Run the job at these parameters."""
        job = self.job
        sizes = [value.numel() for value in job.params.values()]
        parts = torch.tensor(flat).split(sizes) if sizes else ()
        params = {
            name: part.to(old).view(old.shape) for (name, old), part in zip(job.params.items(), parts, strict=True)
        }
        rows = tree_map(lambda new, old: torch.tensor(new, dtype=old.dtype, device=old.device), self.rows, job.rows)
        outcome = run(replace(job, params=params, rows=rows, keys=keys))
        self.mean = tree_map(lambda leaf: leaf.numpy(force=True), outcome.mean)
        return outcome.log_likelihood.numpy(force=True), outcome.stopped.numpy(force=True)


repeater = Repeater


def first_now(job: Job) -> Now:
    """What `Recipe.start` sees."""
    lane = torch.arange(job.particles, device=job.device).expand(job.runs, -1)
    return Now(lane, {name: value[:, None] for name, value in job.params.items()}, job.first_row)


def now_at(job: Job, now: Now, t: int) -> Now:
    """What a recipe sees of the row at position `t`."""
    return Now(now.lane, now.params, tree_map(lambda leaf: leaf[:, t, None], job.rows))


@contextmanager
def outside_run(job: Job, key: int) -> Iterator[Now]:
    """Lets the recipe's methods be called eagerly, on the stream `key`. Gives what `Recipe.start` sees."""
    now = first_now(job)
    with seeds.seeded(key, job.device), laws.unvalidated(), job.recipe.given(now.params):
        yield now


def _each_row(job: Job) -> Iterator[Tree]:
    """`now_at(...).row` for each step in turn, at a fraction of the cost."""
    for start in range(0, job.steps, _ROWS_AT_ONCE):
        columns = [leaf[:, start : start + _ROWS_AT_ONCE, None].unbind(1) for leaf in leaves(job.rows)]
        yield from (rebuild(job.rows, row) for row in zip(*columns, strict=True))


def _streams(job: Job) -> list[int]:
    """A seed for the start and for each step. The runs share a generator, so the first run's keys decide."""
    keys = job.keys[0].tolist()
    return [(keys[max(t, 0) % len(keys)] + (job.first + t) * seeds.GOLDEN) % 2**64 for t in range(-1, job.steps)]


def _retire(job: Job, particles: Tree, log_weights: Tensor, now: Now) -> tuple[Tree, Tensor]:
    """Give particles of negligible weight none at all, and the best one's state.

    Left alone they can run off until the model overflows, and zero times infinity is NaN in everyone's gradient.
    """
    floor = NEGLIGIBLE * (1 if job.ess_threshold else 100)  # without resampling, weights spread further and recover
    if on_host(log_weights) and float(log_weights.detach().amin()) >= floor:
        return particles, log_weights
    gone = log_weights < floor
    stand_ins = torch.where(gone, log_weights.argmax(-1, keepdim=True), now.lane)
    return gather(particles, stand_ins), log_weights.masked_fill(gone, -math.inf)


def _prepare_step(job: Job, particles: Tree, log_weights: Tensor, now: Now) -> tuple[_Parents, Now]:
    """All that comes before the move: the particles to move, and what the recipe may see of the others."""
    if log_weights.requires_grad or job.resampler is not stop_gradient:
        particles, log_weights = _retire(job, particles, log_weights, now)
    if (pooled := job.recipe.pool(particles, now)) is not None:
        now = now._replace(pooled=weighted.average(log_weights.exp(), pooled)[:, None])
    parents = _select(job, particles, log_weights, now)
    if job.recipe.partners:
        now = _with_partners(now, parents.particles, parents.log_weights)
    return parents, now


def _select(job: Job, particles: Tree, log_weights: Tensor, now: Now) -> _Parents:
    """Resample the runs whose weights are too uneven, and leave the others as they are."""
    unchanged = _Parents(particles, log_weights, now.lane)
    if job.ess_threshold == 0 or job.particles == 1:
        return unchanged

    tilt = _tilt(job, particles, log_weights, now)
    due = _due(job, tilt)
    if due is not None and on_host(due):
        count = int(due.sum())
        if count == 0:
            return unchanged
        if count == job.runs:
            due = None

    resampled = _resample(job, particles, tilt, now)
    if due is None:
        return resampled
    return tree_map(lambda new, old: torch.where(aligned(due, new), new, old), resampled, unchanged)


def _tilt(job: Job, particles: Tree, log_weights: Tensor, now: Now) -> _Tilt:
    ahead = job.recipe.look_ahead(particles, now)
    if ahead is None:
        return _Tilt(log_weights)
    tilted = _weigh(log_weights, ahead)
    return _Tilt(tilted.normalised, ahead, tilted.log_total)


def _due(job: Job, tilt: _Tilt) -> Tensor | None:
    """Which runs resample, `[runs, 1]`, or None if all do. A run does not if its look-ahead rules everything out."""
    usable = None if tilt.log_total is None else tilt.log_total.isfinite()
    if job.ess_threshold >= 1:
        return usable
    sum_of_squares = (2 * tilt.log_weights.detach()).exp().sum(-1, keepdim=True)
    uneven = sum_of_squares > 1 / (job.ess_threshold * job.particles)
    return uneven if usable is None else usable & uneven


def _resample(job: Job, particles: Tree, tilt: _Tilt, now: Now) -> _Parents:
    """Resample every run by its tilted weights, and divide the tilt out so that the likelihood stays unbiased."""
    scheme = functools.partial(_ancestors, job, particles)
    chosen, log_weights, ancestors = job.resampler(particles, tilt.log_weights, scheme)
    if tilt.ahead is not None and tilt.log_total is not None:
        if ancestors is None:  # the resampler made new particles
            ahead: Any = job.recipe.look_ahead(chosen, now)
        else:
            ahead = gather(tilt.ahead.expand_as(log_weights), ancestors)
        corrected = log_weights + tilt.log_total.to(log_weights) - ahead.to(log_weights)
        log_weights = torch.where(ahead > -math.inf, corrected, -math.inf)
    return _Parents(chosen, log_weights, now.lane if ancestors is None else ancestors)


def _ancestors(job: Job, particles: Tree, weights: Tensor) -> Tensor:
    if not job.sort:
        return SCHEMES[job.resampling](weights)
    order = leaves(particles)[0].reshape(*weights.shape, -1)[..., 0].argsort(-1)
    return order.gather(-1, SCHEMES[job.resampling](weights.gather(-1, order)))


def _with_partners(now: Now, particles: Tree, log_weights: Tensor) -> Now:
    runs, count = now.lane.shape
    others = (now.lane + torch.randint(count, (runs, 1), device=now.lane.device)) % count
    return now._replace(partner=gather(particles, others), partner_log_odds=gather(log_weights, others) - log_weights)


def _weigh(before: Tensor, earned: Tensor | None = None) -> _Weights:
    """Add to the log weights. A failed run goes on with equal ones, so that it cannot poison a batch's gradient."""
    logs = before if earned is None else before + earned.to(before.dtype)
    usable = logs
    top, best = logs.max(-1, keepdim=True)
    sound = known_finite(top)
    if not sound:
        if earned is not None:
            logs = logs.masked_fill(logs.isnan() & (before < NEGLIGIBLE), -math.inf)
        top, best = logs.max(-1, keepdim=True)
        usable = torch.where(top.isfinite(), logs, 0.0)
        top = torch.where(top.isfinite(), top, top.detach().masked_fill(top == math.inf, math.nan))
    normalised = usable.log_softmax(-1)
    log_total = top.to(wide_dtype(top.device)) - normalised.gather(-1, best)
    return _Weights(logs, normalised, log_total, sound)


def _check_size(job: Job, size: float) -> None:
    if job.device.type == "cpu":
        check_memory(size, "This filter", "Use fewer particles or runs, or keep less of each step.")


class _Record:
    """Collects what the job asked to keep."""

    def __init__(self, job: Job, particles: Tree, log_weights: Tensor, now: Now) -> None:
        self.job = job
        self.keep = job.keep
        self.sound = True
        self.total = log_weights.new_zeros((job.runs, 1), dtype=wide_dtype(job.device))
        self.lost = now.lane.new_zeros((job.runs, 1))
        """The number of steps from a run's failure on."""
        self.series: dict[str, list[Tree]] = defaultdict(list)
        size = sum(leaf.numel() * leaf.element_size() for leaf in leaves((particles, log_weights, now.lane)))
        _check_size(job, size * (8 + 2 * job.steps * (self.keep.history + self.keep.values)))
        self._add_cloud(particles, log_weights)
        if job.steps == 0:  # one step on a blank row shows the shapes of the empty results
            self._add_summaries(particles, log_weights, now.lane, self.total, now)

    def add(self, particles: Tree, weights: _Weights, ancestors: Tensor, now: Now) -> None:
        total = self.total + weights.log_total
        self.sound = self.sound and weights.sound
        if not self.sound:
            total = torch.where(self.total.isfinite(), total, self.total)
            self.lost = self.lost + ~total.isfinite()
        self.total = total
        self._add_cloud(particles, weights.logs)
        self._add_summaries(particles, weights.normalised, ancestors, weights.log_total, now)

    def _add_cloud(self, particles: Tree, log_weights: Tensor) -> None:
        if self.keep.history:
            self.series["particles"].append(particles)
        if self.keep.history or self.keep.values:
            self.series["log_weights"].append(log_weights)

    def _add_summaries(self, particles: Tree, log_weights: Tensor, ancestors: Tensor, gain: Tensor, now: Now) -> None:
        keep = self.keep
        series = self.series
        if keep.steps or keep.moments:
            weights = log_weights.softmax(-1)
            series["log_predictive"].append(gain[:, 0])
            series["ess"].append(weights.detach().square().sum(-1).reciprocal())
        if keep.moments or keep.values:
            report = self.job.recipe.report(particles, now)
            values = tree_map(lambda leaf: leaf.expand(now.lane.shape + leaf.shape[2:]), report)
        if keep.moments:
            mean, variance = weighted.moments(weights, values)
            series["mean"].append(mean)
            series["variance"].append(variance)
        if keep.values:
            series["values"].append(values)
        if keep.history:
            series["ancestors"].append(ancestors)

    def finish(self, cloud: Cloud) -> Outcome:
        outcome = Outcome(self.total[:, 0], torch.where(self.lost > 0, self.job.steps - self.lost, -1)[:, 0])
        for name, items in self.series.items():
            length = self.job.steps + (name in ("particles", "log_weights"))
            setattr(outcome, name, tree_map(lambda *steps, n=length: torch.stack(steps, 1)[:, :n], *items))
        outcome.cloud = cloud if self.keep.cloud else None
        return outcome
