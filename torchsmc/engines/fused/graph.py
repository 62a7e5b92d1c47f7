"""The scalar graph that a trace produces: one node for each number that a particle computes."""

import enum
import math
import operator
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

# LLVM's names for the kinds of number.
F32 = "float"
F64 = "double"
I32 = "i32"
I64 = "i64"
BOOL = "i1"
FLOATS = (F32, F64)
NUMPY = {F32: np.float32, F64: np.float64, I32: np.int32, I64: np.int64, BOOL: np.bool_}
MOST_NODES = 400_000
PLACEHOLDERS = ("memory", "index")
"""What stands for a loop's state and its index, within its body."""
_TURN_FACTOR = 0x2545F4914F6CDD1D  # large and odd, so that the rounds of nested loops get distinct numbers


class NotFusableError(RuntimeError):
    """The recipe cannot run on the fused engine; the message says why."""


class Level(enum.IntEnum):
    """How often a value changes, and so how far its computation can be hoisted."""

    CONSTANT = 0
    RUN = 1
    STEP = 2
    PARTICLE = 3


COMPARISONS = ("lt", "le", "eq", "ne")
_FOLDS: dict[str, Any] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", *COMPARISONS)},
    **{name: getattr(np, name) for name in ("exp", "log", "sqrt", "abs")},
    "div": operator.truediv,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
}


class Scalar:
    """A node. `detail` is a constant's value, a read's `(region, offset)`, a draw's slot or a loop's body."""

    __slots__ = ("args", "detail", "graph", "index", "kind", "level", "op")

    def __init__(
        self, graph: "Graph", op: str, args: tuple["Scalar", ...], kind: str, level: Level, detail: Any
    ) -> None:
        self.graph = graph
        self.op = op
        self.args = args
        self.kind = kind
        self.level = level
        self.detail = detail
        self.index = len(graph.nodes)

    def call(self, op: str, *others: Any) -> "Scalar":
        """Apply an operation to this node and to others of its kind."""
        args = (self, *(self.graph.cast(other, self.kind) for other in others))
        return self.graph.apply(op, args, BOOL if op in COMPARISONS else self.kind)

    def where(self, yes: Any, no: Any) -> "Scalar":
        """`yes` where this boolean holds, and `no` elsewhere."""
        kind = yes.kind if isinstance(yes, Scalar) else no.kind
        yes = self.graph.cast(yes, kind)
        no = self.graph.cast(no, kind)
        if self.op == "constant":
            return yes if self.detail else no
        return yes if yes is no else self.graph.apply("where", (self, yes, no), kind)

    def to(self, kind: str) -> "Scalar":
        """Converted to another kind."""
        return self.graph.cast(self, kind)

    def equals(self, number: float) -> bool:
        """Whether this is that constant."""
        return self.op == "constant" and bool(self.detail == number)

    def __add__(self, other: Any) -> "Scalar":
        return self.call("or" if self.kind == BOOL else "add", other)

    def __mul__(self, other: Any) -> "Scalar":
        return self.call("and" if self.kind == BOOL else "mul", other)

    def __sub__(self, other: Any) -> "Scalar":
        return self.call("sub", other)

    def __rsub__(self, other: Any) -> "Scalar":
        return self.graph.cast(other, self.kind) - self

    def __truediv__(self, other: Any) -> "Scalar":
        return self.call("div", other)

    def __rtruediv__(self, other: Any) -> "Scalar":
        return self.graph.cast(other, self.kind) / self

    def __neg__(self) -> "Scalar":
        return self.call("neg")

    def __lt__(self, other: Any) -> "Scalar":
        return self.call("lt", other)

    def __le__(self, other: Any) -> "Scalar":
        return self.call("le", other)

    def __gt__(self, other: Any) -> "Scalar":
        return self.graph.cast(other, self.kind) < self

    def __ge__(self, other: Any) -> "Scalar":
        return self.graph.cast(other, self.kind) <= self

    def __and__(self, other: Any) -> "Scalar":
        return self.call("and", other)

    def __or__(self, other: Any) -> "Scalar":
        return self.call("or", other)

    def __invert__(self) -> "Scalar":
        return self.call("xor", -1)

    __radd__ = __add__
    __rmul__ = __mul__


