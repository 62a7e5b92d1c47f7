"""The tensor engine: a recipe as batched torch, for any device and with autograd.

On an accelerator the loop never waits for the host: every run resamples, and `torch.where` keeps
the result where it was due. On the CPU, where looking at a value is free, it skips what is not needed.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc import laws, seeds
from torchsmc.engines.recipe import NEGLIGIBLE, Cloud, Evaluator, Job, Now, Outcome
from torchsmc.engines.transfers import without_waiting
from torchsmc.errors import check_memory
from torchsmc.resampling.differentiable import gather, stop_gradient
from torchsmc.resampling.schemes import SCHEMES, wide_dtype
from torchsmc.trees import Tree, leaves, rebuild, tree_map

_ROWS_AT_ONCE = 256


class _Weights(NamedTuple):
    logs: Tensor
    normalised: Tensor
    log_total: Tensor
    """Float64 `[runs, 1]`."""
    sound: bool
    """Whether it is known that no run has just failed."""


def run(job: Job) -> Outcome:
    """Run every step of the job."""
    recipe, device = job.recipe, job.device
    _check_size(job, 64 * job.runs * job.particles)
    streams = _streams(job)
    now = first_now(job)
    with (
        seeds.seeded(streams[0], device),
        laws.unvalidated(),
        laws.looking(),
        without_waiting(device),
        recipe.given(now.params),
    ):
        particles, log_weights = job.cloud or (recipe.start(now), now.lane.new_zeros(now.lane.shape, dtype=job.dtype))
        record = _Record(job, particles, log_weights, now)
        normalised = _weigh(log_weights).normalised
        for stream, row in zip(streams[1:], _each_row(job), strict=True):
            seeds.reseed(stream, device)
            now = Now(now.lane, now.params, row)
            if normalised.requires_grad or job.resampler is not stop_gradient:
                particles, normalised = _retire(job, particles, normalised, now)
            if (pooled := recipe.pool(particles, now)) is not None:
                now = now._replace(pooled=_average(normalised.exp(), pooled)[:, None])
            particles, normalised, ancestors = _select(job, particles, normalised, now)
            if recipe.partners:
                now = _with_partners(now, particles, normalised)
            seeds.reseed(stream + 1, device)  # so that the move's numbers do not depend on whether it resampled
            particles, earned = recipe.move(particles, now)
            log_weights, normalised, _, _ = weights = _weigh(normalised, earned)
            record.add(particles, weights, ancestors, now)
    return record.finish(Cloud(particles, log_weights))


def evaluator(job: Job) -> Evaluator:
    """The job as a function of its parameters and keys."""
    sizes = [value.numel() for value in job.params.values()]

    def evaluate(flat: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        parts = torch.tensor(flat).split(sizes) if sizes else ()
        params = {
            name: part.to(old).view(old.shape) for (name, old), part in zip(job.params.items(), parts, strict=True)
        }
        with torch.no_grad():
            outcome = run(replace(job, params=params, keys=keys))
        return outcome.log_likelihood.numpy(force=True), outcome.stopped.numpy(force=True)

    return evaluate


def first_now(job: Job) -> Now:
    """What `Recipe.start` sees."""
    lane = torch.arange(job.particles, device=job.device).expand(job.runs, -1)
    return Now(lane, {name: value[:, None] for name, value in job.params.items()})


def now_at(job: Job, now: Now, t: int) -> Now:
    """What a recipe sees of the row at position `t`."""
    return Now(now.lane, now.params, tree_map(lambda leaf: leaf[:, t, None], job.rows))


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
    if _on_host(log_weights) and float(log_weights.detach().amin()) >= floor:
        return particles, log_weights
    gone = log_weights < floor
    stand_ins = torch.where(gone, log_weights.argmax(-1, keepdim=True), now.lane)
    return gather(particles, stand_ins), log_weights.masked_fill(gone, -math.inf)


def _select(job: Job, particles: Tree, log_weights: Tensor, now: Now) -> tuple[Tree, Tensor, Tensor]:
    """Resample the runs whose weights are too uneven. The weights returned keep the likelihood unbiased."""
    if job.ess_threshold == 0 or job.particles == 1:
        return particles, log_weights, now.lane
    ahead = job.recipe.look_ahead(particles, now)
    tilted, tilt = (log_weights, None) if ahead is None else _weigh(log_weights, ahead)[1:3]
    due = None if tilt is None else tilt.isfinite()
    if job.ess_threshold < 1:
        uneven = (2 * tilted.detach()).exp().sum(-1, keepdim=True) > 1 / (job.ess_threshold * job.particles)
        due = uneven if due is None else due & uneven
    if due is not None and _on_host(due):
        if (count := int(due.sum())) == 0:
            return particles, log_weights, now.lane
        due = None if count == job.runs else due
    chosen, fresh, ancestors = job.resampler(particles, tilted, lambda weights: _ancestors(job, particles, weights))
    if ahead is not None and tilt is not None:
        ahead = job.recipe.look_ahead(chosen, now) if ancestors is None else gather(ahead.expand_as(tilted), ancestors)
        assert ahead is not None
        fresh = torch.where(ahead > -math.inf, fresh + tilt.to(fresh) - ahead.to(fresh), -math.inf)
    ancestors = now.lane if ancestors is None else ancestors
    if due is None:
        return chosen, fresh, ancestors
    kept = (particles, log_weights, now.lane)
    return tree_map(lambda new, old: torch.where(_trailing(due, new), new, old), (chosen, fresh, ancestors), kept)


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
    logs = usable = before if earned is None else before + earned.to(before.dtype)
    top, best = logs.max(-1, keepdim=True)
    if not (sound := laws.known_finite(top)):
        logs = logs if earned is None else logs.masked_fill(logs.isnan() & (before < NEGLIGIBLE), -math.inf)
        top, best = logs.max(-1, keepdim=True)
        usable = torch.where(top.isfinite(), logs, 0.0)
        top = torch.where(top.isfinite(), top, top.detach().masked_fill(top == math.inf, math.nan))
    normalised = usable.log_softmax(-1)
    return _Weights(logs, normalised, top.to(wide_dtype(top.device)) - normalised.gather(-1, best), sound)


def _on_host(tensor: Tensor) -> bool:
    """Whether reading the tensor's value costs no wait."""
    return tensor.is_cpu and type(tensor) is Tensor


