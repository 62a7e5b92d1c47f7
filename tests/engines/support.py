"""Runs a plain torch function through the fused engine, one particle for each input."""

import torch

from torchsmc import engines
from torchsmc.engines import Cloud, Job, Keep, Recipe
from torchsmc.support import seeds


class Apply(Recipe):
    def __init__(self, function):
        self.function = function

    def move(self, particle, now):
        return particle, torch.zeros_like(now.lane, dtype=torch.float64)

    def report(self, particle, now):
        return self.function(*particle)


def job_for(recipe, particles, count, seed=0, log_weights=None, **settings):
    log_weights = torch.zeros(1, count, dtype=torch.float64) if log_weights is None else log_weights
    keys, cloud = seeds.run_keys(seed, len(log_weights)), Cloud(particles, log_weights)
    return Job(recipe, torch.zeros(1, 1), {}, keys, count, log_weights.dtype, cloud=cloud, **settings)


def fused(function, *inputs, seed=0):
    """`function(*inputs)` in float64, for inputs `[N, ...]`."""
    particles = tuple(value[None] for value in inputs)
    job = job_for(Apply(function), particles, len(inputs[0]), seed, ess_threshold=0, keep=Keep(values=True))
    return engines.run(job, "fused").values[0, 0]
