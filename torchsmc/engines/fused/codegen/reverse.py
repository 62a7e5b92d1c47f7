"""Emits the backward pass of a filter as one kernel, which goes through a stored history from its end.

It holds, for each particle, how the loss depends on its floating entries and on its normalised log weight. A step
passes that through the move's derivative, and then hands it from each particle to its parent.
"""

import functools
import operator

from torchsmc.engines.fused.codegen import weights
from torchsmc.engines.fused.codegen.cloud import CloudKernel
from torchsmc.engines.fused.codegen.ir import Array, Value
from torchsmc.engines.fused.codegen.sums import Sums, Terms
from torchsmc.engines.fused.codegen.weights import BLOCK, LANES, STATISTICS, TOP
from torchsmc.engines.fused.graph import BOOL, F64, I32, I64, Level, Scalar
from torchsmc.engines.fused.tracing.reverse import Derivative, Reversed
from torchsmc.engines.fused.tracing.stages import Stages
from torchsmc.engines.fused.tracing.trace import FIXED
from torchsmc.engines.recipe import Job
from torchsmc.support.trees import leaves

_STEPS_A_FLUSH = 16  # sums are kept in the job's own precision for so long


class Summed:
    """A `Derivative` as terms to be summed. `name` begins the names of the arguments that hold their tables."""

    def __init__(self, derivative: Derivative, name: str) -> None:
        self.terms = {f"{name}_fixed": Terms(derivative.fixed), f"{name}_row": Terms(derivative.row)}
        self.nodes = [node for terms in self.terms.values() for node in terms.nodes]


