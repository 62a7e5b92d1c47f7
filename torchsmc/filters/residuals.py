"""Probability integral transforms: where each observation fell in its one-step predictive law."""

import math
from typing import Any

import torch
from torch import Tensor
from torch import distributions as dist

from torchsmc import laws
from torchsmc.batching.batch import Batch
from torchsmc.batching.calls import observation_law
from torchsmc.engines import Cloud, Keep
from torchsmc.filters import failures
from torchsmc.filters.predictions import check_observations
from torchsmc.filters.recipe import ModelRecipe
from torchsmc.filters.task import Task
from torchsmc.resampling.differentiable import gather
from torchsmc.support import seeds
from torchsmc.support.tensors import as_numpy, padded, wide_dtype
from torchsmc.support.trees import tree_map

_FEWEST_DRAWS = 1000  # a filter with one particle stands for a whole law, which needs many draws
_DRAWS_A_PIECE = 2**19
_SCIPY: dict[type, Any] = {
    dist.StudentT: lambda law: ("t", law.df, law.loc, law.scale),
    dist.Poisson: lambda law: ("poisson", law.rate),
    dist.Bernoulli: lambda law: ("bernoulli", law.probs),
    dist.Binomial: lambda law: ("binom", law.total_count, law.probs),
    dist.NegativeBinomial: lambda law: ("nbinom", law.total_count, 1 - law.probs),
    dist.Beta: lambda law: ("beta", law.concentration1, law.concentration0),
}


def pit(task: Task, seed: int) -> Tensor:
    """P(Y_t <= y_t | y_1..t-1) `[runs, T, *observation]`, randomised within any atom at y_t (Smith 1985).

    Each step's previous particles are moved blindly, since those of a guided filter have already seen y_t.
    """
    job = task.job
    check_observations("pit", task.batch)
    if not job.steps:
        return of_no_steps(task.batch)
    repeats = math.ceil(_FEWEST_DRAWS / job.particles)
    length = _DRAWS_A_PIECE // (job.runs * job.particles * repeats)
    found = []
    for place, (start, stop, outcome) in enumerate(
        task.with_job(keep=Keep(steps=True, history=True)).in_pieces(length)
    ):
        before = tree_map(lambda leaf: leaf[:, :-1].flatten(0, 1), Cloud(outcome.particles, outcome.log_weights))
        found.append(after(before, task.window(start, stop), seeds.stream(seed, "residuals", place), repeats))
    return torch.cat(found, 1)


def of_no_steps(batch: Batch) -> Tensor:
    """The residuals of an empty series."""
    y = batch.rows.y
    return y.expand(batch.runs, *y.shape[1:]).to(wide_dtype(y.device))


def after(cloud: Cloud, task: Task, key: int, repeats: int = 1) -> Tensor:
    """The residuals of the task's steps. `cloud` `[runs * steps, N, ...]` holds the particles before each."""
    check_observations("pit", task.batch)
    with task.batch.layout.aside(), seeds.seeded(key, task.job.device), laws.unvalidated():
        return _transform(task.recipe, task.batch, cloud, repeats).unflatten(0, (task.job.runs, -1))


def _transform(recipe: ModelRecipe, batch: Batch, cloud: Cloud, repeats: int) -> Tensor:
    """Each step of each run counts as a run of its own, with the particles before it in `cloud`."""
    model = recipe.model
    lead = (batch.runs, batch.steps)
    row = tree_map(lambda leaf: leaf.expand(lead + leaf.shape[2:]).flatten(0, 1)[:, None], batch.rows)
    params = {
        name: value[:, None].expand(lead + value.shape[1:]).flatten(0, 1)[:, None]
        for name, value in batch.params.items()
    }
    cloud, dead = failures.revived(cloud)
    weights = cloud.log_weights.to(wide_dtype(row.y.device)).softmax(-1)
    lanes = torch.arange(weights.shape[1], device=weights.device)
    alive = torch.where(weights > 0, lanes, weights.argmax(-1, keepdim=True)).repeat(1, repeats)
    with recipe.given(params):
        x, carried = recipe.realise(gather(cloud.particles, alive))
        with model.using(carried):
            law = observation_law(model, laws.draw(model.transition(x, row.step()), x), row.step())
    y = row.y.expand(alive.shape + row.y.shape[2:])
    weights = padded(weights.repeat(1, repeats), y.ndim - 2) / repeats
    try:
        below, upto = cdfs(law, y.nan_to_num(0.0).to(weights))
        own: Any = 0
    except NotImplementedError:
        # The observation is ranked among draws as one more of them, so the result is never 0 or 1.
        drawn = laws.draw(law, y)
        below = drawn < y
        upto = drawn <= y
        own = weights.square().sum(1)
    below, upto = ((weights * torch.where(weights > 1e-40, part, 0)).sum(1) for part in (below, upto))
    found = ((below + torch.rand_like(below) * (upto - below + own)) / (1 + own)).clamp(0, 1)
    return failures.blank_runs(found.masked_fill(row.y[:, 0].isnan(), math.nan), dead)


def cdfs(law: laws.Law, y: Tensor) -> tuple[Tensor, Tensor]:
    """P(Y < y) and P(Y <= y), entry by entry. Raises NotImplementedError if they are not known."""
    law = laws.components(law)
    if not isinstance(law, dist.Distribution):
        raise NotImplementedError
    law = laws.moved(law, y)
    upto = _cdf(law, y)
    return _cdf(law, y - 1) if getattr(laws.support_of(law), "is_discrete", False) else upto, upto


def _cdf(law: dist.Distribution, y: Tensor) -> Tensor:
    if isinstance(law, dist.Normal | dist.MultivariateNormal):  # torch's own cdf loses the left tail
        return 0.5 * torch.erfc((law.mean - y) / (law.stddev * math.sqrt(2)))
    if isinstance(law, dist.Categorical):
        return (law.probs * (torch.arange(law.probs.shape[-1], device=y.device) <= y[..., None])).sum(-1)
    for family, describe in _SCIPY.items():
        if isinstance(law, family):
            from scipy import stats

            name, *arguments = describe(law)
            arrays = (as_numpy(value) for value in (y, *arguments))
            return torch.from_numpy(getattr(stats, name).cdf(*arrays)).to(y)
    if law.event_shape:
        raise NotImplementedError
    return law.cdf(y)
