"""Emits the whole time loop of a traced recipe as one kernel. It mirrors `engines.tensor.run`.

Particles are stored by column. Log weights are never normalised: each step subtracts the previous
maximum, and the likelihood gains the ratio of the new total weight to the old.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from torchsmc.engines.fused.codegen import maths, random, weights
from torchsmc.engines.fused.codegen.ir import BYTE, POINTER, Array, Value, Variable
from torchsmc.engines.fused.codegen.kernel import Arena, Kernel
from torchsmc.engines.fused.codegen.resampling import SCRATCH_BYTES
from torchsmc.engines.fused.codegen.team import Team
from torchsmc.engines.fused.codegen.weights import BLOCK, LANES, SCALE, SQUARES, STATISTICS, TOP, TOTAL
from torchsmc.engines.fused.graph import BOOL, F64, I32, I64, Level, Scalar
from torchsmc.engines.fused.rules import kind_of
from torchsmc.engines.fused.tracing.stages import Stages
from torchsmc.engines.fused.tracing.trace import FIXED
from torchsmc.engines.recipe import NEGLIGIBLE, Job
from torchsmc.support.seeds import GOLDEN
from torchsmc.support.trees import leaves


class _Weights(NamedTuple):
    """Log weights, their exponentials, each block's statistics, and those of the whole."""

    logs: Array
    values: Array
    statistics: Array
    top: Variable
    total: Variable
    squares: Variable


