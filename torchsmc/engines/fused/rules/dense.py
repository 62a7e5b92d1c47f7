"""A dense layer as one node, which the kernel computes in a loop. Unrolled, its code would grow with its weights."""

from typing import NamedTuple

import numpy as np

from torchsmc.engines.fused.graph import FLOATS, Level, Scalar
from torchsmc.engines.fused.rules.base import as_array

_FEWEST_WEIGHTS = 64  # fewer run faster unrolled, and compile as quickly


class Weights(NamedTuple):
    """The detail of a "weights" node: where a matrix `[inputs, outputs]` lies in a region that no step changes."""

    region: str
    first: int
    between_inputs: int
    between_outputs: int
    inputs: int
    outputs: int


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray | None:
    """`left @ right`, if one of the two matrices is a layer's weights and the other differs between particles."""
    if (weights := _as_weights(right)) is not None and _varies(left):
        return as_array([_layer(weights, row) for row in left])
    if (weights := _as_weights(left.T)) is not None and _varies(right):
        return as_array([_layer(weights, column) for column in right.T]).T
    return None


def _varies(matrix: np.ndarray) -> bool:
    """Known zeros would be better left out, as an unrolled product does."""
    entries = matrix.ravel()
    return any(node.level == Level.PARTICLE for node in entries) and not any(node.equals(0) for node in entries)


def _as_weights(matrix: np.ndarray) -> Scalar | None:
    corner = matrix[0, 0] if matrix.size >= _FEWEST_WEIGHTS else None
    if corner is None or corner.kind not in FLOATS:
        return None
    if not all(node.op == "read" and node.level == Level.RUN for node in matrix.ravel()):
        return None
    offsets = np.array([[node.detail[1] for node in row] for row in matrix])
    first = int(offsets[0, 0])
    steps = [int(line[1]) - first if len(line) > 1 else 0 for line in (offsets[:, 0], offsets[0])]
    if not np.array_equal(offsets, first + np.tensordot(steps, np.indices(offsets.shape), 1)):
        return None
    detail = Weights(corner.detail[0], first, *steps, *offsets.shape)
    return corner.graph.node("weights", (), corner.kind, Level.RUN, detail)


def _layer(weights: Scalar, inputs: np.ndarray) -> list[Scalar]:
    graph = weights.graph
    kind = weights.kind
    whole = graph.node("dense", (weights, *(node.to(kind) for node in inputs)), kind, Level.PARTICLE, weights.detail)
    return [graph.node("unit", (whole,), kind, Level.PARTICLE, place) for place in range(weights.detail.outputs)]
