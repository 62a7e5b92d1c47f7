"""Lets a float32 model be evaluated with float64 parameters and data, without converting it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsmc.filters.recipe import ModelRecipe
from torchsmc.support.trees import leaves, tree_map

_STRICT = frozenset(
    {"matmul", "__matmul__", "__rmatmul__", "mm", "mv", "bmm", "dot", "inner", "addmm", "einsum", "tensordot", "lerp"}
    | {"linear", "bilinear", "layer_norm", "linalg_solve", "linalg_solve_triangular", "cholesky_solve"}
)
"""Functions that refuse mixed precision, where the others promote."""


class WideRecipe(ModelRecipe):
    """A recipe that computes in float64 whatever the dtype of the model's buffers and networks."""

    @contextmanager
    def given(self, params: Mapping[str, Tensor]) -> Iterator[None]:
        """Let the model read the run's parameters, and multiply them by its own matrices."""
        with self.model.using(params), nullcontext() if self.model.dtype == torch.float64 else _Promoting():
            yield


class _Promoting(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        strict = getattr(func, "__name__", "") in _STRICT
        if strict and any(getattr(leaf, "dtype", None) == torch.float64 for leaf in leaves(args)):
            args = tree_map(lambda x: x.double() if isinstance(x, Tensor) and x.is_floating_point() else x, args)
        return func(*args, **(kwargs or {}))
