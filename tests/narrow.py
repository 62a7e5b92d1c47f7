"""A pretend accelerator that, like Apple's MPS, has no float64.

Its tensors report a device of their own and compute on the CPU. As on a real one, it is an error to make a float64
tensor there, to mix its tensors with the CPU's, or to hand one to NumPy. That holds in every thread, and in autograd.
"""

import torch
from torch import Tensor
from torch.utils._python_dispatch import return_and_correct_aliasing

from torchsmc.support.tensors import WITHOUT_FLOAT64
from torchsmc.support.trees import tree_map

NARROW = torch.device("lazy", 0)  # every build of torch knows this kind, and gives it no kernels
_aten = torch.ops.aten
_FACTORIES = ["empty.memory_format", "empty_strided", "eye", "eye.m", "tril_indices", "triu_indices"]
_FACTORIES += ["arange", "arange.start", "arange.start_step"]
_CROSSING = (_aten.copy_, _aten._to_copy)
_INDEXING = (_aten.index, _aten.index_put, _aten.index_put_, _aten._index_put_impl_)


class OnNarrow(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        if values.dtype in (torch.float64, torch.complex128):
            raise TypeError("This device has no float64.")
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        tensor = Tensor._make_wrapper_subclass(cls, values.shape, dtype=values.dtype, device=NARROW, **layout)
        tensor.held = values
        return tensor

    def __repr__(self):
        return f"OnNarrow({self.held})"

    def __reduce_ex__(self, protocol):
        return self.held.__reduce_ex__(protocol)

    def tolist(self):
        return self.held.tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("Copy the tensor to the CPU first.")
        return self.held.numpy(force=True).copy()

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func.overloadpacket in _CROSSING and (kwargs.get("dtype") or args[0].dtype) == torch.float64:
            raise TypeError("This device cannot convert to float64, not even on the way out.")

        def unwrap(item):
            if isinstance(item, OnNarrow):
                return item.held
            if isinstance(item, Tensor):
                _check_guest(func, item, args)
            return torch.device("cpu") if isinstance(item, torch.device) else item

        result = func(*tree_map(unwrap, args), **tree_map(unwrap, kwargs))
        if (kwargs.get("device") or NARROW).type == "cpu" or (func is _aten.copy_.default and args[0].is_cpu):
            return result
        result = tree_map(lambda item: OnNarrow(item) if isinstance(item, Tensor) else item, result)
        return return_and_correct_aliasing(func, args, kwargs, result) if func._schema.is_mutable else result


def _check_guest(func, tensor, args):
    """A CPU tensor may be copied over, be an index, or stand for a number."""
    is_index = func.overloadpacket in _INDEXING and any(tensor is index for index in args[1])
    if not (tensor.ndim == 0 or is_index or func.overloadpacket in _CROSSING):
        raise RuntimeError(f"{func} was given tensors on two devices.")


def _copy_from(source, target, non_blocking=False):
    getattr(target, "held", target).copy_(getattr(source, "held", source))
    return target


def _by_the_cpu(factory):
    return lambda *args, dtype=None, **_: OnNarrow(factory(*args, dtype=dtype, device="cpu"))


WITHOUT_FLOAT64.add(NARROW.type)
_library = torch.library.Library("aten", "IMPL", "Lazy")
_library.impl("_copy_from", _copy_from)
for _name in _FACTORIES:
    _library.impl(_name, _by_the_cpu(getattr(torch, _name.partition(".")[0])))
