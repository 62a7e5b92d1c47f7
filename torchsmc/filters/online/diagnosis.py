"""Tells a faulty model from a wild draw, and notices when the particles have collapsed."""

import math

import torch

from torchsmc import laws
from torchsmc.batching.batch import Batch
from torchsmc.batching.space import ParameterSpace
from torchsmc.engines import Cloud, Job, Outcome, tensor
from torchsmc.engines.recipe import NEGLIGIBLE
from torchsmc.errors import ModelError, warn
from torchsmc.filters.online.recipe import FIRST_RELABELLING, Learning
from torchsmc.params import describe
from torchsmc.support import seeds
from torchsmc.support.tensors import has_values
from torchsmc.support.trees import tree_map

_TRIED = 256
_ORDINARY = 3.0  # this near to the model's stored values, on the unconstrained scale, nothing should overflow
_SURPRISE = 50.0  # nats below the usual predictive density: ten standard deviations
_LEAST_SPREAD = 0.05 / 12  # evenly spread labels have the variance 1 / 12


def check_for_nan(job: Job, cloud: Cloud, run: int, position: int, batch: Batch) -> None:
    """Step some particles of one run, and raise if NaN comes of ordinary parameter values, or of all values."""
    recipe = job.recipe
    assert isinstance(recipe, Learning)
    if not has_values(cloud.log_weights):
        return
    log_weights = cloud.log_weights[run]
    alive = (log_weights > log_weights.max() + NEGLIGIBLE).nonzero()[:_TRIED, 0]
    now = tree_map(lambda leaf: leaf[run % len(leaf), None], tensor.now_at(job, tensor.first_now(job), position))
    now = now._replace(lane=alive[None])
    particles = tree_map(lambda leaf: leaf[run, alive][None], cloud.particles)
    values = recipe.values(particles)
    with seeds.seeded(0, job.device), laws.unvalidated(), recipe.given({**now.params, **values}):
        faulty = ~(recipe.advance(particles, now)[-1] < math.inf).expand(now.lane.shape)[0]
    if not faulty.any():
        return
    space = ParameterSpace(recipe.model)
    distance = (space.unconstrain(values)[0].cpu() - space.current()).abs().amax(-1).nan_to_num(math.inf)
    faulty = faulty.cpu()
    ordinary = distance < _ORDINARY
    if not faulty.all() and (faulty & ordinary).sum() <= 0.02 * ordinary.sum():
        return
    nearest = int(torch.where(faulty, distance.clamp(max=1e30), math.inf).argmin())
    particles = tree_map(lambda leaf: leaf[:, [nearest] * len(alive)], particles)
    values = recipe.values(particles)
    with seeds.seeded(0, job.device), laws.unvalidated(), recipe.given({**now.params, **values}):
        method = recipe.culprit(particles, now)
    name = type(recipe.model).__name__
    listed = ", ".join(f"{k}={describe(v[0, 0])}" for k, v in values.items())
    raise ModelError(
        f"{f'{name}.{method}' if method else f'A log density of {name}'} gave NaN or +inf at "
        f"{batch.describe_time(position)} with {listed}. Give the parameters constraints or priors under "
        "which the model is defined."
    )


def warn_of_collapse(job: Job, outcome: Outcome, batch: Batch) -> None:
    """Warn if at some step one family, or two particles, held nearly all the weight."""
    assert isinstance(job.recipe, Learning)
    if not has_values(outcome.ess):
        return
    collapsed = (outcome.variance["family"] < _LEAST_SPREAD) | ((outcome.ess > 0) & (outcome.ess < 2))
    lasting = collapsed
    if job.recipe.kernel is None:  # the statistics of a few steps are soon outweighed, but a kernel never recovers
        lasting = collapsed & ((batch.rows.t >= FIRST_RELABELLING - 1) | (batch.rows.t == batch.rows.t[:, -1:]))
    if job.recipe.looks_ahead and job.steps:  # its weights do not show what an outlier did to the resampling
        scores = outcome.log_predictive
        outliers = scores.isfinite() & (scores < scores.median(-1, True).values - _SURPRISE)
        collapsed = collapsed | outliers
        lasting = lasting | outliers  # however early, it has spoilt the evidence
    if not (runs := lasting.any(-1).nonzero()[:, 0].tolist()):
        return
    where = f" in {len(runs)} of {batch.runs} runs, first" if batch.runs > 1 else ""
    when = batch.describe_time(int(collapsed[runs].any(0).nonzero()[0]))
    warn(
        f"The parameter particles have collapsed{where} at {when}: nearly all their weight descends from one "
        "or two particles, so the posterior is too narrow and the evidence unreliable. Use more particles or a less "
        "vague prior, look for an outlier there, or use pmcmc.SMC2."
    )
