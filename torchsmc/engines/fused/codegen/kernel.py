"""What every kernel is made of: named arguments, scratch memory, and sweeps of a graph over particles."""

import functools
from collections import ChainMap, Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, MutableMapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from torchsmc.engines.fused.codegen import dense, loops, maths, random, samplers, shortcuts
from torchsmc.engines.fused.codegen.ir import BYTE, BYTES, POINTER, Array, Code, Value, Variable
from torchsmc.engines.fused.codegen.weights import BLOCK
from torchsmc.engines.fused.graph import I32, I64, Body, Level, Scalar, reachable, state_at, with_bodies

_GiveUpIf = Callable[[Value], None]
_Varying = Callable[[Scalar, list[Value]], Value]
_IN_A_SAMPLER = 300
_USUAL_ROUNDS = 10


def instructions(outputs: Sequence[Scalar], level: Level = Level.PARTICLE) -> int:
    """Roughly how many instructions the outputs need at this level and above."""
    nodes = (node for node in with_bodies(reachable(outputs)) if node.level >= level)
    return sum(map(_instructions_of, nodes))


def cost(outputs: Sequence[Scalar], besides: int = 0) -> float:
    """The work of one particle's step with so many instructions `besides`, in units of the simplest model's."""
    return 1 + (_effort(reachable(outputs)) + besides) / 200


def _effort(nodes: Iterable[Scalar]) -> int:
    """Roughly how many instructions the nodes carry out, in loops and in routines too."""

    def of(node: Scalar) -> int:
        if node.op == "loop":
            count = node.args[0]
            return (count.detail if count.op == "constant" else _USUAL_ROUNDS) * _effort(node.detail.nodes)
        return _IN_A_SAMPLER if node.op in samplers.OPERATIONS else _instructions_of(node)

    return sum(map(of, nodes))


def _instructions_of(node: Scalar) -> int:
    if node.op == "dense":
        return int(node.detail.inputs * node.detail.outputs)
    return 1 if node.op in loops.CHEAP else 25


class Arena:
    """Scratch arrays of a common length, carved from one allocation whose size is known once they all are."""

    def __init__(self, base: Array, length: Value | int) -> None:
        self.base = base
        self.length = length
        self.bytes_per_entry = 0

    def take(self, kind: str, count: int = 1) -> Array:
        """Room for `count` arrays end to end."""
        with self.base.code.at_entry():
            array = Array((self.base + self.length * self.bytes_per_entry).pointer, kind)
        self.bytes_per_entry += BYTES[kind] * count
        return array


