"""The tensor engine: a loop over the steps of a recipe as batched torch, for any device and with autograd."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace

import numpy as np
import torch

from torchsmc import laws
from torchsmc.engines import compiling, gathering, stepping
from torchsmc.engines.recipe import Cloud, Job, Now, Outcome
from torchsmc.engines.record import Record, check_size
from torchsmc.engines.transfers import without_waiting
from torchsmc.support import seeds
from torchsmc.support.finite import Lookout, looking
from torchsmc.support.tensors import has_values
from torchsmc.support.trees import Tree, leaves, rebuild, tree_map

_ROWS_AT_ONCE = 256
_BYTES_A_PARTICLE = 64  # the least that a step holds at once


def run(job: Job) -> Outcome:
    """Run every step of the job: at first in the hope that it meets no NaN or infinity, and if it does, with care."""
    if (outcome := gathering.shared(job)) is not None:
        return outcome
    check_size(job, _BYTES_A_PARTICLE * job.runs * job.particles)
    undo = job.recipe.remember()
    with looking(may_hope=True) as lookout:
        outcome = _run(job, lookout)
    if lookout.was_right():
        return outcome
    del outcome  # its graph may fill the device
    undo()
    with looking(may_hope=False) as lookout:
        return _run(job, lookout)


def _run(job: Job, lookout: Lookout) -> Outcome:
    step = compiling.step_for(job) if job.compiles_step else stepping.step
    first_stream, *streams = _streams(job)
    rows = zip(streams, _each_row(job), _are_complete(job), strict=True)
    now = first_now(job)
    with (
        seeds.seeded(first_stream, job.device),
        laws.unvalidated(),
        without_waiting(job.device),
        job.recipe.given(now.params),
    ):
        particles, log_weights = job.cloud or even_cloud(job, now)
        record = Record(job, Cloud(particles, log_weights))
        weights = stepping.weigh(log_weights)
        if job.steps == 0:
            record.add(stepping.Stepped(particles, weights, now.lane, stepping.report(job, particles, now)))
        for t, (stream, row, complete) in enumerate(rows, job.first):
            lookout.begin_step(leaves(row) if complete else ())
            seeds.reseed(stream, job.device)
            try:
                stepped = step(job, particles, weights.normalised, Now(now.lane, now.params, row))
            except (RuntimeError, IndexError) as error:
                job.recipe.explain(error, t)
                raise
            record.add(stepped)
            particles = stepped.particles
            weights = stepped.weights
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


def _are_complete(job: Job) -> list[bool]:
    """For each step, whether its row is finite in every run. Rows without values are taken to be, after the first."""
    rows = [leaf.detach() for leaf in leaves(job.rows) if leaf.is_floating_point() and leaf.numel()]
    if not (rows and has_values(rows[0])):
        return [t > 0 for t in range(job.steps)]
    sums = [leaf.sum([0, *range(2, leaf.ndim)]) for leaf in rows]
    return torch.stack(sums).isfinite().all(0).tolist()


def _streams(job: Job) -> list[int]:
    """A seed for the start and for each step. The runs share a generator, so the first run's keys decide."""
    keys = job.keys[0].tolist()
    return [(keys[max(t, 0) % len(keys)] + (job.first + t) * seeds.GOLDEN) % 2**64 for t in range(-1, job.steps)]
