"""One step of a recipe as batched torch: a pure function from weighted particles to weighted particles.

On an accelerator it never waits for the host: every run resamples, and `torch.where` keeps the result where it was
due. On the CPU, where looking at a value is free, it skips what is not needed. It draws the same numbers either way.
"""

import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsmc.engines.recipe import NEGLIGIBLE, Cloud, Job, Now
from torchsmc.resampling.differentiable import gather, stop_gradient
from torchsmc.resampling.schemes import SCHEMES
from torchsmc.support import weighted
from torchsmc.support.finite import known_finite
from torchsmc.support.noise import integers
from torchsmc.support.tensors import aligned, on_host
from torchsmc.support.trees import Tree, leaves, tree_map


class Weights(NamedTuple):
    """Log weights `[runs, N]`. The log of their total is `top - normalised_top`, which is best taken in float64."""

    logs: Tensor
    normalised: Tensor
    top: Tensor
    """`[runs, 1]`; not finite in a run that has just failed."""
    normalised_top: Tensor


class Stepped(NamedTuple):
    """What one step gives."""

    particles: Tree
    weights: Weights
    ancestors: Tensor
    values: Tree
    """`Recipe.report`, if the job keeps anything of it."""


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


def step(job: Job, particles: Tree, log_weights: Tensor, now: Now) -> Stepped:
    """Resample if it is due, move and weigh. The log weights are normalised."""
    recipe = job.recipe
    if log_weights.requires_grad or job.resampler is not stop_gradient:
        particles, log_weights = _retire(job, particles, log_weights, now)
    if (pooled := recipe.pool(particles, now)) is not None:
        now = now._replace(pooled=weighted.average(log_weights.exp(), pooled)[:, None])
    if recipe.marginalises:
        now = now._replace(earlier=Cloud(particles, log_weights))
        log_weights = log_weights.detach()
    parents = _select(job, particles, log_weights, now)
    if recipe.partners:
        now = _with_partners(now, parents.particles, parents.log_weights)
    particles, earned = recipe.move(parents.particles, now)
    return Stepped(particles, weigh(parents.log_weights, earned), parents.ancestors, report(job, particles, now))


def report(job: Job, particles: Tree, now: Now) -> Tree:
    """`Recipe.report` with a value for each particle, or None if the job has no use for it."""
    if not (job.keep.moments or job.keep.values):
        return None
    return tree_map(lambda leaf: leaf.expand(now.lane.shape + leaf.shape[2:]), job.recipe.report(particles, now))


def weigh(before: Tensor, earned: Tensor | None = None) -> Weights:
    """Add to the log weights. A failed run goes on with equal ones, so that it cannot poison a batch's gradient."""
    logs = before if earned is None else before + earned.to(before.dtype)
    usable = logs
    top, best = logs.max(-1, keepdim=True)
    if not known_finite(top):
        if earned is not None:
            logs = logs.masked_fill(logs.isnan() & (before < NEGLIGIBLE), -math.inf)
        top, best = logs.max(-1, keepdim=True)
        alive = top.isfinite()
        usable = torch.where(alive, logs, 0.0)
        top = torch.where(alive, top, top.detach().masked_fill(top == math.inf, math.nan))
    normalised = usable.log_softmax(-1)
    return Weights(logs, normalised, top, normalised.gather(-1, best))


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


def _select(job: Job, particles: Tree, log_weights: Tensor, now: Now) -> _Parents:
    """Resample the runs whose weights are too uneven, and leave the others as they are."""
    unchanged = _Parents(particles, log_weights, now.lane)
    if job.ess_threshold == 0 or job.particles == 1:
        return unchanged

    noise = SCHEMES[job.resampling].noise(log_weights)  # in any case, so that the move's numbers stay the same
    tilt = _tilt(job, particles, log_weights, now)
    due = _due(job, tilt, now)
    if due is not None and on_host(due):
        count = due.sum().tolist()
        if count == 0:
            return unchanged
        if count == len(due):
            due = None

    scheme = functools.partial(_ancestors, job, particles, noise, due, now)
    chosen, new_weights, ancestors = job.resampler(particles, tilt.log_weights, scheme)
    new_weights = _untilted(job, chosen, new_weights, ancestors, tilt, now)
    if due is not None:
        new_weights = torch.where(due, new_weights, log_weights)
        if ancestors is None:  # the resampler made new particles
            chosen = tree_map(lambda new, old: torch.where(aligned(due, new), new, old), chosen, particles)
    return _Parents(chosen, new_weights, now.lane if ancestors is None else ancestors)


def _tilt(job: Job, particles: Tree, log_weights: Tensor, now: Now) -> _Tilt:
    ahead = job.recipe.look_ahead(particles, now)
    if ahead is None:
        return _Tilt(log_weights)
    tilted = weigh(log_weights, ahead)
    return _Tilt(tilted.normalised, ahead, tilted.top - tilted.normalised_top)


def _due(job: Job, tilt: _Tilt, now: Now) -> Tensor | None:
    """Which runs resample, `[runs or 1, 1]`, or None if all do. One whose look-ahead rules everything out does not."""
    conditions = []
    if job.resampler is not stop_gradient and (has_data := job.recipe.has_data(now)) is not None:
        conditions.append(has_data)  # uneven new weights would make padding add to the likelihood
    if tilt.log_total is not None:
        conditions.append(tilt.log_total.isfinite())
    if job.ess_threshold < 1:
        length = torch.linalg.vector_norm(tilt.log_weights.detach().exp(), dim=-1, keepdim=True)
        conditions.append(length > (job.ess_threshold * job.particles) ** -0.5)
    return functools.reduce(torch.logical_and, conditions) if conditions else None


def _ancestors(job: Job, particles: Tree, noise: Tensor, due: Tensor | None, now: Now, weights: Tensor) -> Tensor:
    """In a run that is not due, each particle is its own."""
    scheme = SCHEMES[job.resampling]
    if job.sort:
        order = leaves(particles)[0].reshape(*weights.shape, -1)[..., 0].argsort(-1)
        ancestors = order.gather(-1, scheme.ancestors(weights.gather(-1, order), noise))
    else:
        ancestors = scheme.ancestors(weights, noise)
    return ancestors if due is None else torch.where(due, ancestors, now.lane)


def _untilted(job: Job, chosen: Tree, log_weights: Tensor, ancestors: Tensor | None, tilt: _Tilt, now: Now) -> Tensor:
    """The resampled weights with the look-ahead divided out, so that the likelihood stays unbiased."""
    if tilt.ahead is None or tilt.log_total is None:
        return log_weights
    if ancestors is None:
        ahead: Any = job.recipe.look_ahead(chosen, now)
    else:
        ahead = gather(tilt.ahead.expand_as(log_weights), ancestors)
    return torch.where(ahead > -math.inf, log_weights + tilt.log_total - ahead.to(log_weights), -math.inf)


def _with_partners(now: Now, particles: Tree, log_weights: Tensor) -> Now:
    runs, count = now.lane.shape
    others = (now.lane + integers(count, (runs, 1), now.lane.device)) % count
    return now._replace(partner=gather(particles, others), partner_log_odds=gather(log_weights, others) - log_weights)