class Graph:
    """Builds nodes, sharing equal ones and simplifying as it goes."""

    def __init__(self) -> None:
        self.nodes: list[Scalar] = []
        self.draws = 0
        self.faults: list[Scalar] = []
        """Booleans that are true where torch would raise an error."""
        self._known: dict[Any, Scalar] = {}
        self._turns: list[Scalar] = []
        """For each loop that is being traced, a number for its present round and those of the loops around it."""

    def node(self, op: str, args: tuple[Scalar, ...], kind: str, level: Level, detail: Any = None) -> Scalar:
        """The node with exactly this content."""
        key = (op, tuple(arg.index for arg in args), kind, repr(detail) if op == "constant" else detail)
        if (node := self._known.get(key)) is None:
            if len(self.nodes) >= MOST_NODES:
                raise NotFusableError("one particle's step is too large to unroll")
            node = self._known[key] = Scalar(self, op, args, kind, level, detail)
            self.nodes.append(node)
        return node

    def constant(self, value: Any, kind: str) -> Scalar:
        """A number known when compiling."""
        with np.errstate(all="ignore"):
            return self.node("constant", (), kind, Level.CONSTANT, np.array(value).astype(NUMPY[kind]).item())

    def read(self, region: str, offset: int, kind: str, level: Level) -> Scalar:
        """An argument of the kernel."""
        return self.node("read", (), kind, level, (region, offset))

    def draw(self, law: str, kind: str, *args: Scalar) -> Scalar:
        """A new random number, with a stream of its own. Unless it can be made ahead, its first argument is `turn`."""
        self.draws += 1
        if not (args or self._turns):
            return self.node(law, (), kind, Level.PARTICLE, self.draws)
        return self.node(law if args else f"fresh_{law}", (self.turn, *args), kind, Level.PARTICLE, self.draws)

    @property
    def turn(self) -> Scalar:
        """A number that differs between the rounds of any loop, and is zero outside them."""
        return self._turns[-1] if self._turns else self.constant(0, I64)

    @contextmanager
    def in_round(self, index: Scalar) -> Iterator[None]:
        """What is drawn inside belongs to this round of a loop."""
        self._turns.append(self.turn * _TURN_FACTOR + index + 1)
        try:
            yield
        finally:
            self._turns.pop()

    def placeholders(self) -> list[Scalar]:
        """Those of a loop that begins here."""
        return [self.node(role, (), I64, Level.PARTICLE, len(self._turns)) for role in PLACEHOLDERS]

    def cast(self, value: Any, kind: str) -> Scalar:
        """A node or a Python number, as a node of this kind."""
        if not isinstance(value, Scalar):
            return self.constant(value, kind)
        if value.kind == kind:
            return value
        if value.op == "constant":
            return self.constant(value.detail, kind)
        if value.op == "cast" and (value.args[0].kind, value.kind, kind) == (F32, F64, F32):
            return value.args[0]
        return self.node("cast", (value,), kind, value.level)

    def apply(self, op: str, args: tuple[Scalar, ...], kind: str) -> Scalar:
        """An operation, or something cheaper with the same value up to rounding."""
        level = max(arg.level for arg in args)
        if op in _FOLDS and all(arg.op == "constant" for arg in args):
            with np.errstate(all="ignore"):
                return self.constant(_FOLDS[op](*(NUMPY[arg.kind](arg.detail) for arg in args)), kind)
        if op in ("add", "mul", "and", "or", "eq", "ne"):
            args = tuple(sorted(args, key=lambda arg: (-arg.level, arg.index)))
        simpler = self._simplify(op, args[0], args[-1])
        return self.node(op, args, kind, level) if simpler is None else simpler

    def _simplify(self, op: str, a: Scalar, b: Scalar) -> Scalar | None:
        if (op in ("add", "sub", "or") and b.equals(0)) or (op in ("mul", "div") and b.equals(1)):
            return a
        if op == "and" and a.kind == BOOL and b.op == "constant":
            return a if b.detail else b
        if (op, a.op) in (("log", "exp"), ("neg", "neg")):
            return a.args[0]
        if op == "sub" and a.op == "neg" and a.kind in FLOATS:  # so that exp(-a - b) is known for 1 / exp(a + b)
            return -(a.args[0] + b)
        if op == "div" and b.op == "exp" and b.level == Level.PARTICLE:  # a division costs as much as ten products
            return a * (-b.args[0]).call("exp")
        if op == "div" and b.level < a.level == Level.PARTICLE:
            return a * (1 / b)
        if op == a.op == "mul" and max(a.args[1].level, b.level) < a.level == Level.PARTICLE:
            return a.args[0] * (a.args[1] * b)
        if op == "pow" and b.op == "constant":
            return _small_power(a, b.detail)
        return None


