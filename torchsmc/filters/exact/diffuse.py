"""Kalman filtering from a start that is far wider than the noise, as with a huge or an infinite `c0`.

The ordinary recursion loses as many digits as the start's variance exceeds the noise's. So the first steps run on
factors of the covariance, and the ordinary one takes over once the observations have narrowed the law. No covariance
matrix can hold a law that is still diffuse, so a run that ends in one leaves its cloud in factors.
"""

import weakref
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmc import engines
from torchsmc.batching.traits import Traits
from torchsmc.engines import Cloud, Job, Keep, Now, Outcome, tensor
from torchsmc.engines.pieces import Piece, joined
from torchsmc.errors import ModelError, warn
from torchsmc.filters import failures
from torchsmc.filters.exact import adjoint
from torchsmc.filters.recipe import ModelWrapper
from torchsmc.structured import factored, gaussian
from torchsmc.structured.factored import Factored, Kernel
from torchsmc.structured.gaussian import Gaussian, diagonal, product, times
from torchsmc.structured.structure import LinearForm
from torchsmc.support.tensors import has_values
from torchsmc.support.transforms import under_func
from torchsmc.support.trees import Tree, leaves, tree_map

_WIDE = 1e6  # beyond this width, a covariance matrix keeps fewer than ten digits of the noise
_WIDE_FOR_A_LIKELIHOOD = 1e9  # for which seven do, since no backward pass amplifies their rounding
_TOO_WIDE_FOR_MOMENTS = 1e12  # and beyond this, fewer than four
_TOO_WIDE_FOR_FACTORS = 1e26  # they err by 1e-16 of the widest deviation, which is then 1e-3 of the noise's
_FLOAT32_PENALTY = 1e4  # on a device without float64 a width counts for so much more, which keeps three digits
_TOO_WIDE_FOR_FLOAT32 = 1e16  # as far as its factors have been compared with float64's
_GAUGED_STEPS = 8  # at which the model's matrices are read, in case they vary
_MOST_FUSED_WORK = 2500  # rows^2 * columns of a step that compiles with its derivative, or a third of one without


_narrow: "weakref.WeakKeyDictionary[Traits, set[Hashable]]" = weakref.WeakKeyDictionary()
"""For each model, the `_sizes` of jobs that needed no factors. Gauging costs more than filtering does."""


