"""The backward pass as one kernel. It mirrors `engines.backward`.

The exact method sweeps the link over the particles, once for each path. The Metropolis method sweeps it over the paths.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from torchsmc.engines.fused.codegen import maths, random, resampling, team, weights
from torchsmc.engines.fused.codegen.ir import BYTE, Array, Value, Variable
from torchsmc.engines.fused.codegen.kernel import Arena, Kernel
from torchsmc.engines.fused.codegen.weights import BLOCK, LANES, SCALE, STATISTICS
from torchsmc.engines.fused.graph import F32, F64, I32, I64, Level, Scalar
from torchsmc.engines.fused.rules import kind_of
from torchsmc.engines.fused.tracing.trace import FIXED
from torchsmc.support.seeds import GOLDEN
from torchsmc.support.trees import Tree, leaves

_SHIFT = LANES.bit_length() - 1


class BackwardKernel(Kernel):
    """Each path is an index into the cloud at the present position, with its particle's entries in `later`."""

    def __init__(self, link: list[Scalar], example: Tree, kind: str, exact: bool) -> None:
        super().__init__()
        code = self.code
        self.link = link
        self.kind = kind
        self.exact = exact
        self.count, self.steps, self.first_path = map(self.argument, ("particles", "steps", "first_path"))
        self.paths = self.argument("last_path") - self.first_path
        self.padded = _padded(self.count)
        self.by_particle = Arena(self.array("by_particle", BYTE), self.argument("capacity"))
        self.by_path = Arena(self.array("by_path", BYTE), self.argument("room"))
        self.entries = [
            (place, leaf.numel(), offset, kind_of(leaf.dtype))
            for place, leaf in enumerate(leaves(example))
            for offset in range(leaf.numel())
        ]
        self.later = self._new_columns(self.by_path)
        self.last = self._new_columns(self.by_path)
        self.previous = self._new_columns(self.by_particle if exact else self.by_path)
        self.chosen = self.by_path.take(I32)
        self.logs = self.by_particle.take(kind)
        self.weights = self.by_particle.take(kind)
        self.cumulative = self.by_particle.take(F64)
        self.statistics = self.by_particle.take(F64)
        self.team = team.Team(self)
        runs = (self.argument("first_run"), self.argument("last_run"))
        stopped = self.array("stopped", I64)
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
        code = self.code
        filtered = self.by_particle.take(self.kind)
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
            own = self.logs[self.chosen[path]]
            total = self._cumulate()
            with code.when((total > 0) & (own > -math.inf) & (own < math.inf)):
                self.chosen[path] = self._draw(total, key, path)

    def _metropolis_step(self, t: Value, key: Value) -> None:
        """Round 0 evaluates the ancestor's link, and each later round is a move."""
        code = self.code
        pool = self.by_particle.take(I32)
        proposed = self.by_path.take(I32)
        hurdle = self.by_path.take(self.kind)
        held = self.by_path.take(self.kind)
        columns = {"previous": self.previous, "later": self.later, "last": self.last}
        self._load_log_weights(t, self.logs)
        total = self._cumulate()
        with code.range(0, self.count, BLOCK) as start:
            self.statistics[start // BLOCK * STATISTICS + SCALE] = 1 / total
        proposed.copy_from(self.chosen, _padded(self.paths))
        with code.range(0, self.argument("moves") + 1) as round_:
            with code.when(round_ > 0):
                # A uniform pick from a fresh systematic sample is a draw from the weights, and needs no search.
                own = key ^ (round_ << 40)
                scratch = self.by_particle.take(BYTE, resampling.SCRATCH_BYTES)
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
        code = self.code
        total = self.code.variable(0, F64)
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
        low = code.variable(0, I64)
        high = Variable((self.padded >> _SHIFT) - 1)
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
