"""Lets a particle carry what one step computes of its new state and the next would compute again.

A volatility that scales today's return and tomorrow's leverage is the usual case.
"""

from dataclasses import replace

from torchsmc.engines.fused.graph import Level, Scalar, reachable
from torchsmc.engines.fused.tracing.stages import Stages

_WORTH_A_COLUMN = frozenset({"exp", "log", "log1p", "expm1", "tanh", "pow", "lgamma"})


def with_carried(stages: Stages) -> Stages:
    """The stages with more entries in the particle, which the move reads and writes in place of computing them."""
    *entries, weight = stages.move
    graph = weight.graph
    nodes = reachable(stages.move)
    computed = {node.index for node in nodes}
    of_state = _of_the_state_alone(nodes)
    reads = [node for node in of_state if node.op == "read"]
    moved_on = _substituted(of_state, {read.index: entries[read.detail[1]] for read in reads})
    carried = [node for node in of_state if node.op in _WORTH_A_COLUMN and moved_on[node.index].index in computed]
    if not carried:
        return stages

    columns = {
        node.index: graph.read("particle", len(entries) + place, node.kind, Level.PARTICLE)
        for place, node in enumerate(carried)
    }
    shorter = _substituted(nodes, columns)
    outputs = [*entries, *(moved_on[node.index] for node in carried), weight]
    return replace(stages, move=[shorter[node.index] for node in outputs], carried=carried)


def _of_the_state_alone(nodes: list[Scalar]) -> list[Scalar]:
    """The functions of the particle and of what never changes in a run."""
    found: dict[int, Scalar] = {}
    for node in nodes:
        is_entry = node.op == "read" and node.detail[0] == "particle"
        is_plain = node.level == Level.PARTICLE and bool(node.args) and node.detail is None
        if is_entry or (is_plain and all(arg.index in found or arg.level <= Level.RUN for arg in node.args)):
            found[node.index] = node
    return list(found.values())


def _substituted(nodes: list[Scalar], replacements: dict[int, Scalar]) -> dict[int, Scalar]:
    """What each node becomes, by its index, once those replacements are made."""
    result: dict[int, Scalar] = {}
    for node in nodes:
        args = tuple(result.get(arg.index, arg) for arg in node.args)
        if node.index in replacements:
            result[node.index] = replacements[node.index]
        elif args == node.args:
            result[node.index] = node
        elif node.detail is None and node.op != "cast":
            result[node.index] = node.graph.apply(node.op, args, node.kind)
        else:
            result[node.index] = node.graph.node(node.op, args, node.kind, node.level, node.detail)
    return result
