"""Runs jobs on a compiled kernel: lays out their memory, spreads them over threads, reads the results."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmc.engines.fused.codegen import resampling
from torchsmc.engines.fused.codegen.driver import Driver
from torchsmc.engines.fused.codegen.kernel import cost, instructions
from torchsmc.engines.fused.codegen.random import BATCH
from torchsmc.engines.fused.codegen.weights import BLOCK, LANES
from torchsmc.engines.fused.graph import Level, NotFusableError
from torchsmc.engines.fused.programs import jit
from torchsmc.engines.fused.programs.repeater import Repeater, key_arguments
from torchsmc.engines.fused.programs.threads import Share, run_kernel, threads_for, yield_address
from torchsmc.engines.fused.tracing.carrying import with_carried
from torchsmc.engines.fused.tracing.stages import trace_stages
from torchsmc.engines.recipe import Cloud, Job, Outcome
from torchsmc.errors import check_memory
from torchsmc.support.trees import Tree, leaves, rebuild, tree_map

MOST_INSTRUCTIONS = 40_000
"""Beyond this, compiling takes many seconds and torch's matrix routines are faster anyway."""
_BLOCKS_A_THREAD = 4


class Program:
    """The compiled kernel for all jobs that differ from this one in sizes and values only."""

    def __init__(self, job: Job) -> None:
        tracer, self.stages = trace_stages(job)
        if (size := instructions(self.stages.outputs, Level.RUN)) > MOST_INSTRUCTIONS * job.recipe.allowance:
            raise NotFusableError(
                f"one particle's step takes {size:,} instructions, too many to compile. Large networks do better on "
                "torch's matrix routines, and a long loop in torchsmc.substeps"
            )
        if job.softness is not None and self.stages.look_ahead:
            raise NotFusableError("it resamples softly after a look-ahead")
        driver = Driver(self.stages if job.particles == 1 else with_carried(self.stages), job)
        self.captured = tracer.captured
        self.slots = list(driver.slots)
        self.call = jit.function(driver.code)
        self.bytes = [arena.bytes_per_entry for arena in (driver.shared, driver.by_block, driver.private)]
        self.kind = driver.kind
        self.first_kind = driver.kinds[0]
        self.sources = tracer.sources
        self.cost = cost(self.stages.outputs)
        self._resampling(job)  # whatever stops it from compiling is found while there is time to fall back

    def run(self, job: Job) -> Outcome:
        """Run a job."""
        work = self.cost * job.runs * max(job.particles, LANES) * job.steps
        outputs = self._allocate(job, _teams(job, threads_for(work))[0])
        arguments = self._inputs(job) | outputs

        def share_out(threads: int) -> list[Share]:
            teams, size = _teams(job, threads)
            workspaces = [arguments | workspace(job, self.bytes, size) for _ in range(teams)]
            return [Share(workspace, rank) for workspace in workspaces for rank in range(size)]

        run_kernel(self.call, self.slots, share_out, work)
        return self._outcome(job, outputs)

    def repeater(self, job: Job) -> Repeater:
        """The job on one thread, with nothing left to do but copy in its parameters and keys."""
        outputs = self._allocate(job, 1)
        arguments = (
            self._inputs(job) | workspace(job, self.bytes, 1) | {name: out.numpy() for name, out in outputs.items()}
        )
        mean = tree_map(Tensor.numpy, self._as_report(outputs["mean"])) if job.keep.moments else None
        return Repeater(self.call, self.slots, arguments, job.rows, mean)

    def _inputs(self, job: Job) -> dict[str, Any]:
        arguments = data_arguments(job, self.captured) | self._resampling(job)
        arguments |= {"threshold": float(job.ess_threshold), "runs": job.runs, "yield": yield_address()}
        arguments |= {"resumed": int(job.cloud is not None), "alpha": job.softness or 0.0}
        arguments["stride"] = job.stride if job.ess_threshold < 1 else 1
        if job.cloud is not None:
            for place, leaf in enumerate(leaves(job.cloud.particles)):
                arguments[f"given{place}"] = by_column(leaf, 1)
            arguments["given_log_weights"] = job.cloud.log_weights.to(job.dtype).contiguous()
        return arguments

    def _resampling(self, job: Job) -> dict[str, int]:
        if job.particles > 1 and job.ess_threshold > 0:
            return {"resample": _resampler(job.resampling, self.kind, self.first_kind if job.sort else None)}
        return {}

    def _allocate(self, job: Job, teams: int) -> dict[str, Any]:
        keep = job.keep
        runs = job.runs
        steps = job.steps
        count = job.particles
        rows = len(self.stages.report)
        wanted: dict[str, Any] = {"log_likelihood": ((runs,), torch.float64), "stopped": ((runs,), torch.int64)}
        if keep.steps or keep.moments:
            wanted |= {"log_predictive": ((runs, steps), torch.float64), "ess": ((runs, steps), job.dtype)}
        if keep.moments or keep.values:
            wanted |= dict.fromkeys(("mean", "variance"), ((runs, steps, rows), torch.float64))
        if keep.values:
            wanted["values"] = (runs, steps, rows, count), torch.float64
        if keep.history:
            wanted["ancestors"] = (runs, steps, count), torch.int64
            wanted["resampled"] = (runs, steps), torch.bool
        for name, lead, states, logs in (
            ("history", (runs, steps + 1), keep.history, keep.history or keep.values),
            ("cloud", (runs,), keep.cloud, keep.cloud),
        ):
            for place, leaf in enumerate(leaves(self.stages.particle_example) if states else ()):
                wanted[f"{name}{place}"] = (*lead, *leaf.shape[2:], count), _stored(leaf.dtype)
            if logs:
                wanted[f"{name}_log_weights"] = (*lead, count), job.dtype
        size = sum(math.prod(shape) * dtype.itemsize for shape, dtype in wanted.values())
        fix = "Use fewer particles or runs, or keep less of each step."
        check_memory(size + teams * self.bytes[0] * count, "This filter", fix)
        if count >= 2**31 - BLOCK:
            raise ValueError(f"The fused engine takes fewer than 2**31 particles, not {count:,}.")
        return {name: _empty(shape, dtype) for name, (shape, dtype) in wanted.items()}

    def _outcome(self, job: Job, outputs: dict[str, Tensor]) -> Outcome:
        outcome = Outcome(
            outputs["log_likelihood"],
            outputs["stopped"],
            outputs.get("log_predictive"),
            outputs.get("ess"),
            engine="fused",
        )
        outcome.ancestors = outputs.get("ancestors")
        outcome.resampled = outputs.get("resampled")
        outcome.log_weights = outputs.get("history_log_weights")
        example = self.stages.particle_example

        def particles(name: str, lead: int) -> Tree:
            parts = enumerate(leaves(example))
            return rebuild(example, (outputs[f"{name}{i}"].movedim(-1, lead).to(leaf.dtype) for i, leaf in parts))

        if job.keep.moments:
            outcome.mean, outcome.variance = (self._as_report(outputs[name]) for name in ("mean", "variance"))
        if job.keep.values:
            outcome.values = self._as_report(outputs["values"].movedim(-1, 2))
        if job.keep.history:
            outcome.particles = particles("history", 2)
        if job.keep.cloud:
            outcome.cloud = Cloud(particles("cloud", 1), outputs["cloud_log_weights"])
        return outcome

    def _as_report(self, flat: Tensor) -> Tree:
        examples = leaves(self.stages.report_example)
        parts = flat.split([leaf.numel() for leaf in examples], -1) if examples else ()
        shaped = (part.reshape(flat.shape[:-1] + leaf.shape[2:]) for part, leaf in zip(parts, examples, strict=True))
        return rebuild(self.stages.report_example, shaped)