class Gauge:
    """Measures a law's *width*: the variance that it gives the coming observations, over what the noise gives them."""

    def __init__(self, job: Job) -> None:
        recipe: Any = job.recipe
        stride = -(-job.steps // _GAUGED_STEPS)
        with torch.no_grad():
            dynamics, measurement = recipe.matrices(tree_map(lambda leaf: leaf[:, ::stride], job.rows), job.params)
            loading = measurement.matrix
            self.noise = diagonal(measurement.covariance)
            self.reach = torch.zeros_like(loading)
            for _ in range(loading.shape[-1]):  # by then every entry has reached the observations, if it ever does
                self.noise = self.noise + times(loading.square(), diagonal(dynamics.covariance))
                loading = product(loading, dynamics.matrix)
                self.reach = self.reach + loading.square()

    def width(self, moments: Gaussian) -> Tensor:
        """`[runs]`, of `moments` `[runs, 1, ...]`. It is zero where there is no noise to lose."""
        ratios = times(self.reach, diagonal(moments.covariance.detach())) / self.noise
        widths = ratios.nan_to_num(0.0, posinf=0.0).flatten(1).amax(1)
        return widths if widths.dtype == torch.float64 else widths * _FLOAT32_PENALTY

    def needs_factors(self, moments: Gaussian) -> bool:
        """Whether any run's law is diffuse or wide."""
        return is_diffuse(moments) or bool(self.width(moments).max() > _WIDE)


def is_diffuse(belief: Gaussian | Factored) -> bool:
    """Whether any of these laws is improper."""
    if isinstance(belief, Factored):
        return belief.diffuse is not None and bool(belief.diffuse.any())
    return has_values(belief.covariance) and bool(gaussian.is_diffuse(belief.covariance).any())


def refuse_undetermined(belief: Gaussian | Factored, work: str) -> None:
    """For work that draws from these laws."""
    if is_diffuse(belief):
        raise ModelError(
            f"The start is diffuse and the observations do not determine every entry of the state, so {work} would "
            "have an infinite variance. Give more observations, drop a part that they cannot tell from another, or "
            "give x_0 a finite variance (c0)."
        )


def starts_wide(job: Job, limit: float = _WIDE) -> bool:
    """Whether a job of the Kalman recipe needs factors."""
    if not _has_numbers(job):
        return False
    return _starts_diffuse(job) or bool(Gauge(job).width(_first_cloud(job).particles).max() > limit)


def opening_steps(job: Job, history: Gaussian) -> int:
    """For how many steps a backward pass over this history needs factors. It takes them all where that is cheap."""
    if not starts_wide(job):
        return 0
    if is_fusable(job, backwards=True):
        return job.steps
    gauge = Gauge(job)
    size = history.mean.shape[-1]
    steps = size
    while steps < job.steps and gauge.needs_factors(tree_map(lambda leaf, t=steps: leaf[:, t, None], history)):
        steps = 2 * steps + size
    return min(steps, job.steps)


def check_resumable(job: Job, moments: Gaussian) -> None:
    """Warn if a state's covariance matrix has lost what the observations so far have told."""
    if not _has_numbers(job) or job.rows.y.isnan().all():
        return
    lost = ((gaussian.decompose(moments.covariance)[1] == 0) & (diagonal(moments.covariance) > 0)).flatten(1).any(1)
    if lost.any() and (lost & (Gauge(job).width(moments) > _TOO_WIDE_FOR_MOMENTS)).any():
        warn(
            "This state is still so much wider than the noise that its covariance matrix has lost digits of the "
            "observations so far. Filter the first observations in one call, or make the variance of x_0 (c0) smaller."
        )


def run(job: Job, engine: str) -> Outcome:
    """`adjoint.run` for the Kalman recipe, in factors for as long as any run is wide."""
    recipe: Any = job.recipe
    size = recipe.layout.state.numel()
    if _starts_diffuse(job):
        return _run_diffuse(job, engine)
    if size == 1 or not _has_numbers(job):  # one variance has nothing to cancel against
        return adjoint.run(job, engine)
    narrow = _narrow.setdefault(recipe.layout.traits, set())
    key = _sizes(job)
    if key in narrow:
        return adjoint.run(job, engine)
    gauge = Gauge(job)
    cloud = _first_cloud(job)
    widths = gauge.width(cloud.particles)
    if widths.max() <= (_WIDE if job.keep.history else _WIDE_FOR_A_LIKELIHOOD):
        if key is not None:
            narrow.add(key)
        return adjoint.run(job, engine)
    _check_width(widths, job.keep)
    return _run_from(Cloud(factored.from_moments(cloud.particles), cloud.log_weights), job, engine, gauge)


def _run_diffuse(job: Job, engine: str) -> Outcome:
    cloud = job.cloud
    if cloud is not None and isinstance(cloud.particles, Factored):
        if job.steps:
            return _run_from(cloud, job, engine, Gauge(job))
        moments = Cloud(factored.to_moments(cloud.particles), cloud.log_weights)
        return replace(adjoint.run(replace(job, cloud=moments), engine), cloud=cloud)
    if not _has_numbers(job):
        return adjoint.run(job, engine)
    recipe: Any = job.recipe  # only x_0 is ever diffuse and in moments, and its factors had to wait for a row
    return _run_from(_first_cloud(replace(job, recipe=InFactors(recipe), cloud=None)), job, engine, Gauge(job))


def _run_from(factors: Cloud, job: Job, engine: str, gauge: Gauge) -> Outcome:
    recipe: Any = job.recipe
    size = recipe.layout.state.numel()
    parts = []
    done = 0
    cloud = Cloud(factored.to_moments(factors.particles), factors.log_weights)
    opening = replace(job, recipe=InFactors(recipe), keep=job.keep._replace(cloud=True))
    while done < job.steps and gauge.needs_factors(cloud.particles):
        part = replace(opening.window(done, 2 * done + size), cloud=factors)
        outcome = adjoint.run(part, engine_for(part, engine, backwards=False))
        log_weights = outcome.cloud.log_weights.masked_fill(outcome.stopped[:, None] >= 0, -torch.inf)
        factors = failures.revived(Cloud(outcome.cloud.particles, log_weights))[0]
        cloud = Cloud(factored.to_moments(factors.particles), factors.log_weights)
        outcome.particles = factored.to_moments(outcome.particles) if job.keep.history else None
        parts.append(Piece(done, done + part.steps, outcome))
        done += part.steps
    rest = adjoint.run(replace(job.window(done, job.steps), cloud=cloud), engines.settle(engine, job))
    if job.keep.cloud and is_diffuse(factors.particles):
        rest.cloud = factors
    return joined([*parts, Piece(done, job.steps, rest)])


def wholly_in_factors(job: Job) -> Job:
    """The job in factors at every step if it starts wide, for a caller that runs one kernel for the likelihood."""
    recipe: Any = job.recipe
    wide = _starts_diffuse(job) or (recipe.layout.state.numel() > 1 and starts_wide(job, _WIDE_FOR_A_LIKELIHOOD))
    return replace(job, recipe=InFactors(recipe)) if wide else job


class InFactors(ModelWrapper):
    """The Kalman recipe with a `Factored` particle."""

    allowance = 5  # on tensors a step is a Python loop over the rows, a hundred times slower; this admits 28 entries

    def unwrap(self, particle: Factored, now: Now) -> tuple[Gaussian, Now]:
        """The moments."""
        return factored.to_moments(particle), now

    def start(self, now: Now) -> Tree:
        """The factors of x_0."""
        moments = self.inner.start(now)
        if not self.layout.traits.diffuse:
            return factored.from_moments(moments)
        return factored.from_diffuse(moments, LinearForm(self.inner.model).dynamics(now.row.step()).matrix)

    def move(self, particle: Factored, now: Now) -> tuple[Tree, Tensor]:
        """Predict and update."""
        belief, density, _ = self.advance(particle, now, backwards=False)
        return belief, density

    def advance(self, belief: Factored, now: Now, backwards: bool) -> tuple[Factored, Tensor, Kernel | None]:
        """`factored.step` with the model's matrices."""
        form = LinearForm(self.inner.model)
        step = now.row.step()
        y = now.row.y if self.layout.observation else now.row.y[..., None]
        belief, density, kernel = factored.step(belief, form.dynamics(step), form.measurement(step), y, backwards)
        belief, kernel = tree_map(lambda leaf: leaf.expand(*now.lane.shape, *leaf.shape[2:]), (belief, kernel))
        return belief, torch.where(belief.mean.isnan().any(-1), torch.nan, density), kernel


def _starts_diffuse(job: Job) -> bool:
    recipe: Any = job.recipe
    return recipe.layout.traits.diffuse and is_diffuse(_first_cloud(job).particles)


def _has_numbers(job: Job) -> bool:
    return job.steps > 0 and job.runs > 0 and has_values(job.rows.y)


def _sizes(job: Job) -> Hashable:
    """The powers of two of a single run's parameters, if nothing else can decide the width of its start."""
    has_inputs = any(leaf.numel() for leaf in leaves(job.rows.input))
    if job.cloud is not None or job.runs > 1 or has_inputs or under_func():
        return None
    return job.keep.history, *(np.frexp(value.numpy(force=True))[1].tobytes() for value in job.params.values())


def _first_cloud(job: Job) -> Cloud:
    if job.cloud is not None:
        return job.cloud
    now = tensor.first_now(job)
    with job.recipe.given(now.params):
        return tensor.even_cloud(job, now)


def _check_width(widths: Tensor, keep: Keep) -> None:
    """A search keeps no history, and a few of its probes may have almost no noise without harm."""
    width = float(widths.max() if keep.history else widths.min())
    kind = "float64" if widths.dtype == torch.float64 else "float32"
    if kind == "float32":
        width /= _FLOAT32_PENALTY
    if width > (_TOO_WIDE_FOR_FACTORS if kind == "float64" else _TOO_WIDE_FOR_FLOAT32):
        warn(
            f"The variance of x_0 is {width:.0e} times the noise's, so {kind} may lose the first observations. Make "
            "it (c0) smaller: a million times the square of the data is as good as infinite."
        )


def engine_for(job: Job, engine: str, backwards: bool) -> str:
    """The tensor engine for a large step, or for a few steps; nothing was promised of these."""
    return engines.settle("auto", job) if engine not in engines.ON_TENSORS and is_fusable(job, backwards) else "tensor"


def is_fusable(job: Job, backwards: bool) -> bool:
    """Whether a step in factors is small enough to compile."""
    recipe: Any = job.recipe
    size = recipe.layout.state.numel()
    columns = 2 * size + recipe.layout.observation.numel()
    rows = columns if backwards else columns - size
    return rows**2 * columns <= _MOST_FUSED_WORK * (1 if torch.is_grad_enabled() else 3)
