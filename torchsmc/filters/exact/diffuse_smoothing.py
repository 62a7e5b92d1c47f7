"""Smoothing, path sampling and predictions for a Kalman job, in factors over its `diffuse.opening_steps`."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from torchsmc.engines import Job, Keep, Now
from torchsmc.filters import failures
from torchsmc.filters.exact import adjoint, diffuse, kalman_smoothing
from torchsmc.filters.exact.base import earlier, ending_as, later
from torchsmc.filters.exact.kalman_smoothing import Filtered, each
from torchsmc.filters.recipe import ModelRecipe
from torchsmc.structured import factored, gaussian
from torchsmc.structured.factored import Factored, Kernel
from torchsmc.structured.gaussian import Gaussian, Linear
from torchsmc.support.trees import Tree, tree_map

Sampler = Callable[[int], Tensor]
"""Draws so many paths `[runs, paths, T + 1, d]`."""


def smooth(job: Job, filtered: Filtered, lag: int | None, engine: str) -> Gaussian:
    """The smoothed moments `[runs, T + 1, ...]`."""
    steps = diffuse.opening_steps(job, filtered.history)
    if steps == 0:
        return kalman_smoothing.smooth(filtered, lag, engine)
    if steps == job.steps:
        return _Opening(job, engine).smooth(lag)
    rest = kalman_smoothing.smooth(_from(steps, filtered), lag, engine)
    if lag is None or lag >= job.steps:
        opening = _Opening(job.window(0, steps), engine).smooth(None, tree_map(lambda leaf: leaf[:, 0], rest))
    else:
        opening = _Opening(job.window(0, steps + lag), engine).smooth(lag)
    return _spliced(opening, steps, rest)


def path_sampler(job: Job, filtered: Filtered, ordinary: Callable[[Filtered, str], Sampler], engine: str) -> Sampler:
    """The `ordinary` sampler, except over the opening, which is drawn backwards."""
    steps = diffuse.opening_steps(job, filtered.history)
    if steps == 0:
        return ordinary(filtered, engine)
    opening = _Opening(job.window(0, steps), engine)
    opening.check_determined()
    if steps == job.steps:
        return opening.paths
    draw_rest = ordinary(_from(steps, filtered), engine)

    def draw(paths: int) -> Tensor:
        rest = draw_rest(paths)
        return torch.cat([opening.paths(paths, rest[:, :, :1])[:, :, :-1], rest], 2)

    return draw


def predictions(job: Job, filtered: Filtered, engine: str) -> Gaussian:
    """The law of each observation given the earlier ones."""
    history, dynamics, measurement, _ = filtered
    ordinary = gaussian.predict(gaussian.predict(earlier(history), dynamics), measurement)
    steps = diffuse.opening_steps(job, history)
    if steps == 0 or history.mean.isnan().any():  # the opening would blank a failed run's sound steps too
        return ordinary
    law = earlier(_Opening(job.window(0, steps), engine).beliefs)
    for linear in (dynamics, measurement):
        law = factored.predict(law, factored.as_kernel(tree_map(lambda leaf: leaf[:, :steps], linear)))
    return _spliced(factored.to_moments(law), steps, _from(steps, ordinary))


class _Opening:
    """A forward pass in factors: `beliefs` `[runs, T + 1, ...]`, and `kernels` `[runs, T, ...]` between them."""

    def __init__(self, job: Job, engine: str) -> None:
        job = replace(job, recipe=_WithKernels(cast(ModelRecipe, job.recipe)), keep=Keep(history=True))
        self.engine = diffuse.engine_for(job, engine, backwards=True)
        outcome = adjoint.run(job, self.engine)
        particles = tree_map(lambda leaf: leaf[:, :, 0], outcome.particles)
        self.beliefs, kernels = failures.blank_runs(particles, outcome.stopped >= 0)
        self.kernels = later(kernels)
        mean, lower = self.beliefs[:2]
        self.coordinates = self.beliefs._replace(
            mean=torch.zeros_like(mean), lower=gaussian.identity(mean).expand_as(lower)
        )
        """The filtered law of each belief's own coordinates."""

    def smooth(self, lag: int | None, end: Gaussian | None = None) -> Gaussian:
        """The smoothed moments, given those at the `end` if more observations follow."""
        mean, lower = self.beliefs[:2]
        if lag is None or lag >= mean.shape[1] - 1:
            last = tree_map(lambda leaf: leaf[:, -1], self.coordinates)
            if end is not None:
                inverse = gaussian.inverse_of(lower[:, -1])
                centred = Gaussian(end.mean - mean[:, -1], end.covariance)
                last = factored.from_moments(gaussian.predict(centred, Linear(inverse, 0.0)))._replace(
                    diffuse=last.diffuse
                )
            smoothed = adjoint.scan(factored.predict, last, self.kernels, self.engine, backwards=True)
        else:
            smoothed = self.coordinates
            for _ in range(lag):
                smoothed = ending_as(self.coordinates, factored.predict(later(smoothed), self.kernels))
        return factored.to_moments(factored.mapped(smoothed, lower, mean))

    def check_determined(self) -> None:
        """Refuse paths through a state that stays diffuse. No result shows x_0, so that one may."""
        noise = later(ending_as(self.coordinates, self.kernels.noise))
        diffuse.refuse_undetermined(tree_map(lambda leaf: leaf.nan_to_num(0.0), noise), "a path")

    def paths(self, count: int, end: Tensor | None = None) -> Tensor:
        """`[runs, count, T + 1, d]`, which lead to the states `end` `[runs, count, 1, d]` if those are given."""
        mean, lower = self.beliefs[:2]
        noise = ending_as(self.coordinates, self.kernels.noise)
        root = noise.lower * gaussian.deviation(noise.variances)[..., None, :]
        drive = noise.mean[:, None] + kalman_smoothing.normal_draws(root, count)
        if end is not None:
            drive[:, :, -1:] = each(gaussian.inverse_of(lower[:, -1:]), end - mean[:, None, -1:])
        return mean[:, None] + each(lower, kalman_smoothing.run_backwards(self.kernels.matrix, drive, self.engine))


class _WithKernels(diffuse.InFactors):
    """The particle also holds the way back. Worked out afterwards, that would fit other roundings of the factors."""

    def unwrap(self, particle: Tree, now: Now) -> tuple[Gaussian, Now]:
        return super().unwrap(particle[0], now)

    def start(self, now: Now) -> tuple[Factored, Kernel]:
        belief = super().start(now)
        return belief, tree_map(torch.zeros_like, Kernel(belief.lower, belief))

    def move(self, particle: Tree, now: Now) -> tuple[Tree, Tensor]:
        belief, density, kernel = self.advance(particle[0], now, backwards=True)
        return (belief, kernel), density


def _from(start: int, series: Tree) -> Tree:
    return tree_map(lambda leaf: leaf[:, start:], series)


def _spliced(opening: Gaussian, steps: int, rest: Gaussian) -> Gaussian:
    return tree_map(lambda first, second: torch.cat([first[:, :steps], second], 1), opening, rest)