def workspace(job: Job, arenas: list[int], team_size: int) -> dict[str, Any]:
    """A `CloudKernel`'s sizes and scratch memory, from the bytes that each of its arenas takes for an entry."""
    padded = -(-job.particles // LANES) * LANES
    # Room for a batch of noise, and a length that keeps columns from competing for the same cache sets.
    capacity = 8 if job.particles == 1 else padded + BATCH + 64
    blocks = -(-padded // BLOCK)
    lengths = [capacity, blocks, BLOCK * team_size]
    shared, by_block, private = (-(-size * length // 64) * 64 for size, length in zip(arenas, lengths, strict=True))
    memory = np.empty(shared + by_block + private + 64, np.uint8)
    start = -memory.ctypes.data % 64
    memory[: start + shared] = 0
    address = memory.ctypes.data + start
    sizes = {"particles": job.particles, "padded": padded, "blocks": blocks, "capacity": capacity}
    places = {"shared": address, "by_block": address + shared, "private": address + shared + by_block}
    return sizes | places | {"memory": memory, "team": team_size, "private_bytes": arenas[2] * BLOCK}


def by_column(leaf: Tensor, dim: int) -> Tensor:
    """Particles as a kernel stores them, with their own dimension `dim` last."""
    return leaf.to(_stored(leaf.dtype)).movedim(dim, -1).contiguous()


def _teams(job: Job, threads: int) -> tuple[int, int]:
    """The number of teams and their size: lone threads share out the runs, or one team the blocks of a few runs."""
    blocks = -(-job.particles // BLOCK)
    size = min(threads, blocks // _BLOCKS_A_THREAD) if job.runs < threads else 1
    return (1, size) if size > 1 else (max(min(threads, job.runs), 1), 1)


def data_arguments(job: Job, captured: list[Tensor]) -> dict[str, Any]:
    """A job's parameters, rows and keys as kernel arguments, each with its stride between runs."""
    fixed = _pack([*job.params.values(), *(tensor[None] for tensor in captured)], ())
    rows = _pack(leaves(job.rows if job.steps else job.first_row), (max(job.steps, 1),))
    arguments: dict[str, Any] = {"steps": job.steps, "first": job.first, "row_size": rows.shape[-1]}
    for name, array in (("fixed", fixed), ("rows", rows)):
        arguments |= {name: array, f"{name}_stride": array[0].size if len(array) > 1 else 0}
    return arguments | key_arguments(job.keys)


def _pack(tensors: list[Tensor], middle: tuple[int, ...]) -> np.ndarray:
    """Tensors `[runs or 1, *middle, ...]` side by side in one float64 array."""
    runs = max((tensor.shape[0] for tensor in tensors), default=1)
    parts = [tensor.numpy(force=tensor.requires_grad or tensor.is_neg()) for tensor in tensors if tensor.numel()]
    parts = [part.reshape(len(part), *middle, -1) for part in parts]
    parts = [part if len(part) == runs else np.broadcast_to(part, (runs, *part.shape[1:])) for part in parts]
    packed = np.empty((runs, *middle, sum(part.shape[-1] for part in parts)))
    return np.concatenate(parts, -1, out=packed) if parts else packed


def _empty(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """A large one from NumPy, which asks for huge pages: a history would otherwise be mostly page faults."""
    if math.prod(shape) < 2**16:
        return torch.empty(shape, dtype=dtype, device="cpu")
    return torch.from_numpy(np.empty(shape, str(dtype).removeprefix("torch.")))


def _stored(dtype: torch.dtype) -> torch.dtype:
    return torch.int64 if dtype == torch.int32 else dtype


@functools.cache
def _resampler(scheme: str, kind: str, sort_kind: str | None) -> int:
    return jit.address(resampling.resample(scheme, kind, sort_kind))
