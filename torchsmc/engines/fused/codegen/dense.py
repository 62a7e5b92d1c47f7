"""The loops of a dense layer. A "weights" or a "dense" node's value is the address of its numbers."""

from torchsmc.engines.fused.codegen import processor
from torchsmc.engines.fused.codegen.ir import Array, Code, Value
from torchsmc.engines.fused.graph import Scalar
from torchsmc.engines.fused.rules.dense import Weights

OPERATIONS = frozenset({"weights", "dense", "unit"})


def emit(code: Code, node: Scalar, args: list[Value], uniforms: dict[str, Array], width: int) -> Value:
    """The value of a node with one of the `OPERATIONS`, for `width` particles."""
    if node.op == "weights":
        return _copied(code, node.detail, node.kind, uniforms[node.detail.region]).pointer
    if node.op == "dense":
        return _applied(code, node.detail, Array(args[0], node.kind), args[1:], width).pointer
    return Array(args[0], node.kind).load(node.detail * width, width)


def _tile() -> int:
    """Outputs at a time: as many sums as the registers hold, which is enough that none waits for its last product."""
    return 8 if processor.has_avx512() else 4


def _padded(outputs: int) -> int:
    return -(-outputs // _tile()) * _tile()


def _room(code: Code, kind: str, size: int) -> Array:
    return Array(code.allocate(f"[{size} x {kind}]"), kind)


def _copied(code: Code, layer: Weights, kind: str, region: Array) -> Array:
    """The weights in their own precision, as `[inputs, padded outputs]`. The padding repeats the last output."""
    padded = _padded(layer.outputs)
    table = _room(code, kind, layer.inputs * padded)
    with code.range(0, layer.inputs) as i, code.range(0, padded) as j:
        place = i * layer.between_inputs + j.at_most(layer.outputs - 1) * layer.between_outputs + layer.first
        table[i * padded + j] = region[place]
    return table


def _applied(code: Code, layer: Weights, table: Array, inputs: list[Value], width: int) -> Array:
    kind = table.kind
    padded = _padded(layer.outputs)
    given = _room(code, kind, layer.inputs * width)
    found = _room(code, kind, padded * width)
    for place, value in enumerate(inputs):
        given[place * width] = value.splat(width)
    with code.range(0, padded, _tile()) as first:
        sums = [code.variable(0, kind, width) for _ in range(_tile())]
        with code.range(0, layer.inputs) as i:
            entry = given.load(i * width, width)
            for k, total in enumerate(sums):
                total.set(total.get() + entry * table[i * padded + first + k])
        for k, total in enumerate(sums):
            found[(first + k) * width] = total.get()
    return found
