"""Particle smoothing: whole paths by backward sampling, and fixed-lag estimates in constant memory."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsmc import engines, laws, seeds
from torchsmc.batch import Batch
from torchsmc.engines import Cloud, Job, Keep, Now, backward, tensor
from torchsmc.errors import check_choice
from torchsmc.filters import chunks, failures
from torchsmc.filters.recipe import ModelRecipe
from torchsmc.filters.result import Summary, statistics, summary_of
from torchsmc.trees import Tree, tree_map


def sample_paths(run: chunks.Run, job: Job, batch: Batch, engine: str, paths: int, method: str) -> Tree:
    """The recipe's report `[runs, paths, T, ...]` along paths from the smoothing law."""
    check_choice("smoothing method", method, backward.METHODS)
    job, recipe = replace(job, keep=Keep(steps=True, history=True)), job.recipe
    assert isinstance(recipe, ModelRecipe)
    settled = engines.settle(engine, job)
    outcome, used = run(job, batch, settled)
    first = tree_map(lambda leaf: leaf[:, 0], Cloud(outcome.particles, outcome.log_weights))
    job = replace(job, cloud=first)  # so that `start` need not be traced
    drawn = backward.prepare(job, method, "tensor" if used == "tensor" else settled)(job, outcome, paths)
    drawn = failures.blank_runs(drawn, outcome.stopped >= 0)
    report = {"state": recipe.state(tree_map(lambda leaf: leaf[:, :, 1:], drawn)), "functions": {}}
    if recipe.functions:
        with (
            seeds.seeded(int(job.keys[0, 0]), job.device),
            laws.unvalidated(),
            recipe.given(tensor.first_now(job).params),
        ):
            carried = recipe.realise(tree_map(lambda leaf: leaf[:, :, -1], drawn))[1]
        report["functions"] = recipe.functions_along(report["state"], job.params, carried)
    return report


class _Trail(NamedTuple):
    particle: Tree
    reports: Tree
    """`[runs, N, lag + 1, ...]`, oldest first."""


class _Lagged(ModelRecipe):
    """Another recipe, whose particles also carry their ancestors' last reports (Kitagawa and Sato 2001)."""

    def __init__(self, inner: ModelRecipe, lag: int) -> None:
        super().__init__(inner.model, inner.layout)
        self.inner, self.lag, self.partners = inner, lag, inner.partners

    def given(self, params: Mapping[str, Tensor]) -> AbstractContextManager[Any]:
        return self.inner.given(params)

    def start(self, now: Now) -> _Trail:
        particle = self.inner.start(now)
        report = self._latest(particle, now)
        return _Trail(particle, tree_map(lambda leaf: leaf.repeat_interleave(self.lag + 1, 2), report))

    def pool(self, trail: _Trail, now: Now) -> Tensor | None:
        return self.inner.pool(trail.particle, now)

    def look_ahead(self, trail: _Trail, now: Now) -> Tensor | None:
        return self.inner.look_ahead(trail.particle, now)

    def move(self, trail: _Trail, now: Now) -> tuple[_Trail, Tensor]:
        now = now if now.partner is None else now._replace(partner=now.partner.particle)
        particle, earned = self.inner.move(trail.particle, now)
        reports = tree_map(
            lambda old, new: torch.cat([old[:, :, 1:], new], 2), trail.reports, self._latest(particle, now)
        )
        return _Trail(particle, reports), earned

    def report(self, trail: _Trail, now: Now) -> dict[str, Tree]:
        return tree_map(lambda leaf: leaf[:, :, 0], trail.reports)

    def culprit(self, trail: _Trail, now: Now) -> str | None:
        return self.inner.culprit(trail.particle, now)

    def _latest(self, particle: Tree, now: Now) -> Tree:
        report = self.inner.report(particle, now)
        wanted = {name: report[name] for name in ("state", "functions")}
        return tree_map(lambda leaf: leaf.expand(now.lane.shape + leaf.shape[2:])[:, :, None], wanted)


def fixed_lag(run: chunks.Run, job: Job, batch: Batch, engine: str, lag: int, levels: list[float]) -> Summary:
    """The law of each state given the observations up to `lag` steps after it."""
    assert isinstance(job.recipe, ModelRecipe)
    lag = min(lag, max(job.steps - 1, 0))
    job = replace(job, recipe=_Lagged(job.recipe, lag), keep=Keep(steps=True, moments=True, cloud=True))
    outcome, found, _ = chunks.with_quantiles(run, job, batch, engine, levels)
    trails, log_weights = outcome.cloud
    # The last `lag` states are still in the final particles' trails.
    ends = statistics(tree_map(lambda leaf: leaf[:, :, 1:], trails.reports), levels, log_weights)
    ends = failures.blank_runs(ends, outcome.stopped >= 0)
    mean, variance, found = tree_map(
        lambda body, end: torch.cat([body[:, lag:], end.to(body)], 1), (outcome.mean, outcome.variance, found), ends
    )
    return summary_of(mean, variance, found, batch.shape, job.dtype, batch.index)
