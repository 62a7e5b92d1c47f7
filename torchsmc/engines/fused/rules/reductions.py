"""Rules for operators that combine the elements along some dimensions."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torchsmc.engines.fused.graph import BOOL, F64, I64, NotFusableError, Scalar
from torchsmc.engines.fused.rules.base import RULES, Call, each, rule
from torchsmc.engines.fused.rules.pointwise import is_nan, maximum, minimum

Nodes = Sequence[Scalar]


def _reduce(call: Call, values: np.ndarray, function: Callable[[Nodes], Any]) -> list[Any]:
    """`function` of each group of elements that the call's `dim` puts together."""
    values = np.atleast_1d(values)
    dim = call["dim"]
    dims = [dim] if isinstance(dim, int) else list(dim or range(values.ndim))
    size = math.prod(values.shape[d] for d in dims)
    groups = np.moveaxis(values, dims, range(-len(dims), 0)).reshape(call.result.numel(), size)
    return [function(list(group)) for group in groups]


def along(values: np.ndarray, dim: int, function: Callable[[Nodes], Nodes]) -> np.ndarray:
    """Replace each line of `values` along `dim` by `function` of it."""
    return np.apply_along_axis(lambda line: np.array(function(list(line)), dtype=object), dim, np.atleast_1d(values))


def total(nodes: Nodes) -> Any:
    """The sum, with the terms that change least added first so that they can be hoisted."""
    return functools.reduce(operator.add, sorted(nodes, key=lambda node: node.level)) if nodes else 0


def _largest(nodes: Nodes) -> Scalar:
    return functools.reduce(maximum, nodes)


def _log_sum_exp(nodes: Nodes) -> Scalar:
    top = _largest(nodes)
    top = top.call("abs").call("eq", math.inf).where(0, top)
    return top + total([(node - top).call("exp") for node in nodes]).call("log")


def _softmax(nodes: Nodes) -> Nodes:
    top = _largest(nodes)
    terms = [(node - top).call("exp") for node in nodes]
    scale = 1 / total(terms)
    return [term * scale for term in terms]


def _log_softmax(nodes: Nodes) -> Nodes:
    top = _largest(nodes)
    shifted = [node - top for node in nodes]
    normaliser = total([node.call("exp") for node in shifted]).call("log")
    return [node - normaliser for node in shifted]


def best(nodes: Nodes, better: Callable[[Scalar, Scalar], Scalar] = operator.gt) -> tuple[Scalar, Scalar]:
    """The first best node and its place; NaN wins."""
    nodes = [node.to(I64) if node.kind == BOOL else node for node in nodes]
    value = nodes[0]
    place = nodes[0].graph.constant(0, I64)
    for candidate, node in enumerate(nodes[1:], 1):
        wins = better(node, value) | (is_nan(node) & ~is_nan(value))
        value = wins.where(node, value)
        place = wins.where(candidate, place)
    return value, place


_REDUCTIONS: dict[str, Callable[[Nodes], Any]] = {
    "sum": total,
    "mean": lambda nodes: total(nodes) / len(nodes),
    "prod": lambda nodes: functools.reduce(operator.mul, nodes, 1),
    "any": total,
    "all": lambda nodes: functools.reduce(operator.mul, nodes, 1),
    "amax": _largest,
    "amin": lambda nodes: functools.reduce(minimum, nodes),
    "logsumexp": _log_sum_exp,
}
_ALONG: dict[str, Callable[[Nodes], Nodes]] = {
    "cumsum": lambda nodes: list(itertools.accumulate(nodes)),
    "cumprod": lambda nodes: list(itertools.accumulate(nodes, operator.mul)),
    "logcumsumexp": lambda nodes: list(itertools.accumulate(nodes, lambda a, b: _log_sum_exp([a, b]))),
    "_softmax": _softmax,
    "_log_softmax": _log_softmax,
}
RULES.update({n: lambda call, f=f: _reduce(call, call.cast(call["self"]), f) for n, f in _REDUCTIONS.items()})
RULES.update({n: lambda call, f=f: along(call.cast(call["self"]), call["dim"], f) for n, f in _ALONG.items()})


@rule("max", "min", "argmax", "argmin")
def _extreme(call: Call) -> Any:
    name = call.func.overloadpacket.__name__
    found = _reduce(call, call["self"], lambda nodes: best(nodes, operator.gt if "max" in name else operator.lt))
    values = [value for value, _ in found]
    places = [place for _, place in found]
    return places if "arg" in name else values if call["dim"] is None else (values, places)


@rule("linalg_vector_norm")
def _norm(call: Call) -> Any:
    order = call["ord"]
    if order == math.inf:
        return _reduce(call, call.cast(call["self"]), lambda nodes: _largest([x.call("abs") for x in nodes]))
    if order <= 0:
        raise NotFusableError(f"it takes a norm of order {order}")
    powers = each(lambda x: x.call("abs").call("pow", order), call.cast(call["self"]))
    return _reduce(call, powers, lambda nodes: total(nodes).call("pow", 1 / order))


@rule("var", "var_mean")
def _variance(call: Call) -> Any:
    def variance(nodes: Nodes) -> Any:
        correction = next((value for value in (call["correction"], call["unbiased"]) if value is not None), 1)
        mean = total(nodes) / len(nodes)
        return total([(node - mean) * (node - mean) for node in nodes]) / (len(nodes) - correction)

    variances = _reduce(call, call["self"], variance)
    return (variances, RULES["mean"](call)) if "mean" in call.func.overloadpacket.__name__ else variances


@rule("sort")
def _sort(call: Call) -> Any:
    def sort(nodes: Nodes, part: int) -> Nodes:
        items = [(node, call.graph.constant(place, I64)) for place, node in enumerate(nodes)]
        for end in range(len(items) - 1, 0, -1):
            for i in range(end):
                a = items[i]
                b = items[i + 1]
                big, small = (b[0], a[0]) if call["descending"] else (a[0], b[0])
                swap = (big > small) | (is_nan(big) & ~is_nan(small))
                items[i] = (swap.where(b[0], a[0]), swap.where(b[1], a[1]))
                items[i + 1] = (swap.where(a[0], b[0]), swap.where(a[1], b[1]))
        return [item[part] for item in items]

    return tuple(along(call["self"], call["dim"], functools.partial(sort, part=part)) for part in (0, 1))


@rule("searchsorted")
def _search(call: Call) -> Any:
    edges = call["sorted_sequence"]
    right = call["right"] or call["side"] == "right"
    if edges.ndim > 1 or call["sorter"] is not None:
        raise NotFusableError("it searches a batch of sequences")

    def place(value: Any) -> Any:
        wide = [(edge.to(F64), call.graph.cast(value, F64)) for edge in edges]
        return total([(~(edge > x if right else edge >= x)).to(I64) for edge, x in wide])

    return each(place, call["self"])