class Kernel:
    """A function `(frame, rank)` under construction. The frame holds its arguments, eight bytes each."""

    def __init__(self) -> None:
        self.code = Code(POINTER, I64)
        self.rank = self.code.arguments[1]
        self.slots: dict[str, Value] = {}
        self.uniforms: dict[str, Array] = {}
        """Float64 memory for each region that is the same for all particles."""
        self._values: MutableMapping[int, Value] = {}
        self._buffers: dict[str, list[Array]] = defaultdict(list)
        with self.code.at_entry():
            own = self.array("private", BYTE) + self.rank * self.argument("private_bytes")
        self.private = Arena(own, BLOCK)
        """This thread's own arrays, a block long."""

    def argument(self, name: str, kind: str = I64) -> Value:
        """An integer, float64 or pointer that the caller supplies by name."""
        if name not in self.slots:
            with self.code.at_entry():
                self.slots[name] = Array(self.code.arguments[0], kind)[len(self.slots)]
        return self.slots[name]

    def array(self, name: str, kind: str) -> Array:
        """Memory that the caller supplies by name."""
        return Array(self.argument(name, POINTER), kind)

    @contextmanager
    def scope(self) -> Iterator[None]:
        """Forget afterwards what is computed inside, as one must on leaving a branch or a loop."""
        outer = self._values
        self._values = ChainMap({}, self._values)
        try:
            yield
        finally:
            self._values = outer

    def hoist(self, outputs: Sequence[Scalar], level: Level) -> None:
        """Compute here whatever the outputs need that changes no more often than `level`."""
        self._emit([node for node in reachable(outputs) if node.level <= level], None)

    def uniform_values(self, outputs: Sequence[Scalar]) -> list[Value]:
        """The values of outputs that no particle changes."""
        self.hoist(outputs, Level.STEP)
        return [self._values[node.index] for node in outputs]

    def sweep(
        self,
        outputs: Sequence[Scalar],
        start: Value,
        count: Value,
        key: Value,
        columns: Mapping[str, Sequence[Array]],
        single: bool = False,
    ) -> Iterator[tuple[Value, list[Value]]]:
        """Emit loops over the `count` particles from `start`, at most a block; in each, yield an index and the outputs.

        `columns` has an array for each offset of each region that differs between particles. `count` must be a
        multiple of `LANES`, unless it is one and `single`.
        """
        code = self.code
        nodes = reachable(outputs)
        layout = loops.undivided(nodes, 1, 1) if single else loops.lay_out(outputs, instructions(outputs))
        noise = [node for node in nodes if node.op in ("normal", "uniform")]
        buffers = self._buffers_for([*noise, *(node for part in layout.passes for node in part.kept)])

        def varying(i: Value, width: int, node: Scalar, args: list[Value]) -> Value:
            if node.op in samplers.OPERATIONS:
                return samplers.emit(code, node, args, key, i, width)
            if node.op == "loop":
                return self._repeat(node.detail, args, width, functools.partial(varying, i, width))
            if node.op in dense.OPERATIONS:
                return dense.emit(code, node, args, self.uniforms, width)
            if node.op != "read":
                return buffers[node.index].load(i - start, width)
            region, offset = node.detail
            return code.lanes(i, width) if region == "lane" else columns[region][offset].load(i, width)

        with self.scope():
            self.hoist(outputs, Level.STEP)
            for node in noise:
                slot = code.constant(node.detail, I32)
                code.call_routine(random.fill, (node.op, node.kind), buffers[node.index], key, slot, start, count)
            for part in layout.passes:
                for i, width, give_up_if in self._vectors(layout, part, start, count):
                    self._values.update({node.index: buffers[node.index].load(i - start, width) for node in part.given})
                    self._emit(part.nodes, functools.partial(varying, i, width), give_up_if)
                    for node in part.kept:
                        buffers[node.index][i - start] = self._values[node.index].splat(width)
                    if part is layout.passes[-1]:
                        yield i, [self._values[node.index].splat(width) for node in outputs]

    def _vectors(
        self, layout: loops.Layout, part: loops.Pass, start: Value, count: Value
    ) -> Iterator[tuple[Value, int, _GiveUpIf | None]]:
        """Yields an index and a width inside the wide loop, and then inside the narrow one, which does what is left.

        A wide loop that takes shortcuts also yields the way out of it.
        """
        code = self.code
        done = Variable(start)
        if layout.wide > layout.narrow or part.takes_shortcuts:
            end = start + (count & -layout.wide)
            with code.loop(lambda: done.get() < end) as end_if, self.scope():
                i = done.get()
                yield i, layout.wide, end_if if part.takes_shortcuts else None
                done.set(i + layout.wide)
        with code.range(done.get(), start + count, layout.narrow) as i, self.scope():
            yield i, layout.narrow, None

    def _repeat(self, body: Body, args: list[Value], width: int, varying: _Varying) -> Value:
        """Emit a loop, for as many rounds as any of the `width` particles needs. Returns the address of its state."""
        code = self.code
        size = len(body.outputs)
        count, start, given = args[0], args[1 : size + 1], args[size + 1 :]
        memory = code.allocate(f"[{size * width} x i64]")
        entries = state_at(body.memory, [node.kind for node in body.outputs])

        def store(values: Iterable[Value]) -> None:
            for entry, value in zip(entries, values, strict=True):
                Array(memory, entry.kind)[entry.detail * width] = value.splat(width)

        store(start)
        with code.range(0, count.reduce(Value.at_least)) as index, self.scope():
            known = {body.memory: memory, body.position: index, **dict(zip(body.given, given, strict=True))}
            self._values.update({node.index: value for node, value in known.items()})
            self._emit(body.nodes, varying)
            store([self._values[node.index] for node in body.outputs])
        return memory

    def _buffers_for(self, nodes: list[Scalar]) -> dict[int, Array]:
        """A block of private memory for each node. Every sweep uses the same ones again."""
        buffers = {}
        used: Counter[str] = Counter()
        for node in nodes:
            spare = self._buffers[node.kind]
            if used[node.kind] == len(spare):
                spare.append(self.private.take(node.kind))
            buffers[node.index] = spare[used[node.kind]]
            used[node.kind] += 1
        return buffers

    def _emit(self, nodes: Sequence[Scalar], varying: _Varying | None, give_up_if: _GiveUpIf | None = None) -> None:
        """Compute the nodes that are not yet known. With a way to give up, take shortcuts and check them at the end."""
        values = self._values
        quick = shortcuts.Shortcuts(self.code)
        for node in nodes:
            if node.index in values:
                continue
            args = [values[arg.index] for arg in node.args]
            if give_up_if is not None and (shorter := quick.take(node, args)) is not None:
                value = shorter
            elif node.op == "constant":
                value = self.code.constant(node.detail, node.kind)
            elif node.op == "cast":
                value = args[0].to(node.kind)
            elif node.op in maths.FUNCTIONS:
                value = maths.FUNCTIONS[node.op](*args)
            elif node.op == "lookup":
                value = self.uniforms[node.detail][args[0]].to(node.kind)
            elif node.op == "weights":
                value = dense.emit(self.code, node, args, self.uniforms, 1)
            elif node.level < Level.PARTICLE:
                value = self.uniforms[node.detail[0]][node.detail[1]].to(node.kind)
            else:
                assert varying is not None
                value = varying(node, args)
            values[node.index] = value
        if give_up_if is not None:
            give_up_if(quick.failed())


def make_frame(slots: Sequence[str], arguments: Mapping[str, Any]) -> np.ndarray:
    """A kernel's frame from its arguments: integers, floats, arrays and tensors. Those not given are zero."""
    return np.array([_word(arguments.get(name, 0)) for name in slots], dtype=np.int64)


def _word(value: Any) -> int:
    if isinstance(value, int):
        return value
    if isinstance(value, float):
        return int(np.float64(value).view(np.int64))
    return int(value.ctypes.data if isinstance(value, np.ndarray) else value.data_ptr())