class Driver(Kernel):
    """The kernel of one recipe and one choice of what to keep. With `single` it has exactly one particle."""

    def __init__(self, stages: Stages, job: Job) -> None:
        super().__init__()
        code = self.code
        self.stages = stages
        self.keep = job.keep
        self.single = job.particles == 1
        self.kind = kind_of(job.dtype)
        self.partners = job.recipe.partners
        self.team = Team(self)
        self.count = code.constant(1, I64) if self.single else self.argument("particles")
        self.padded = self.count if self.single else self.argument("padded")
        self.blocks = self.count if self.single else self.argument("blocks")
        self.steps = self.argument("steps")
        self.capacity = self.argument("capacity")
        self.shared = Arena(self.array("shared", BYTE), self.capacity)
        """Arrays with an entry for each particle."""
        self.by_block = Arena(self.array("by_block", BYTE), self.blocks)
        self.kinds = [node.kind for node in stages.move[:-1]]
        self.sides = [[self.shared.take(kind) for kind in self.kinds] for _ in range(1 if self.single else 2)]
        self.ancestors = self.shared.take(I32)
        self.weights = self._new_weights()
        self.tilted = self._new_weights() if stages.look_ahead else self.weights
        rows = max(len(stages.report), len(stages.pool))
        self.table = self.private.take(F64, rows)
        self.block_moments = self.by_block.take(F64, 3 * rows)
        self.uniforms["pooled"] = self.private.take(F64, -(-len(stages.pool) // BLOCK))
        self.flipped = code.variable(False, BOOL)
        with self.team.each_run(self.argument("runs")) as self.run:
            self._emit_run()

    def _new_weights(self) -> _Weights:
        arrays = self.shared.take(self.kind), self.shared.take(self.kind), self.by_block.take(F64, STATISTICS)
        return _Weights(*arrays, *(self.code.variable(0, F64) for _ in range(3)))

    def _emit_run(self) -> None:
        code = self.code
        self.uniforms[FIXED] = self._of_run(FIXED, F64)
        self.uniforms["row"] = self._of_run("rows", F64)
        self.hoist(self.stages.outputs, Level.RUN)
        self._begin()
        total = code.variable(0, F64)
        position = code.variable(0, I64)
        with code.loop(lambda: (position.get() < self.steps) & (abs(total.get()) < math.inf)):
            self.team.leave_if_cancelled()
            total.set(total.get() + self._step(position.get()))
            position.set(position.get() + 1)
        with self.team.leader():
            self.array("log_likelihood", F64)[self.run] = total.get()
            self.array("stopped", I64)[self.run] = (abs(total.get()) < math.inf).where(-1, position.get() - 1)
        if self.keep.cloud:
            with self._each_block() as (start, _):
                self._transfer("cloud", self.run, start)
        self.team.meet()

    def _begin(self) -> None:
        with self._each_block() as (start, count):
            self._reset_weights(start, count)
            if self.stages.start:
                for i, values in self._sweep(self.stages.start, start, count, self._key(self.code.constant(-1, I64))):
                    self._store(i, values)
            else:
                self._transfer("given", self.run, start, inwards=True)
            self._exponentiate(self.weights, start, count)
            self._keep_history(self.code.constant(0, I64), start)
        self._combine(self.weights)

    def _step(self, t: Value) -> Value:
        """One step; returns the log of its factor of the likelihood."""
        code = self.code
        current = self.weights
        key = self._key(t)
        self.uniforms["row"] = self._of_run("rows", F64) + t * self.argument("row_size")
        if self.stages.pool:
            for place, (mean, _) in self._moments(self.stages.pool, key, None):
                self.uniforms["pooled"][place] = mean
        shift = Variable(current.top.get().to(self.kind))
        base = Variable(current.total.get())
        offset = code.variable(0, F64)
        resampled = code.constant(False, BOOL) if self.single else self._select(key, shift, base, offset)
        extra = self._choose_partners(key) if self.partners else {}
        with self._each_block() as (start, count):
            for i, values in self._sweep(self.stages.move, start, count, key, **extra):
                self._store(i, values[:-1])
                current.logs[i] = self._reweighted(i, values[-1], shift.get())
            self._exponentiate(current, start, count)
            self._keep_history(t + 1, start)
            if self.keep.history:
                out = self.array("ancestors", I64) + (self.run * self.steps + t) * self.count
                with code.range(start, start + self._size(start)) as i:
                    out[i] = resampled.where(self.ancestors[i].to(I64), i)
        self._combine(current)
        gain = offset.get() + current.top.get()
        gain = gain if self.single else gain + maths.log(current.total.get() / base.get())
        gain = gain.eq(math.inf).where(math.nan, gain)
        self._record(t, gain, key)
        return gain

    def _select(self, key: Value, shift: Variable, base: Variable, offset: Variable) -> Value:
        """Resample if it is due, and say whether it was."""
        code = self.code
        tilted = self.tilted
        threshold = self.argument("threshold", F64)
        if self.stages.look_ahead:
            ahead = self.shared.take(self.kind)
            with code.when(threshold > 0):
                with self._each_block() as (start, count):
                    for i, (value,) in self._sweep(self.stages.look_ahead, start, count, key):
                        ahead[i] = value
                        tilted.logs[i] = self._reweighted(i, value, shift.get())
                    self._exponentiate(tilted, start, count)
                self._combine(tilted)
        total = tilted.total.get()
        size = self.count.to(F64)
        due = (total > 0) & ((threshold >= 1) | (total * total < threshold * size * tilted.squares.get()))
        with code.when(due):
            with self.team.leader():
                with code.range(0, self.blocks) as block:
                    statistics = tilted.statistics + block * STATISTICS
                    statistics[SCALE] = self._relative(statistics[TOP], tilted) / total
                scratch = self.shared.take(BYTE, SCRATCH_BYTES)
                sort_keys = self._columns()[0]
                arguments = tilted.values, tilted.statistics, self.count, self.capacity, key, scratch, self.ancestors
                code.call_pointer(self.argument("resample", POINTER), *arguments, sort_keys)
            self.team.meet()
            pairs = list(zip(self._columns(), self._columns(spare=True), strict=True))
            with self._each_block() as (start, count):
                self._reset_weights(start, count)
                for source, target in pairs:
                    form = source.kind, True
                    code.call_routine(weights.gather, form, source, self.ancestors + start, target + start, count)
                if self.stages.look_ahead:
                    with code.range(start, start + self._size(start)) as i:
                        self.weights.logs[i] = -ahead[self.ancestors[i]]
            self.flipped.set(~self.flipped.get())
            if self.stages.look_ahead:
                offset.set(tilted.top.get() + maths.log(total / base.get()))
            shift.set(0)
            base.set(size)
        return due

    def _choose_partners(self, key: Value) -> dict[str, Sequence[Array]]:
        """Copy the particles, rotated by a random distance, into the spare columns."""
        code = self.code
        odds = self.shared.take(self.kind)
        word = random.threefry(key, code.constant(0, I32), code.constant(random.PARTNER_SLOT, I32))[0]
        distance = (word.to(I64, unsigned=True) * self.count) >> 32
        sources = [*self._columns(), self.weights.logs]
        targets = [*self._columns(spare=True), odds]
        self.team.meet()
        with self._each_block() as (start, count):
            origin = (start + distance) % self.count
            head = (self.count - origin).at_most(self._size(start))
            for source, target in zip(sources, targets, strict=True):
                if target is not source:
                    (target + start).copy_from(source + origin, head)
                    (target + (start + head)).copy_from(source, self._size(start) - head)
            with code.range(start, start + count, width := 1 if self.single else LANES) as i:
                odds[i] = odds.load(i, width) - self.weights.logs.load(i, width)
        self.team.meet()
        return {"partner": targets[:-1], "odds": [odds]}

    def _record(self, t: Value, gain: Value, key: Value) -> None:
        current = self.weights
        place = self.run * self.steps + t
        if self.keep.steps or self.keep.moments:
            with self.team.leader():
                self.array("log_predictive", F64)[place] = gain
                self.array("ess", self.kind)[place] = current.total.get() * current.total.get() / current.squares.get()
        if report := self.stages.report:
            for row, (mean, variance) in self._moments(report, key, place):
                with self.team.leader():
                    self.array("mean", F64)[place * len(report) + row] = mean
                    self.array("variance", F64)[place * len(report) + row] = variance

    def _moments(self, outputs: list[Scalar], key: Value, place: Value | None) -> Iterator[tuple[Value, list[Value]]]:
        """Yields once, inside a loop over the outputs: an index, and that output's weighted mean and variance."""
        code = self.code
        rows = self.code.constant(len(outputs), I64)
        with self._each_block() as (start, count):
            for i, values in self._sweep(outputs, start, count, key):
                for offset, value in enumerate(values):
                    self.table[i - start + offset * (1 if self.single else BLOCK)] = value
            if not self.single:
                out = self.block_moments + start // BLOCK * rows * 3
                chances = self.weights.values + start
                code.call_routine(
                    weights.moments, (self.kind, place is not None), self.table, rows, chances, count, out
                )
            if place is not None and self.keep.values:
                with code.range(0, rows) as row:
                    target = self.array("values", F64) + ((place * rows + row) * self.count + start)
                    target.copy_from(self.table + row * (1 if self.single else BLOCK), self._size(start))
        self.team.meet()
        with code.range(0, rows) as row:
            yield row, [self.table[row], code.constant(0, F64)] if self.single else self._merge_blocks(row, rows)
        self.team.meet()

    def _merge_blocks(self, row: Value, rows: Value) -> list[Value]:
        """The pairwise update of Chan, Golub and LeVeque (1979)."""
        mass, mean, spread = (self.code.variable(0, F64) for _ in range(3))
        with self.code.range(0, self.blocks) as block:
            part = self.block_moments + (block * rows + row) * 3
            scale = self._relative(self.weights.statistics[block * STATISTICS + TOP], self.weights)
            with self.code.when((added := part[0] * scale) > 0):
                gap = part[1] - mean.get()
                share = added / (mass.get() + added)
                spread.set(spread.get() + part[2] * scale + gap * gap * mass.get() * share)
                mean.set(mean.get() + gap * share)
                mass.set(mass.get() + added)
        return [mean.get(), spread.get() / mass.get()]

    def _exponentiate(self, which: _Weights, start: Value, count: Value) -> None:
        if not self.single:
            arrays = which.logs + start, which.values + start, count, which.statistics + start // BLOCK * STATISTICS
            self.code.call_routine(weights.exponentiate, (self.kind,), *arrays)

    def _combine(self, which: _Weights) -> None:
        """Merge the blocks' statistics, in the same order whatever the number of threads."""
        code = self.code
        if self.single:
            which.top.set(which.logs[0].to(F64))
            which.total.set(1)
            which.squares.set(1)
            return
        self.team.meet()
        which.top.set(-math.inf)
        with code.range(0, self.blocks) as block:
            which.top.set(which.top.get().at_least(which.statistics[block * STATISTICS + TOP]))
        which.total.set(0)
        which.squares.set(0)
        with code.range(0, self.blocks) as block:
            statistics = which.statistics + block * STATISTICS
            scale = self._relative(statistics[TOP], which)
            which.total.set(which.total.get() + statistics[TOTAL] * scale)
            which.squares.set(which.squares.get() + statistics[SQUARES] * scale * scale)
        self.team.meet()

    def _relative(self, top: Value, which: _Weights) -> Value:
        scale = self.code.variable(1, F64)
        with self.code.when(top < which.top.get()):
            scale.set(maths.exp_of_negative(top - which.top.get()))
        return scale.get()

    def _reweighted(self, i: Value, earned: Value, shift: Value) -> Value:
        before = self.weights.logs.load(i, earned.width) - shift
        after = before + earned
        return ((before < NEGLIGIBLE) & after.ne(after)).where(-math.inf, after)

    def _reset_weights(self, start: Value, count: Value) -> None:
        with self.code.range(start, start + count, width := 1 if self.single else LANES) as i:
            real = self.code.lanes(i.to(I32), width) < self.count.to(I32)
            self.weights.logs[i] = real.where(self.code.constant(0, self.kind), -math.inf)

    def _keep_history(self, position: Value, start: Value) -> None:
        if self.keep.history or self.keep.values:
            self._transfer("history", self.run * (self.steps + 1) + position, start, self.keep.history)

    def _transfer(self, name: str, place: Value, start: Value, states: bool = True, inwards: bool = False) -> None:
        """Copy a block to or from the caller's arrays, which are `[place, column, particle]` for each leaf."""
        columns = iter(self._columns())
        sizes = [leaf.numel() for leaf in leaves(self.stages.particle_example)] if states else []
        groups = {f"{name}{leaf}": [next(columns) for _ in range(size)] for leaf, size in enumerate(sizes)}
        for label, group in (groups | {f"{name}_log_weights": [self.weights.logs]}).items():
            for offset, column in enumerate(group):
                outside = self.array(label, column.kind) + ((place * len(group) + offset) * self.count + start)
                target, source = (column + start, outside) if inwards else (outside, column + start)
                target.copy_from(source, self._size(start))

    @contextmanager
    def _each_block(self) -> Iterator[tuple[Value, Value]]:
        """This thread's blocks: where each starts, and its padded length."""
        if self.single:
            yield self.code.constant(0, I64), self.count
            return
        with self.code.at_entry():
            first, last = (self.blocks * (self.rank + k) // self.team.size * BLOCK for k in (0, 1))
        with self.code.range(first, last, BLOCK) as start:
            yield start, (self.padded - start).at_most(BLOCK)

    def _sweep(
        self, outputs: list[Scalar], start: Value, count: Value, key: Value, **more: Sequence[Array]
    ) -> Iterator[tuple[Value, list[Value]]]:
        self._swept = self._columns()
        return self.sweep(outputs, start, count, key, {"particle": self._swept, **more}, self.single)

    def _store(self, i: Value, values: list[Value]) -> None:
        for column, value in zip(self._swept, values, strict=True):
            column[i] = value

    def _columns(self, spare: bool = False) -> list[Array]:
        if self.single:
            return self.sides[0]
        second = self.flipped.get() ^ spare
        return [Array(second.where(b.pointer, a.pointer), a.kind) for a, b in zip(*self.sides, strict=True)]

    def _size(self, start: Value) -> Value:
        return (self.count - start).at_most(BLOCK)

    def _of_run(self, name: str, kind: str) -> Array:
        return self.array(name, kind) + self.run * self.argument(f"{name}_stride")

    def _key(self, t: Value) -> Value:
        own = self._of_run("keys", I64)[t.at_least(0) * self.argument("key_step")]
        return own + (self.argument("first") + t) * GOLDEN
