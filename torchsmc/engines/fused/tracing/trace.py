"""Runs torch code on example tensors and records, as a scalar graph, what each element is.

Every storage has a shadow: an array of graph nodes. Views and in-place writes therefore need no
rules of their own. A tensor that the code brings along itself (a buffer, a network's weight)
becomes an argument of the kernel, never a constant.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsmc import laws
from torchsmc.engines.fused import rules
from torchsmc.engines.fused.graph import MOST_NODES, PLACEHOLDERS, Graph, Level, NotFusableError, Scalar, summary
from torchsmc.engines.fused.tracing import looping
from torchsmc.errors import ModelError
from torchsmc.support import seeds, substeps
from torchsmc.support.dispatch import LightDispatchMode, is_random
from torchsmc.support.trees import Tree, leaves, tree_map

T = TypeVar("T")
FIXED = "fixed"  # the region of what never changes within a run: parameters first, then captured tensors
_BRANCH = "it turns a tensor into a Python value (an `if` on a tensor, .item(), math.exp or NumPy); use torch.where"
_ESCAPES = ("tolist", "numpy", "__array__", "__dlpack__")


class Tracer(LightDispatchMode):
    """Records the torch operations made inside `with tracer.recording()`."""

    def __init__(self) -> None:
        super().__init__()
        self.graph = Graph()
        self.captured: list[Tensor] = []
        """Flat views of the storages that the code brought along, in the order of their offsets."""
        self.sources: list[Tensor] = []
        """The tensors that own those storages, as autograd knows them."""
        self.sizes: dict[str, int] = {}
        self._shadows: dict[int, tuple[np.ndarray, Tensor, bool]] = {}
        self._sealed: frozenset[int] = frozenset()

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Trace what runs inside."""
        with substeps.traced_by.set(functools.partial(looping.repeat, self)), _Escapes(self), self:
            yield

    @contextmanager
    def sealed(self) -> Iterator[None]:
        """Inside, refuse to write to any tensor that exists already."""
        outer = self._sealed
        self._sealed = frozenset(self._shadows)
        try:
            yield
        finally:
            self._sealed = outer

    def standing_for(self, nodes: Any, like: Tensor) -> Tensor:
        """A copy of a tensor, whose elements are these nodes."""
        copy = like.detach().clone(memory_format=torch.contiguous_format)
        self._write(copy, nodes)
        return copy

    def declare(self, region: str, level: Level, examples: Tree) -> Tree:
        """Copies of the examples that stand for the next entries of a region of kernel arguments."""

        def stand_in(example: Tensor) -> Tensor:
            copy = example.detach().clone(memory_format=torch.contiguous_format)
            self._add_region(region, level, copy)
            return copy

        return tree_map(stand_in, examples)

    def nodes(self, tree: Tree) -> list[Scalar]:
        """The nodes of a tree's tensors, end to end."""
        return [node for leaf in leaves(tree) for node in self._read(leaf).ravel()]

    def is_constant(self, tensor: Tensor) -> bool:
        """Whether the tensor's value is the same in every call."""
        return all(node is not None and node.op == "constant" for node in self._read(tensor).ravel())

    def _add_region(self, region: str, level: Level, flat: Tensor) -> None:
        start = self.sizes.get(region, 0)
        kind = rules.kind_of(flat.dtype)
        if flat.numel() > MOST_NODES // 2:
            raise NotFusableError(f"it reads a tensor of {flat.numel():,} elements")
        self.sizes[region] = start + flat.numel()
        reads = [self.graph.read(region, start + offset, kind, level) for offset in range(flat.numel())]
        self._shadows[flat.untyped_storage()._cdata] = (np.array(reads, dtype=object), flat, True)

    def _read(self, tensor: Tensor) -> np.ndarray:
        if tensor.numel() == 0:
            return np.empty(tensor.shape, dtype=object)
        key = tensor.untyped_storage()._cdata
        if key not in self._shadows:
            if tensor.device.type != "cpu" or tensor.layout != torch.strided:
                raise NotFusableError(f"it reads a {tensor.layout} tensor on {tensor.device}")
            self.sources.append(tensor if tensor._base is None else tensor._base)
            self.captured.append(tensor.detach().as_strided((_capacity(tensor),), (1,), 0))
            self._add_region(FIXED, Level.RUN, self.captured[-1])
        shadow, owner, _ = self._shadows[key]
        if owner.dtype != tensor.dtype:
            raise NotFusableError("it reinterprets a tensor's bits")
        return rules.as_array(shadow[_places(tensor)])

    def _write(self, tensor: Tensor, nodes: Any) -> None:
        if tensor.numel() == 0:
            return
        key = tensor.untyped_storage()._cdata
        kind = rules.kind_of(tensor.dtype)
        shadow = self._shadows.setdefault(key, (np.empty(_capacity(tensor), dtype=object), tensor, False))[0]
        nodes = rules.each(lambda node: self.graph.cast(node, kind), nodes)
        nodes = nodes.reshape(tensor.shape) if nodes.size == tensor.numel() else np.broadcast_to(nodes, tensor.shape)
        shadow[_places(tensor).ravel()] = nodes.ravel()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = func.overloadpacket.__name__
        if name in ("lift_fresh", "lift_fresh_copy"):  # torch.tensor(...)
            result = func(*args, **kwargs)
            self._write(result, result.detach().numpy())
            return result
        if func.is_view or name in rules.IGNORED or torch.Tag.inplace_view in func.tags:
            return func(*args, **kwargs)
        named = _by_name(func, args, kwargs)
        if func._schema.is_mutable:
            self._refuse_outside_writes(func, named)
            name = name.removesuffix("_")
        tensors = [leaf for leaf in leaves(named) if isinstance(leaf, Tensor)]
        if not is_random(func) and (name in rules.SHAPE_ONLY or all(map(self.is_constant, tensors))):
            result = func(*args, **kwargs)
            for leaf in leaves(result):
                if isinstance(leaf, Tensor):
                    self._write(leaf, np.zeros(leaf.shape) if "empty" in name else leaf.detach().numpy().copy())
            return result
        if name not in rules.RULES or func.namespace != "aten":
            return self._decompose(func, args, kwargs)
        symbolic = tree_map(lambda leaf: self._read(leaf) if isinstance(leaf, Tensor) else leaf, named)
        result = func(*args, **kwargs)
        results = leaves(result)
        nodes = rules.RULES[name](rules.Call(self.graph, func, named, symbolic, results[0]))
        for leaf, part in zip(results, nodes if isinstance(nodes, tuple) else (nodes,), strict=True):
            self._write(leaf, part)
        return result

    def _refuse_outside_writes(self, func: Any, named: dict[str, Any]) -> None:
        for argument in func._schema.arguments:
            if argument.alias_info is not None and argument.alias_info.is_write:
                for tensor in leaves(named[argument.name]):
                    key = tensor.untyped_storage()._cdata
                    if key in self._sealed:
                        raise NotFusableError(f"the body of its substeps writes in place to what it was given ({func})")
                    entry = self._shadows.get(key)
                    if tensor.numel() and (entry is None or entry[2]):
                        raise NotFusableError(f"it changes its arguments or its own tensors in place ({func})")

    def _decompose(self, func: Any, args: Any, kwargs: Any) -> Any:
        if func.overloadpacket.__name__ in ("_local_scalar_dense", "is_nonzero", "equal", "nonzero"):
            raise NotFusableError(_BRANCH)
        with self:
            result = func.decompose(*args, **kwargs)
            if result is NotImplemented and (simpler := torch._decomp.decomposition_table.get(func)):
                result = simpler(*args, **kwargs)
        if result is NotImplemented:
            raise NotFusableError(f"it uses {func}, which the fused engine does not know")
        return result