def _trailing(tensor: Tensor, like: Tensor) -> Tensor:
    return tensor[(..., *[None] * (like.ndim - tensor.ndim))]


def _average(weights: Tensor, values: Tensor) -> Tensor:
    weights = _trailing(weights.to(wide_dtype(weights.device)), values)
    return (weights * torch.where(weights > 0, values, 0)).sum(1) / weights.sum(1)


def _check_size(job: Job, size: float) -> None:
    if job.device.type == "cpu":
        check_memory(size, "This filter", "Use fewer particles or runs, or keep less of each step.")


class _Record:
    """Collects what the job asked to keep."""

    def __init__(self, job: Job, particles: Tree, log_weights: Tensor, now: Now) -> None:
        self.job, self.keep, self.sound = job, job.keep, True
        self.total = log_weights.new_zeros((job.runs, 1), dtype=wide_dtype(job.device))
        self.lost = now.lane.new_zeros((job.runs, 1))
        """The number of steps from a run's failure on."""
        self.series: dict[str, list[Tree]] = defaultdict(list)
        size = sum(leaf.numel() * leaf.element_size() for leaf in leaves((particles, log_weights, now.lane)))
        _check_size(job, size * (8 + 2 * job.steps * (self.keep.history + self.keep.values)))
        self._add_cloud(particles, log_weights)
        if job.steps == 0:  # one step on blank rows shows the shapes of the empty results
            rows = tree_map(lambda leaf: leaf.new_zeros((len(leaf), 1, *leaf.shape[2:])), job.rows)
            self._add_summaries(particles, log_weights, now.lane, self.total, now._replace(row=rows))

    def add(self, particles: Tree, weights: _Weights, ancestors: Tensor, now: Now) -> None:
        total, self.sound = self.total + weights.log_total, self.sound and weights.sound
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
        keep, series = self.keep, self.series
        if keep.steps or keep.moments:
            weights = log_weights.softmax(-1)
            series["log_predictive"].append(gain[:, 0])
            series["ess"].append(weights.detach().square().sum(-1).reciprocal())
        if keep.moments or keep.values:
            report = self.job.recipe.report(particles, now)
            values = tree_map(lambda leaf: leaf.expand(now.lane.shape + leaf.shape[2:]), report)
        if keep.moments:
            mean = tree_map(lambda leaf: _average(weights, leaf), values)
            series["mean"].append(mean)
            series["variance"].append(tree_map(lambda leaf, m: _spread(weights, leaf, m), values, mean))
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


def _spread(weights: Tensor, values: Tensor, mean: Tensor) -> Tensor:
    deviations = torch.where(_trailing(weights, values) > 0, values.to(mean.dtype) - mean[:, None], 0.0)
    return _average(weights, deviations.square())
