"""What becomes of runs that failed: a warning for zero likelihood, an error for NaN."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NoReturn

import torch
from torch import Tensor

from torchsmc import engines, laws, seeds
from torchsmc.batch import Batch, has_values
from torchsmc.engines import Cloud, Job, Keep, Outcome, tensor
from torchsmc.errors import ModelError, warn
from torchsmc.filters.recipe import ModelRecipe
from torchsmc.params import describe
from torchsmc.trees import Tree, tree_map


def guarded(
    execute: Callable[[Job, str], tuple[Outcome, str]], job: Job, batch: Batch, engine: str
) -> tuple[Outcome, str]:
    """Execute a job. A run of zero likelihood is blanked, and stays so when its cloud is resumed."""
    dead = None
    if job.cloud is not None and has_values(logs := job.cloud.log_weights) and not logs.amax(-1).isfinite().all():
        cloud, dead = revived(job.cloud)
        job = replace(job, cloud=job.cloud._replace(**cloud._asdict()))  # a subclass may carry more
    outcome, engine = execute(job, engine)
    if dead is not None:  # it was reported when it happened
        outcome.log_likelihood = outcome.log_likelihood.masked_fill(dead, 0.0)
    if check(job, outcome, batch, engine) or dead is not None:
        if dead is not None:
            outcome.log_likelihood = outcome.log_likelihood.masked_fill(dead, -math.inf)
            outcome.stopped = outcome.stopped.masked_fill(dead, 0)
        if outcome.log_predictive is not None:
            blank_after_failure(outcome)
        if outcome.cloud is not None:
            logs = outcome.cloud.log_weights.masked_fill(outcome.stopped[:, None] >= 0, -math.inf)
            outcome.cloud = outcome.cloud._replace(log_weights=logs)
    return outcome, engine


def revived(cloud: Cloud) -> tuple[Cloud, Tensor]:
    """The cloud with harmless numbers in the runs that have no weight left, and which runs those are."""
    dead = ~cloud.log_weights.amax(-1).isfinite()

    def harmless(leaf: Tensor) -> Tensor:
        return torch.where(_by_run(dead, leaf), leaf.nan_to_num(1.0, 1.0, 1.0), leaf)

    return Cloud(tree_map(harmless, cloud.particles), cloud.log_weights.masked_fill(dead[:, None], 0.0)), dead


def blank_runs(tree: Tree, dead: Tensor) -> Tree:
    """Tensors `[runs, ...]` with NaN, or zero for integers, in the runs that are `dead`."""
    if dead.device.type == "cpu" and has_values(dead) and not dead.any():
        return tree
    return tree_map(
        lambda leaf: leaf.masked_fill(_by_run(dead, leaf), math.nan if leaf.is_floating_point() else 0), tree
    )


def _by_run(flags: Tensor, like: Tensor) -> Tensor:
    return flags[(..., *[None] * (like.ndim - 1))]


def check(job: Job, outcome: Outcome, batch: Batch, engine: str) -> bool:
    """Raise if a run met NaN, warn if one has zero likelihood, and say whether one has."""
    totals = outcome.log_likelihood.detach()
    if not has_values(totals) or math.isfinite(totals.sum()):
        return False
    if totals.isnan().any():
        run = int(totals.isnan().nonzero()[0])
        raise_nan(job, run, int(outcome.stopped[run]), batch, engine)
    dead = totals.isinf().nonzero()[:, 0].tolist()
    others = f" So it is in {len(dead) - 1} more runs." if len(dead) > 1 else ""
    who, fix = ("", "") if job.particles == 1 else (" for every particle", ", or use more particles")
    position = int(outcome.stopped[dead[0]])
    value = describe(batch.rows.y[dead[0] % len(batch.rows.y), position])
    warn(
        f"The likelihood is zero: the observation at {batch.describe_time(position)} is "
        f"impossible{who}{batch.describe_run(dead[0])}.{others} Check that the model can give {value}{fix}."
    )
    return True


def blank_after_failure(outcome: Outcome) -> None:
    """From a zero likelihood on, the predictive density and the sample size are zero and the states unknown."""
    steps = torch.arange(outcome.log_predictive.shape[1], device=outcome.stopped.device)
    gone = (outcome.stopped[:, None] >= 0) & (steps >= outcome.stopped[:, None])

    def blank(series: Tensor, value: float = math.nan) -> Tensor:
        mask = gone if series.shape[1] == gone.shape[1] else torch.nn.functional.pad(gone, (1, 0))
        return series.masked_fill(mask[(..., *[None] * (series.ndim - 2))], value if series.is_floating_point() else 0)

    outcome.log_predictive, outcome.ess = blank(outcome.log_predictive, -math.inf), blank(outcome.ess, 0)
    for name in ("mean", "variance", "values", "particles", "log_weights", "ancestors"):
        setattr(outcome, name, tree_map(blank, getattr(outcome, name)))


def raise_nan(job: Job, run: int, position: int, batch: Batch, engine: str) -> NoReturn:
    """Replay the job up to the step that gave NaN, and find the method at fault."""
    recipe, method = job.recipe, None
    assert isinstance(recipe, ModelRecipe)
    with torch.no_grad():
        before = replace(job, rows=tree_map(lambda leaf: leaf[:, :position], job.rows), keep=Keep(cloud=True))
        cloud = engines.run(before, engine)[0].cloud
        now = tensor.now_at(job, tensor.first_now(job), position)
        now, particles = tree_map(lambda leaf: leaf[run % len(leaf), None], (now, cloud.particles))
        best = cloud.log_weights[run].nan_to_num(0.0, neginf=-math.inf)
        alive = torch.where(best > best.max() + engines.recipe.NEGLIGIBLE, now.lane[0], best.argmax())[None]
        with seeds.seeded(0, job.device), laws.unvalidated(), recipe.given(now.params):
            for _ in range(20):  # NaN may need an unlucky draw
                method = method or recipe.culprit(tensor.gather(particles, alive), now)
    name = type(recipe.model).__name__
    raise ModelError(
        f"{f'{name}.{method}' if method else f'A log density of {name}'} gave NaN or +inf at "
        f"{batch.describe_time(position)}{batch.describe_run(run)}. Look for a scale, rate or probability outside "
        "its range, a logarithm or root of a negative number, or an index out of range, and constrain the parameters."
    )
