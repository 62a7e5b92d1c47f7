"""A kernel's weighted particles: their memory, and the loops over them.

Particles are stored by column, in blocks that the threads of a team share out.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from torchsmc.engines.fused.codegen import maths, random, weights
from torchsmc.engines.fused.codegen.ir import BYTE, Array, Value, Variable
from torchsmc.engines.fused.codegen.kernel import Arena, Kernel
from torchsmc.engines.fused.codegen.team import Team
from torchsmc.engines.fused.codegen.weights import BLOCK, LANES, SQUARES, STATISTICS, TOP, TOTAL
from torchsmc.engines.fused.graph import BOOL, F64, I32, I64, Scalar
from torchsmc.engines.fused.rules import kind_of
from torchsmc.engines.fused.tracing.stages import Stages
from torchsmc.engines.recipe import Job
from torchsmc.support.seeds import GOLDEN
from torchsmc.support.trees import leaves


class Weights(NamedTuple):
    """Log weights, their exponentials, each block's statistics, and those of the whole."""

    logs: Array
    values: Array
    statistics: Array
    top: Variable
    total: Variable
    squares: Variable


class CloudKernel(Kernel):
    """With `single` it has exactly one particle."""

    run: Value
    """The index of the run in hand."""

    def __init__(self, stages: Stages, job: Job) -> None:
        super().__init__()
        code = self.code
        self.stages = stages
        self.single = job.particles == 1
        self.kind = kind_of(job.dtype)
        self.team = Team(self)
        self.count = code.constant(1, I64) if self.single else self.argument("particles")
        self.padded = self.count if self.single else self.argument("padded")
        self.blocks = self.count if self.single else self.argument("blocks")
        self.capacity = self.argument("capacity")
        self.steps = self.argument("steps")
        self.shared = Arena(self.array("shared", BYTE), self.capacity)
        """Arrays with an entry for each particle."""
        self.by_block = Arena(self.array("by_block", BYTE), self.blocks)
        self.kinds = [node.kind for node in stages.move[:-1]]
        self.sides = [[self.shared.take(kind) for kind in self.kinds] for _ in range(1 if self.single else 2)]
        self.flipped = code.variable(False, BOOL)
        """Which of the two sides holds the particles. Resampling copies them to the other."""
        self.weights = self.new_weights()

    def of_run(self, name: str, kind: str) -> Array:
        """The present run's part of an argument that the runs may share."""
        return self.array(name, kind) + self.run * self.argument(f"{name}_stride")

    def key(self, t: Value) -> Value:
        """Names the random numbers of step `t`, or of the start for -1."""
        own = self.of_run("keys", I64)[t.at_least(0) * self.argument("key_step")]
        return own + (self.argument("first") + t) * GOLDEN

    def opens(self) -> Value:
        """Whether the job begins with `Recipe.start`. A kernel that has it also runs a job that is given a cloud."""
        return self.argument("resumed").eq(0) if self.stages.start else self.code.constant(False, BOOL)

    def partner_distance(self, key: Value) -> Value:
        """How far along, and round the end, each particle's partner is."""
        code = self.code
        word = random.threefry(key, code.constant(0, I32), code.constant(random.PARTNER_SLOT, I32))[0]
        return (word.to(I64, unsigned=True) * self.count) >> 32

    def is_real(self, i: Value, width: int) -> Value:
        """Which lanes from `i` on are not padding."""
        return self.code.lanes(i.to(I32), width) < self.count.to(I32)

    def assume(self, node: Scalar, value: Value) -> None:
        """From here on, take this for the node's value."""
        self._values[node.index] = value

    @contextmanager
    def each_block(self) -> Iterator[tuple[Value, Value]]:
        """This thread's blocks: where each starts, and its padded length."""
        if self.single:
            yield self.code.constant(0, I64), self.count
            return
        with self.code.at_entry():
            first, last = (self.blocks * (self.rank + k) // self.team.size * BLOCK for k in (0, 1))
        with self.code.range(first, last, BLOCK) as start:
            yield start, (self.padded - start).at_most(BLOCK)

    def size(self, start: Value) -> Value:
        """How many particles the block at `start` really has."""
        return (self.count - start).at_most(BLOCK)

    def columns(self, spare: bool = False) -> list[Array]:
        """The particles, or the room for their next copies."""
        if self.single:
            return self.sides[0]
        second = self.flipped.get() ^ spare
        return [Array(second.where(b.pointer, a.pointer), a.kind) for a, b in zip(*self.sides, strict=True)]

    def sweep_block(
        self, outputs: list[Scalar], start: Value, count: Value, key: Value, **more: Sequence[Array]
    ) -> Iterator[tuple[Value, list[Value]]]:
        """`sweep` over a block of the particles."""
        self._swept = self.columns()
        return self.sweep(outputs, start, count, key, {"particle": self._swept, **more}, self.single)

    def store(self, i: Value, values: list[Value], first: int = 0) -> None:
        """Write new values over those that the present sweep reads, from the column `first` on."""
        for column, value in zip(self._swept[first : first + len(values)], values, strict=True):
            column[i] = value

    def transfer(self, name: str, place: Value, start: Value, states: bool = True, inwards: bool = False) -> None:
        """Copy a block to or from the caller's arrays, which are `[place, column, particle]` for each leaf."""
        columns = iter(self.columns())
        sizes = [leaf.numel() for leaf in leaves(self.stages.particle_example)] if states else []
        groups = {f"{name}{leaf}": [next(columns) for _ in range(size)] for leaf, size in enumerate(sizes)}
        for label, group in (groups | {f"{name}_log_weights": [self.weights.logs]}).items():
            for offset, column in enumerate(group):
                outside = self.array(label, column.kind) + ((place * len(group) + offset) * self.count + start)
                target, source = (column + start, outside) if inwards else (outside, column + start)
                target.copy_from(source, self.size(start))

    def new_weights(self) -> Weights:
        """Room for another set of weights."""
        arrays = self.shared.take(self.kind), self.shared.take(self.kind), self.by_block.take(F64, STATISTICS)
        return Weights(*arrays, *(self.code.variable(0, F64) for _ in range(3)))

    def reset_weights(self, start: Value, count: Value) -> None:
        """Make a block's log weights equal, and leave its padding none."""
        with self.code.range(start, start + count, width := 1 if self.single else LANES) as i:
            self.weights.logs[i] = self.is_real(i, width).where(self.code.constant(0, self.kind), -math.inf)

    def exponentiate(self, which: Weights, start: Value, count: Value) -> None:
        """Bring a block's weights and statistics up to date with its log weights."""
        if not self.single:
            arrays = which.logs + start, which.values + start, count, which.statistics + start // BLOCK * STATISTICS
            self.code.call_routine(weights.exponentiate, (self.kind,), *arrays)

    def combine(self, which: Weights) -> None:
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
            scale = self.relative(statistics[TOP], which)
            which.total.set(which.total.get() + statistics[TOTAL] * scale)
            which.squares.set(which.squares.get() + statistics[SQUARES] * scale * scale)
        self.team.meet()

    def relative(self, top: Value, which: Weights) -> Value:
        """What makes the weights of a block with this `top` comparable with all the others."""
        scale = self.code.variable(1, F64)
        with self.code.when(top < which.top.get()):
            scale.set(maths.exp_of_negative(top - which.top.get()))
        return scale.get()
