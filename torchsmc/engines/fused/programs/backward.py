"""Traces and compiles a recipe's backward pass, and runs it on a job's history."""

from typing import Any

import numpy as np
import torch

from torchsmc.engines.fused.codegen import random
from torchsmc.engines.fused.codegen.backward import BackwardKernel
from torchsmc.engines.fused.codegen.kernel import instructions
from torchsmc.engines.fused.codegen.weights import BLOCK
from torchsmc.engines.fused.graph import Level, NotFusableError, Scalar
from torchsmc.engines.fused.programs import jit
from torchsmc.engines.fused.programs.program import MOST_INSTRUCTIONS, data_arguments
from torchsmc.engines.fused.programs.threads import Share, run_kernel
from torchsmc.engines.fused.rules import kind_of
from torchsmc.engines.fused.tracing.stages import example_now
from torchsmc.engines.fused.tracing.trace import Tracer, trace
from torchsmc.engines.recipe import Job, Outcome
from torchsmc.support.trees import Tree, leaves, rebuild, tree_map


class BackwardProgram:
    """The compiled backward pass of one recipe and method."""

    def __init__(self, job: Job, method: str) -> None:
        tracer, (example, link) = trace(lambda tracer: _record(tracer, job, method))
        if instructions(link, Level.RUN) > MOST_INSTRUCTIONS:
            raise NotFusableError("its transition density is so large that torch's matrix routines suit it better")
        self.exact = method == "exact"
        self.captured = tracer.captured
        kernel = BackwardKernel(link, example, kind_of(job.dtype), self.exact)
        self.slots = list(kernel.slots)
        self.call = jit.function(kernel.code)
        self.bytes = {name: getattr(kernel, name).bytes_per_entry for name in ("by_particle", "by_path", "private")}

    def run(self, job: Job, outcome: Outcome, paths: int, moves: int, keys: list[int]) -> Tree:
        """Particles `[runs, paths, T + 1, ...]`, with one key for each run."""
        arguments: dict[str, Any] = data_arguments(job, self.captured) | {
            "run_keys": np.array(keys, np.uint64),
            "stopped": outcome.stopped.contiguous(),
            "ancestors": outcome.ancestors.contiguous(),
            "log_weights": outcome.log_weights.to(job.dtype).contiguous(),
            "particles": job.particles,
            "paths": paths,
            "moves": moves,
        }
        found = []
        for place, leaf in enumerate(leaves(outcome.particles)):
            history = (leaf.long() if leaf.dtype == torch.int32 else leaf).movedim(2, -1).contiguous()
            # NumPy asks for huge pages, which spares most of the page faults of a large array.
            found.append(torch.from_numpy(np.empty((*history.shape[:-1], paths), history.numpy(force=True).dtype)))
            arguments |= {f"history{place}": history, f"path{place}": found[-1]}
        work = job.runs * job.steps * (job.particles * paths if self.exact else job.particles + paths)

        def share_out(threads: int) -> list[Share]:
            parts = self._shares(job.runs, paths, threads)
            return [Share(arguments | part | self._workspace(job.particles, paths)) for part in parts]

        run_kernel(self.call, self.slots, share_out, work)
        pairs = zip(found, leaves(outcome.particles), strict=True)
        return rebuild(outcome.particles, (path.movedim(-1, 1).to(leaf.dtype) for path, leaf in pairs))

    def _shares(self, runs: int, paths: int, threads: int) -> list[dict[str, Any]]:
        """Threads share out the runs or, where each path is much work, the paths."""
        whole = {"first_run": 0, "last_run": runs, "first_path": 0, "last_path": paths}
        name, size = ("path", paths) if self.exact and runs < threads else ("run", runs)
        parts = max(min(threads, size), 1)
        return [
            whole | {f"first_{name}": size * k // parts, f"last_{name}": size * (k + 1) // parts} for k in range(parts)
        ]

    def _workspace(self, particles: int, paths: int) -> dict[str, Any]:
        capacity, room = (-(-count // 64) * 64 + random.BATCH + 64 for count in (particles, paths))
        lengths = {"by_particle": capacity, "by_path": room, "private": BLOCK}
        memory = np.zeros(sum(self.bytes[name] * length for name, length in lengths.items()) + 64, np.uint8)
        places = {}
        address = memory.ctypes.data + -memory.ctypes.data % 64
        for name, length in lengths.items():
            places[name] = address
            address = address + self.bytes[name] * length
        return places | {"memory": memory, "capacity": capacity, "room": room}


def _record(tracer: Tracer, job: Job, method: str) -> tuple[tuple[Tree, list[Scalar]], list[Scalar]]:
    recipe: Any = job.recipe
    now = example_now(tracer, job)
    link = []
    if job.cloud is None:
        with tracer.recording(), recipe.given(now.params):
            example = recipe.start(now)
    else:
        example = tree_map(lambda leaf: leaf[:1, :1], job.cloud.particles)
    if method != "genealogy":
        previous = tracer.declare("previous", Level.PARTICLE, example)
        level = Level.STEP if method == "exact" else Level.PARTICLE
        later, last = (tracer.declare(region, level, example) for region in ("later", "last"))
        with tracer.recording(), recipe.given(now.params):
            value = recipe.link(previous, later, last, now)
        link = [node.to(kind_of(job.dtype)) for node in tracer.nodes(value)]
        if len(link) != 1:
            raise NotFusableError(f"a link has shape {tuple(value.shape)} for one particle")
    return (example, link), link