class _Escapes(TorchFunctionMode):
    """Catches the ways out of torch that the dispatcher never sees."""

    def __init__(self, tracer: Tracer) -> None:
        super().__init__()
        self.tracer = tracer

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "")
        if name in _ESCAPES and not self.tracer.is_constant(args[0]):
            raise NotFusableError(_BRANCH)
        if name in ("tensor", "as_tensor", "new_tensor", "asarray"):
            lists = [arg for arg in (*args, *kwargs.values()) if isinstance(arg, list | tuple)]
            if any(isinstance(leaf, Tensor) and not self.tracer.is_constant(leaf) for leaf in leaves(lists)):
                raise NotFusableError("it builds torch.tensor([...]) from tensors; use torch.stack")
        if name == "batch_norm" and kwargs.get("training"):
            raise NotFusableError("a BatchNorm in training mode needs the whole batch; call model.eval()")
        if name == "full_like" and len(args) == 2 and isinstance(args[1], Tensor):
            return torch.zeros_like(args[0], **kwargs).copy_(args[1])
        if name == "one_hot" and (classes := args[1] if len(args) > 1 else kwargs.get("num_classes", -1)) > 0:
            return (args[0][..., None] == torch.arange(classes)).long()
        if name == "__getitem__":
            return self._indexed(*args)
        return func(*args, **kwargs)

    def _indexed(self, table: Tensor, index: Any) -> Tensor:
        """Torch would read an integer tensor with no dimensions as a Python number, but not one of length one."""
        parts = index if type(index) is tuple else (index,)
        arrays: list[Any] = [part for part in parts if isinstance(part, Tensor | list | tuple | np.ndarray)]
        single = all(isinstance(part, Tensor) and part.ndim == 0 and part.dtype != torch.bool for part in arrays)
        if not single or all(map(self.tracer.is_constant, arrays)):
            return table[index]
        shape = table[tuple(0 if isinstance(part, Tensor) else part for part in parts)].shape
        return table[tuple(part[None] if isinstance(part, Tensor) else part for part in parts)].reshape(shape)


def trace(record: Callable[[Tracer], tuple[T, list[Scalar]]]) -> tuple[Tracer, T]:
    """Call `record`, which returns a result and all its output nodes, until two traces agree.

    They disagree for good if the code has a state or a source of randomness that torch does not see.
    """
    earlier = None
    for _ in range(3):
        tracer = Tracer()
        try:
            with torch.inference_mode(False), torch.no_grad(), seeds.seeded(0, torch.device("cpu")), laws.unvalidated():
                result, outputs = record(tracer)
        except (NotFusableError, ModelError):
            raise
        except Exception as error:
            raise NotFusableError(f"tracing it failed ({type(error).__name__}: {error})") from error
        current = summary(outputs)
        if any(op in PLACEHOLDERS for op, *_ in current):
            raise NotFusableError(looping.IMPURE)
        if current == earlier:
            return tracer, result
        earlier = current
    raise NotFusableError("it computes something else on each call, as with NumPy's or Python's random numbers")


def _by_name(func: Any, args: Any, kwargs: Any) -> dict[str, Any]:
    schema = func._schema.arguments
    defaults = {argument.name: argument.default_value for argument in schema}
    return defaults | {argument.name: value for argument, value in zip(schema, args, strict=False)} | kwargs


def _capacity(tensor: Tensor) -> int:
    return tensor.untyped_storage().nbytes() // tensor.element_size()


def _places(tensor: Tensor) -> np.ndarray:
    places = np.array(tensor.storage_offset())
    for size, stride in zip(tensor.shape, tensor.stride(), strict=True):
        places = places[..., None] + np.arange(size) * stride
    return places
