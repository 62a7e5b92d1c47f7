"""Routines over one block of weighted particles, shared by all kernels."""

import math

from torchsmc.engines.fused import maths
from torchsmc.engines.fused.graph import F32, F64, I32, I64
from torchsmc.engines.fused.ir import POINTER, Array, Code, Value

BLOCK = 2048
"""Particles are handled in blocks that stay in the processor's first cache. Threads share out whole blocks."""
WIDE, LANES = 64, 16
"""Arrays of particles are padded to a multiple of LANES, with weight zero. Small loops take WIDE at a time,
because one vector alone would leave the processor waiting for each result in turn."""
TOP, TOTAL, SQUARES, SCALE, STATISTICS = range(5)
"""What is known of each block. Its weights are exp(log weight - TOP); times SCALE, all blocks' are comparable."""


def exponentiate(kind: str) -> Code:
    """The routine `(log_weights, weights, count, statistics)`. NaN and +inf make the total NaN."""
    code = Code(POINTER, POINTER, I64, POINTER)
    log_weights, weights = (Array(pointer, kind) for pointer in code.arguments[:2])
    count, statistics = code.arguments[2], Array(code.arguments[3], F64)
    tops = code.variable(-math.inf, kind, LANES)
    for i, width in code.vectors(0, count, WIDE, LANES):
        tops.set(tops.get().at_least(log_weights.load(i, width).reduce(Value.at_least, LANES)))
    top = tops.get().reduce(Value.at_least)
    shift = top.eq(-math.inf).where(0, top)
    total, squares = code.variable(0, kind, LANES), code.variable(0, kind, LANES)
    for i, width in code.vectors(0, count, WIDE, LANES):
        weights[i] = weight = maths.exp_of_negative(log_weights.load(i, width) - shift)
        total.set(total.get() + weight.reduce(Value.__add__, LANES))
        counted = weight.at_least(
            1e-18 if kind == F32 else 1e-150
        )  # a subnormal square is very slow on some processors
        squares.set(squares.get() + (counted * counted).reduce(Value.__add__, LANES))
    statistics[TOP], statistics[TOTAL], statistics[SQUARES] = top, total.get().sum(), squares.get().sum()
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
        values, out = Array(table, F64) + row * BLOCK, Array(out_pointer, F64) + row * 3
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


def gather(kind: str) -> Code:
    """The routine `(source, indices, target, count)`."""
    code = Code(POINTER, POINTER, POINTER, I64)
    source, indices, target = (
        Array(code.arguments[0], kind),
        Array(code.arguments[1], I32),
        Array(code.arguments[2], kind),
    )
    with code.range(0, code.arguments[3], 8) as i:
        for k in range(8):
            target[i + k] = source[indices[i + k].to(I64, unsigned=True)]
    return code
