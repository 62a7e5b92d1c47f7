"""What every kernel is made of: named arguments, scratch memory, and sweeps of a graph over particles."""

from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping, MutableMapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from torchsmc.engines.fused.codegen import maths, processor, random
from torchsmc.engines.fused.codegen.ir import BYTE, BYTES, POINTER, Array, Code, Value
from torchsmc.engines.fused.codegen.weights import BLOCK, LANES, WIDE
from torchsmc.engines.fused.graph import F32, F64, I32, I64, Level, Scalar, reachable

_CHEAP = frozenset(
    {"read", "cast", "add", "sub", "mul", "div", "neg", "abs", "sqrt", "lt", "le", "eq", "ne", "and", "or", "xor"}
    | {"where", "normal", "uniform"}
)


def instructions(outputs: Sequence[Scalar], level: Level = Level.PARTICLE) -> int:
    """Roughly how many instructions the outputs need at this level and above."""
    nodes = (node for node in reachable(outputs) if node.level >= level)
    return sum(1 if node.op in _CHEAP else 300 if node.op in random.SAMPLERS else 25 for node in nodes)


def _width(size: int) -> int:
    """Particles at a time: enough to hide each result's latency, and few enough for the registers and the compiler."""
    if size < 120 and processor.has_avx512():
        return 2 * WIDE
    return WIDE if size < 250 else WIDE // 2 if size < 800 else LANES if size < 3000 else LANES // 2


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
        self._noise: dict[str, list[Array]] = {F32: [], F64: []}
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
        wide = 1 if single else _width(instructions(outputs) * (2 if any(node.kind == F64 for node in nodes) else 1))
        with self.scope():
            self.hoist(outputs, Level.STEP)
            noise = self._fill_noise(nodes, start, count, key)
            for i, width in code.vectors(start, start + count, wide, LANES):

                def varying(node: Scalar, args: list[Value], i: Value = i, width: int = width) -> Value:
                    if node.index in noise:
                        return noise[node.index].load(i - start, width)
                    if node.op in random.SAMPLERS:
                        stream = random.Stream(key, code.lanes(i.to(I32), width), code.constant(node.detail, I32))
                        return random.SAMPLERS[node.op](stream, *args)
                    region, offset = node.detail
                    return code.lanes(i, width) if region == "lane" else columns[region][offset].load(i, width)

                with self.scope():
                    self._emit(nodes, varying)
                    yield i, [self._values[node.index].splat(width) for node in outputs]

    def _fill_noise(self, nodes: list[Scalar], start: Value, count: Value, key: Value) -> dict[int, Array]:
        filled = {}
        used = {F32: 0, F64: 0}
        for node in nodes:
            if node.op in ("normal", "uniform"):
                buffers = self._noise[node.kind]
                if used[node.kind] == len(buffers):
                    buffers.append(self.private.take(node.kind))
                filled[node.index] = buffer = buffers[used[node.kind]]
                used[node.kind] += 1
                slot = self.code.constant(node.detail, I32)
                self.code.call_routine(random.fill, (node.op, node.kind), buffer, key, slot, start, count)
        return filled

    def _emit(self, nodes: list[Scalar], varying: Callable[[Scalar, list[Value]], Value] | None) -> None:
        values = self._values
        for node in nodes:
            if node.index in values:
                continue
            args = [values[arg.index] for arg in node.args]
            if node.op == "constant":
                value = self.code.constant(node.detail, node.kind)
            elif node.op == "cast":
                value = args[0].to(node.kind)
            elif node.op in maths.FUNCTIONS:
                value = maths.FUNCTIONS[node.op](*args)
            elif node.op == "lookup":
                value = self.uniforms[node.detail][args[0]].to(node.kind)
            elif node.level < Level.PARTICLE:
                value = self.uniforms[node.detail[0]][node.detail[1]].to(node.kind)
            else:
                assert varying is not None
                value = varying(node, args)
            values[node.index] = value


def make_frame(slots: Sequence[str], arguments: Mapping[str, Any]) -> np.ndarray:
    """A kernel's frame from its arguments: integers, floats, arrays and tensors. Those not given are zero."""
    return np.array([_word(arguments.get(name, 0)) for name in slots], dtype=np.int64)


def _word(value: Any) -> int:
    if isinstance(value, int):
        return value
    if isinstance(value, float):
        return int(np.float64(value).view(np.int64))
    return int(value.ctypes.data if isinstance(value, np.ndarray) else value.data_ptr())
