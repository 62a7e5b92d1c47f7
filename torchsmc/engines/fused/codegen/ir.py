"""A small language for writing LLVM functions in Python.

Arithmetic on a `Value` appends an instruction to its `Code`. A value is a scalar or a vector of
lanes; scalars and Python numbers broadcast. Because vectors are explicit, no loop depends on an
optimiser's willingness to vectorise it.
"""

import itertools
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from torchsmc.engines.fused.graph import BOOL, F32, F64, FLOATS, I32, I64, NUMPY

POINTER = "ptr"
BYTE = "i8"
BYTES = {F32: 4, F64: 8, I32: 4, I64: 8, BOOL: 1, BYTE: 1, POINTER: 8}
_SUFFIX = {F32: "f32", F64: "f64", POINTER: "p0"}


def _type(kind: str, width: int) -> str:
    return kind if width == 1 else f"<{width} x {kind}>"


def _operator(floating: str, integer: str, swap: bool = False, result: str | None = None) -> Callable[..., "Value"]:
    def method(self: "Value", other: Any) -> "Value":
        a, b = self.code.together(self, other)[:: -1 if swap else 1]
        instruction = floating if a.kind in FLOATS else integer
        return self.code.value(f"{instruction} {a}, {b.name}", result or a.kind, a.width)

    return method


