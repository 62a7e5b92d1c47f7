"""Routines over one block of weighted particles, shared by all kernels."""

import math

from torchsmc.engines.fused.codegen import maths, processor
from torchsmc.engines.fused.codegen.ir import BYTES, POINTER, Array, Code, Value
from torchsmc.engines.fused.graph import BOOL, F32, F64, I32, I64

BLOCK = 2048
"""Particles are handled in blocks that stay in the processor's first cache. Threads share out whole blocks."""
WIDE = 64
LANES = 16
"""Arrays of particles are padded to a multiple of LANES, with weight zero. Small loops take WIDE at a time,
because one vector alone would leave the processor waiting for each result in turn."""
TOP, TOTAL, SQUARES, SCALE, STATISTICS = range(5)
"""What is known of each block. Its weights are exp(log weight - TOP); times SCALE, all blocks' are comparable."""


def exponentiate(kind: str) -> Code:
    """The routine `(log_weights, weights, count, statistics)`. NaN and +inf make the total NaN."""
    code = Code(POINTER, POINTER, I64, POINTER)
    log_weights, weights = (Array(pointer, kind) for pointer in code.arguments[:2])
    count = code.arguments[2]
    statistics = Array(code.arguments[3], F64)
    tops = code.variable(-math.inf, kind, LANES)
    for i, width in code.vectors(0, count, WIDE, LANES):
        tops.set(tops.get().at_least(log_weights.load(i, width).reduce(Value.at_least, LANES)))
    top = tops.get().reduce(Value.at_least)
    shift = top.eq(-math.inf).where(0, top)
    total = code.variable(0, kind, LANES)
    squares = code.variable(0, kind, LANES)
    for i, width in code.vectors(0, count, WIDE, LANES):
        weights[i] = weight = maths.exp_of_negative(log_weights.load(i, width) - shift)
        total.set(total.get() + weight.reduce(Value.__add__, LANES))
        counted = weight.at_least(
            1e-18 if kind == F32 else 1e-150
        )  # a subnormal square is very slow on some processors
        squares.set(squares.get() + (counted * counted).reduce(Value.__add__, LANES))
    statistics[TOP] = top
    statistics[TOTAL] = total.get().sum()
    statistics[SQUARES] = squares.get().sum()
    return code


def moments(kind: str, with_spread: bool) -> Code:
    """The routine `(values, rows, weights, count, out)`, for float64 `values[rows, BLOCK]`.

    For each row, `out` gets three numbers: the total weight, the weighted mean and the weighted sum of
    squared deviations from that mean. A value of weight zero is ignored, even NaN.
    """
    code = Code(POINTER, I64, POINTER, I64, POINTER)
    table, rows, weight_pointer, count, out_pointer = code.arguments
    weights = Array(weight_pointer, kind)
    with code.range(0, rows) as row:
        values = Array(table, F64) + row * BLOCK
        out = Array(out_pointer, F64) + row * 3
        total, first, second = (code.variable(0, F64, LANES) for _ in range(3))
        with code.range(0, count, LANES) as i:
            weight = weights.load(i, LANES).to(F64)
            total.set(total.get() + weight)
            first.set(first.get() + weight * (weight > 0).where(values.load(i, LANES), 0))
        out[0] = mass = total.get().sum()
        out[1] = mean = (mass > 0).where(first.get().sum() / mass, 0)
        if with_spread:
            with code.range(0, count, LANES) as i:
                weight = weights.load(i, LANES).to(F64)
                deviation = (weight > 0).where(values.load(i, LANES) - mean, 0)
                second.set(second.get() + weight * deviation * deviation)
        out[2] = second.get().sum()
    return code


def gather(kind: str, padded: bool = False) -> Code:
    """The routine `(source, indices, target, count)`. A `padded` source can be read two vectors beyond its end."""
    code = Code(POINTER, POINTER, POINTER, I64)
    source, indices, target = map(Array, code.arguments[:3], (kind, I32, kind))
    by_vector = padded and kind != BOOL and processor.has_avx512()
    width = 64 // BYTES[kind] if by_vector else 8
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
    """AVX-512's choice of lanes from two vectors."""
    name = f"llvm.x86.avx512.vpermi2var.{ {F32: 'ps', F64: 'pd', I32: 'd', I64: 'q'}[low.kind] }.512"
    return low.code.call(name, [low, places.to(I32 if low.width == 16 else I64), high], low.kind, low.width)
