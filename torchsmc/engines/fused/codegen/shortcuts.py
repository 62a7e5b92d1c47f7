"""Operations without their care for NaN, infinity and overflow, and a check of whether that care was needed.

That care is a large part of a small model's work, most of all without AVX-512's masks and scaling instruction. So a
sweep first does without it, and hands the rest of its block to a careful loop as soon as a vector fails the check.
The checks merge their lanes down to one register before they compare.
"""

import functools
import math
import operator
from collections.abc import Sequence

import numpy as np

from torchsmc.engines.fused.codegen import maths, processor, random
from torchsmc.engines.fused.codegen.ir import Code, Value
from torchsmc.engines.fused.graph import BOOL, FLOATS, NUMPY, Scalar


def are_safe(nodes: Sequence[Scalar]) -> bool:
    """Whether the nodes can be computed from wrong numbers before the check: none may index memory or steer a loop."""
    return not any(node.op in ("lookup", *random.SAMPLERS) for node in nodes)


def _spoiling_an_exponential(nodes: Sequence[Scalar]) -> set[int]:
    """The nodes whose NaN or infinity would reach the argument of an `exp`, whose size is checked anyway."""
    found: set[int] = set()
    for node in reversed(nodes):
        if node.op == "exp" or (node.index in found and node.op in ("add", "sub", "mul", "neg")):
            found.update(arg.index for arg in node.args)
    return found


class Shortcuts:
    """Those taken for one vector of particles."""

    def __init__(self, code: Code, nodes: Sequence[Scalar]) -> None:
        self._code = code
        self._checked = _spoiling_an_exponential(nodes)
        """The nodes that cannot be NaN or infinite without failing a check."""
        self._sums: dict[str, Value] = {}
        """For each kind, the sum of all that was taken to be finite. One NaN or infinity spoils it."""
        self._doubts: list[Value] = []

    def take(self, node: Scalar, args: list[Value]) -> Value | None:
        """The node's value if nothing is extreme, or None if there is no shortcut to it."""
        if node.op == "exp":
            return self._exp(args[0])
        if node.op == "log":
            return self._log(node.args[0], args[0])
        if node.op == "log1p":
            return maths.log1p(args[0], functools.partial(self._log, node.args[0]))
        if node.op in ("eq", "ne") and args[0].kind in FLOATS:
            tested, other = node.args
            if other is tested or other.equals(math.inf) or other.equals(-math.inf):
                self._assume_finite(tested, args[0])
                return self._code.constant((other is tested) == (node.op == "eq"), BOOL, args[0].width)
        return None

    def failed(self) -> Value:
        """Whether any shortcut may have given a wrong value. It errs on the safe side."""
        doubts = [*self._doubts, *(~(abs(total) < math.inf) for total in self._sums.values())]
        return functools.reduce(operator.or_, doubts, self._code.constant(False, BOOL)).any()

    def _exp(self, x: Value) -> Value:
        squares = (x * x).reduce(Value.__add__, processor.lanes())
        self._doubts.append(~(squares < ((np.finfo(NUMPY[x.kind]).minexp + 1) * math.log(2)) ** 2))
        return maths.exp_of_moderate(x)

    def _log(self, node: Scalar, x: Value) -> Value:
        self._assume_finite(node, x)
        self._doubts.append(x.reduce(Value.at_most, processor.lanes()) < np.finfo(NUMPY[x.kind]).tiny)
        return maths.log_of_normal(x)

    def _assume_finite(self, node: Scalar, x: Value) -> None:
        if node.index in self._checked:
            return
        self._checked.add(node.index)
        total = x.reduce(Value.__add__, processor.lanes())
        self._sums[x.kind] = total + self._sums[x.kind] if x.kind in self._sums else total
