"""Computes what depends on a step's row alone for several steps at once, one in each lane.

With few particles a step mostly waits for one result after another, and a scalar root or logarithm is a long wait.
"""

from torchsmc.engines.fused.codegen.cloud import CloudKernel
from torchsmc.engines.fused.codegen.ir import Array, Value
from torchsmc.engines.fused.graph import Level, Scalar, reachable

_STEPS = 8
_SLOW = frozenset({"div", "sqrt", "exp", "log", "log1p", "pow", "lgamma"})
_MOST_NODES = 200  # more are a matrix's algebra, whose entries do not wait for each other


def prepare(kernel: CloudKernel, t: Value, rows: Array, steps: Value) -> None:
    """Make those values known for the step `t`. The steps must come in order, from zero."""
    code = kernel.code
    stages = kernel.stages
    wanted = _worth_it([*stages.pool, *stages.look_ahead, *stages.move, *stages.report])
    nodes = [node for node in reachable(wanted) if node.level == Level.STEP]
    if not 0 < len(nodes) <= _MOST_NODES:
        return
    buffers = [Array(code.allocate(f"[{_STEPS} x i64]"), node.kind) for node in wanted]
    place = t & (_STEPS - 1)
    with code.when(place.eq(0)), kernel.scope():
        starts = code.lanes(t, _STEPS).at_most(steps - 1) * kernel.argument("row_size")
        for read in (node for node in nodes if node.op == "read"):
            kernel.assume(read, (rows + read.detail[1])[starts].to(read.kind))
        for buffer, value in zip(buffers, kernel.uniform_values(wanted), strict=True):
            buffer[0] = value.splat(_STEPS)
    for node, buffer in zip(wanted, buffers, strict=True):
        kernel.assume(node, buffer[place])


def _worth_it(outputs: list[Scalar]) -> list[Scalar]:
    """The functions of the row alone that take a slow operation, and that something else then uses."""
    nodes = reachable(outputs)
    of_row: set[int] = set()
    slow: set[int] = set()
    for node in nodes:
        sources = [arg for arg in node.args if arg.level == Level.STEP]
        if node.level != Level.STEP or node.op == "lookup" or (node.op == "read" and node.detail[0] != "row"):
            continue
        if all(arg.index in of_row for arg in sources):
            of_row.add(node.index)
            if node.op in _SLOW or any(arg.index in slow for arg in sources):
                slow.add(node.index)
    used = {arg.index for node in nodes if node.index not in of_row for arg in node.args}
    return [node for node in nodes if node.index in slow and node.index in used]
