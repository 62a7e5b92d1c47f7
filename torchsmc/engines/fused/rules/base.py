"""The table of rules, and what a rule is given."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmc.engines.fused.graph import BOOL, F32, F64, I64, Graph, NotFusableError

_KINDS = {torch.float32: F32, torch.float64: F64, torch.bool: BOOL, torch.int64: I64, torch.int32: I64}


@dataclass
class Call:
    """One call of an operator. `call["name"]` is an argument, with an array of nodes for a tensor."""

    graph: Graph
    func: Any
    real: dict[str, Any]
    symbolic: dict[str, Any]
    result: Tensor

    def __getitem__(self, name: str) -> Any:
        return self.symbolic.get(name)

    @property
    def kind(self) -> str:
        """The kind of the first result."""
        return kind_of(self.result.dtype)

    @property
    def positional(self) -> list[Any]:
        """The arguments in the operator's order."""
        return list(self.symbolic.values())

    def cast(self, value: Any, kind: str | None = None) -> np.ndarray:
        """An array of nodes or a number, as nodes of the result's kind or another."""
        kind = kind or self.kind
        return each(lambda item: self.graph.cast(item, kind), value)


Rule = Callable[[Call], Any]
RULES: dict[str, Rule] = {}


def rule(*names: str) -> Callable[[Rule], Rule]:
    """Register a function as the rule of these operators, and of their in-place forms."""

    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def kind_of(dtype: torch.dtype) -> str:
    """The kind of node that holds a dtype."""
    if dtype not in _KINDS:
        raise NotFusableError(f"it computes in {dtype}")
    return _KINDS[dtype]


def as_array(value: Any) -> np.ndarray:
    """A node or an array of them, as an array."""
    return np.asarray(value, dtype=object)


def each(function: Callable[..., Any], *arrays: Any) -> np.ndarray:
    """`function` over the broadcast elements of arrays."""
    with np.errstate(all="ignore"):
        return as_array(np.frompyfunc(function, len(arrays), 1)(*map(as_array, arrays)))
