"""Rules for operators that move elements about, by fixed or by computed indices."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torchsmc.engines.fused.graph import BOOL, FLOATS, I64, Level, NotFusableError, Scalar
from torchsmc.engines.fused.rules.base import Call, as_array, each, rule
from torchsmc.support.tensors import aligned
from torchsmc.support.trees import tree_map

_LONGEST_CHAIN = 8  # beyond this many candidates, a load beats a chain of selects


@rule(
    *("cat", "stack", "flip", "roll", "repeat", "tril", "triu", "diag_embed", "block_diag", "constant_pad_nd"),
    *("select_scatter", "slice_scatter", "diagonal_scatter", "select_backward", "slice_backward", "diagonal_backward"),
)
def _rearrange(call: Call) -> Any:
    """Run the operator itself on numbered elements, and see where the numbers land."""
    nodes: list[Any] = [call["value"] or 0]

    def numbered(argument: Any) -> Any:
        if not isinstance(argument, np.ndarray):
            return argument
        nodes.extend(argument.ravel())
        return torch.arange(len(nodes) - argument.size, len(nodes), dtype=torch.float64).reshape(argument.shape)

    arguments = tree_map(numbered, call.symbolic) | ({"value": 0} if "value" in call.symbolic else {})
    if arguments.pop("out", None) is not None:
        raise NotFusableError(f"it uses {call.func}")
    return as_array(nodes)[call.func(*arguments.values()).long().numpy()]


def choose(candidates: Sequence[Scalar], index: Any) -> Scalar:
    """`candidates[index]`. Where torch would raise an IndexError, that is a fault, and a float is NaN."""
    first = candidates[0]
    count = len(candidates)
    if index.op == "constant":
        return candidates[int(index.detail)]
    index = index.to(I64)
    index = (index < 0).where(index + count, index)
    inside = (index >= 0) & (index < count)
    first.graph.faults.append(~inside)
    if count > _LONGEST_CHAIN and (stride := _stride(candidates)) is not None:
        place = inside.where(index, 0) * stride + first.detail[1]
        chosen = first.graph.node("lookup", (place,), first.kind, max(index.level, first.level), first.detail[0])
    else:
        chosen = first
        for position in range(1, count):
            chosen = index.call("eq", position).where(candidates[position], chosen)
    return inside.where(chosen, math.nan) if first.kind in FLOATS else chosen


def _stride(candidates: Sequence[Scalar]) -> int | None:
    """The spacing of candidates that lie evenly in the memory of a run's fixed arguments, or of a step's row."""
    first = candidates[0]
    if first.level == Level.PARTICLE or not all(node.op == "read" for node in candidates):
        return None
    if any(node.detail[0] != first.detail[0] for node in candidates):
        return None
    gaps = set(np.diff([node.detail[1] for node in candidates]).tolist())
    return gaps.pop() if len(gaps) == 1 else None


def _choose_rows(values: np.ndarray, indices: Sequence[np.ndarray]) -> np.ndarray:
    """`values[tuple(indices)]`, for arrays of index nodes."""
    indices = np.broadcast_arrays(*indices)
    result = np.empty(indices[0].shape + values.shape[len(indices) :], dtype=object)
    for place in np.ndindex(indices[0].shape):
        rest = values
        for index in indices:
            chosen = [choose(line, index[place]) for line in rest.reshape(len(rest), -1).T]
            rest = as_array(chosen).reshape(rest.shape[1:])
        result[place] = rest if rest.ndim else rest.item()
    return result


def _is_varying_mask(index: np.ndarray | None) -> bool:
    return index is not None and any(node.kind == BOOL and node.op != "constant" for node in index.ravel())


def _as_integers(call: Call, index: np.ndarray | None) -> list[Any]:
    """An index as it is, or a constant mask as the places where it holds."""
    if _is_varying_mask(index):
        raise NotFusableError("it indexes by a boolean mask; use torch.where")
    if index is None or not index.size or index.ravel()[0].kind != BOOL:
        return [index]
    return [call.cast(places, I64) for places in each(lambda node: node.detail, index).astype(bool).nonzero()]


@rule("index", "_unsafe_index")
def _index(call: Call) -> Any:
    given = [part for index in call["indices"] for part in _as_integers(call, index)]
    dims = [dim for dim, index in enumerate(given) if index is not None]
    indices = [given[dim] for dim in dims]
    result = _choose_rows(np.moveaxis(call["self"], dims, range(len(dims))), indices)
    rank = max(index.ndim for index in indices)
    adjacent = dims == list(range(dims[0], dims[-1] + 1))
    return np.moveaxis(result, range(rank), range(dims[0], dims[0] + rank)) if adjacent else result


@rule("index_select")
def _index_select(call: Call) -> Any:
    chosen = _choose_rows(np.moveaxis(call["self"], call["dim"], 0), [call["index"].reshape(-1)])
    return np.moveaxis(chosen, 0, call["dim"])


@rule("embedding")
def _embedding(call: Call) -> Any:
    return _choose_rows(call["weight"], [call["indices"]])


def _line(place: tuple[int, ...], dim: int) -> tuple[Any, ...]:
    line: list[Any] = list(place)
    line[dim] = slice(None)
    return tuple(line)


@rule("gather")
def _gather(call: Call) -> Any:
    values = np.atleast_1d(call["self"])
    index = np.atleast_1d(call["index"])
    return [choose(values[_line(place, call["dim"])], index[place]) for place in np.ndindex(index.shape)]


@rule("scatter", "scatter_add")
def _scatter(call: Call) -> Any:
    if call["reduce"] is not None:
        raise NotFusableError(f"it uses {call.func}")
    result = call["self"].copy()
    index = call["index"]
    adds = "add" in call.func.overloadpacket.__name__
    source = np.broadcast_to(call.cast(call["value"]), index.shape) if call["src"] is None else call["src"]
    for place in np.ndindex(index.shape):
        line = result[_line(place, call["dim"])]
        for position, old in enumerate(line):
            line[position] = (
                index[place].call("eq", position).where(old + source[place] if adds else source[place], old)
            )
    return result


@rule("index_put", "_index_put_impl", "_unsafe_index_put")
def _index_put(call: Call) -> Any:
    result = call["self"].copy()
    values = call.cast(call["values"])
    indices = call["indices"]
    if len(indices) == 1 and _is_varying_mask(mask := indices[0]) and values.size == 1 and not call["accumulate"]:
        return each(Scalar.where, aligned(mask, result), values.ravel()[0], result)
    numbers = call.cast(np.arange(result.size).reshape(result.shape), I64)
    targets = _index(Call(call.graph, call.func, call.real, {"self": numbers, "indices": indices}, call.result))
    flat = result.reshape(-1)
    for target, value in zip(targets.ravel(), np.broadcast_to(values, targets.shape).ravel(), strict=True):
        for position, old in enumerate(flat):
            flat[position] = target.call("eq", position).where(old + value if call["accumulate"] else value, old)
    return flat
