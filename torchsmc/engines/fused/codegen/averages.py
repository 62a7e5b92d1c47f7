"""Weighted averages over a kernel's particles, in float64. A value of weight zero is ignored, even NaN.

Each block is summed by itself and the blocks are then merged in order, so the number of threads changes nothing.
"""

from collections.abc import Iterator

from torchsmc.engines.fused.codegen import weights
from torchsmc.engines.fused.codegen.cloud import CloudKernel
from torchsmc.engines.fused.codegen.ir import Array, Value
from torchsmc.engines.fused.codegen.weights import BLOCK, LANES, STATISTICS, TOP
from torchsmc.engines.fused.graph import F64, I64, Level, Scalar

_PARTIAL_SUMS = LANES // 2


def means(kernel: CloudKernel, outputs: list[Scalar], key: Value) -> Array:
    """The outputs' weighted means, in this thread's own memory."""
    code = kernel.code
    rows = len(outputs) + 1  # the last is the total weight
    found = _private(kernel, rows)
    if kernel.single:
        for place, value in enumerate(_of_one(kernel, outputs, key)):
            found[place] = value
        return found

    sums = _sums_by_block(kernel, outputs, key)
    kernel.team.meet()
    with code.range(0, kernel.blocks) as block:
        scale = _scale(kernel, block)
        with code.range(0, rows) as row:
            added = (scale > 0).where(sums[block * rows + row] * scale, 0)
            found[row] = (block > 0).where(found[row] + added, added)
    kernel.team.meet()
    share = 1 / found[rows - 1]
    with code.range(0, rows - 1) as row:
        found[row] = found[row] * share
    return found


def _sums_by_block(kernel: CloudKernel, outputs: list[Scalar], key: Value) -> Array:
    """`[blocks, outputs + 1]`: the weighted sums, and then the sum of the weights."""
    code = kernel.code
    rows = len(outputs) + 1
    partial = _private(kernel, rows * _PARTIAL_SUMS)
    sums = kernel.by_block.take(F64, rows)
    with kernel.each_block() as (start, count):
        with code.range(0, rows) as row:
            partial[row * _PARTIAL_SUMS] = code.constant(0, F64, _PARTIAL_SUMS)
        for i, values in kernel.sweep_block(outputs, start, count, key):
            weight = kernel.weights.values.load(i, values[0].width).to(F64)
            terms = [(weight > 0).where(weight * value, 0) for value in values]
            for place, term in enumerate([*terms, weight]):
                so_far = partial.load(place * _PARTIAL_SUMS, _PARTIAL_SUMS)
                partial[place * _PARTIAL_SUMS] = so_far + term.reduce(Value.__add__, _PARTIAL_SUMS)
        with code.range(0, rows) as row:
            sums[start // BLOCK * rows + row] = partial.load(row * _PARTIAL_SUMS, _PARTIAL_SUMS).sum()
    return sums


def moments(
    kernel: CloudKernel, outputs: list[Scalar], key: Value, kept: Array | None
) -> Iterator[tuple[Value | int, Value, Value]]:
    """Yields each output's index, weighted mean and variance, perhaps once for all inside a loop.

    Every particle's values are copied to `kept` `[outputs, particles]`, if that is given.
    """
    code = kernel.code
    if kernel.single or (kept is None and all(node.level < Level.PARTICLE for node in outputs)):
        values = _of_one(kernel, outputs, key) if kernel.single else kernel.uniform_values(outputs)
        for place, value in enumerate(values):
            if kept is not None:
                kept[place] = value
            yield place, value, code.constant(0, F64)
        return

    rows = code.constant(len(outputs), I64)
    table = kernel.private.take(F64, len(outputs))
    parts = kernel.by_block.take(F64, 3 * len(outputs))
    with kernel.each_block() as (start, count):
        for i, values in kernel.sweep_block(outputs, start, count, key):
            for place, value in enumerate(values):
                table[i - start + place * BLOCK] = value
        arguments = table, rows, kernel.weights.values + start, kernel.size(start), parts + start // BLOCK * rows * 3
        code.call_routine(weights.moments, (kernel.kind,), *arguments)
        if kept is not None:
            with code.range(0, rows) as row:
                (kept + (row * kernel.count + start)).copy_from(table + row * BLOCK, kernel.size(start))
    kernel.team.meet()
    with code.range(0, rows) as row:
        yield row, *_merged(kernel, parts + row * 3, rows * 3)
    kernel.team.meet()


def _merged(kernel: CloudKernel, first: Array, stride: Value) -> tuple[Value, Value]:
    """The mean and the variance, by the pairwise update of Chan, Golub and LeVeque (1979)."""
    code = kernel.code
    mass, mean, spread = (code.variable(0, F64) for _ in range(3))
    with code.range(0, kernel.blocks) as block:
        part = first + block * stride
        scale = _scale(kernel, block)
        with code.when((added := part[0] * scale) > 0):
            gap = part[1] - mean.get()
            share = added / (mass.get() + added)
            spread.set(spread.get() + part[2] * scale + gap * gap * mass.get() * share)
            mean.set(mean.get() + gap * share)
            mass.set(mass.get() + added)
    return mean.get(), spread.get() / mass.get()


def _scale(kernel: CloudKernel, block: Value) -> Value:
    return kernel.relative(kernel.weights.statistics[block * STATISTICS + TOP], kernel.weights)


def _of_one(kernel: CloudKernel, outputs: list[Scalar], key: Value) -> list[Value]:
    """The outputs of a lone particle."""
    held = _private(kernel, len(outputs))
    with kernel.each_block() as (start, count):
        for _, values in kernel.sweep_block(outputs, start, count, key):
            for place, value in enumerate(values):
                held[place] = value
    return [held[place] for place in range(len(outputs))]


def _private(kernel: CloudKernel, entries: int) -> Array:
    return kernel.private.take(F64, -(-entries // BLOCK))
