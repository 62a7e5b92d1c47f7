"""How a sweep is laid out in loops: how many particles at a time, and in how many passes over them.

An exponential is a chain of a dozen operations that each wait for the last, so the processor is busy only if several
vectors go side by side. A longer chain would spill them from the registers, and keep the processor from overlapping
one iteration with the next. So each loop gets one such chain, and hands its results to the next through memory.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from torchsmc.engines.fused.codegen import processor, samplers, shortcuts
from torchsmc.engines.fused.codegen.weights import CHAINS, LANES
from torchsmc.engines.fused.graph import F64, Level, Scalar, reachable, with_bodies

_LOADED = frozenset({"read", "normal", "uniform"})
_ARITHMETIC = frozenset({"cast", "add", "sub", "mul", "div", "neg", "abs", "sqrt"})
CHEAP = _LOADED | _ARITHMETIC | {"lt", "le", "eq", "ne", "and", "or", "xor", "where", "unit"}
"""The operations that take about one instruction."""
# Sizes in instructions, with those on float64 counted twice. From each on, a narrower loop does better.
_TINY = 120
_MEDIUM = 800
_LARGE = 3000


class Pass(NamedTuple):
    """One loop. It computes `nodes`, after loading `given` from earlier passes, and stores `kept` for later ones."""

    nodes: list[Scalar]
    given: list[Scalar]
    kept: list[Scalar]
    takes_shortcuts: bool


class Layout(NamedTuple):
    """Each pass takes `wide` particles at a time, and then `narrow` for the rest."""

    passes: list[Pass]
    wide: int
    narrow: int


def lay_out(outputs: Sequence[Scalar], instructions: int) -> Layout:
    """Enough particles at a time to hide each result's latency, and few enough for the registers and the compiler."""
    nodes = reachable(outputs)
    size = instructions * (2 if any(node.kind == F64 for node in nodes) else 1)
    if any(node.op == "dense" for node in with_bodies(nodes)):  # its sums need the registers
        return undivided(nodes, LANES, LANES)
    if any(node.op == "loop" for node in nodes):  # its state cannot pass from one loop to the next
        return undivided(nodes, 2 * processor.lanes() if size < _LARGE else LANES, LANES)
    if size >= _MEDIUM:
        narrow = LANES if size < _LARGE else LANES // 2
        return undivided(nodes, narrow, narrow)
    varying = [node for node in nodes if node.level == Level.PARTICLE]
    needs_room = any(node.kind == F64 or node.op in samplers.OPERATIONS for node in varying)
    passes = _passes(varying, outputs)
    chains = CHAINS // 2 if needs_room else CHAINS
    if size < _TINY and len(passes) == 1 and processor.has_avx512():  # it has twice as many registers
        chains *= 2
    return Layout(passes, chains * processor.lanes(), LANES)


def undivided(nodes: list[Scalar], wide: int, narrow: int) -> Layout:
    """One careful pass for all the nodes."""
    return Layout([Pass(nodes, given=[], kept=[], takes_shortcuts=False)], wide, narrow)


def _passes(nodes: list[Scalar], outputs: Sequence[Scalar]) -> list[Pass]:
    """Cuts each chain of costly operations between its links, at the last place where the fewest values must cross."""
    loaded = [node for node in nodes if node.op in _LOADED]
    computed = [node for node in nodes if node.op not in _LOADED]
    last_use = {arg.index: place for place, node in enumerate(computed) for arg in node.args}
    last_use |= {node.index: len(computed) for node in outputs}

    def crossing(cut: int, first: int = 0) -> list[Scalar]:
        return [node for node in computed[first:cut] if last_use[node.index] >= cut]

    cuts = [min(range(later, earlier, -1), key=lambda cut: len(crossing(cut))) for earlier, later in _links(computed)]
    passes = []
    for first, stop in itertools.pairwise([0, *cuts, len(computed)]):
        own = computed[first:stop]
        kept = crossing(stop, first) if stop < len(computed) else []
        passes.append(Pass(loaded + own, crossing(first), kept, shortcuts.are_safe(own)))
    return passes


def _links(nodes: list[Scalar]) -> list[tuple[int, int]]:
    """The places of consecutive costly operations of which the later one ends a longer chain of them."""
    chain: dict[int, int] = {}
    for node in nodes:
        chain[node.index] = max((chain.get(arg.index, 0) for arg in node.args), default=0) + (node.op not in CHEAP)
    costly = [place for place, node in enumerate(nodes) if node.op not in CHEAP]
    return [(a, b) for a, b in itertools.pairwise(costly) if chain[nodes[b].index] > chain[nodes[a].index]]