class Reverse(CloudKernel):
    """Each run is one thread's. The argument `pulls` `[runs, entries + 1, N]` comes in for the last cloud, and goes out
    for the first.
    """

    def __init__(self, stages: Stages, found: Reversed, start: Summed, step: Summed, job: Job) -> None:
        super().__init__(stages, job)
        self.found = found
        self.opening = start
        self.moving = step
        self.soft = job.softness is not None
        self.later = [self.shared.take(self.kind) for _ in found.earlier]
        self.spare = self.shared.take(self.kind)
        self.odds = self.shared.take(self.kind)
        self.parents = self.shared.take(I32)
        self.partners = self.shared.take(I32)
        self.sums = [Sums(self, len(outputs), self.kind) for outputs in found.step]
        with (
            self.team.each_run(self.argument("runs")) as self.run,
            self.code.when(self.array("stopped", I64)[self.run] < 0),
        ):
            self._emit_run()

    def _emit_run(self) -> None:
        code = self.code
        self.uniforms[FIXED] = self.of_run(FIXED, F64)
        self.hoist([*self.opening.nodes, *self.moving.nodes, *self.found.earlier, *self.found.odds], Level.RUN)
        pulls = [self._column("pulls", self.kind, self.run * len(self.later) + k) for k in range(len(self.later))]
        for column, given in zip(self.later, pulls, strict=True):
            self._clear(column)
            column.copy_from(given, self.count)
        with self.each_block() as (start, count):
            self.reset_weights(start, count)
        self._weigh(self.steps)

        with code.range(0, self.steps) as done:
            self.team.leave_if_cancelled()
            self._step(self.steps - 1 - done)
            with code.when(((done + 1) % _STEPS_A_FLUSH).eq(0)):
                self._flush_fixed()
        if self.opening.nodes:
            with code.when(self.opens()):
                self._open()
        self._flush_fixed()
        for column, out in zip(self.later, pulls, strict=True):
            out.copy_from(column, self.count)

    def _step(self, t: Value) -> None:
        code = self.code
        key = self.key(t)
        place = self.run * self.steps + t
        resampled = self.array("resampled", BOOL)[place]
        self.uniforms["row"] = self.of_run("rows", F64) + t * self.argument("row_size")
        self._normalise(self.array("on_gain", F64)[place])
        self._load_parents(t, resampled)
        if self.found.odds:
            self._load_partners(t, resampled, self.partner_distance(key))

        self._sweep(self.moving, key, t, [*self.found.earlier, *self.found.odds], [*self.later, self.odds])
        if self.found.odds:
            self._from_odds(self.partner_distance(key))
        self._weigh(t)
        with code.when(resampled):
            for column in self.later:
                self._to_parents(column)
            if self.soft:
                self._soften()

    def _open(self) -> None:
        """The start. The weights are equal there, so their place can hold the mean dependence on a log weight."""
        self.uniforms["row"] = self.of_run("rows", F64)
        mean = (self._sum(self.later[-1]) / self.count.to(F64)).to(self.kind)
        with self.code.range(0, self.padded, LANES) as i:
            self.weights.values[i] = self.is_real(i, LANES).where(mean, 0)
        self._sweep(self.opening, self.key(self.code.constant(-1, I64)), self.code.constant(0, I64), [], [])

    def _sweep(self, summed: Summed, key: Value, t: Value, outputs: list[Scalar], targets: list[Array]) -> None:
        """A particle that the loss does not depend on counts for nothing, even if its derivative is NaN."""
        shares = self.weights.values
        regions = {"later": self.later, "share": [shares], "partner": self.sides[1], "odds": [self.odds]}
        with self.each_block() as (start, count):
            for i, values in self.sweep_block([*outputs, *summed.nodes], start, count, key, **regions):
                width = values[0].width
                counts = functools.reduce(operator.or_, (each.load(i, width).ne(0) for each in (*self.later, shares)))
                for target, value in zip(targets, values[: len(outputs)], strict=False):
                    target[i] = counts.where(value, 0)
                rest = values[len(outputs) :]
                for sums, (table, terms) in zip(self.sums, summed.terms.items(), strict=True):
                    sums.add(terms, table, rest[: len(terms.nodes)], counts)
                    rest = rest[len(terms.nodes) :]
        row_sums = self.sums[1]
        row_sums.flush(self.array("on_rows", F64) + (self.run * self.steps + t) * row_sums.size)

    def _flush_fixed(self) -> None:
        self.sums[0].flush(self.array("on_fixed", F64) + self.run * self.sums[0].size)

    def _weigh(self, position: Value) -> None:
        """Make `weights.values` the normalised weights at this place in the history."""
        current = self.weights
        current.logs.copy_from(self._log_weights(position), self.count)
        with self.each_block() as (start, count):
            self.exponentiate(current, start, count)
        self.combine(current)
        with self.each_block() as (start, count):
            top = current.statistics[start // BLOCK * STATISTICS + TOP]
            scale = (self.relative(top, current) / current.total.get()).to(self.kind)
            with self.code.range(start, start + count, LANES) as i:
                current.values[i] = current.values.load(i, LANES) * scale

    def _normalise(self, on_gain: Value) -> None:
        """From the normalised log weights back to the plain ones, the log of whose total is the step's gain."""
        column = self.later[-1]
        excess = (on_gain - self._sum(column)).to(self.kind)
        with self.code.range(0, self.padded, LANES) as i:
            column[i] = column.load(i, LANES) + self.weights.values.load(i, LANES) * excess

    def _load_parents(self, t: Value, resampled: Value) -> None:
        code = self.code
        ancestors = self._column("ancestors", I64, self.run * self.steps + t)
        with code.when(resampled):
            with code.range(0, self.count) as i:
                self.parents[i] = ancestors[i]
            self._gather(self._history(t), self.parents, self.sides[0])
        with code.when(~resampled):
            for column, stored in zip(self.sides[0], self._history(t), strict=True):
                column.copy_from(stored, self.count)

    def _load_partners(self, t: Value, resampled: Value, distance: Value) -> None:
        logs = self._log_weights(t)
        with self.code.range(0, self.count) as i:
            self.partners[i] = other = self._along(i, distance)
            self.odds[i] = resampled.where(0, logs[other] - logs[i])
        self._gather(self.sides[0], self.partners, self.sides[1])

    def _from_odds(self, distance: Value) -> None:
        """The odds are the partner's log weight less the particle's own."""
        column = self.later[-1]
        with self.code.range(0, self.count) as i:
            other = self._along(i, distance)
            column[other] = column[other] + self.odds[i] - self.odds[other]

    def _to_parents(self, column: Array) -> None:
        self.spare.copy_from(column, self.count)
        self._clear(column)
        with self.code.range(0, self.count) as i:
            parent = self.parents[i].to(I64, unsigned=True)
            column[parent] = column[parent] + self.spare[i]

    def _soften(self) -> None:
        """An offspring's log weight is log w - log(alpha N w + 1 - alpha), in its parent's weight w."""
        alpha = self.argument("alpha", F64).to(self.kind)
        column = self.later[-1]
        with self.code.range(0, self.padded, LANES) as i:
            mixed = self.weights.values.load(i, LANES) * (alpha * self.count.to(self.kind)) + (1 - alpha)
            column[i] = (alpha < 1).where(column.load(i, LANES) * (1 - alpha) / mixed, 0)

    def _gather(self, sources: list[Array], indices: Array, targets: list[Array]) -> None:
        for source, target in zip(sources, targets, strict=True):
            self.code.call_routine(weights.gather, (source.kind,), source, indices, target, self.padded)

    def _along(self, i: Value, distance: Value) -> Value:
        return (i + distance < self.count).where(i + distance, i + distance - self.count)

    def _sum(self, column: Array) -> Value:
        total = self.code.variable(0, F64, LANES)
        with self.code.range(0, self.padded, LANES) as i:
            total.set(total.get() + column.load(i, LANES).to(F64))
        return total.get().sum()

    def _clear(self, column: Array) -> None:
        with self.code.range(0, self.padded, LANES) as i:
            column[i] = self.code.constant(0, self.kind, LANES)

    def _history(self, position: Value) -> list[Array]:
        """The stored particles' columns."""
        place = self.run * (self.steps + 1) + position
        kinds = iter(self.kinds)
        sizes = [leaf.numel() for leaf in leaves(self.stages.particle_example)]
        return [
            self._column(f"history{leaf}", next(kinds), place * size + offset)
            for leaf, size in enumerate(sizes)
            for offset in range(size)
        ]

    def _log_weights(self, position: Value) -> Array:
        return self._column("history_log_weights", self.kind, self.run * (self.steps + 1) + position)

    def _column(self, name: str, kind: str, index: Value) -> Array:
        return self.array(name, kind) + index * self.count
