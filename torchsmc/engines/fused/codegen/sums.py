"""Running sums over a sweep's particles, for gradients that all of them add to."""

from torchsmc.engines.fused.codegen.ir import Array, Value
from torchsmc.engines.fused.codegen.kernel import Kernel
from torchsmc.engines.fused.codegen.weights import BLOCK, LANES
from torchsmc.engines.fused.graph import F64, I32, Level, Scalar

_FEWEST_TABULATED = 128


class Terms:
    """The nodes to be summed. The gradient of a layer's weights is many products of few factors, and those go in a
    `table` that the kernel loops over, so that its code does not grow with their number.
    """

    def __init__(self, outputs: list[Scalar]) -> None:
        products = {place: _products(node) for place, node in enumerate(outputs)}
        if sum(map(len, products.values())) < _FEWEST_TABULATED:
            products = {}
        self.plain = {place: node for place, node in enumerate(outputs) if not (products.get(place) or node.equals(0))}
        factors = {factor.index: factor for pairs in products.values() for pair in pairs for factor in pair}
        rows = {index: row for row, index in enumerate(factors)}
        self.factors = list(factors.values())
        self.table = [(place, rows[a.index], rows[b.index]) for place, pairs in products.items() for a, b in pairs]
        """The place of a sum, and the two factors of something to add to it."""

    @property
    def nodes(self) -> list[Scalar]:
        """What a sweep must compute."""
        return [*self.plain.values(), *self.factors]


def _products(node: Scalar) -> list[tuple[Scalar, ...]]:
    """The node as a sum of products of two factors, or nothing if it is not one."""
    if node.level == Level.PARTICLE and node.op == "mul":
        return [node.args]
    if node.op == "add" and all(arg.op == "mul" or arg.op == "add" for arg in node.args):
        parts = [_products(arg) for arg in node.args]
        return parts[0] + parts[1] if all(parts) else []
    return []


class Sums:
    """`size` sums, each kept in several lanes until it is flushed."""

    def __init__(self, kernel: Kernel, size: int, kind: str) -> None:
        self.kernel = kernel
        self.size = size
        self.kind = kind
        self.lanes = kernel.private.take(kind, -(-size * LANES // BLOCK))
        with kernel.code.range(0, size) as place:
            self._clear(place)

    def add(self, terms: Terms, table: str, values: list[Value], counts: Value) -> None:
        """Add the `values` of `terms.nodes`, in the lanes that count. The argument `table` holds `terms.table`."""
        values = [counts.where(value, 0) for value in values]
        for place, value in zip(terms.plain, values, strict=False):
            self._add(place, value)
        if not terms.table:
            return
        code = self.kernel.code
        width = counts.width
        held = Array(code.allocate(f"[{len(terms.factors) * width} x {self.kind}]"), self.kind)
        for row, value in enumerate(values[len(terms.plain) :]):
            held[row * width] = value
        entries = self.kernel.array(table, I32)
        with code.range(0, 3 * len(terms.table), 3) as entry:
            target, first, second = (entries[entry + k] for k in range(3))
            self._add(target, held.load(first * width, width) * held.load(second * width, width))

    def flush(self, out: Array) -> None:
        """Add the sums to `out`, in float64, and start them afresh."""
        with self.kernel.code.range(0, self.size) as place:
            out[place] = out[place] + self.lanes.load(place * LANES, LANES).to(F64).sum()
            self._clear(place)

    def _add(self, place: Value | int, value: Value) -> None:
        width = min(value.width, LANES)
        self.lanes[place * LANES] = self.lanes.load(place * LANES, width) + value.reduce(Value.__add__, width)

    def _clear(self, place: Value) -> None:
        self.lanes[place * LANES] = self.kernel.code.constant(0, self.kind, LANES)
