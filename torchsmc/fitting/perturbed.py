"""The recipe of iterated filtering: particles whose parameters take a random walk (Ionides et al. 2015)."""

import math
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsmc.engines import Job, Now, tensor
from torchsmc.filters.recipe import ModelRecipe
from torchsmc.fitting.coordinates import Coordinates
from torchsmc.support.dispatch import Uses
from torchsmc.support.trees import Tree, tree_map

STEP_SD = "random walk"
"""The key in `Job.params` of each coordinate's standard deviation at one step. No `Param` can have this name."""
IMPOSSIBLE = -1e30
"""The log weight that stands for zero. It loses to any other, but a step that no particle explains ends no run."""


class Walker(NamedTuple):
    """A particle with its own parameters."""

    inner: Tree
    position: Tensor
    """`[runs, N, size]`, on the unconstrained scale."""


class Perturbed(ModelRecipe):
    """Moves and weighs as a filter's own recipe does, without its look-ahead, after a step of the random walk.

    A run starts from a cloud of `started` particles, since their parameters are those with which the last one ended.
    """

    def __init__(self, inner: ModelRecipe, space: Coordinates) -> None:
        super().__init__(inner.model, inner.layout)
        self.inner = inner
        self.space = space

    def given(self, params: Mapping[str, Tensor]) -> AbstractContextManager[Any]:
        """Let the model read the parameters that do not walk."""
        return self.inner.given({name: value for name, value in params.items() if name != STEP_SD})

    def started(self, position: Tensor, now: Now) -> Walker:
        """x_0, under each particle's own parameters."""
        with self.model.using(self.space.constrain(position)):
            return Walker(self.inner.start(now), position)

    def move(self, particle: Walker, now: Now) -> tuple[Walker, Tensor]:
        """One step. The walk rests where nothing is observed, so that padding does not blur the swarm."""
        step = now.params[STEP_SD] * torch.randn_like(particle.position)
        if (has_data := self.has_data(now)) is not None:
            step = step * has_data[..., None]
        position = particle.position + step
        with self.model.using(self.space.constrain(position)):
            moved, log_weight = self.inner.move(particle.inner, now)
        usable = (log_weight > IMPOSSIBLE) & (log_weight < math.inf)  # the walk may reach values that give NaN
        return Walker(moved, position), torch.where(usable, log_weight, IMPOSSIBLE)

    def state(self, particle: Walker) -> Tree:
        """The model's state within a particle."""
        return self.inner.state(particle.inner)


def read_after_the_start(job: Job) -> set[str]:
    """The parameters that a step computes with. The others can only set x_0."""
    params = {name: value[:1] for name, value in job.params.items()}
    one = replace(job, rows=tree_map(lambda leaf: leaf[:1], job.first_row), params=params, keys=job.keys[:1])
    with tensor.outside_run(replace(one, particles=1), 0) as now:
        particle = job.recipe.start(now)
        watched = {name: value.clone() for name, value in now.params.items()}
        with job.recipe.given(watched), Uses(watched) as uses:
            tree_map(Tensor.clone, job.recipe.move(particle, now))  # a value that is only passed on shows here
    return uses.used
