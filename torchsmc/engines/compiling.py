"""The tensor engine's step as one graph under `torch.compile`."""

import types
from collections.abc import Callable
from typing import Any

import torch

from torchsmc.engines import stepping
from torchsmc.engines.recipe import Job
from torchsmc.errors import ModelError
from torchsmc.support.fingerprint import Memo

Step = Callable[..., stepping.Stepped]
_steps: Memo[Step] = Memo()


def step_for(job: Job) -> Step:
    """`stepping.step`, compiled for the jobs of this form."""
    form = job.keep, job.resampling, job.ess_threshold, job.sort, job.particles, torch.is_grad_enabled()
    return _steps.get((job.recipe, job.resampler), form, _compiled)


def _compiled() -> Step:
    # Torch keeps only a few graphs for one piece of code, so each model gets a copy of its own.
    original = stepping.step
    graph = torch.compile(types.FunctionType(original.__code__.replace(), original.__globals__), fullgraph=True)

    def step(job: Job, *arguments: Any) -> stepping.Stepped:
        try:
            return graph(job, *arguments)
        except torch._dynamo.exc.TorchDynamoException as error:
            raise ModelError(
                f"torch.compile cannot make one graph of a step of {job.recipe.describe()}: "
                f"{str(error).strip().splitlines()[0]}. Its full message is above. Pass engine='tensor'."
            ) from error

    return step
