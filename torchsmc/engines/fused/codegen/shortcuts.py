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

from torchsmc.engines.fused.codegen import maths, processor, samplers
from torchsmc.engines.fused.codegen.ir import Code, Value
from torchsmc.engines.fused.graph import BOOL, FLOATS, NUMPY, Level, Scalar


def are_safe(nodes: Sequence[Scalar]) -> bool:
    """Whether the nodes can be computed from wrong numbers before the check: none may index memory or steer a loop."""
    return not any(node.op in ("lookup", *samplers.OPERATIONS) for node in nodes)


class Shortcuts:
    """Those taken for one vector of particles."""

    def __init__(self, code: Code) -> None:
        self._code = code
        self._doubts: list[Value] = []
        self._finite: dict[Scalar, Value] = {}
        """What was taken to be finite."""
        self._bounded: list[Scalar] = []
        """What has a check of its size, which NaN and infinity fail too."""
        self._settled: dict[Scalar, bool] = {}
        """The tests whose outcome was taken for granted."""
        self._spoilt_by: dict[Scalar, Sequence[Scalar]] = {}
        """For some nodes, those whose NaN or infinity they could not hide."""

    def take(self, node: Scalar, args: list[Value]) -> Value | None:
        """The node's value if nothing is extreme, or None if there is no shortcut to it."""
        if node.op in ("add", "sub", "mul", "neg"):
            self._spoilt_by[node] = node.args
        if node.op == "exp":
            return self._exp(node.args[0], args[0])
        if node.op == "log":
            return self._log(node.args[0], args[0])
        if node.op == "log1p":
            return maths.log1p(args[0], functools.partial(self._log, node.args[0]))
        if node.op == "where" and (side := self._side_of(node, args[0])) is not None:
            self._spoilt_by[node] = [node.args[side]]
            return args[side].splat(max(arg.width for arg in args))
        if node.op in ("eq", "ne") and args[0].kind in FLOATS:
            tested, other = node.args
            if other is tested or other.equals(math.inf) or other.equals(-math.inf):
                self._finite[tested] = args[0]
                self._settled[node] = (other is tested) == (node.op == "eq")
                return self._code.constant(self._settled[node], BOOL, args[0].width)
        return None

    def failed(self) -> Value:
        """Whether any shortcut may have given a wrong value. It errs on the safe side."""
        implied = self._implied()
        sums: dict[str, Value] = {}  # one NaN or infinity spoils a sum
        for x in (value for node, value in self._finite.items() if node not in implied):
            total = x.reduce(Value.__add__, processor.lanes())
            sums[x.kind] = total + sums[x.kind] if x.kind in sums else total
        doubts = [*self._doubts, *(~(abs(total) < math.inf) for total in sums.values())]
        return functools.reduce(operator.or_, doubts, self._code.constant(False, BOOL)).any()

    def _side_of(self, choice: Scalar, condition: Value) -> int | None:
        """Which argument a `where` is taken to choose, if that can be guessed."""
        test, yes, no = choice.args
        if test in self._settled:
            return 1 if self._settled[test] else 2
        if test.level < Level.PARTICLE and no.equals(0) and yes.level == Level.PARTICLE:
            self._doubts.append(~condition)  # it masks a step's terms, as when the observation is missing
            return 1
        return None

    def _exp(self, node: Scalar, x: Value) -> Value:
        self._bounded.append(node)
        squares = (x * x).reduce(Value.__add__, processor.lanes())
        self._doubts.append(~(squares < ((np.finfo(NUMPY[x.kind]).minexp + 1) * math.log(2)) ** 2))
        return maths.exp_of_moderate(x)

    def _log(self, node: Scalar, x: Value) -> Value:
        self._finite[node] = x
        self._doubts.append(x.reduce(Value.at_most, processor.lanes()) < np.finfo(NUMPY[x.kind]).tiny)
        return maths.log_of_normal(x)

    def _implied(self) -> set[Scalar]:
        """The nodes that cannot be NaN or infinite without failing the check of another."""
        implied = set(self._bounded)
        for node, args in reversed(self._spoilt_by.items()):
            if node in implied or node in self._finite:
                implied.update(args)
        return implied
