"""The fused engine: traces a recipe for one particle and compiles its whole time loop for the CPU."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch

from torchsmc.engines.fused.graph import NotFusableError
from torchsmc.engines.fused.programs.function import compile_function
from torchsmc.engines.fused.programs.program import Program
from torchsmc.engines.recipe import Job
from torchsmc.resampling.differentiable import stop_gradient
from torchsmc.support.fingerprint import Memo
from torchsmc.support.trees import leaves

T = TypeVar("T")
_compiled: Memo[Any] = Memo()

__all__ = ["NotFusableError", "Program", "compile_function", "compiled"]


def compiled(build: Callable[[Job], T], job: Job) -> T:
    """`build(job)`, made once for all jobs of this form. Raises `NotFusableError`, and remembers that too."""
    if job.device.type != "cpu":
        raise NotFusableError(f"it is on {job.device}, and the fused engine is for the CPU")
    if job.resampler is not stop_gradient and job.softness is None:
        raise NotFusableError("only the tensor engine knows its resampler")
    if job.recipe.marginalises:
        raise NotFusableError("only the tensor engine sums over all the earlier particles")

    def attempt() -> T | str:
        undo = job.recipe.remember()
        try:
            return build(job)
        except NotFusableError as error:
            if error.__cause__ is not None:  # an exception in the model may come from this call's values alone
                raise
            return str(error)
        finally:
            undo()

    shapes = [(leaf.shape[1:], leaf.dtype) for leaf in job.params.values()]
    shapes += [(leaf.shape[2:], leaf.dtype) for leaf in leaves((job.rows, job.cloud))]
    casting = torch.is_autocast_enabled("cpu")
    ambient = torch.get_default_dtype(), casting  # a trace holds the types that these gave
    soft = job.softness is not None
    form = (build, job.keep, job.dtype, job.particles == 1, soft, tuple(job.params), tuple(shapes), ambient)
    found = _compiled.get(job.recipe, form, attempt)
    if isinstance(found, str):
        raise NotFusableError(found)
    return found
