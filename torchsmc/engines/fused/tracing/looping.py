"""Traces `substeps` as one node, whose body the kernel repeats."""

from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchsmc.engines.fused.graph import BOOL, I64, Body, Graph, Level, NotFusableError, Scalar, state_at
from torchsmc.engines.fused.rules.reductions import total
from torchsmc.support.substeps import MOST_SUBSTEPS, Advance
from torchsmc.support.trees import Tree, leaves, rebuild, tree_map

IMPURE = "the body of its substeps changes something besides the state that it returns"
_MOST_UNROLLED = 200  # for a derivative; more would take minutes to compile


class _Tracer(Protocol):
    graph: Graph

    def nodes(self, tree: Tree) -> list[Scalar]: ...

    def standing_for(self, nodes: Any, like: Tensor) -> Tensor: ...

    def sealed(self) -> AbstractContextManager[None]: ...


def repeat(tracer: _Tracer, advance: Advance, state: Tree, count: Tensor) -> Tree:
    """`substeps`, inside a trace."""
    return _Loop(tracer, advance, count).run(state)


class _Round(NamedTuple):
    state: Tree
    fault: Scalar


class _Loop:
    def __init__(self, tracer: _Tracer, advance: Advance, count: Tensor) -> None:
        self.tracer = tracer
        self.graph = tracer.graph
        self.advance = advance
        self.first_draw = self.graph.draws
        if count.numel() != 1:
            raise NotFusableError("its substeps have several counts for one particle")
        (given,) = tracer.nodes(count)
        valid = (given >= 0) & (given <= MOST_SUBSTEPS) & given.to(I64).to(given.kind).call("eq", given)
        self.graph.faults.append(~valid)
        self.count = valid.where(given, 0).to(I64)

    def run(self, state: Tree) -> Tree:
        graph = self.graph
        trial = self._round(state, graph.constant(0, I64)).state
        if torch.is_grad_enabled() and any(leaf.requires_grad for leaf in leaves((state, trial))):
            return self._unrolled(state)
        state = tree_map(lambda old, new: old.to(new.dtype).expand(new.shape), state, trial)
        start = [*self.tracer.nodes(state), graph.constant(False, BOOL)]
        kinds = [node.kind for node in start]
        body = self._body(state, kinds)
        if self._body(state, kinds) != body:
            raise NotFusableError(IMPURE)
        loop = graph.node("loop", (self.count, *start, *body.given), I64, Level.PARTICLE, body)
        *entries, fault = state_at(loop, kinds)
        graph.faults.append(fault)
        return self._tensors(entries, state)

    def _body(self, like: Tree, kinds: list[str]) -> Body:
        """The state's last entry is whether any round has met a fault."""
        memory, index = self.graph.placeholders()
        before = state_at(memory, kinds)
        found = self._round(self._tensors(before[:-1], like), index)
        if _forms(found.state) != _forms(like):
            raise NotFusableError("the body of its substeps keeps changing the state's shape or type")
        after = [*self.tracer.nodes(found.state), before[-1] | found.fault]
        if self.count.level == Level.PARTICLE:
            after = [(index < self.count).where(new, old) for new, old in zip(after, before, strict=True)]
        return Body.of(memory, index, after)

    def _unrolled(self, state: Tree) -> Tree:
        """Autograd needs every round. They draw the numbers that the loop would."""
        if self.count.op != "constant" or self.count.detail > _MOST_UNROLLED:
            raise NotFusableError(f"it differentiates substeps whose count varies or is above {_MOST_UNROLLED}")
        for index in range(self.count.detail):
            state, fault = self._round(state, self.graph.constant(index, I64))
            self.graph.faults.append(fault)
        return state

    def _round(self, state: Tree, index: Scalar) -> _Round:
        graph = self.graph
        graph.draws = self.first_draw
        outer_faults = graph.faults
        graph.faults = [graph.constant(False, BOOL)]
        example = torch.full((), index.detail if index.op == "constant" else 0)
        position = self.tracer.standing_for(index, example)
        with graph.in_round(index), self.tracer.sealed():
            state = self.advance(state, position)
        fault = total(graph.faults)
        graph.faults = outer_faults
        return _Round(state, fault)

    def _tensors(self, nodes: list[Scalar], like: Tree) -> Tree:
        ends = np.cumsum([leaf.numel() for leaf in leaves(like)])
        parts = np.split(np.array(nodes, dtype=object), ends[:-1])
        return rebuild(like, map(self.tracer.standing_for, parts, leaves(like)))


def _forms(state: Tree) -> list[tuple[torch.dtype, int]]:
    """A field may still gain the leading dimensions, which are ones here."""
    return [(leaf.dtype, leaf.numel()) for leaf in leaves(state)]
