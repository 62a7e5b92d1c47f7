"""Emits the whole time loop of a traced recipe as one kernel. It mirrors `engines.tensor.run`.

Log weights are never normalised: each step subtracts the previous maximum, and the likelihood gains the
ratio of the new total weight to the old.
"""

import math
from collections.abc import Sequence

from torchsmc.engines.fused.codegen import averages, maths, rows, weights
from torchsmc.engines.fused.codegen.cloud import CloudKernel
from torchsmc.engines.fused.codegen.ir import BYTE, POINTER, Array, Value, Variable
from torchsmc.engines.fused.codegen.resampling import SCRATCH_BYTES
from torchsmc.engines.fused.codegen.weights import BLOCK, LANES, SCALE, STATISTICS, TOP
from torchsmc.engines.fused.graph import BOOL, F64, I32, I64, Level, Scalar
from torchsmc.engines.fused.tracing.stages import Stages
from torchsmc.engines.fused.tracing.trace import FIXED
from torchsmc.engines.recipe import NEGLIGIBLE, Job


def _with_fault(outputs: list[Scalar]) -> list[Scalar]:
    """Adds whether the last output, a log weight, is NaN or +inf. As a node, that test is open to `shortcuts`."""
    weight = outputs[-1]
    return [*outputs, weight.call("ne", weight) | weight.call("eq", math.inf)]


