"""Particle smoothing: whole paths by backward sampling, and fixed-lag estimates in constant memory."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc import engines
from torchsmc.engines import Cloud, Keep, Now, backward, tensor
from torchsmc.errors import check_choice
from torchsmc.filters import failures, summaries
from torchsmc.filters.recipe import ModelRecipe, ModelWrapper
from torchsmc.filters.result import Summary, summary_of
from torchsmc.filters.task import Task
from torchsmc.support.trees import Tree, tree_map
from torchsmc.support.weighted import statistics


def sample_paths(task: Task, paths: int, method: str) -> Tree:
    """The recipe's report `[runs, paths, T, ...]` along paths from the smoothing law."""
    check_choice("smoothing method", method, backward.METHODS)
    recipe = task.recipe
    task = task.with_job(keep=Keep(steps=True, history=True)).on(engines.settle(task.engine, task.job))
    outcome = task.run()

    first = tree_map(lambda leaf: leaf[:, 0], Cloud(outcome.particles, outcome.log_weights))
    job = replace(task.job, cloud=first)  # so that `start` need not be traced
    sample = backward.prepare(job, method, "tensor" if outcome.engine == "tensor" else task.engine)
    drawn = failures.blank_runs(sample(job, outcome, paths), outcome.stopped >= 0)

    report = {"state": recipe.state(tree_map(lambda leaf: leaf[:, :, 1:], drawn)), "functions": {}}
    if recipe.functions:
        with tensor.outside_run(job, int(job.keys[0, 0])):
            carried = recipe.realise(tree_map(lambda leaf: leaf[:, :, -1], drawn))[1]
        report["functions"] = recipe.functions_along(report["state"], job.params, carried)
    return report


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
    return summary_of(found, task.batch.shape, task.job.dtype, task.batch.index)
