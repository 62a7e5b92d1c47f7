"""The backward pass as one kernel. It mirrors `engines.backward`.

The exact method sweeps the link over the particles, once for each path. The Metropolis method sweeps it over the paths.
"""

import functools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from torchsmc.engines.fused import jit, maths, random, resampling, team, weights
from torchsmc.engines.fused.graph import F32, F64, I32, I64, Level, NotFusableError, Scalar
from torchsmc.engines.fused.ir import BYTE, Array, Value, Variable
from torchsmc.engines.fused.kernel import Arena, Kernel, instructions, make_frame
from torchsmc.engines.fused.program import MOST_INSTRUCTIONS, data_arguments
from torchsmc.engines.fused.rules import kind_of
from torchsmc.engines.fused.stages import example_now
from torchsmc.engines.fused.trace import FIXED, Tracer, trace
from torchsmc.engines.fused.weights import BLOCK, LANES, SCALE, STATISTICS
from torchsmc.engines.recipe import Job, Outcome
from torchsmc.seeds import GOLDEN
from torchsmc.trees import Tree, leaves, rebuild, tree_map

_THREAD_WORK, _PATIENT_WORK = 1e6, 1e8  # links worth a thread, and worth staying open to Ctrl-C
_SHIFT = LANES.bit_length() - 1