class Value:
    """A typed register or constant. Integers are signed, except that `>>` shifts zeros in."""

    __slots__ = ("code", "kind", "name", "width")

    def __init__(self, code: "Code", name: str, kind: str, width: int = 1) -> None:
        self.code = code
        self.name = name
        self.kind = kind
        self.width = width

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def __bool__(self) -> bool:
        raise TypeError("A kernel's value is not known in Python: use Code.when or Value.where.")

    @property
    def type(self) -> str:
        """LLVM's spelling of the type."""
        return _type(self.kind, self.width)

    @property
    def suffix(self) -> str:
        """The type as it appears in the names of intrinsics."""
        return ("" if self.width == 1 else f"v{self.width}") + _SUFFIX.get(self.kind, self.kind)

    __add__ = __radd__ = _operator("fadd contract", "add")
    __mul__ = __rmul__ = _operator("fmul contract", "mul")
    __sub__ = _operator("fsub contract", "sub")
    __rsub__ = _operator("fsub contract", "sub", swap=True)
    __truediv__ = _operator("fdiv", "")
    __rtruediv__ = _operator("fdiv", "", swap=True)
    __floordiv__ = _operator("", "sdiv")
    __mod__ = _operator("frem", "srem")
    __and__ = _operator("", "and")
    __or__ = _operator("", "or")
    __xor__ = _operator("", "xor")
    __lshift__ = _operator("", "shl")
    __rshift__ = _operator("", "lshr")
    halved = _operator("", "ashr")
    __lt__ = _operator("fcmp olt", "icmp slt", result=BOOL)
    __le__ = _operator("fcmp ole", "icmp sle", result=BOOL)
    __gt__ = _operator("fcmp ogt", "icmp sgt", result=BOOL)
    __ge__ = _operator("fcmp oge", "icmp sge", result=BOOL)
    eq = _operator("fcmp oeq", "icmp eq", result=BOOL)
    ne = _operator("fcmp une", "icmp ne", result=BOOL)

    def __neg__(self) -> "Value":
        return self.code.value(f"fneg {self}", self.kind, self.width) if self.kind in FLOATS else 0 - self

    def __invert__(self) -> "Value":
        return self ^ -1

    def __abs__(self) -> "Value":
        return self.intrinsic("fabs") if self.kind in FLOATS else (self < 0).where(-self, self)

    def where(self, yes: Any, no: Any) -> "Value":
        """`yes` in the lanes where this boolean holds, and `no` in the others."""
        yes, no = self.code.together(yes, no, width=self.width)
        return self.code.value(f"select {self}, {yes}, {no}", yes.kind, yes.width)

    def at_least(self, bound: Any) -> "Value":
        """Raised to a bound; NaN stays."""
        return (self < bound).where(bound, self)

    def at_most(self, bound: Any) -> "Value":
        """Lowered to a bound; NaN stays."""
        return (self > bound).where(bound, self)

    def intrinsic(self, name: str, *others: Any) -> "Value":
        """An LLVM intrinsic whose arguments and result share one type."""
        args = self.code.together(self, *others)
        return self.code.call(f"llvm.{name}.{args[0].suffix}", args, args[0].kind, args[0].width)

    def to(self, kind: str, *, unsigned: bool = False) -> "Value":
        """Converted by value. A float must be in the range of the integer that it becomes."""
        if kind == self.kind:
            return self
        if kind == BOOL:
            return self.ne(0)
        unsigned = unsigned or self.kind == BOOL
        grows = BYTES[kind] >= BYTES[self.kind]
        if self.kind in FLOATS:
            op = "fptosi" if kind not in FLOATS else "fpext" if grows else "fptrunc"
        elif kind in FLOATS:
            op = "uitofp" if unsigned else "sitofp"
        else:
            op = "trunc" if not grows else "zext" if unsigned else "sext"
        converted = self.code.value(f"{op} {self} to {_type(kind, self.width)}", kind, self.width)
        return self.code.value(f"freeze {converted}", kind, self.width) if op == "fptosi" else converted

    def bits(self) -> "Value":
        """A float's bits as an integer, or the reverse."""
        kind = {F32: I32, F64: I64, I32: F32, I64: F64}[self.kind]
        return self.code.value(f"bitcast {self} to {_type(kind, self.width)}", kind, self.width)

    def splat(self, width: int) -> "Value":
        """A scalar in every lane."""
        if width == self.width:
            return self
        if not self.name.startswith("%"):
            return Value(self.code, f"splat ({self})", self.kind, width)
        first = self.code.value(f"insertelement {_type(self.kind, width)} poison, {self}, i32 0", self.kind, width)
        return first.shuffle(first, [0] * width)

    def shuffle(self, other: "Value", lanes: Sequence[int]) -> "Value":
        """The given lanes of this vector followed by another."""
        mask = ", ".join(f"i32 {lane}" for lane in lanes)
        return self.code.value(f"shufflevector {self}, {other}, <{len(lanes)} x i32> <{mask}>", self.kind, len(lanes))

    def lane(self, index: int) -> "Value":
        """One lane."""
        return self if self.width == 1 else self.code.value(f"extractelement {self}, i32 {index}", self.kind)

    def halves(self) -> tuple["Value", "Value"]:
        """The lower and the upper lanes."""
        if (half := self.width // 2) == 1:
            return self.lane(0), self.lane(1)
        return self.shuffle(self, range(half)), self.shuffle(self, range(half, 2 * half))

    def pieces(self, width: int) -> list["Value"]:
        """The lanes, `width` at a time."""
        return [self.shuffle(self, range(first, first + width)) for first in range(0, self.width, width)]

    def reduce(self, combine: Callable[["Value", "Value"], "Value"], width: int = 1) -> "Value":
        """The lanes combined pairwise, in a fixed order, until `width` are left."""
        return self if self.width == width else combine(*self.halves()).reduce(combine, width)

    def sum(self) -> "Value":
        """The sum of the lanes."""
        return self.reduce(Value.__add__)

    def any(self) -> "Value":
        """Whether any lane is true."""
        return self if self.width == 1 else self.code.call(f"llvm.vector.reduce.or.{self.suffix}", [self], BOOL)


class Array:
    """Memory of one kind. A vector of indices gathers; a vector value is stored to consecutive places."""

    def __init__(self, pointer: Value, kind: str) -> None:
        self.pointer = pointer
        self.kind = kind
        self.code = pointer.code
        self._stored = BYTE if kind == BOOL else kind

    def __add__(self, offset: Any) -> "Array":
        offset = offset if isinstance(offset, Value) else self.code.constant(offset, I64)
        address = self.code.value(f"getelementptr {self._stored}, {self.pointer}, {offset}", POINTER, offset.width)
        return Array(address, self.kind)

    def load(self, index: Any, width: int = 1) -> Value:
        """`width` consecutive entries."""
        instruction = f"load {_type(self._stored, width)}, {(self + index).pointer}, align {BYTES[self._stored]}"
        return self.code.value(instruction, self._stored, width).to(self.kind)

    def __getitem__(self, index: Any) -> Value:
        if not isinstance(index, Value) or index.width == 1:
            return self.load(index)
        result = Value(self.code, "poison", self._stored, index.width)
        for lane in range(index.width):  # measured no slower than the processor's own gather, and portable
            entry = self.load(index.lane(lane)).to(self._stored)
            result = self.code.value(f"insertelement {result}, {entry}, i32 {lane}", self._stored, index.width)
        return result.to(self.kind)

    def __setitem__(self, index: Any, value: Any) -> None:
        value = value.to(self.kind) if isinstance(value, Value) else self.code.constant(value, self.kind)
        self.code.emit(f"store {value.to(self._stored)}, {(self + index).pointer}, align {BYTES[self._stored]}")

    def copy_from(self, source: "Array", count: Any) -> None:
        """Copy `count` entries from memory that does not overlap."""
        size = self.code.together(self.code.constant(BYTES[self.kind], I64) * count)[0]
        self.code.call("llvm.memcpy.p0.p0.i64", [self.pointer, source.pointer, size, self.code.constant(False, BOOL)])


class Variable:
    """A place that can be assigned to, for what loops and branches carry."""

    def __init__(self, initial: Value) -> None:
        self.code = initial.code
        self.kind = initial.kind
        self.width = initial.width
        self._place = self.code.allocate(initial.type)
        self.set(initial)

    def get(self) -> Value:
        """The current value."""
        return self.code.value(f"load {_type(self.kind, self.width)}, {self._place}", self.kind, self.width)

    def set(self, value: Any) -> None:
        """Replace the value."""
        value = value if isinstance(value, Value) else self.code.constant(value, self.kind)
        self.code.emit(f"store {value.splat(self.width)}, {self._place}")


class Code:
    """One function that returns nothing. `arguments` are its parameters."""

    def __init__(self, *kinds: str) -> None:
        self.arguments = [Value(self, f"%a{i}", kind) for i, kind in enumerate(kinds)]
        self.routines: dict[str, Callable[[], Code]] = {}
        """The shared routines that it calls, by symbol."""
        self._names = itertools.count()
        self._entry: list[str] = []
        self._lines: list[str] = []
        self._declarations: dict[str, str] = {}

    def text(self) -> str:
        """The module, whose function is `@main`."""
        header = f"define void @main({', '.join(map(str, self.arguments))}) #0 {{"
        attributes = 'attributes #0 = { nounwind "min-legal-vector-width"="512" "prefer-vector-width"="512" }'
        body = (*self._entry, *self._lines, "ret void")
        return "\n".join((header, *body, "}", *self._declarations.values(), attributes))

    def emit(self, instruction: str) -> None:
        """Append an instruction that has no result."""
        self._lines.append(instruction)

    def value(self, instruction: str, kind: str, width: int = 1) -> Value:
        """Append an instruction, and return its result."""
        name = f"%v{next(self._names)}"
        self._lines.append(f"{name} = {instruction}")
        return Value(self, name, kind, width)

    @contextmanager
    def at_entry(self) -> Iterator[None]:
        """Emit at the top of the function, where the results can be used everywhere."""
        lines = self._lines
        self._lines = self._entry
        try:
            yield
        finally:
            self._lines = lines

    def allocate(self, type: str) -> Value:
        """Stack memory."""
        with self.at_entry():
            return self.value(f"alloca {type}, align 64", POINTER)

    def constant(self, number: Any, kind: str, width: int = 1) -> Value:
        """A literal."""
        if kind in FLOATS:
            with np.errstate(over="ignore"):
                name = f"0x{struct.unpack('Q', struct.pack('d', NUMPY[kind](number)))[0]:016X}"
        elif kind == BOOL:
            name = "true" if number else "false"
        else:
            half = 2 ** (8 * BYTES[kind] - 1)
            name = str((int(number) + half) % (2 * half) - half)
        return Value(self, name, kind).splat(width)

    def variable(self, number: Any, kind: str, width: int = 1) -> Variable:
        """A variable that starts at a literal."""
        return Variable(self.constant(number, kind, width))

    def lanes(self, start: Value, width: int) -> Value:
        """`start`, `start + 1` and so on."""
        steps = ", ".join(f"{start.kind} {lane}" for lane in range(width))
        return start if width == 1 else start + Value(self, f"<{steps}>", start.kind, width)

    def together(self, *items: Any, width: int = 1) -> list[Value]:
        """Values and numbers, brought to one type."""
        values = [item for item in items if isinstance(item, Value)]
        kind = values[0].kind
        width = max(width, *(value.width for value in values))
        assert all(value.kind == kind for value in values), [value.kind for value in values]
        return [(item if isinstance(item, Value) else self.constant(item, kind)).splat(width) for item in items]

    def call(self, symbol: str, args: Sequence[Value], kind: str = "void", width: int = 1) -> Any:
        """Call an intrinsic or a function of the C library."""
        result = _type(kind, width)
        self._declarations[symbol] = f"declare {result} @{symbol}({', '.join(arg.type for arg in args)})"
        instruction = f"call {result} @{symbol}({', '.join(map(str, args))})"
        return self.emit(instruction) if kind == "void" else self.value(instruction, kind, width)

    def call_pointer(self, function: Value, *args: Value | Array) -> None:
        """Call a function through its address."""
        self.emit(f"call void {function.name}({', '.join(str(_plain(arg)) for arg in args)})")

    def call_routine(self, build: Callable[..., "Code"], options: tuple[Any, ...], *args: Value | Array) -> None:
        """Call `build(*options)`, a function that is compiled once and shared by all kernels."""
        symbol = "_".join(map(str, ("torchsmc", build.__name__, *options)))
        self.routines[symbol] = lambda: build(*options)
        self.call(symbol, [_plain(arg) for arg in args])

    @contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        """Run the block only if the scalar `condition` holds."""
        then, after = self._labels(2)
        self._lines += [f"br {condition}, label %{then}, label %{after}", f"{then}:"]
        yield
        self._lines += [f"br label %{after}", f"{after}:"]

    @contextmanager
    def loop(self, condition: Callable[[], Value]) -> Iterator[Callable[[Value], None]]:
        """Repeat the block while `condition()` holds. Yields a function that ends the loop if its argument holds."""
        test, body, after = self._labels(3)

        def end_if(done: Value) -> None:
            (onward,) = self._labels(1)
            self._lines += [f"br {done}, label %{after}, label %{onward}", f"{onward}:"]

        self._lines += [f"br label %{test}", f"{test}:"]
        self.emit(f"br {condition()}, label %{body}, label %{after}")
        self.emit(f"{body}:")
        yield end_if
        self._lines += [f"br label %{test}", f"{after}:"]

    @contextmanager
    def range(self, start: Any, stop: Any, step: Any = 1) -> Iterator[Value]:
        """Repeat the block for an int64 index, as `range` would with a positive step."""
        index = Variable(start) if isinstance(start, Value) else self.variable(start, I64)
        with self.loop(lambda: index.get() < stop):
            current = index.get()
            yield current
            index.set(current + step)

    def vectors(self, start: Any, stop: Any, wide: int, narrow: int) -> Iterator[tuple[Value, int]]:
        """Yields an index and a width inside a loop of `wide` vectors, then inside one of `narrow` for the rest."""
        if wide > narrow:
            middle = start + ((stop - start) & -wide)
            with self.range(start, middle, wide) as i:
                yield i, wide
            start = middle
        with self.range(start, stop, min(wide, narrow)) as i:
            yield i, min(wide, narrow)

    def sizes(self, count: Value, sizes: Sequence[int]) -> Iterator[int]:
        """Yields each size inside a branch that is taken if it is the first to hold `count`, and that then returns."""
        for size in sizes:
            with self.when(count <= size):
                yield size
                self.leave()

    def leave(self) -> None:
        """Return from the function."""
        self._lines += ["ret void", f"{self._labels(1)[0]}:"]

    def _labels(self, count: int) -> list[str]:
        return [f"b{next(self._names)}" for _ in range(count)]


def _plain(argument: Value | Array) -> Value:
    return argument.pointer if isinstance(argument, Array) else argument
