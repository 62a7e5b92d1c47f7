"""Rules for small matrices. Entries known to be zero cost nothing."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from torchsmc.engines.fused.graph import MOST_NODES, NotFusableError, Scalar
from torchsmc.engines.fused.rules import dense
from torchsmc.engines.fused.rules.base import Call, as_array, each, rule
from torchsmc.engines.fused.rules.reductions import total


def _dot(left: Iterable[Scalar], right: Iterable[Scalar]) -> Any:
    return total([a * b for a, b in zip(left, right, strict=True) if not (a.equals(0) or b.equals(0))])


def _per_matrix(function: Callable[..., Any], *stacks: np.ndarray) -> list[Any]:
    batch = np.broadcast_shapes(*(stack.shape[:-2] for stack in stacks))
    stacks = tuple(np.broadcast_to(stack, batch + stack.shape[-2:]) for stack in stacks)
    return [function(*(stack[place] for stack in stacks)) for place in np.ndindex(batch)]


def _product(call: Call, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    if call.result.numel() * left.shape[-1] > MOST_NODES // 8:
        raise NotFusableError("it multiplies large matrices, which torch does faster")
    left = np.atleast_2d(left)
    right = right[:, None] if right.ndim == 1 else right
    return call.cast(_per_matrix(_matrix_product, left, right)).reshape(call.result.shape)


def _matrix_product(left: np.ndarray, right: np.ndarray) -> Any:
    looped = dense.product(left, right)
    return [[_dot(row, column) for column in right.T] for row in left] if looped is None else looped


@rule("mm", "bmm", "mv", "dot")
def _multiply(call: Call) -> Any:
    return _product(call, *call.positional[:2])


@rule("addmm", "baddbmm", "addmv")
def _add_product(call: Call) -> Any:
    offset, left, right = call.positional[:3]
    beta = call["beta"]
    alpha = call["alpha"]
    return each(lambda c, p: c * beta + p * alpha if beta else p * alpha, offset, _product(call, left, right))


@rule("linalg_cholesky_ex")
def _cholesky(call: Call) -> Any:
    """A matrix that is not positive definite gives NaN, where torch raises."""

    def factor(matrix: np.ndarray) -> np.ndarray:
        matrix = matrix.T if call["upper"] else matrix
        root = call.cast(np.zeros(matrix.shape))
        for i, j in zip(*np.tril_indices(len(matrix)), strict=True):
            rest = matrix[i, j] - _dot(root[i, :j], root[j, :j])
            root[i, j] = rest.call("sqrt") if i == j else rest if rest.equals(0) else rest / root[j, j]
        return root.T if call["upper"] else root

    roots = _per_matrix(factor, call["self"])
    return as_array(roots), [~(root[-1, -1] > 0) for root in roots]


def _substitute(matrix: np.ndarray, right: np.ndarray, upper: bool, unit: bool = False) -> np.ndarray:
    if upper:
        return _substitute(matrix[::-1, ::-1], right[::-1], False, unit)[::-1]
    solution = right.copy()
    for i, j in np.ndindex(right.shape):
        rest = right[i, j] - _dot(matrix[i, :i], solution[:i, j])
        solution[i, j] = rest if unit or rest.equals(0) else rest / matrix[i, i]
    return solution


@rule("linalg_solve_triangular")
def _solve_triangular(call: Call) -> Any:
    def solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
        if call["left"]:
            return _substitute(matrix, right, call["upper"], call["unitriangular"])
        return _substitute(matrix.T, right.T, not call["upper"], call["unitriangular"]).T

    return as_array(_per_matrix(solve, call["self"], call["B"]))


@rule("cholesky_solve", "cholesky_inverse")
def _cholesky_solve(call: Call) -> Any:
    def solve(right: np.ndarray, root: np.ndarray) -> np.ndarray:
        root = root.T if call["upper"] else root
        return _substitute(root.T, _substitute(root, right, False), True)

    inverse = call["input2"] is None
    pair = (call.cast(np.eye(call["self"].shape[-1])), call["self"]) if inverse else (call["self"], call["input2"])
    return as_array(_per_matrix(solve, *pair))


def _eliminate(matrix: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, list[Scalar]]:
    """Gaussian elimination with partial pivoting: the solution, and factors whose product is the determinant."""
    size = len(matrix)
    rows = np.concatenate([matrix, right], 1)
    sign = matrix[0, 0].graph.constant(1, matrix[0, 0].kind)
    for k in range(size):
        for i in range(k + 1, size):
            if not rows[i, k].equals(0):
                swap = rows[i, k].call("abs") > rows[k, k].call("abs")
                rows[[k, i]] = each(swap.where, rows[[i, k]], rows[[k, i]])
                sign = swap.where(-sign, sign)
        for i in range(k + 1, size):
            if not rows[i, k].equals(0):
                ratio = rows[i, k].call("eq", 0).where(0, rows[i, k] / rows[k, k])
                rows[i] = each(
                    lambda own, pivot, r=ratio: own if pivot.equals(0) else own - r * pivot, rows[i], rows[k]
                )
    return _substitute(rows[:, :size], rows[:, size:], True), [sign, *rows.diagonal()]


# The factors that torch keeps for its own backward pass are never read forwards, so they are left as zeros.


@rule("linalg_inv_ex")
def _inverse(call: Call) -> Any:
    identity = call.cast(np.eye(call["A"].shape[-1]))
    return as_array(_per_matrix(lambda matrix: _eliminate(matrix, identity)[0], call["A"])), 0


@rule("_linalg_solve_ex")
def _solve(call: Call) -> Any:
    matrices = call["A"]
    right = call["B"]
    right = right[..., None] if right.ndim == 1 or right.shape == matrices.shape[:-1] else right

    def solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
        return _eliminate(matrix, right)[0] if call["left"] else _eliminate(matrix.T, right.T)[0].T

    return as_array(_per_matrix(solve, matrices, right)), 0, 0, 0


@rule("_linalg_det", "_linalg_slogdet")
def _determinant(call: Call) -> Any:
    factors = _per_matrix(lambda matrix: _eliminate(matrix, matrix[:, :0])[1], call["A"])
    if "slogdet" not in call.func.overloadpacket.__name__:
        return [np.prod(as_array(each_one)) for each_one in factors], 0, 0
    signs = [np.prod(each(lambda x: (x > 0).to(x.kind) - (x < 0).to(x.kind), each_one)) for each_one in factors]
    return signs, [total([x.call("abs").call("log") for x in each_one]) for each_one in factors], 0, 0