class BackwardProgram:
    """The compiled backward pass of one recipe and method."""

    def __init__(self, job: Job, method: str) -> None:
        tracer, (example, link) = trace(lambda tracer: _record(tracer, job, method))
        if instructions(link, Level.RUN) > MOST_INSTRUCTIONS:
            raise NotFusableError("its transition density is so large that torch's matrix routines suit it better")
        self.exact, self.captured = method == "exact", tracer.captured
        kernel = _Backward(link, example, kind_of(job.dtype), self.exact)
        self.slots, self.call = list(kernel.slots), jit.function(kernel.code)
        self.bytes = {name: getattr(kernel, name).bytes_per_entry for name in ("by_particle", "by_path", "private")}

    def run(self, job: Job, outcome: Outcome, paths: int, moves: int, keys: list[int]) -> Tree:
        """Particles `[runs, paths, T + 1, ...]`, with one key for each run."""
        arguments: dict[str, Any] = data_arguments(job, self.captured) | {
            "run_keys": np.array(keys, np.uint64),
            "signals": np.zeros(team.SIGNALS, np.int64),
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
        threads = max(1, min(torch.get_num_threads(), int(work // _THREAD_WORK)))
        shares = [share | self._workspace(job.particles, paths) for share in self._shares(job.runs, paths, threads)]
        frames = [make_frame(self.slots, arguments | share) for share in shares]
        calls = [functools.partial(self.call, frame.ctypes.data, 0) for frame in frames]
        if len(calls) == 1 and work < _PATIENT_WORK:
            calls[0]()
        else:
            team.run_threads(calls, arguments["signals"])
        pairs = zip(found, leaves(outcome.particles), strict=True)
        return rebuild(outcome.particles, (path.movedim(-1, 1).to(leaf.dtype) for path, leaf in pairs))

    def _shares(self, runs: int, paths: int, threads: int) -> list[dict[str, Any]]:
        """Threads share out the runs or, where each path is much work, the paths."""
        whole = {"first_run": 0, "last_run": runs, "first_path": 0, "last_path": paths}
        name, size = ("path", paths) if self.exact and runs < threads else ("run", runs)
        parts = min(threads, size)
        return [
            whole | {f"first_{name}": size * k // parts, f"last_{name}": size * (k + 1) // parts} for k in range(parts)
        ]

    def _workspace(self, particles: int, paths: int) -> dict[str, Any]:
        capacity, room = (-(-count // 64) * 64 + random.BATCH + 64 for count in (particles, paths))
        lengths = {"by_particle": capacity, "by_path": room, "private": BLOCK}
        memory = np.zeros(sum(self.bytes[name] * length for name, length in lengths.items()) + 64, np.uint8)
        places, address = {}, memory.ctypes.data + -memory.ctypes.data % 64
        for name, length in lengths.items():
            places[name], address = address, address + self.bytes[name] * length
        return places | {"memory": memory, "capacity": capacity, "room": room}


def _record(tracer: Tracer, job: Job, method: str) -> tuple[tuple[Tree, list[Scalar]], list[Scalar]]:
    recipe: Any = job.recipe
    now, link = example_now(tracer, job), []
    if job.cloud is None:
        with tracer.recording(), recipe.given(now.params):
            example = recipe.start(now._replace(row=None))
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


class _Backward(Kernel):
    """Each path is an index into the cloud at the present position, with its particle's entries in `later`."""

    def __init__(self, link: list[Scalar], example: Tree, kind: str, exact: bool) -> None:
        super().__init__()
        code, self.link, self.kind, self.exact = self.code, link, kind, exact
        self.count, self.steps, self.first_path = map(self.argument, ("particles", "steps", "first_path"))
        self.paths, self.padded = self.argument("last_path") - self.first_path, _padded(self.count)
        self.by_particle = Arena(self.array("by_particle", BYTE), self.argument("capacity"))
        self.by_path = Arena(self.array("by_path", BYTE), self.argument("room"))
        self.entries = [
            (place, leaf.numel(), offset, kind_of(leaf.dtype))
            for place, leaf in enumerate(leaves(example))
            for offset in range(leaf.numel())
        ]
        self.later, self.last = self._new_columns(self.by_path), self._new_columns(self.by_path)
        self.previous = self._new_columns(self.by_particle if exact else self.by_path)
        self.chosen = self.by_path.take(I32)
        self.logs, self.weights = self.by_particle.take(kind), self.by_particle.take(kind)
        self.cumulative, self.statistics = self.by_particle.take(F64), self.by_particle.take(F64)
        self.team = team.Team(self)
        runs, stopped = (self.argument("first_run"), self.argument("last_run")), self.array("stopped", I64)
        with code.range(*runs) as self.run, code.when(stopped[self.run] < 0):  # a failed run has no history
            self._emit_run()

    def _emit_run(self) -> None:
        code = self.code
        self.uniforms[FIXED] = self._of_run(FIXED)
        self.hoist(self.link, Level.RUN)
        self._load_log_weights(self.steps, self.logs)
        total = self._cumulate()
        with code.range(0, self.paths) as path:
            self.chosen[path] = self._draw(total, self._key(self.steps), path)
        self._settle(self.steps)
        for target, source in zip(self.last, self.later, strict=True):
            target.copy_from(source, self.paths)
        with code.range(0, self.steps) as taken:
            self.team.leave_if_cancelled()
            t = self.steps - 1 - taken
            self.uniforms["row"] = self._of_run("rows") + t * self.argument("row_size")
            ancestors = self.array("ancestors", I64) + (self.run * self.steps + t) * self.count
            with code.range(0, self.paths) as path:
                self.chosen[path] = ancestors[self.chosen[path]]
            if self.link:
                (self._exact_step if self.exact else self._metropolis_step)(t, self._key(t))
            self._settle(t)

    def _exact_step(self, t: Value, key: Value) -> None:
        code, filtered = self.code, self.by_particle.take(self.kind)
        self._load_log_weights(t, filtered)
        for target, source in zip(self.previous, self._history(t), strict=True):
            target.copy_from(source, self.count)
        with code.range(0, self.paths) as path:
            for region, columns in (("later", self.later), ("last", self.last)):
                self.uniforms[region] = self.private.take(F64, -(-len(columns) // BLOCK))
                for offset, column in enumerate(columns):
                    self.uniforms[region][offset] = column[path]
            with self._each_block(self.padded) as (start, count):
                for i, (link,) in self.sweep(self.link, start, count, key, {"previous": self.previous}):
                    logit = filtered.load(i, link.width) + link
                    self.logs[i] = logit.eq(logit).where(logit, -math.inf)
            with code.when((total := self._cumulate()) > 0):
                self.chosen[path] = self._draw(total, key, path)

    def _metropolis_step(self, t: Value, key: Value) -> None:
        """Round 0 evaluates the ancestor's link, and each later round is a move."""
        code, pool = self.code, self.by_particle.take(I32)
        proposed, hurdle, held = self.by_path.take(I32), self.by_path.take(self.kind), self.by_path.take(self.kind)
        columns = {"previous": self.previous, "later": self.later, "last": self.last}
        self._load_log_weights(t, self.logs)
        total = self._cumulate()
        with code.range(0, self.count, BLOCK) as start:
            self.statistics[start // BLOCK * STATISTICS + SCALE] = 1 / total
        proposed.copy_from(self.chosen, _padded(self.paths))
        with code.range(0, self.argument("moves") + 1) as round_:
            with code.when(round_ > 0):
                # A uniform pick from a fresh systematic sample is a draw from the weights, and needs no search.
                own, scratch = key ^ (round_ << 40), self.by_particle.take(BYTE, resampling.SCRATCH_BYTES)
                arguments = self.weights, self.statistics, self.count, self.by_particle.length, own, scratch, pool, pool
                code.call_routine(resampling.resample, ("systematic", self.kind, None), *arguments)  # type: ignore[arg-type]
                for i, width in code.vectors(0, _padded(self.paths), 2 * LANES, LANES):
                    pick, chance = random.threefry(own, code.lanes(i.to(I32), width), code.constant(1, I32))
                    proposed[i] = pool[(pick.to(I64, unsigned=True) * self.count) >> 32]
                    hurdle[i] = maths.log_of_normal(((chance >> 9).to(F32) + 0.5) * 2.0**-23)
            self._gather(t, proposed, self.previous)
            with self._each_block(_padded(self.paths)) as (start, count):
                for i, (link,) in self.sweep(self.link, start, count, key, columns):
                    before = held.load(i, link.width)
                    accepted = round_.eq(0) | (hurdle.load(i, link.width) < link - before)
                    held[i] = accepted.where(link, before)
                    self.chosen[i] = accepted.where(proposed.load(i, link.width), self.chosen.load(i, link.width))

    def _cumulate(self) -> Value:
        """Turn `logs` into `weights` and their running sum, vector by vector. Returns the total."""
        code, total = self.code, self.code.variable(0, F64)
        code.call_routine(weights.exponentiate, (self.kind,), self.logs, self.weights, self.padded, self.statistics)
        with code.range(0, self.padded, LANES) as i:
            total.set(total.get() + self.weights.load(i, LANES).sum().to(F64))
            self.cumulative[i >> _SHIFT] = total.get()
        return total.get()

    def _draw(self, total: Value, key: Value, path: Value) -> Value:
        """One index from the weights: bisection finds its vector, and a scan its lane."""
        code = self.code
        stream = random.Stream(key, (self.first_path + path).to(I32), code.constant(1, I32))
        point = stream.uniforms(F64)[0] * total
        low, high = code.variable(0, I64), Variable((self.padded >> _SHIFT) - 1)
        with code.loop(lambda: low.get() < high.get()):
            middle = (low.get() + high.get()) >> 1
            beyond = self.cumulative[middle] < point
            low.set(beyond.where(middle + 1, low.get()))
            high.set(beyond.where(high.get(), middle))
        left = Variable(point - (low.get() > 0).where(self.cumulative[(low.get() - 1).at_least(0)], 0))
        found = Variable(start := low.get() * LANES)
        with code.range(start, start + LANES) as i:
            weight = self.weights[i].to(F64)
            found.set(((weight > 0) & (left.get() > 0)).where(i, found.get()))
            left.set(left.get() - weight)
        return found.get().at_most(self.count - 1)

    def _settle(self, t: Value) -> None:
        """Fetch the chosen particles, and write them out."""
        self._gather(t, self.chosen, self.later)
        for target, source in zip(self._outside("path", t, self.argument("paths")), self.later, strict=True):
            (target + self.first_path).copy_from(source, self.paths)

    def _gather(self, t: Value, indices: Array, targets: list[Array]) -> None:
        for source, target in zip(self._history(t), targets, strict=True):
            self.code.call_routine(weights.gather, (source.kind,), source, indices, target, self.paths)

    def _load_log_weights(self, t: Value, target: Array) -> None:
        target[self.padded - LANES] = self.code.constant(-math.inf, self.kind, LANES)
        source = self.array("log_weights", self.kind) + (self.run * (self.steps + 1) + t) * self.count
        target.copy_from(source, self.count)

    def _history(self, t: Value) -> list[Array]:
        return self._outside("history", t, self.count)

    def _outside(self, name: str, t: Value, length: Value) -> list[Array]:
        """The columns at position `t` of the caller's arrays `[runs, T + 1, entries, length]`."""
        position = self.run * (self.steps + 1) + t
        return [
            self.array(f"{name}{place}", kind) + (position * size + offset) * length
            for place, size, offset, kind in self.entries
        ]

    def _new_columns(self, arena: Arena) -> list[Array]:
        return [arena.take(kind) for *_, kind in self.entries]

    @contextmanager
    def _each_block(self, length: Value) -> Iterator[tuple[Value, Value]]:
        with self.code.range(0, length, BLOCK) as start:
            yield start, (length - start).at_most(BLOCK)

    def _of_run(self, name: str) -> Array:
        return self.array(name, F64) + self.run * self.argument(f"{name}_stride")

    def _key(self, t: Value) -> Value:
        return self.array("run_keys", I64)[self.run] + t * GOLDEN


def _padded(count: Value) -> Value:
    return (count + (LANES - 1)) & -LANES
