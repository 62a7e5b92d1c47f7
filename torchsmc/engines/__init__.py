"""Two ways to run a recipe, and the choice between them."""

from collections.abc import Callable, Hashable
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torchsmc.engines import fused, tensor
from torchsmc.engines.recipe import Cloud, Evaluator, Job, Keep, Now, Outcome, Recipe
from torchsmc.errors import ModelError, warn

T = TypeVar("T")
ENGINES = ("auto", "fused", "tensor")
LASTING = "fused if possible"
_TRACING_SECONDS = 0.025
_explained: set[str] = set()

__all__ = ["Cloud", "Evaluator", "Job", "Keep", "Now", "Outcome", "Recipe", "as_function", "evaluator", "run"]


def run(job: Job, engine: str) -> tuple[Outcome, str]:
    """Run a job; returns its outcome and the name of the engine that ran it."""
    program = compile_for(job, settle(engine, job), fused.Program, strict=engine == "fused")
    return (tensor.run(job), "tensor") if program is None else (program.run(job), "fused")


def evaluator(job: Job, engine: str) -> Evaluator:
    """The job's log-likelihoods as a function that is cheap to call many times, from any thread."""
    program = compile_for(job, engine, fused.Program, strict=engine == "fused")
    return tensor.evaluator(job) if program is None else program.evaluator(job)


def lasting(engine: str) -> str:
    """Resolve "auto" for work that is long or has no known end."""
    return LASTING if engine == "auto" else engine


def settle(engine: str, job: Job) -> str:
    """Resolve "auto" to "tensor" for a job that is over before even a cached kernel could be traced and loaded.

    The rule reads the job's size and nothing else, not even the cache, so that a seed always gives the same numbers.
    """
    step_seconds = 5e-4 if job.particles == 1 else 2e-4  # an exact filter's step is many small matrix operations
    eager_seconds = job.steps * (step_seconds + 2e-8 * job.runs * job.particles)
    return "tensor" if engine == "auto" and eager_seconds < _TRACING_SECONDS else lasting(engine)


def compile_for(job: Job, engine: str, build: Callable[[Job], T], strict: bool, details: Hashable = None) -> T | None:
    """The job's compiled form, or None if it is to run on the tensor engine."""
    if engine == "tensor" or (not strict and job.device.type != "cpu"):
        return None
    try:
        return fused.compiled(build, job, details)
    except fused.NotFusableError as error:
        name = type(getattr(job.recipe, "model", job.recipe)).__name__
        if strict:
            raise ModelError(f"{name} cannot run on the fused engine: {error}. Pass engine='tensor'.") from error
        message = f"{name} runs on the slower tensor engine because {error}. Pass engine='tensor' to silence this."
        if message not in _explained:
            _explained.add(message)
            warn(message)
        return None


def as_function(function: Callable[[Tensor], Tensor], example: Tensor) -> Callable[[np.ndarray], np.ndarray]:
    """A deterministic function of one CPU tensor as a map between flat float64 arrays, compiled if it can be."""
    try:
        return fused.compile_function(function, example)
    except fused.NotFusableError:

        @torch.no_grad()
        def eager(flat: np.ndarray) -> np.ndarray:
            return function(torch.tensor(flat).to(example).view(example.shape)).double().cpu().numpy().ravel()

        return eager
