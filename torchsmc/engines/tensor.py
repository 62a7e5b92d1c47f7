"""The tensor engine: a recipe as batched torch, for any device and with autograd.

On an accelerator the loop never waits for the host: every run resamples, and `torch.where` keeps
the result where it was due.
"""

import math
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmc import laws, seeds
from torchsmc.engines.recipe import NEGLIGIBLE, Cloud, Evaluator, Job, Now, Outcome
from torchsmc.errors import check_memory
from torchsmc.resampling.schemes import SCHEMES, wide_dtype
from torchsmc.trees import Tree, leaves, tree_map


def run(job: Job) -> Outcome:
    """Run every step of the job."""
    recipe, device = job.recipe, job.device
    _check_size(job, 64 * job.runs * job.particles)
    streams = _streams(job)
    with seeds.seeded(streams[0], device), laws.unvalidated(), recipe.given((now := first_now(job)).params):
        particles, log_weights = job.cloud or (recipe.start(now), now.lane.new_zeros(now.lane.shape, dtype=job.dtype))
        record = _Record(job, particles, log_weights, now)
        for t in range(job.steps):
            seeds.reseed(streams[t + 1], device)
            now = now_at(job, now, t)
            log_weights = _normalised(log_weights)
            if (pooled := recipe.pool(particles, now)) is not None:
                now = now._replace(pooled=_average(log_weights.exp(), pooled)[:, None])
            particles, log_weights, ancestors = _select(job, particles, log_weights, now)
            if recipe.partners:
                now = _with_partners(now, particles, log_weights)
            particles, earned = recipe.move(particles, now)
            log_weights = _reweighted(log_weights, earned)
            record.add(particles, log_weights, ancestors, now)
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


def gather(particles: Tree, indices: Tensor) -> Tree:
    """The particles `[runs, N, ...]` at `indices` `[runs, M]`."""

    def pick(leaf: Tensor) -> Tensor:
        return leaf.gather(1, _trailing(indices, leaf).expand(indices.shape + leaf.shape[2:]))

    return tree_map(pick, particles)


def _streams(job: Job) -> list[int]:
    """A seed for the start and for each step. The runs share a generator, so the first run's keys decide."""
    keys = job.keys[0].tolist()
    return [(keys[max(t, 0) % len(keys)] + (job.first + t) * seeds.GOLDEN) % 2**64 for t in range(-1, job.steps)]


def _select(job: Job, particles: Tree, log_weights: Tensor, now: Now) -> tuple[Tree, Tensor, Tensor]:
    """Resample the runs whose weights are too uneven. The weights returned keep the likelihood unbiased."""
    if job.ess_threshold == 0 or job.particles == 1:
        return particles, log_weights, now.lane
    ahead = job.recipe.look_ahead(particles, now)
    tilted = log_weights if ahead is None else _reweighted(log_weights, ahead)
    weights = tilted.detach().softmax(-1)
    due = weights.square().sum(-1, keepdim=True) * (job.ess_threshold * job.particles) > (job.ess_threshold < 1)
    if weights.device.type == "cpu" and type(due) is Tensor and not due.any():
        return particles, log_weights, now.lane
    with seeds.seeded(torch.initial_seed() + 1, job.device):  # so that the move's numbers do not depend on `due`
        weights = weights.nan_to_num(1.0)
        if job.sort:
            order = leaves(particles)[0].reshape(*weights.shape, -1)[..., 0].argsort(-1)
            ancestors = order.gather(-1, SCHEMES[job.resampling](weights.gather(-1, order)))
        else:
            ancestors = SCHEMES[job.resampling](weights)
    ancestors = torch.where(due, ancestors, now.lane)
    fresh: Any = -math.log(job.particles)
    if ahead is not None:
        fresh = fresh + tilted.logsumexp(-1, keepdim=True) - ahead.to(tilted).expand_as(tilted).gather(-1, ancestors)
    return gather(particles, ancestors), torch.where(due, fresh, log_weights), ancestors


def _with_partners(now: Now, particles: Tree, log_weights: Tensor) -> Now:
    runs, count = now.lane.shape
    others = (now.lane + torch.randint(count, (runs, 1), device=now.lane.device)) % count
    return now._replace(partner=gather(particles, others), partner_log_odds=gather(log_weights, others) - log_weights)


def _reweighted(log_weights: Tensor, earned: Tensor) -> Tensor:
    total = log_weights + earned.to(log_weights)
    return total.masked_fill(total.isnan() & (log_weights < NEGLIGIBLE), -math.inf)


def _normalised(log_weights: Tensor) -> Tensor:
    """A failed run carries on with equal weights, so that it cannot poison the batch's gradient."""
    return torch.where(log_weights.amax(-1, keepdim=True).isfinite(), log_weights, 0.0).log_softmax(-1)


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
        self.job, self.keep, self.wide = job, job.keep, wide_dtype(job.device)
        self.total = log_weights.new_zeros(job.runs, dtype=self.wide)
        self.lasted = now.lane.new_zeros(job.runs)
        self.series: dict[str, list[Tree]] = defaultdict(list)
        size = sum(leaf.numel() * leaf.element_size() for leaf in leaves((particles, log_weights, now.lane)))
        _check_size(job, size * (8 + 2 * job.steps * (self.keep.history + self.keep.values)))
        self._add_cloud(particles, log_weights)
        if job.steps == 0:  # one step on blank rows shows the shapes of the empty results
            rows = tree_map(lambda leaf: leaf.new_zeros((len(leaf), 1, *leaf.shape[2:])), job.rows)
            self._add_summaries(particles, log_weights, now.lane, self.total, now._replace(row=rows))

    def add(self, particles: Tree, log_weights: Tensor, ancestors: Tensor, now: Now) -> None:
        top = log_weights.detach().amax(-1)
        usable = top.isfinite()
        relative = torch.where(usable[:, None], log_weights - top[:, None], 0.0)
        gain = top + relative.exp().sum(-1, dtype=self.wide).log()
        alive = self.total.isfinite()
        self.total = torch.where(alive, self.total + torch.where(top == math.inf, math.nan, gain), self.total)
        self.lasted = self.lasted + (alive & usable)
        self._add_cloud(particles, log_weights)
        self._add_summaries(particles, relative, ancestors, gain, now)

    def _add_cloud(self, particles: Tree, log_weights: Tensor) -> None:
        if self.keep.history:
            self.series["particles"].append(particles)
        if self.keep.history or self.keep.values:
            self.series["log_weights"].append(log_weights)

    def _add_summaries(self, particles: Tree, log_weights: Tensor, ancestors: Tensor, gain: Tensor, now: Now) -> None:
        keep, series = self.keep, self.series
        if keep.steps or keep.moments:
            weights = log_weights.softmax(-1)
            series["log_predictive"].append(gain)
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
        outcome = Outcome(self.total, torch.where(self.total.isfinite(), -1, self.lasted))
        for name, items in self.series.items():
            length = self.job.steps + (name in ("particles", "log_weights"))
            setattr(outcome, name, tree_map(lambda *steps, n=length: torch.stack(steps, 1)[:, :n], *items))
        outcome.cloud = cloud if self.keep.cloud else None
        return outcome


def _spread(weights: Tensor, values: Tensor, mean: Tensor) -> Tensor:
    deviations = torch.where(_trailing(weights, values) > 0, values.to(mean.dtype) - mean[:, None], 0.0)
    return _average(weights, deviations.square())