class Body(NamedTuple):
    """The detail of a "loop" node, whose arguments are the count, the first state, and the values of `given`.

    The value of that node, and that of `memory` within it, is the address of the state.
    """

    memory: Scalar
    position: Scalar
    outputs: tuple[Scalar, ...]
    """The next state."""
    nodes: tuple[Scalar, ...]
    """What changes from round to round."""
    given: tuple[Scalar, ...]
    """What those nodes and the outputs read from outside."""

    @classmethod
    def of(cls, memory: Scalar, index: Scalar, outputs: Sequence[Scalar]) -> "Body":
        """The body that computes these outputs."""
        inside = {memory: None, index: None}
        for node in reachable(outputs):
            if any(arg in inside for arg in node.args):
                inside[node] = None
        read = [*(arg for node in inside for arg in node.args), *outputs]
        given = dict.fromkeys(node for node in read if node not in inside)
        return cls(memory, index, tuple(outputs), tuple(inside)[2:], tuple(given))

    def __repr__(self) -> str:
        return repr(summary(list(self.outputs)))


def state_at(address: Scalar, kinds: Sequence[str]) -> list[Scalar]:
    """The entries of a loop's state, each of which has eight bytes for a particle."""
    return [
        address.graph.node("unit", (address,), kind, Level.PARTICLE, place * 8 // np.dtype(NUMPY[kind]).itemsize)
        for place, kind in enumerate(kinds)
    ]


def _small_power(base: Scalar, exponent: float) -> Scalar | None:
    if exponent in (0.5, -0.5):
        return base.call("sqrt") if exponent > 0 else 1 / base.call("sqrt")
    if not math.isfinite(exponent) or exponent != int(exponent) or (abs(exponent) > 16 and base.kind in FLOATS):
        return None
    result = base.graph.constant(1, base.kind)
    square = base
    remaining = int(abs(exponent))
    while remaining:
        result = result * square if remaining % 2 else result
        square = square * square
        remaining = remaining // 2
    return result if exponent >= 0 else 1 / result


def reachable(outputs: Iterable[Scalar]) -> list[Scalar]:
    """The nodes that the outputs depend on, arguments first."""
    found: dict[int, Scalar] = {}
    pending = list(outputs)
    while pending:
        node = pending.pop()
        if node.index not in found:
            found[node.index] = node
            pending.extend(node.args)
    return [found[index] for index in sorted(found)]


def with_bodies(nodes: Iterable[Scalar]) -> Iterator[Scalar]:
    """The nodes, and those inside the loops among them."""
    for node in nodes:
        yield node
        if node.op == "loop":
            yield from with_bodies(node.detail.nodes)


def summary(outputs: list[Scalar]) -> list[Any]:
    """A plain description of what the outputs compute, for comparing two traces."""
    nodes = reachable(outputs)
    places = {node.index: place for place, node in enumerate(nodes)}
    return [(node.op, node.kind, repr(node.detail), [places[arg.index] for arg in node.args]) for node in nodes]
