"""A cheap summary of everything that can change what an object's methods compute.

Tracing a model takes milliseconds, so it is repeated only when its fingerprint changes: an
attribute, a method, or a global or closure variable that a method reads. Tensors count by identity
and not by value, because kernels read their values on every call.
"""

import dis
import enum
import functools
import sys
import threading
import types
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch.distributions import Transform

T = TypeVar("T")

_LIBRARIES = frozenset({"torch", "torchsmc", "pmcmc", "pyro", "numpy", *sys.stdlib_module_names})
_PLAIN = frozenset({type(None), bool, int, str, bytes, range, torch.dtype, torch.device, torch.Size})
_BOOKKEEPING = frozenset(vars(torch.nn.Module())) - {
    *("training", "_parameters", "_buffers", "_modules", "_forward_hooks", "_forward_pre_hooks")
}
_MOST_OBJECTS = 5000


class _OpaqueError(Exception):
    """Something was reached whose changes cannot be seen."""


class Opaque:
    """Base class of bookkeeping objects that never affect a trace: only their identity counts."""


class Witness(Opaque):
    """Stands for `subject` in whatever holds both, and comes first. Make a new one whenever the subject has changed."""

    subject: object


_BY_IDENTITY = (torch.Tensor, Opaque, type, types.ModuleType, types.BuiltinFunctionType, np.ufunc)
_BY_REPR = (np.generic, enum.Enum)
_LAZY = {torch.nn.UninitializedParameter, torch.nn.UninitializedBuffer}
_COLLECTIONS = (tuple, list, set, frozenset)
_FIELD_DESCRIPTORS = ("_tuplegetter", "getset_descriptor")


class _Walk:
    def __init__(self) -> None:
        self.marks: list[Any] = []
        self.alive: dict[int, tuple[int, object]] = {}  # holding the objects keeps their ids from being reused

    def visit(self, item: Any) -> None:
        kind = type(item)
        mark = self.marks.append
        if kind in _PLAIN:
            mark(item if kind is not bool else str(item))
        elif kind is float or isinstance(item, _BY_REPR):
            mark(repr(item))
        elif kind is dict or kind is OrderedDict:
            mark(len(item))
            for key, value in item.items():
                self.visit(key)
                self.visit(value)
        elif isinstance(item, _COLLECTIONS):
            mark((kind, len(item)))
            if hasattr(item, "_fields"):
                self._visit_object(kind)
            for value in item:
                self.visit(value)
        else:
            self._visit_object(item)

    def _visit_object(self, item: Any) -> None:
        if id(item) in self.alive:
            self.marks.append(("again", self.alive[id(item)][0]))
            return
        self.alive[id(item)] = len(self.alive), item
        if len(self.marks) > _MOST_OBJECTS:
            raise _OpaqueError
        self.marks.append(id(item) if isinstance(item, _BY_IDENTITY) else "object")
        if type(item) in _LAZY:
            self.marks.append("lazy")
        elif isinstance(item, torch.Tensor):
            self.marks.append((item.dtype, item.shape, item.requires_grad))
            if torch._C._functorch.is_functorch_wrapped_tensor(item):  # it has no storage, and lives for one call
                raise _OpaqueError
            if item.layout == torch.strided:
                self.marks.append((item.untyped_storage()._cdata, item.storage_offset(), item.stride()))
        elif isinstance(item, Witness):
            self.alive.setdefault(id(item.subject), (len(self.alive), item.subject))
        elif isinstance(item, (Opaque, types.BuiltinFunctionType, np.ufunc)):
            pass
        elif isinstance(item, np.ndarray) and item.dtype != object:
            self.marks.append((item.dtype, item.shape, hash(item.tobytes())))
        elif isinstance(item, type):
            self._visit_class(item)
        elif isinstance(item, types.FunctionType):
            self._visit_function(item)
        elif isinstance(item, types.MethodType):
            self.visit((item.__func__, item.__self__))
        elif isinstance(item, staticmethod | classmethod):
            self.visit(item.__func__)
        elif isinstance(item, property):
            self.visit(item.fget)
        elif isinstance(item, functools.partial):
            self.visit((item.func, item.args, item.keywords))
        elif isinstance(item, weakref.ref):
            self.visit(item())
        elif isinstance(item, types.ModuleType):
            if not _in_library(item.__name__):
                self.visit({name: value for name, value in vars(item).items() if not name.startswith("__")})
        elif hasattr(item, "__dict__") and not isinstance(item, dict):
            self._visit_object(type(item))
            is_transform = isinstance(item, Transform)  # which remembers its last call
            for name, value in vars(item).items():
                if name not in _BOOKKEEPING and not (is_transform and name.startswith("_cached")):
                    self.marks.append(name)
                    self.visit(value)
        else:
            raise _OpaqueError

    def _visit_class(self, cls: type) -> None:
        for base in cls.__mro__:
            if not _in_library(base.__module__):
                for name, value in vars(base).items():
                    if not name.startswith(("__", "_abc")) or isinstance(value, types.FunctionType):
                        self.visit(value if type(value).__name__ not in _FIELD_DESCRIPTORS else None)
            elif base.__module__.startswith("torchsmc.models"):  # a notebook may patch a built-in model
                self.marks.append(tuple(map(id, members := list(vars(base).values()))))
                self.alive[id(members)] = 0, members

    def _visit_function(self, function: types.FunctionType) -> None:
        self.marks.append(function.__code__)
        self.visit((function.__defaults__, function.__kwdefaults__))
        for cell in function.__closure__ or ():
            try:
                self.visit(cell.cell_contents)
            except ValueError:  # a variable that is not bound yet
                self.marks.append(None)
        if not _in_library(function.__globals__.get("__name__")):
            names, imports = _names(function.__code__)
            self.visit(vars(function))
            for name in names:
                self.visit(function.__globals__.get(name))
            for name in imports:
                self.visit(sys.modules.get(name))


@functools.cache
def _in_library(module: str | None) -> bool:
    return module is not None and module.partition(".")[0] in _LIBRARIES


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[list[str], list[str]]:
    """The global variables that some code reads, and the modules that it imports."""
    steps = list(dis.get_instructions(code))
    names = [step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
    imports = [step.argval for step in steps if step.opname == "IMPORT_NAME"]
    for inner in (_names(constant) for constant in code.co_consts if isinstance(constant, types.CodeType)):
        names = names + inner[0]
        imports = imports + inner[1]
    return list(dict.fromkeys(names)), imports


class Memo(Generic[T]):
    """Remembers what was built for the most recent fingerprints."""

    def __init__(self, size: int = 64) -> None:
        self._size = size
        self._entries: OrderedDict[Hashable, tuple[T, object]] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, subject: object, details: Hashable, build: Callable[[], T]) -> T:
        """`build()`, or its earlier result if neither `subject` nor `details` has changed since."""
        walk = _Walk()
        try:
            walk.visit(subject)
        except (_OpaqueError, RecursionError):
            return build()
        key = (details, tuple(walk.marks))
        with self._lock:
            if (entry := self._entries.get(key)) is not None:
                self._entries.move_to_end(key)
                return entry[0]
        built = build()
        with self._lock:
            self._entries[key] = (built, walk.alive)
            if len(self._entries) > self._size:
                self._entries.popitem(last=False)
        return built
