"""A filter and its backward pass, compiled from one recipe."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmc.engines.fused.codegen.kernel import cost, instructions
from torchsmc.engines.fused.codegen.reverse import Reverse, Summed
from torchsmc.engines.fused.graph import Level, NotFusableError
from torchsmc.engines.fused.programs import jit
from torchsmc.engines.fused.programs.program import MOST_INSTRUCTIONS, Program, by_column, data_arguments, workspace
from torchsmc.engines.fused.programs.threads import Share, run_kernel, yield_address
from torchsmc.engines.fused.tracing.reverse import Moments, Wanted, trace_reverse
from torchsmc.engines.fused.tracing.stages import trace_stages
from torchsmc.engines.recipe import Job, Outcome
from torchsmc.support.trees import leaves, tree_map


@dataclass(frozen=True)
class Reversing:
    """What `compiled` is given, to build a `ReverseProgram` for these gradients."""

    wanted: Wanted

    def __call__(self, job: Job) -> "ReverseProgram":
        """Build it."""
        return ReverseProgram(job, self.wanted)


class ReverseProgram:
    """For all jobs that differ from this one in sizes and values only. Its recipe is `Differentiated`."""

    def __init__(self, job: Job, wanted: Wanted) -> None:
        if job.particles == 1 or job.keep.history or job.keep.values:
            raise NotFusableError("it has one particle, or keeps its particles or their quantiles")
        stages = trace_stages(plain := for_values(job))[1]
        if stages.look_ahead and job.recipe.partners:
            raise NotFusableError("it backpropagates the score after a look-ahead")
        blank = tree_map(lambda leaf: leaf.new_zeros((1, job.steps, *leaf.shape[2:])).double(), stages.report_example)
        moments = Moments(blank, blank, blank, blank) if job.keep.moments else None
        tracer, found = trace_reverse(replace(job, rows=(job.rows, moments)), stages, wanted)

        start = Summed(found.start, "start")
        step = Summed(found.step, "step")
        terms = start.terms | step.terms
        outputs = [*start.nodes, *step.nodes, *found.earlier]
        summed = sum(len(each.table) for each in terms.values())
        if (size := instructions(outputs, Level.RUN) + summed) > MOST_INSTRUCTIONS:
            raise NotFusableError(
                f"its derivative takes {size:,} instructions, so torch's matrix routines suit it better"
            )
        self.forward = Program(plain)
        kernel = Reverse(stages, found, start, step, job)
        self.call = jit.function(kernel.code)
        self.slots = list(kernel.slots)
        self.bytes = [arena.bytes_per_entry for arena in (kernel.shared, kernel.by_block, kernel.private)]
        self.tables = {name: np.array(each.table, np.int32) for name, each in terms.items()}
        self.captured = tracer.captured
        self.sources = tracer.sources
        self.weights = found.weights
        self.sizes = [len(outputs) for outputs in found.step]
        self.cost = cost(outputs, besides=summed)

    def backward(
        self, job: Job, outcome: Outcome, on_gains: Tensor, moments: Moments | None, pulls: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The gradient in the wanted parameters and the weights `[runs, ...]`, and in the rows `[runs, T, ...]`.

        Args:
            outcome: of `forward`. A run that has `stopped` has no gradient.
            on_gains: how the loss depends on each step's log predictive density, float64 `[runs, T]`.
            pulls: the same for the last cloud, `[runs, entries + 1, N]`. It becomes that for the first.
        """
        on_fixed = torch.zeros((job.runs, self.sizes[0]), dtype=torch.float64)
        on_rows = torch.zeros((job.runs, job.steps, self.sizes[1]), dtype=torch.float64)
        arguments: dict[str, Any] = data_arguments(replace(job, rows=(job.rows, moments)), self.captured) | self.tables
        arguments |= {f"history{place}": by_column(leaf, 2) for place, leaf in enumerate(leaves(outcome.particles))}
        arguments |= {name: getattr(outcome, name) for name in ("ancestors", "resampled", "stopped")}
        arguments |= {"history_log_weights": outcome.log_weights, "on_gain": on_gains.contiguous(), "pulls": pulls}
        arguments |= {"on_fixed": on_fixed, "on_rows": on_rows, "runs": job.runs, "yield": yield_address()}
        arguments |= {"resumed": int(job.cloud is not None), "alpha": job.softness or 0.0}

        def share_out(threads: int) -> list[Share]:
            return [Share(arguments | workspace(job, self.bytes, 1)) for _ in range(min(threads, job.runs))]

        run_kernel(self.call, self.slots, share_out, self.cost * job.runs * job.particles * job.steps)
        return on_fixed, on_rows


def for_values(job: Job) -> Job:
    """What the forward kernel runs: the recipe without its estimator, keeping all that the backward pass needs."""
    recipe: Any = job.recipe
    return replace(job, recipe=recipe.inner, keep=job.keep._replace(history=True, cloud=True))
