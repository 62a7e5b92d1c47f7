"""Particle smoothing: whole paths by backward sampling, and fixed-lag estimates in constant memory."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc import engines
from torchsmc.batching import traits
from torchsmc.engines import Cloud, Keep, Now, Outcome, backward, tensor
from torchsmc.errors import ModelError, check_choice, warn
from torchsmc.filters import failures, summaries
from torchsmc.filters.paths import Paths
from torchsmc.filters.recipe import ModelRecipe, ModelWrapper
from torchsmc.filters.result import Summary, state_names, summary_of
from torchsmc.filters.task import Task
from torchsmc.support.tensors import as_numpy, has_values
from torchsmc.support.trees import Tree, leaves, tree_map
from torchsmc.support.weighted import statistics


class _Default(str):
    """The default method, which unlike one that the caller names gives way where it would be wrong."""


DEFAULT = _Default("metropolis")
_FEWEST_ANCESTORS = 10  # with fewer, a smoothed mean is off by a third of a standard deviation or more


def valid_method(task: Task, method: str) -> str:
    """The method, provided that the model has what it needs. In place of the default, the genealogy serves any."""
    check_choice("smoothing method", method, backward.METHODS)
    reason = task.batch.layout.traits.natures["transition"].without_density
    if reason is None or method == "genealogy":
        return str(method)
    if method is DEFAULT:
        return "genealogy"
    raise ModelError(
        f"{task.recipe.describe()}.transition {reason}. Backward sampling needs that density: return one "
        "distribution for the whole step, or smooth with lag= or method='genealogy'."
    )


def warn_of_coalescence(task: Task, outcome: Outcome, paths: int) -> None:
    """Warn if the final particles descend from so few early ones that these cannot stand for a law."""
    ancestors = outcome.ancestors
    if paths < 2 * _FEWEST_ANCESTORS or not has_values(ancestors):
        return
    living = outcome.stopped < 0
    shares = outcome.log_weights[living, -1].softmax(-1)
    ancestors = ancestors[living]
    for t in reversed(range(task.job.steps)):
        if len(shares) and shares.square().sum(-1).reciprocal().median() < _FEWEST_ANCESTORS:
            warn(
                f"{task.recipe.describe()}.transition has no density over the whole state, so paths follow the "
                f"particles' ancestors. Up to {task.batch.describe_time(t)} those are worth fewer than "
                f"{_FEWEST_ANCESTORS} draws, so the smoothed law is too narrow there. Use more particles, or smooth "
                "with lag=."
            )
            return
        shares = torch.zeros_like(shares).scatter_add_(-1, ancestors[:, t], shares)


def _held_to_ancestors(task: Task, outcome: Outcome, drawn: Tree) -> bool:
    """Whether part of the state has no noise, and backward sampling has found few other parents for that reason."""
    job, recipe = task.job, task.recipe
    if not (job.steps and has_values(outcome.ancestors)):
        return False
    starts = torch.cat([leaf[0, :, 1].reshape(leaf.shape[1], -1) for leaf in leaves(recipe.state(drawn))], -1)
    if not starts.is_floating_point() or len(starts) < 2 * _FEWEST_ANCESTORS:
        return False
    if len(np.unique(as_numpy(starts), axis=0)) >= 2 * _FEWEST_ANCESTORS:
        return False
    with recipe.layout.aside(on_examples=True), tensor.outside_run(job, 0) as now:
        x = recipe.state(tree_map(lambda leaf: leaf[:, 0].nan_to_num(), outcome.particles))
        return "transition" in traits.singular_laws(recipe.model, x, tensor.now_at(job, now, 0).row.step())


def sample_paths(task: Task, paths: int, method: str) -> Paths:
    """Paths from the smoothing law."""
    recipe = task.recipe
    asked, method = method, valid_method(task, method)
    task = task.with_job(keep=Keep(steps=True, history=True)).on(engines.settle(task.engine, task.job))
    outcome = task.run()

    first = tree_map(lambda leaf: leaf[:, 0], Cloud(outcome.particles, outcome.log_weights))
    job = replace(task.job, cloud=first)  # so that `start` need not be traced
    sample = backward.prepare(job, method, "tensor" if outcome.engine == "tensor" else task.engine)
    drawn = failures.blank_runs(sample(job, outcome, paths), outcome.stopped >= 0)

    if asked is DEFAULT and (method == "genealogy" or _held_to_ancestors(task, outcome, drawn)):
        warn_of_coalescence(task, outcome, paths)
    with tensor.outside_run(job, 0):
        carried = recipe.realise(tree_map(lambda leaf: leaf[:, :, -1], drawn))[1]
    return Paths(task.batch, recipe.state(tree_map(lambda leaf: leaf[:, :, 1:], drawn)), carried)


class _Trail(NamedTuple):
    particle: Tree
    reports: Tree
    """`[runs, N, lag + 1, ...]`, oldest first."""


class _Lagged(ModelWrapper):
    """Another recipe, whose particles also carry their ancestors' last reports (Kitagawa and Sato 2001)."""

    def __init__(self, inner: ModelRecipe, lag: int) -> None:
        super().__init__(inner)
        self.lag = lag

    def unwrap(self, trail: _Trail, now: Now) -> tuple[Tree, Now]:
        return trail.particle, now if now.partner is None else now._replace(partner=now.partner.particle)

    def start(self, now: Now) -> _Trail:
        particle = super().start(now)
        report = self._latest(particle, now)
        return _Trail(particle, tree_map(lambda leaf: leaf.repeat_interleave(self.lag + 1, 2), report))

    def move(self, trail: _Trail, now: Now) -> tuple[_Trail, Tensor]:
        particle, earned = super().move(trail, now)
        latest = self._latest(particle, now)
        reports = tree_map(lambda old, new: torch.cat([old[:, :, 1:], new], 2), trail.reports, latest)
        return _Trail(particle, reports), earned

    def report(self, trail: _Trail, now: Now) -> dict[str, Tree]:
        return tree_map(lambda leaf: leaf[:, :, 0], trail.reports)

    def _latest(self, particle: Tree, now: Now) -> Tree:
        report = self.inner.report(particle, now)
        wanted = {name: report[name] for name in ("state", "functions")}
        return tree_map(lambda leaf: leaf.expand(now.lane.shape + leaf.shape[2:])[:, :, None], wanted)


def fixed_lag(task: Task, lag: int, levels: list[float]) -> Summary:
    """The law of each state given the observations up to `lag` steps after it."""
    lag = min(lag, max(task.job.steps - 1, 0))
    task = task.with_job(recipe=_Lagged(task.recipe, lag), keep=Keep(steps=True, moments=True, cloud=True))
    outcome, found = summaries.run_for_statistics(task, levels)

    # The last `lag` states are still in the final particles' trails.
    trails, log_weights = outcome.cloud
    ends = statistics(tree_map(lambda leaf: leaf[:, :, 1:], trails.reports), levels, log_weights)
    ends = failures.blank_runs(ends, outcome.stopped >= 0)
    found = tree_map(lambda body, end: torch.cat([body[:, lag:], end.to(body)], 1), found, ends)
    summary = summary_of(found, task.batch.shape, task.job.dtype, task.batch.index)
    summary.names = state_names(task.batch.layout)
    return summary
