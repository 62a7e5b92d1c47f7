"""Two ways to run a recipe, and the choice between them."""

import threading
from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchsmc.engines import fused, tensor
from torchsmc.engines.recipe import Cloud, Differentiated, Evaluator, Job, Keep, Now, Outcome, Recipe, Repeater, Wrapper
from torchsmc.errors import ModelError, warn
from torchsmc.support.transforms import under_func

T = TypeVar("T")
COMPILED_STEP = "torch.compile"
"""The tensor engine, for jobs that have `compiles_step`."""
ON_TENSORS = ("tensor", COMPILED_STEP)
ENGINES = ("auto", "fused", *ON_TENSORS)
LASTING = "fused if possible"
_TRACING_SECONDS = 0.025  # to trace a small model and load its cached kernel
_USUAL_DRAWS = 8  # up to so many, a model is no simulator with substeps
_explained: set[str] = set()

__all__ = [
    "Cloud",
    "Differentiated",
    "Evaluator",
    "Job",
    "Keep",
    "Now",
    "Outcome",
    "Recipe",
    "Repeater",
    "Wrapper",
    "as_function",
    "prepare",
    "run",
]


class Runner(Protocol):
    """A compiled program, or the tensor engine."""

    def run(self, job: Job) -> Outcome:
        """Run every step of the job."""

    def repeater(self, job: Job) -> Repeater:
        """The job, held ready to run many times."""


def run(job: Job, engine: str) -> Outcome:
    """Run a job."""
    return prepare(job, settle(engine, job)).run(job)


def prepare(job: Job, engine: str) -> Runner:
    """What runs all jobs that differ from this one in sizes and values only, without looking at the recipe again."""
    return compile_for(job, engine, fused.Program) or tensor


def for_any_thread(make: Callable[[], Evaluator]) -> Evaluator:
    """An evaluator that gives each thread a repeater of its own, or whatever else `make` builds of them."""
    local = threading.local()

    def evaluate(flat: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not hasattr(local, "own"):
            local.own = make()
        return local.own(flat, keys)

    return evaluate


def is_compiled(runner: Runner) -> bool:
    """Whether `prepare` found a compiled program."""
    return runner is not tensor


def lasting(engine: str) -> str:
    """Resolve "auto" for work that is long or has no known end."""
    return LASTING if engine == "auto" else engine


def resumed(engine: str, earlier: str) -> str:
    """The engine on which to carry on. Under "auto", a short first call does not hold the rest to the tensor engine."""
    return "auto" if (engine, earlier) == ("auto", "tensor") else earlier


def settle(engine: str, job: Job, passes: float = 1) -> str:
    """Resolve "auto" to "tensor" for a job that is over before even a cached kernel could be traced and loaded.

    The rule reads the job's size and nothing else, not even the cache, so that a seed always gives the same numbers.
    `passes` is its cost as a multiple of a plain run's.
    """
    step_seconds = 5e-4 if job.particles == 1 else 2e-4  # an exact filter's step is many small matrix operations
    passes *= 1 + max(job.recipe.draws_a_step - _USUAL_DRAWS, 0) / 2  # a substep costs about as much as a plain step
    eager_seconds = passes * job.steps * (step_seconds + 2e-8 * job.runs * job.particles)
    return "tensor" if engine == "auto" and eager_seconds < _TRACING_SECONDS else lasting(engine)


def compile_for(job: Job, engine: str, build: Callable[[Job], T], *, quietly: bool = False) -> T | None:
    """The job's compiled form, or None if it is to run on the tensor engine. Unless `quietly`, it says why."""
    strict = engine == "fused"
    if engine in ON_TENSORS or under_func() or (not strict and job.device.type != "cpu"):
        return None
    try:
        return fused.compiled(build, job)
    except fused.NotFusableError as error:
        name = job.recipe.describe()
        if strict:
            raise ModelError(f"{name} cannot run on the fused engine: {error}. Pass engine='tensor'.") from error
        message = f"{name} runs on the slower tensor engine because {error}. Pass engine='tensor' to silence this."
        if not quietly and message not in _explained:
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
