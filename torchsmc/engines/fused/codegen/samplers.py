"""The draws that a kernel makes as it goes. Outside loops, normal and uniform numbers come from `random.fill`."""

from collections.abc import Callable

from torchsmc.engines.fused.codegen import counts, random
from torchsmc.engines.fused.codegen.ir import POINTER, Array, Code, Value
from torchsmc.engines.fused.graph import I32, I64, Scalar

_ROUND_STRIDE = 0xD1342543DE82EF95  # odd, and unrelated to the stride between steps

_SAMPLERS: dict[str, Callable[..., Value]] = {
    "fresh_normal": lambda stream, kind: stream.normals(kind)[0],
    "fresh_uniform": lambda stream, kind: stream.uniforms(kind)[0],
    "gamma": lambda stream, _, *args: random.gamma(stream, *args),
    "poisson": lambda stream, _, *args: counts.poisson(stream, *args),
    "binomial": lambda stream, _, *args: counts.binomial(stream, *args),
}
OPERATIONS = frozenset(_SAMPLERS)


def emit(code: Code, node: Scalar, args: list[Value], key: Value, first: Value, width: int) -> Value:
    """The draws of `width` particles from `first` on. The node's first argument is the round of its loop."""
    turn, *args = args
    room = Array(code.allocate(f"[{max(len(args), 1) * width} x {node.kind}]"), node.kind)
    for place, value in enumerate(args):
        room[place * width] = value.splat(width)
    stream = key + turn * _ROUND_STRIDE, first.to(I32), code.constant(node.detail, I32)
    code.call_routine(draw, (node.op, node.kind, width, len(args)), room, *stream)
    return room.load(0, width)


def draw(law: str, kind: str, width: int, arguments: int) -> Code:
    """The routine `(room, key, first, slot)`, which overwrites the law's arguments with the draws.

    As a routine it is compiled once for all the draws of all models.
    """
    code = Code(POINTER, I64, I32, I32)
    pointer, key, first, slot = code.arguments
    room = Array(pointer, kind)
    stream = random.Stream(key, code.lanes(first, width), slot)
    room[0] = _SAMPLERS[law](stream, kind, *(room.load(place * width, width) for place in range(arguments)))
    return code
