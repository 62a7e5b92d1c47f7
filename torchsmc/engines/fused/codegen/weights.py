"""Routines over one block of weighted particles, shared by all kernels."""

import math
from collections.abc import Callable, Iterable, Iterator

from torchsmc.engines.fused.codegen import maths, processor
from torchsmc.engines.fused.codegen.ir import BYTES, POINTER, Array, Code, Value
from torchsmc.engines.fused.graph import BOOL, F32, F64, I32, I64

BLOCK = 2048
"""Particles are handled in blocks that stay in the processor's first cache. Threads share out whole blocks."""
LANES = 16
"""Arrays of particles are padded to a multiple of LANES, with weight zero."""
CHAINS = 4
"""Small loops take this many registers of particles at a time. With one, the processor would wait for each result."""
TOP, TOTAL, SQUARES, SCALE, STATISTICS = range(5)
"""What is known of each block. Its weights are exp(log weight - TOP); times SCALE, all blocks' are comparable."""
_NORMAL_FLOOR = {F32: 1e-36, F64: 1e-300}
"""Where a sum of squares starts, so that no fused product leaves it subnormal: that is very slow on some processors."""
_FEW = (4, LANES, 2 * LANES)
"""Counts up to these get code without a loop over particles."""


def exponentiate(kind: str) -> Code:
    """The routine `(log_weights, weights, count, statistics)`. NaN and +inf make the total NaN."""
    code = Code(POINTER, POINTER, I64, POINTER)
    log_weights, weights = (Array(pointer, kind) for pointer in code.arguments[:2])
    count = code.arguments[2]
    statistics = Array(code.arguments[3], F64)
    lanes = processor.lanes()

    def emit(vectors: Callable[[], Iterable[tuple[Value | int, int]]]) -> None:
        """`vectors()` goes over the particles once, with an index and a width for each vector."""
        tops = code.variable(-math.inf, kind, LANES)
        for i, width in vectors():
            tops.set(tops.get().at_least(log_weights.load(i, width).reduce(Value.at_least, LANES)))
        top = tops.get().reduce(Value.at_least)
        shift = top.eq(-math.inf).where(0, top)
        total = code.variable(0, kind, lanes)
        squares = code.variable(_NORMAL_FLOOR[kind], kind, lanes)
        for i, width in vectors():
            weights[i] = weight = maths.exp_of_negative(log_weights.load(i, width) - shift)
            total.set(total.get() + weight.reduce(Value.__add__, lanes))
            for piece in weight.pieces(lanes):
                squares.set(piece * piece + squares.get())
        statistics[TOP] = top
        statistics[TOTAL] = total.get().sum()
        statistics[SQUARES] = squares.get().sum()

    for size in code.sizes(count, (LANES, 2 * LANES)):
        emit([(0, size)].copy)
    emit(lambda: code.vectors(0, count, CHAINS * lanes, LANES))
    return code


def moments(kind: str) -> Code:
    """The routine `(values, rows, weights, count, out)`, for float64 `values[rows, BLOCK]`.

    For each row, `out` gets three numbers: the total weight, the weighted mean and the weighted sum of
    squared deviations from that mean. A value of weight zero is ignored, even NaN. `count` may leave out the padding.
    """
    code = Code(POINTER, I64, POINTER, I64, POINTER)
    table, rows, weight_pointer, count, out_pointer = code.arguments
    weights = Array(weight_pointer, kind)

    def emit(width: int, vectors: Callable[[], Iterable[tuple[Value | int, Value]]]) -> None:
        """`vectors()` goes over the particles once, with an index and the weights for each vector."""
        with code.range(0, rows) as row:
            values = Array(table, F64) + row * BLOCK
            out = Array(out_pointer, F64) + row * 3
            total, first, second = (code.variable(0, F64, width) for _ in range(3))
            for i, weight in vectors():
                total.set(total.get() + weight)
                first.set(first.get() + weight * (weight > 0).where(values.load(i, width), 0))
            out[0] = mass = total.get().sum()
            out[1] = mean = (mass > 0).where(first.get().sum() / mass, 0)
            for i, weight in vectors():
                deviation = (weight > 0).where(values.load(i, width) - mean, 0)
                second.set(second.get() + weight * deviation * deviation)
            out[2] = second.get().sum()

    def each_vector() -> Iterator[tuple[Value, Value]]:
        with code.range(0, count, LANES) as i:
            yield i, weights.load(i, LANES).to(F64)

    for size in code.sizes(count, _FEW):
        width = min(size, LANES)
        held = [(i, weights.load(i, width).to(F64)) for i in range(0, size, width)]
        emit(width, held.copy)
    emit(LANES, each_vector)
    return code


def gather(kind: str, padded: bool = False) -> Code:
    """The routine `(source, indices, target, count)`. A `padded` source can be read two vectors beyond its end."""
    code = Code(POINTER, POINTER, POINTER, I64)
    source, indices, target = map(Array, code.arguments[:3], (kind, I32, kind))
    wide = kind != BOOL and processor.has_avx512()
    by_vector = padded and (wide or (BYTES[kind] == 4 and processor.has("avx2")))
    width = 64 // BYTES[kind] if padded and wide else 8
    with code.range(0, code.arguments[3], width) as i:
        scattered = code.constant(True, BOOL)
        if by_vector:  # ancestors are mostly sorted, so that two vectors hold a vector's worth
            first = indices[i]
            offsets = indices.load(i, width) - first
            window = source + first
            scattered = (offsets & -2 * width).ne(0).any()
            with code.when(~scattered):
                target[i] = _permuted(window.load(0, width), window.load(width, width), offsets)
        with code.when(scattered):
            for k in range(width):
                target[i + k] = source[indices[i + k].to(I64, unsigned=True)]
    return code


def _permuted(low: Value, high: Value, places: Value) -> Value:
    """A choice of lanes from two vectors: one instruction of AVX-512, or AVX2's from each and a blend."""
    if not processor.has_avx512():
        name = f"llvm.x86.avx2.perm{'ps' if low.kind == F32 else 'd'}"
        from_low, from_high = (low.code.call(name, [side, places], low.kind, low.width) for side in (low, high))
        return (places < low.width).where(from_low, from_high)
    name = f"llvm.x86.avx512.vpermi2var.{ {F32: 'ps', F64: 'pd', I32: 'd', I64: 'q'}[low.kind] }.512"
    return low.code.call(name, [low, places.to(I32 if low.width == 16 else I64), high], low.kind, low.width)
