"""Finds the twists for a job: a blind pilot run places nodes, and backward and forward passes then take turns.

All of it runs on random numbers of its own that never change. So the twists are a function of the data and the
parameters, and the estimate that uses them is unbiased.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc.engines import Job
from torchsmc.errors import check_memory
from torchsmc.filters.particle.twisted import pilot
from torchsmc.filters.particle.twisted.backward import Fitted, Nodes, backward_job
from torchsmc.filters.particle.twisted.forward import forward_job
from torchsmc.filters.particle.twisted.pilot import Run
from torchsmc.filters.particle.twisted.recipe import twisted_rows
from torchsmc.filters.particle.twisted.twist import Twist
from torchsmc.support import seeds
from torchsmc.support.tensors import aligned
from torchsmc.support.trees import leaves, tree_map

_PARTICLES = 64  # of the pilot, the forward passes and the trial
_MOST_PASSES = 30
_SETTLED_MOVE = 1.5  # standard deviations, at the step that moves most; the next move would be far smaller
_SETTLED_RATIO = 3.0  # between the old and the new standard deviations
_GAIN = 1 / 3  # a pass that cuts the unevenness to this share is followed by another, however little it moved
_EVEN_ENOUGH = 0.05  # unless that is below this
_MERIT_NOISE = 0.5  # nats by which a trial may seem worse than an earlier one, and its nodes still be the better
_RETREAT = 0.25  # what becomes of the spread of nodes at which the model broke down
_BORROWED_RATIO = 2.0  # another run's nodes serve if the unevenness is within this many times its own,
_BORROWED_SLACK = 0.5  # and this much more, which adds 0.2 to the sd with 16 particles
_ENTRIES_AT_ONCE = 2**21  # runs times steps times about the size of a twist
_BYTES_AN_ENTRY = 32  # of the twists, the nodes and the filter's rows


class Found(NamedTuple):
    """For each run, or for one if they differ in their random numbers alone."""

    twists: Twist
    """`[runs, T + 1, ...]`, for x_0..x_T."""
    nodes: Nodes
    unevenness: Tensor
    """Of a trial run."""
    helps: Tensor
    possible: Tensor
    """Whether the pilot found the data possible at all."""


class _Attempt(NamedTuple):
    nodes: Nodes
    twists: Twist
    usable: Tensor
    """`[runs, T + 1]`: whether the model could be evaluated at all the nodes."""
    trial: pilot.Trial


@torch.no_grad()
def find(job: Job, run: Run) -> Found:
    """The twists for a bootstrap filter's job, which must have at least one step."""
    job = for_fitting(job)
    blind: Any = job.recipe
    entries = job.steps * (sum(leaf.numel() for leaf in leaves(blind.layout.state)) + 2) ** 2
    if job.device.type == "cpu":
        check_memory(_BYTES_AN_ENTRY * job.runs * entries, "The twists", "Filter fewer series or values at once.")

    def in_groups(method: Callable[[Job, Run], Found], runs: Tensor) -> Found:
        parts = [method(job.select(group), run) for group in runs.split(max(_ENTRIES_AT_ONCE // entries, 1))]
        return tree_map(lambda *each: torch.cat(each), *parts)

    everyone = torch.arange(job.runs, device=job.device)
    if job.runs == 1 or job.cloud is not None or any(len(leaf) > 1 for leaf in leaves(job.rows)):
        return in_groups(_afresh, everyone)
    _, distinct, places = np.unique(_values(job), axis=0, return_index=True, return_inverse=True)
    return _of_runs(in_groups(_borrowing, everyone[distinct]), everyone[places.ravel()])


@torch.no_grad()
def one_turn(job: Job, run: Run, nodes: Nodes) -> Nodes:
    """Where one backward and one forward pass take nodes that were found at other values of the parameters."""
    job = for_fitting(job)
    return _moved(job, run, nodes, *_fit(job, run, nodes))


def for_fitting(job: Job) -> Job:
    """The job on the passes' own random numbers, with one run for all those that differ in nothing else."""
    rows, params, cloud = tree_map(Tensor.detach, (job.rows, dict(job.params), job.cloud))
    runs = max(len(leaf) for leaf in leaves((rows, params, cloud)))
    keys = np.full((runs, 1), seeds.stream(0, "twist"), np.uint64)
    return Job(job.recipe, rows, params, keys, _PARTICLES if cloud is None else job.particles, job.dtype, cloud=cloud)


def _afresh(job: Job, run: Run) -> Found:
    """A vague law of x_0 can start the pilot hopelessly far off. The second try starts it at that law's centre."""
    found = _from_pilot(job, run, centred=False)
    failed = (~found.helps).nonzero()[:, 0]
    if job.cloud is not None or not len(failed):
        return found
    again = _from_pilot(job.select(failed), run, centred=True)
    return _updated(found, failed, again._replace(possible=again.possible | found.possible[failed]))


def _from_pilot(job: Job, run: Run, centred: bool) -> Found:
    """The passes need not improve at every turn, nor settle at all, so the best of them is kept."""
    nodes, possible = pilot.first_nodes(job, run, centred)
    best = _attempt(job, run, nodes)
    moving = possible.nonzero()[:, 0]
    latest = _of_runs(best, moving)
    for _ in range(_MOST_PASSES):
        if not len(moving):
            break
        part = job.select(moving)
        old = latest
        latest = _attempt(part, run, _moved(part, run, old.nodes, old.twists, old.usable))
        held = _of_runs(best, moving)
        best = _updated(best, moving, _either(_merit(latest) < _merit(held) - _MERIT_NOISE, held, latest))
        moving, latest = _of_runs((moving, latest), _is_far(old.nodes, latest.nodes) | _has_gained(old, latest))
    helps = possible & pilot.beats_blind(job, run, best.twists, best.nodes)
    return Found(best.twists, best.nodes, best.trial.unevenness, helps, possible)


def _borrowing(job: Job, run: Run) -> Found:
    """Runs on the same data share the nodes of a typical one, wherever those serve nearly as well as they do there."""
    typical = _afresh(job.select(_most_typical(job)), run)
    if job.runs == 1:
        return typical
    if not typical.helps:
        return _afresh(job, run)
    found = tree_map(lambda leaf: leaf.expand(job.runs, *leaf.shape[1:]), typical)
    borrowed = _attempt(job, run, typical.nodes)
    found = found._replace(twists=borrowed.twists, unevenness=borrowed.trial.unevenness)
    distant = (~(found.unevenness <= _BORROWED_RATIO * typical.unevenness + _BORROWED_SLACK)).nonzero()[:, 0]
    return _updated(found, distant, _afresh(job.select(distant), run)) if len(distant) else found


def _values(job: Job) -> np.ndarray:
    """All the parameters of each run, `[runs, entries]`."""
    parts = [value.reshape(len(value), -1).expand(job.runs, -1) for value in job.params.values()]
    return torch.cat(parts, 1).numpy(force=True)


def _most_typical(job: Job) -> Tensor:
    values = _values(job)
    gaps = np.abs(values - np.median(values, 0))
    scales = np.where(gaps.any(0), gaps.mean(0), 1.0)
    return torch.tensor([(gaps / scales).sum(1).argmin()], device=job.device)


def _of_runs(tree: Any, runs: Tensor) -> Any:
    return tree_map(lambda leaf: leaf[runs], tree)


def _updated(whole: Any, runs: Tensor, parts: Any) -> Any:
    return tree_map(lambda leaf, part: leaf.index_copy(0, runs, part), whole, parts)


def _either(first: Tensor, one: Any, other: Any) -> Any:
    return tree_map(lambda a, b: torch.where(aligned(first, a), a, b), one, other)


def _attempt(job: Job, run: Run, nodes: Nodes) -> _Attempt:
    twists, usable = _fit(job, run, nodes)
    return _Attempt(nodes, twists, usable, pilot.try_twists(job, run, twists))


def _fit(job: Job, run: Run, nodes: Nodes) -> tuple[Twist, Tensor]:
    outcome = run(backward_job(job, nodes))
    failed = outcome.stopped >= 0
    fitted: Fitted = tree_map(lambda leaf: leaf.masked_fill(aligned(failed, leaf), 0.0).flip(1), outcome.mean)
    twists = Twist(nodes.centre.expand_as(fitted.slope), fitted.slope.to(job.dtype), fitted.root.to(job.dtype))
    return twists, fitted.usable > 0.5


def _merit(attempt: _Attempt) -> Tensor:
    return (attempt.trial.log_likelihood - attempt.trial.unevenness).nan_to_num(-math.inf)


def _moved(job: Job, run: Run, old: Nodes, twists: Twist, usable: Tensor) -> Nodes:
    """The nodes to which the twists lead. Those at which the model broke down stay, and draw together."""
    outcome = run(forward_job(job, twisted_rows(job.rows, twists), old))
    new = tree_map(lambda leaf: leaf.to(job.dtype), outcome.mean)
    usable = usable & (outcome.stopped < 0)[:, None] & (new.spread + new.whitener).sum((-2, -1)).isfinite()
    retreated = Nodes(old.centre, old.spread * _RETREAT, old.whitener / _RETREAT)
    return new if usable.all() else _either(usable, new, retreated)


def _has_gained(old: _Attempt, new: _Attempt) -> Tensor:
    return (new.trial.unevenness > _EVEN_ENOUGH) & (new.trial.unevenness < _GAIN * old.trial.unevenness)


def _is_far(old: Nodes, new: Nodes) -> Tensor:
    before = old.deviations()
    after = new.deviations()
    settled = (new.centre - old.centre).abs() < _SETTLED_MOVE * after
    settled &= (after < _SETTLED_RATIO * before) & (before < _SETTLED_RATIO * after)
    return ~settled.flatten(1).all(1)