class Driver(CloudKernel):
    """The kernel of one recipe and one choice of what to keep."""

    def __init__(self, stages: Stages, job: Job) -> None:
        super().__init__(stages, job)
        self.keep = job.keep
        self.partners = job.recipe.partners
        self.unweighted = job.cloud is None and not stages.look_ahead and stages.move[-1].equals(0)
        """Whether the weights stay equal, so that they need no work."""
        self.may_stride = not (any(job.keep) or stages.pool or stages.look_ahead or self.single)
        self.waited = self.code.variable(0, I64)
        """Steps since the weights were last looked at."""
        self.soft = job.softness is not None
        self.ancestors = self.shared.take(I32)
        self.inherited = self.shared.take(self.kind)
        """The log weight that each particle's offspring start with, where that is not zero."""
        self.tilted = self.new_weights() if stages.look_ahead else self.weights
        with self.team.each_run(self.argument("runs")) as self.run:
            self._emit_run()

    def _emit_run(self) -> None:
        code = self.code
        self.uniforms[FIXED] = self.of_run(FIXED, F64)
        self.uniforms["row"] = self.of_run("rows", F64)
        self.hoist(self.stages.outputs, Level.RUN)
        self._begin()
        self.waited.set(0)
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
            with self.each_block() as (start, _):
                self.transfer("cloud", self.run, start)
        self.team.meet()

    def _begin(self) -> None:
        code = self.code
        stages = self.stages
        key = self.key(code.constant(-1, I64))
        opens = self.opens()
        with self.each_block() as (start, count):
            self.reset_weights(start, count)
            if stages.start:
                with code.when(opens):
                    for i, values in self.sweep_block(stages.start, start, count, key):
                        self.store(i, values)
            with code.when(~opens):
                self.transfer("given", self.run, start, inwards=True)
            if stages.carried:
                for i, values in self.sweep_block(stages.carried, start, count, key):
                    self.store(i, values, first=len(self.kinds) - len(values))
            self.exponentiate(self.weights, start, count)
            self._keep_history(code.constant(0, I64), start)
        self.combine(self.weights)

    def _step(self, t: Value) -> Value:
        """One step; returns the log of its factor of the likelihood."""
        code = self.code
        current = self.weights
        key = self.key(t)
        self.uniforms["row"] = self.of_run("rows", F64) + t * self.argument("row_size")
        if not self.single:
            rows.prepare(self, t, self.of_run("rows", F64), self.steps)
        if self.stages.pool:
            self.uniforms["pooled"] = averages.means(self, self.stages.pool, key)
        shift = Variable(current.top.get().to(self.kind))
        base = Variable(current.total.get())
        offset = code.variable(0, F64)
        resampled = code.constant(False, BOOL) if self.single else self._select(key, shift, base, offset)
        extra = self._choose_partners(key) if self.partners else {}
        uniform = [node for node in self.stages.report if node.level < Level.PARTICLE]
        self.hoist(uniform, Level.STEP)  # here the move shares them
        looks = self._looks(t)
        with self.each_block() as (start, count):
            outputs = _with_fault(self.stages.move)
            for i, (*entries, earned, faulty) in self.sweep_block(outputs, start, count, key, **extra):
                self.store(i, entries)
                if not self.unweighted:
                    current.logs[i] = self._reweighted(i, earned, faulty, shift.get())
            with code.when(looks):
                self.exponentiate(current, start, count)
            self._keep_history(t + 1, start)
            if self.keep.history:
                out = self.array("ancestors", I64) + (self.run * self.steps + t) * self.count
                with code.range(start, start + self.size(start)) as i:
                    out[i] = resampled.where(self.ancestors[i].to(I64), i)
                self.array("resampled", BOOL)[self.run * self.steps + t] = resampled
        gain = self._gain(looks, base.get(), offset.get())
        self._record(t, gain, key)
        return gain

    def _looks(self, t: Value) -> Value:
        """Whether this step brings the weights' totals up to date."""
        if self.unweighted or not self.may_stride:
            return self.code.constant(not self.unweighted, BOOL)
        waited = self.waited.get() + 1
        looks = (waited >= self.argument("stride")) | (t + 1).eq(self.steps)
        self.waited.set(looks.where(0, waited))
        return looks

    def _gain(self, looks: Value, base: Value, offset: Value) -> Value:
        """The log of the new total weight over the old one, `base`. That of +inf is NaN."""
        current = self.weights
        gain = self.code.variable(0, F64)
        with self.code.when(looks):
            self.combine(current)
            found = offset + current.top.get()
            found = found if self.single else found + maths.log(current.total.get() / base)
            gain.set(found.eq(math.inf).where(math.nan, found))
        with self.code.when(~looks):
            self.team.meet()
            if not self.unweighted:  # the next step is to shift nothing, and to find no reason to resample
                current.top.set(0)
                current.total.set(base)
                current.squares.set(0)
        return gain.get()

    def _select(self, key: Value, shift: Variable, base: Variable, offset: Variable) -> Value:
        """Resample if it is due, and say whether it was."""
        code = self.code
        tilted = self.tilted
        threshold = self.argument("threshold", F64)
        if self.stages.look_ahead:
            with code.when(threshold > 0):
                self._look_ahead(key, shift.get())
        total = tilted.total.get()
        size = self.count.to(F64)
        due = (total > 0) & ((threshold >= 1) | (total * total < threshold * size * tilted.squares.get()))
        for has_data in self.uniform_values(self.stages.has_data):
            due = due & has_data
        with code.when(due):
            if self.soft:
                self._soften()
            self._resample(key)
            if self.stages.look_ahead:
                offset.set(tilted.top.get() + maths.log(total / base.get()))
            shift.set(0)
            base.set(size)
        return due

    def _look_ahead(self, key: Value, shift: Value) -> None:
        with self.each_block() as (start, count):
            for i, (value, faulty) in self.sweep_block(_with_fault(self.stages.look_ahead), start, count, key):
                self.inherited[i] = -value
                self.tilted.logs[i] = self._reweighted(i, value, faulty, shift)
            self.exponentiate(self.tilted, start, count)
        self.combine(self.tilted)

    def _soften(self) -> None:
        """Replace each weight by its mixture with the mean weight. Its offspring inherit the old over the new."""
        current = self.weights
        alpha = self.argument("alpha", F64).to(self.kind)
        mean = current.total.get() / self.count.to(F64)
        log_mean = (current.top.get() + maths.log(mean)).to(self.kind)
        with self.each_block() as (start, count):
            statistics = current.statistics + start // BLOCK * STATISTICS
            scale = (self.relative(statistics[TOP], current) / mean).to(self.kind)
            with self.code.range(start, start + count, LANES) as i:
                mixed = current.values.load(i, LANES) * scale * alpha + (1 - alpha)
                self.inherited[i] = current.logs.load(i, LANES) - log_mean - maths.log(mixed)
                current.values[i] = self.is_real(i, LANES).where(mixed, 0)
            statistics[TOP] = current.top.get()
        current.total.set(self.count.to(F64))
        self.team.meet()

    def _resample(self, key: Value) -> None:
        code = self.code
        tilted = self.tilted
        with self.team.leader():
            with code.range(0, self.blocks) as block:
                statistics = tilted.statistics + block * STATISTICS
                statistics[SCALE] = self.relative(statistics[TOP], tilted) / tilted.total.get()
            scratch = self.shared.take(BYTE, SCRATCH_BYTES)
            sort_keys = self.columns()[0]
            arguments = tilted.values, tilted.statistics, self.count, self.capacity, key, scratch, self.ancestors
            code.call_pointer(self.argument("resample", POINTER), *arguments, sort_keys)
        self.team.meet()
        pairs = list(zip(self.columns(), self.columns(spare=True), strict=True))
        with self.each_block() as (start, count):
            self.reset_weights(start, count)
            for source, target in pairs:
                code.call_routine(
                    weights.gather, (source.kind, True), source, self.ancestors + start, target + start, count
                )
            if self.stages.look_ahead or self.soft:
                with code.range(start, start + self.size(start)) as i:
                    self.weights.logs[i] = self.inherited[self.ancestors[i]]
        self.flipped.set(~self.flipped.get())

    def _choose_partners(self, key: Value) -> dict[str, Sequence[Array]]:
        """Copy the particles, rotated by a random distance, into the spare columns."""
        code = self.code
        odds = self.shared.take(self.kind)
        distance = self.partner_distance(key)
        sources = [*self.columns(), self.weights.logs]
        targets = [*self.columns(spare=True), odds]
        self.team.meet()
        with self.each_block() as (start, count):
            origin = (start + distance) % self.count
            head = (self.count - origin).at_most(self.size(start))
            for source, target in zip(sources, targets, strict=True):
                if target is not source:
                    (target + start).copy_from(source + origin, head)
                    (target + (start + head)).copy_from(source, self.size(start) - head)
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
            values = self.array("values", F64) + place * len(report) * self.count if self.keep.values else None
            for row, mean, variance in averages.moments(self, report, key, values):
                with self.team.leader():
                    self.array("mean", F64)[place * len(report) + row] = mean
                    self.array("variance", F64)[place * len(report) + row] = variance

    def _reweighted(self, i: Value, earned: Value, faulty: Value, shift: Value) -> Value:
        before = self.weights.logs.load(i, earned.width) - shift
        return ((before < NEGLIGIBLE) & faulty).where(-math.inf, before + earned)

    def _keep_history(self, position: Value, start: Value) -> None:
        if self.keep.history or self.keep.values:
            self.transfer("history", self.run * (self.steps + 1) + position, start, self.keep.history)
